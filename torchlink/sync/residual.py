"""What synchronisation leaves to the channel estimator."""

import math

import numpy as np
import torch

from torchlink._core.constants import cast
from torchlink._core.tensors import complex_normal
from torchlink.channels import Channel, TapRealisation
from torchlink.channels.base import has_closed_forms
from torchlink.channels.checks import tap_covariance
from torchlink.channels.doppler import Doppler
from torchlink.sync.delays import (
    covariance_rows,
    delay_maps,
    delayed_lags,
    fixed_offset_hz,
)
from torchlink.waveforms import Grid

# The receiver starts a frame so many samples before its rounded estimate, so that no path is early.
EARLY = 1
BLUR = 0.35  # of the largest Doppler shift; the best match on TDL channels
SLACK_STEPS = 16
RETIMED_ERROR = 0.12  # about the RMS error of the start on a fading channel, in samples
ROUNDED_WEIGHT = 0.05
TOLERANCE = 1e-6  # the share of the power that a draw may lack


class SynchronisedChannel(Channel):
    """The statistics of a channel behind the synchroniser, as a prior for estimators.

    The paths lie up to one sample to either side of where they should, and mostly much nearer if
    the receiver retimes. The frequency estimate takes a part of the Doppler shifts for an offset,
    which blurs their spectrum.

    Args:
        channel: the model between the antennas.
        noise_offset_hz: about the largest error that noise causes in the frequency estimate.
        retime: as for `Preamble`.
    """

    channel: Channel

    def __init__(self, channel: Channel, noise_offset_hz: float, retime: bool) -> None:
        super().__init__()
        vars(self).update(channel=channel)  # The link moves, trains and stores it.
        self.noise_offset_hz = noise_offset_hz
        self.retime = retime
        self.to(channel.anchor)

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        like = self.anchor
        typical_hz = doppler_spread_hz(self.channel, grid) + self._blur_hz(grid) / 2
        doppler = Doppler(grid, typical_hz, TOLERANCE)
        rows = covariance_rows(self.covariance(grid), TOLERANCE)
        shapes = cast(rows + 0j, like.device, like.dtype)
        weights = complex_normal((*batch, len(doppler.modes(like)), len(shapes)), like, generator)
        return TapRealisation(grid, weights @ shapes, self.lags(grid), doppler)

    def lags(self, grid: Grid) -> range:
        return delayed_lags(self.channel, grid, 0, 2 * EARLY)

    def covariance(self, grid: Grid) -> np.ndarray:
        errors = (2 * np.arange(SLACK_STEPS) + 1) / SLACK_STEPS - 1
        weights = 1 - abs(errors)
        if self.retime:
            # A recording at the sample rate is still rounded, so the wide part stays in.
            weights = ROUNDED_WEIGHT * weights + np.exp(-((errors / RETIMED_ERROR) ** 2) / 2)
        maps = delay_maps(self.channel, grid, EARLY + errors, self.lags(grid))
        delayed = maps.swapaxes(1, 2) @ tap_covariance(self.channel, grid) @ maps.conj()
        return np.average(delayed, 0, weights)

    def max_doppler_hz(self, grid: Grid) -> float:
        return doppler_spread_hz(self.channel, grid) + 3 * self._blur_hz(grid)

    def doppler_spectrum(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Shifts from 0 up in hertz, and their shares of the power: a blurred Jakes spectrum."""
        spread_hz = doppler_spread_hz(self.channel, grid)
        blur_hz = self._blur_hz(grid)
        widest_hz = spread_hz + 6 * blur_hz
        count = math.ceil(4 * widest_hz * grid.samples / grid.sample_rate_hz) + 32
        centres = (np.arange(count) + 0.5) / count
        jakes_hz = spread_hz * np.cos(np.pi * centres)
        distances = (widest_hz * centres[:, None] - jakes_hz) / blur_hz
        weights = np.exp(-(distances**2) / 2).sum(1)
        return widest_hz * centres, weights / weights.sum()

    def nominal_power(self, grid: Grid) -> float:
        return self.channel.nominal_power(grid)

    def _blur_hz(self, grid: Grid) -> float:
        """The standard deviation by which the frequency estimate moves the Doppler spectrum."""
        spread_hz = doppler_spread_hz(self.channel, grid)
        # The more Doppler periods a frame lasts, the better its pilots find the spectrum's centre.
        resolution_hz = grid.sample_rate_hz / grid.samples
        mistaken_hz = min(spread_hz, (spread_hz + 0.7 * resolution_hz) / 2)
        return math.hypot(BLUR * mistaken_hz, self.noise_offset_hz / 2)


def doppler_spread_hz(channel: Channel, grid: Grid) -> float:
    """The largest Doppler shift that is no offset of the whole channel."""
    return max(channel.max_doppler_hz(grid) - fixed_offset_hz(channel), 0.0)
