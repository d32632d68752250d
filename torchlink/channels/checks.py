"""Whether the draws of a channel are what the SNR and the estimators take them for."""

import math

import numpy as np
import torch

from torchlink._core.checks import require, warn
from torchlink._core.tensors import abs2
from torchlink._core.tracing import has_values
from torchlink.channels.base import (
    Channel,
    measured_covariance,
    quick_survey_frames,
    rms_doppler_hz,
    survey,
)
from torchlink.channels.batch import array_batch
from torchlink.waveforms import Grid

TOLERATED_DB = 0.2
MAX_TAIL_LOSS_DB = 1.0  # a larger loss means that max_lag cuts off whole paths
BATCH_VALUES = 2**18
MAX_BATCHES = 16


def check_channel(channel: Channel, grid: Grid, antennas: tuple[int, ...]) -> None:
    """Warn of a channel whose power is not 1, or whose draws belie what it states.

    Args:
        antennas: (rx, tx); empty for one antenna at each end.
    """
    if not has_values(channel.anchor):
        return
    _check_power(channel, grid, antennas)
    if not channel._has_closed_forms():
        _check_lags_and_doppler(channel, grid)


def tap_covariance(channel: Channel, grid: Grid) -> np.ndarray:
    """`Channel.covariance`, or a measured one where that does not describe the draws.

    This happens when a subclass replaces ``forward`` and inherits its parent's formula.
    """
    stated = channel.covariance(grid)
    if channel._has_closed_forms() or not has_values(channel.anchor):
        return stated
    name = type(channel).__name__
    drawn = survey(channel, grid, quick_survey_frames(grid))
    require(drawn.lags == channel.lags(grid), _wrong_lags(channel, grid, drawn.lags))
    powers = abs2(drawn.taps()).mean(-2).double().cpu().numpy()
    stated_powers = stated.diagonal().real
    # The largest of the three terms covers a survey that happened to meet no strong draw.
    deviation = np.maximum(powers.std(0), np.maximum(powers.mean(0), stated_powers))
    margin = 6 * deviation / len(powers) ** 0.5 + 1e-3 * stated_powers.sum()
    if (abs(powers.mean(0) - stated_powers) <= margin).all():
        return stated
    warn(
        f"{name}.covariance does not describe the taps that it draws, so the estimator's prior is "
        "measured from draws: override covariance to state it"
    )
    return measured_covariance(channel, grid)


def _check_power(channel: Channel, grid: Grid, antennas: tuple[int, ...]) -> None:
    tail_loss_db = min(-_decibels(channel._power_within_lags(grid)), MAX_TAIL_LOSS_DB)
    lowest_db = -tail_loss_db - TOLERATED_DB - _pulse_loss_db(grid)
    frames = _frames_per_batch(channel, grid, antennas)
    powers = torch.empty(0, dtype=torch.float64)
    for index in range(MAX_BATCHES):
        drawn = survey(channel, grid, _batch(frames, antennas), index)
        powers = torch.cat([powers, drawn.power().flatten(1).mean(1).double().cpu()])
        power = float(powers.mean())
        if not 0 < power < math.inf:
            break
        excess_db = max(_decibels(power) - TOLERATED_DB, lowest_db - _decibels(power))
        error_db = _decibels(1 + float(powers.std()) / len(powers) ** 0.5 / power)
        # One batch clears most channels. A suspect one is drawn until its power is known well.
        is_last = index == MAX_BATCHES - 1
        if excess_db <= (4 if is_last else 0.5) * error_db:
            return
        if len(powers) >= 64 and error_db < 0.02 and excess_db > 4 * error_db:
            break
    warn(
        f"the channel has a mean power gain of {power:.3g}, so the SNR at the receiver differs "
        f"from snr_db by {_decibels(power):+.1f} dB: unless that is meant, normalise its taps to a "
        "total power of 1, with lags that hold all of its paths"
    )


def _pulse_loss_db(grid: Grid) -> float:
    """What a pulse loses of a path midway between two samples, where its folded band cancels."""
    if not grid.has_pulse or grid.pulse.is_periodic:
        return 0.0
    taps = grid.pulse.taps(np.arange(-64, 64) + 0.5, grid)
    return -_decibels(float(np.sum(abs(taps) ** 2)))


def _frames_per_batch(channel: Channel, grid: Grid, antennas: tuple[int, ...]) -> int:
    frame = survey(channel, grid, _batch(1, antennas))
    values = frame.terms.numel() + frame.gains.numel()
    return max(2, min(1024, BATCH_VALUES // values))


def _batch(frames: int, antennas: tuple[int, ...]) -> tuple[int, ...]:
    if antennas:
        return array_batch((frames,), antennas, None)
    return (frames,)


def _check_lags_and_doppler(channel: Channel, grid: Grid) -> None:
    drawn = survey(channel, grid, 8)
    if drawn.lags != channel.lags(grid):
        warn(_wrong_lags(channel, grid, drawn.lags))
    rms_hz = rms_doppler_hz(drawn)
    if rms_hz == 0:
        return
    stated_hz = channel.max_doppler_hz(grid)
    resolution_hz = grid.sample_rate_hz / grid.samples
    if rms_hz > 2 * stated_hz + 0.01 * resolution_hz:
        warn(
            f"{type(channel).__name__} states Doppler shifts of up to {stated_hz:.0f} Hz, but its "
            f"taps have an RMS shift of {rms_hz:.0f} Hz, which estimators will not follow: "
            "override max_doppler_hz"
        )


def _wrong_lags(channel: Channel, grid: Grid, drawn: range) -> str:
    return (
        f"{type(channel).__name__} draws taps at the lags {drawn}, but its method lags gives "
        f"{channel.lags(grid)}, on which estimators and the check of the prefix rest: override lags"
    )


def _decibels(power: float) -> float:
    if power == 0:
        return -math.inf
    return 10 * math.log10(power)
