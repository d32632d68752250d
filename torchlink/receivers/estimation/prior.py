"""What an estimator believes of the channel before it has seen anything."""

import numpy as np

from torchlink.channels import Channel
from torchlink.waveforms import Grid


def mean_leakage(channel: Channel, grid: Grid) -> float:
    """The mean power that a Jakes spectrum of the channel's width moves between the bins."""
    step = 2 * np.pi * channel.max_doppler_hz(grid) / grid.sample_rate_hz
    angles = (np.arange(64) + 0.5) * np.pi / 128
    kept = abs(np.exp(1j * step * np.outer(np.cos(angles), np.arange(grid.size))).mean(1)) ** 2
    return float(max(0.0, 1 - kept.mean()) * np.trace(channel.covariance(grid)).real)
