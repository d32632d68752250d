"""A channel and its estimate over delay and Doppler."""

import numpy as np
import torch

from torchlink._core.checks import require
from torchlink.channels import Realisation
from torchlink.link import Link
from torchlink.link.radio_checks import require_comparable_estimate
from torchlink.simulation.errors import signal_to_noise
from torchlink.simulation.monte_carlo import Row

INSTANTS = 8  # at which the taps of a block are sampled
DOPPLERS = 41  # points on the Doppler axis
MOST_DELAYS = 64  # points on the delay axis


def delay_doppler(link: Link, snr_db: float, seed: int) -> list[Row]:
    """One frame's true channel, its estimate and their difference, in dB below the peak."""
    require_comparable_estimate(link, "the picture in delay and Doppler")
    grid = link.waveform.grid
    draw = link.draw(1, seed, "probe")
    estimate = link.receiver.examine(link.arrival(draw, 10 ** (-snr_db / 10)), link.layout).channel
    if estimate is None:
        raise ValueError("the picture in delay and Doppler needs an estimate: choose pilots")
    require(
        not link.layout.channel_axes, "the picture in delay and Doppler shows one channel alone"
    )
    lags = np.array(draw.channel.lags[:MOST_DELAYS])
    resolution = grid.sample_rate_hz / grid.samples
    largest_hz = 1.3 * link.channel.max_doppler_hz(grid) + 2 * resolution
    dopplers = np.linspace(-largest_hz, largest_hz, DOPPLERS)
    true, estimated = (
        _spreading_function(link, each, lags, dopplers)
        for each in (link.effective_channel(draw), estimate)
    )
    levels = {
        name: 20 * np.log10(np.maximum(abs(values) / abs(true).max(), 1e-6))
        for name, values in (("true", true), ("estimated", estimated), ("error", true - estimated))
    }
    point = signal_to_noise(link, snr_db)
    return [
        {
            **point,
            "delay_ns": round(float(lag) / grid.sample_rate_hz * 1e9, 3),
            "doppler_khz": round(float(doppler) / 1e3, 6),
            **{f"{name}_db": round(float(each[row, column]), 1) for name, each in levels.items()},
        }
        for row, doppler in enumerate(dopplers)
        for column, lag in enumerate(lags)
    ]


def _spreading_function(
    link: Link, channel: Realisation, lags: np.ndarray, dopplers: np.ndarray
) -> np.ndarray:
    """``[dopplers, lags]``, under a Hann window over the frame."""
    grid = link.waveform.grid
    used = (link.layout.data_mask | link.layout.pilot_mask).any(0)
    instants = np.unique((np.arange(INSTANTS) + 0.5) * grid.size // INSTANTS).astype(int)
    terms = (channel.terms[0].expand(-1, grid.blocks, grid.size) * used).cpu()
    taps = torch.fft.ifft(terms).numpy()[..., lags % grid.size]
    basis = np.ones((1, grid.size)) if channel.basis is None else channel.basis.cpu().numpy()
    over_time = np.einsum("rbl,rt->btl", taps, basis[:, instants]).reshape(-1, len(lags))
    time = np.add.outer(
        np.arange(grid.blocks) * (grid.size + grid.cp) + grid.cp, instants
    ).flatten()
    window = np.sin(np.pi * (time + 0.5) / grid.samples) ** 2
    return np.exp(-2j * np.pi * np.outer(dopplers, time) / grid.sample_rate_hz) * window @ over_time
