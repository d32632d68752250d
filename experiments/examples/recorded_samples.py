"""Decode a message from a file of I/Q samples. A few lines of NumPy stand in for the radio."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

from torchlink import OFDM, QAM, TDL, Link, OneTap
from torchlink.coding import LDPC
from torchlink.waveforms import ScatteredPilots

MESSAGE = b"These bytes were sent as samples, stored in a file, and decoded."  # up to 196 bytes
FOLDER = Path("outputs/recorded_samples")

# Both ends build this link. Its channel is only what the estimator expects to meet.
waveform = OFDM(guard=8)
expected = TDL("C", delay_spread_ns=300, doppler_hz=500)
pilots = ScatteredPilots(waveform)
code = LDPC(1568, 3136, bit_interleaver=True)
link = Link(QAM(16), waveform, expected, OneTap(), pilots=pilots, code=code)

rng = np.random.default_rng(0)
scrambler = rng.integers(2, size=link.bits_per_frame)  # the receiver counts on random-looking bits
preamble = np.exp(2j * np.pi * rng.random(256))

# Send the preamble twice, and then one frame.
bits = np.unpackbits(np.frombuffer(MESSAGE.ljust(link.bits_per_frame // 8), np.uint8))
frame = link.transmitter(torch.from_numpy(bits ^ scrambler)).numpy()

# The radio adds a delay, echoes, a frequency offset, a loss and noise.
air = np.convolve(np.pad(np.r_[preamble, preamble, frame], 700), [1, 0, 0.5j, -0.3])
air *= 1e-3 * np.exp(2j * np.pi * 4e-4 * np.arange(len(air)))
air += 1e-4 * (rng.normal(size=len(air)) + 1j * rng.normal(size=len(air)))
FOLDER.mkdir(parents=True, exist_ok=True)
air.astype(np.complex64).tofile(FOLDER / "recording.cf32")

# Synchronise: the preamble gives the start, and the phase between its copies the offset.
samples = np.fromfile(FOLDER / "recording.cf32", np.complex64)
match = np.correlate(samples, preamble)
first = int(np.argmax(abs(match[:-256]) + abs(match[256:])))
turn = np.angle(match[first + 256] / match[first]) / 256
samples = samples * np.exp(-1j * turn * np.arange(len(samples)))
noise_var = samples[:first].var()  # of the silence before the preamble

start = first + 512
arrival = link.receiver.listen(samples[: start + len(frame)], noise_var, link.layout, start=start)
decoded = link.receiver.decide(arrival, link.layout)
message = np.packbits(decoded.int().numpy() ^ scrambler).tobytes().rstrip()
print(message.decode(errors="replace"))

equalised, _ = link.detector.estimate(*link.receiver.observe(arrival, link.layout)[:3], link.mapper)
figure, panels = plt.subplot_mosaic([["Received", "Equalised"]], figsize=(5, 2.6), sharey=True)
for title, values in {"Received": arrival.bins, "Equalised": equalised}.items():
    symbols = link.layout.at_data(values)
    panels[title].plot(symbols.real, symbols.imag, ".", markersize=2)
    panels[title].set(title=title, xlabel="In-phase", xlim=(-2, 2), ylim=(-2, 2), aspect="equal")
panels["Received"].set_ylabel("Quadrature")
figure.savefig(FOLDER / "constellation.png", dpi=200, bbox_inches="tight")
