"""ZP-OTFS with QPSK and the MRC detector as one would write it in NumPy: a frame at a time."""

import numpy as np

from torchlink.channels.absolute import ABSOLUTE_PROFILES


def nearest(estimate: np.ndarray) -> np.ndarray:
    return (np.sign(estimate.real) + 1j * np.sign(estimate.imag)) / np.sqrt(2)


def through(taps: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """``taps`` is ``[lags, blocks, size]``, and ``sent`` is ``[blocks, size]`` with empty tails."""
    return sum(tap * np.roll(sent, lag, 1) for lag, tap in enumerate(taps))


def detect(
    received: np.ndarray, taps: np.ndarray, noise_var: float, padding: int, damping: float = 1.0
) -> np.ndarray:
    """The combined estimates ``[blocks, size - padding]`` of the last pass."""
    size, lags = received.shape[1], range(len(taps))
    mean = taps.mean(2, keepdims=True)
    response = np.fft.fft(mean[..., 0].T, size)
    leakage = np.sum(np.mean(abs(taps - mean) ** 2, 2, keepdims=True), 0)
    weights = response.conj() / (abs(response) ** 2 + noise_var + leakage)
    start = np.fft.fft(np.fft.ifft(np.fft.fft(received) * weights), axis=0)
    sent = np.fft.ifft(nearest(start), axis=0, norm="ortho")
    sent[:, size - padding :] = 0
    residual, left = received - through(taps, sent), np.inf
    energy = sum(np.roll(abs(taps[lag]) ** 2, -lag, 1) for lag in lags)
    estimates = np.empty_like(sent[:, : size - padding])
    for _ in range(50):
        for m in range(size - padding):
            matched = sum(taps[lag, :, m + lag].conj() * residual[:, m + lag] for lag in lags)
            combined = sent[:, m] + matched / energy[:, m]
            estimates[:, m] = np.fft.fft(combined, norm="ortho")
            decided = np.fft.ifft(nearest(estimates[:, m]), norm="ortho")
            new = damping * decided + (1 - damping) * combined
            for lag in lags:
                residual[:, m + lag] -= taps[lag, :, m + lag] * (new - sent[:, m])
            sent[:, m] = new
        before, left = left, np.linalg.norm(residual)
        if left >= before:
            break
    return estimates


def frame_ber(
    rng: np.random.Generator, noise_var: float, size: int = 64, padding: int = 4, blocks: int = 64
) -> float:
    """One frame over EVA at 500 km/h and 4 GHz, with carriers 15 kHz apart."""
    delays_ns, powers_db = np.array(ABSOLUTE_PROFILES["EVA"]).T
    rate_hz, powers = 15e3 * size, 10 ** (powers_db / 10)
    delays = np.rint(delays_ns * 1e-9 * rate_hz).astype(int)
    gains = np.sqrt(powers / powers.sum()) * normal(rng, len(delays))
    shifts = 500 / 3.6 * 4e9 / 299_792_458 / rate_hz * np.cos(rng.uniform(0, np.pi, len(delays)))
    time = np.arange(blocks * size).reshape(blocks, size)
    taps = np.zeros((delays.max() + 1, blocks, size), complex)
    for gain, delay, shift in zip(gains, delays, shifts, strict=True):
        taps[delay] += gain * np.exp(2j * np.pi * shift * (time - delay))
    bits = rng.integers(2, size=(2, blocks, size - padding))
    symbols = (1 - 2 * bits[0] + 1j * (1 - 2 * bits[1])) / np.sqrt(2)
    sent = np.pad(np.fft.ifft(symbols, axis=0, norm="ortho"), ((0, 0), (0, padding)))
    received = through(taps, sent) + np.sqrt(noise_var) * normal(rng, blocks, size)
    estimates = detect(received, taps, noise_var, padding)
    return float(np.mean(np.stack([estimates.real < 0, estimates.imag < 0]) != bits))


def normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
