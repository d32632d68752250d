"""Export frames, and detect them with NumPy alone: LMMSE on each block, with the true channel."""

import h5py
import numpy as np

from torchlink import study

FRAMES = 256
SNR_DB = [5, 10, 15]


def bit_error_rate(path):
    """For one antenna at each end, no pilots and no code. It needs nothing but the file."""
    with h5py.File(path) as file:
        size, cp, blocks, advance = (file.attrs[key] for key in ("size", "cp", "blocks", "advance"))
        waveform, points = file["block_matrix"][:], file["codebook"][:, 0]
        basis, lags = file["time_basis"][:], file["lags"][:]
        errors = 0
        for frame, bits in enumerate(file["bits"]):
            taps = basis @ file["tap_modes"][frame, 0, 0, 0]  # [samples, lags]
            taps = taps.reshape(blocks, cp + size, -1)[:, cp:]
            received = file["received_samples"][frame, 0].reshape(blocks, cp + size)[:, cp:]

            # Sample n of a window is the sum of taps[n, lag] * block[n - advance - lag].
            delayed = waveform[(np.arange(size)[:, None] - advance - lags) % size]
            system = np.einsum("bnl,nls->bns", taps, delayed, optimize=True)
            adjoint = system.conj().swapaxes(1, 2)
            gram = adjoint @ system
            inverse = np.linalg.inv(gram + file["noise_var"][frame] * np.eye(gram.shape[-1]))
            estimate = (inverse @ (adjoint @ received[..., None]))[..., 0]
            estimate /= np.einsum("bij,bji->bi", inverse, gram)  # without the bias

            labels = abs(estimate[..., None] - points).argmin(-1)
            found = labels[..., None] >> np.arange(int(np.log2(len(points))))[::-1] & 1
            errors += np.count_nonzero(found.ravel() != bits)
        return errors / file["bits"].size


link = {"waveform": "afdm", "mapper": {"order": 16}, "channel": {"speed_kmh": 500}}
results = study.run(task="export", snr_db=SNR_DB, stop={"max_frames": FRAMES}, **link)
rates = [bit_error_rate(results.folder / row["file"]) for row in results.rows]
for row, rate in zip(results.rows, rates, strict=True):
    print(f"{row['file']}: a BER of {rate:.5f} in NumPy, and of {row['ber']:.5f} in the link")
