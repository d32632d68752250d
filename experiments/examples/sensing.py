"""Sensing: the sidelobes of a range-Doppler map, as a metric and as a loss."""

import math

import torch

from torchlink import AWGN, OFDM, OTFS, QAM, WHTDM, Link, OneTap, study
from torchlink.training import cross_entropy_loss

FRAMES = 2048
STEPS = 500
WEIGHTS = [0.1, 0.3]  # of the sidelobes, beside the cross-entropy


def range_doppler_map(echo, sent):
    """The power in each cell, [frames, Doppler, range], from the bins of each block."""
    cells = torch.fft.fft(torch.fft.ifft(echo * sent.conj()), dim=-2, norm="forward")
    return cells.abs().square()


def range_sidelobes(link, draw, noise_var):
    """The mean power beside the peak of a still target at range 0, whose own is about 1."""
    sent = torch.fft.fft(link.transmit(draw.bits)[:, 0], norm="ortho")
    return range_doppler_map(sent, sent)[:, 0, 1:].mean(-1)


links = {kind.__name__: Link(QAM(16), kind(), AWGN(), OneTap()) for kind in (OFDM, WHTDM, OTFS)}
for weight in WEIGHTS:
    link = Link(QAM(16, trainable=True), OFDM(), AWGN(), OneTap())
    optimiser = torch.optim.Adam(link.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    noise_var = link.noise_var(snr_db=14)
    for step in range(STEPS):
        draw = link.draw(8, "training", step)
        cells = link.waveform.blocks * link.waveform.size
        sidelobes = cells * range_sidelobes(link, draw, noise_var).mean()
        optimiser.zero_grad()
        (cross_entropy_loss(link, draw, noise_var) + weight * sidelobes).backward()
        optimiser.step()
        schedule.step()
    links[f"OFDM, trained at weight {weight}"] = link

figure = {"x": "range_sidelobes", "y": "ber", "y_scale": "linear"}
keys = {"stop": {"precision": 0, "max_frames": FRAMES}, "figures": {"sensing": figure}}
results = study.run(links, snr_db=[14], metrics=[range_sidelobes], **keys)
for row in results.rows:
    print(f"{row['curve']}: range sidelobes of {10 * math.log10(row['range_sidelobes']):.2f} dB")
