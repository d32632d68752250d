"""The data files that links read, made in code."""

from pathlib import Path

import numpy as np

FOLDER = Path("outputs/sampler")  # relative, so that a printed command is the same everywhere

TABLES = {
    "profile": "delay_ns,power_db\n0,0\n260,-3\n700,-9\n",
    "rician": "delay_ns,power_db,los\n0,0,1\n0,-9,0\n400,-12,0\n",
    "fixed_tap": "re,im\n0.6,0.8\n",
}


def channel_file(kind):
    return str(FOLDER / (f"{kind}.csv" if kind in TABLES else f"{kind}.npy"))


def correlation_file(antennas):
    return str(FOLDER / f"correlation_{antennas}.npy")


def spreading_file(matrices, n):
    return str(FOLDER / f"matrices_{matrices}x{n}.npy")


def codebook_file():
    return str(FOLDER / "codebook.npy")


def precoder_file(tx, layers):
    return str(FOLDER / f"precoder_{tx}x{layers}.npy")


def modulator_file(size, symbols):
    return str(FOLDER / f"modulator_{size}x{symbols}.npy")


def write_files():
    """Into `FOLDER` under the working directory."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    generator = np.random.default_rng(0)

    def gaussian(*shape):
        return generator.normal(size=shape) + 1j * generator.normal(size=shape)

    for kind, text in TABLES.items():
        Path(channel_file(kind)).write_text(text)
    # With every pattern of signs, the taps are uncorrelated and the mean spectrum is flat.
    signs = np.array([[a, b, c] for a in (1, -1) for b in (1, -1) for c in (1, -1)])
    responses = gaussian(32, 1, 3) * [1, 0.7, 0.4] * signs
    np.save(channel_file("responses"), responses.reshape(-1, 3))
    for antennas in (1, 2, 4):
        steps = np.subtract.outer(np.arange(antennas), np.arange(antennas))
        np.save(correlation_file(antennas), 0.8 ** abs(steps) * np.exp(0.9j * steps))
    for matrices in (1, 2):
        for n in (2, 4):
            np.save(spreading_file(matrices, n), np.linalg.qr(gaussian(matrices, n, n))[0])
    np.save(codebook_file(), gaussian(8, 2))
    for symbols in (2, 4, 16, 32, 64):
        for size in (symbols, 2 * symbols):
            # Near a unitary matrix, so that linear detectors keep a regular G.
            unitary = np.linalg.qr(gaussian(size, symbols))[0]
            matrix = unitary + 0.3 * gaussian(size, symbols) / size**0.5
            np.save(modulator_file(size, symbols), matrix)
    for layers in (1, 2):
        for tx in (layers + 1, layers + 2):
            np.save(precoder_file(tx, layers), np.linalg.qr(gaussian(tx, layers))[0])
