"""The statistics that an estimator assumes of the channel."""

import math
from dataclasses import dataclass

import numpy as np

from torchlink._core.checks import require, require_range
from torchlink.channels import Channel, DelayProfile
from torchlink.channels.checks import tap_covariance
from torchlink.channels.doppler import Doppler, frame_modes
from torchlink.channels.interpolation import lag_window, profile_taps
from torchlink.channels.realisation import lag_turns
from torchlink.sync.delays import delay_maps, delayed_lags, fixed_offset_hz
from torchlink.sync.residual import EARLY, SynchronisedChannel, doppler_spread_hz
from torchlink.waveforms import Grid

PULSE_SLACK = 1.0  # samples; the default of a waveform that has a pulse
MAX_SLACK = 16
SLACK_STEPS = 4  # shifts for each sample of slack


def mean_leakage(channel: Channel, grid: Grid) -> float:
    """The mean power that a Jakes spectrum around the carrier offset moves between the bins."""
    angles = (np.arange(128) + 0.5) * np.pi / 128
    shifts_hz = fixed_offset_hz(channel) + doppler_spread_hz(channel, grid) * np.cos(angles)
    steps = 2 * np.pi * shifts_hz / grid.sample_rate_hz
    kept = abs(np.exp(1j * np.outer(steps, np.arange(grid.size))).mean(1)) ** 2
    return float(max(0.0, 1 - kept.mean()) * np.trace(tap_covariance(channel, grid)).real)


@dataclass(frozen=True)
class ChannelPrior:
    """h(t, lag) = Σ c·mode(t)·shape(lag), with independent c ~ CN(0, 1), at a mean power of 1.

    Attributes:
        modes: the basis in time, ``[modes, samples]``, over the frame with its prefixes.
        shapes: the basis in delay, ``[shapes, lags]``.
        kept: booleans ``[modes, shapes]``: the products that have a coefficient.
        dropped: the power of all that is left out.
    """

    modes: np.ndarray
    shapes: np.ndarray
    lags: range
    kept: np.ndarray
    dropped: float = 0.0


def choose_prior(
    kind: str,
    channel: Channel,
    grid: Grid,
    max_delay_ns: float | None,
    max_doppler_hz: float | None,
    timing_slack: float | None,
    tolerance: float,
) -> ChannelPrior:
    """The prior that the arguments of `IterativeEstimator` describe."""
    if timing_slack is None:
        has_slack = isinstance(channel, SynchronisedChannel)
        timing_slack = PULSE_SLACK if grid.has_pulse and not has_slack else 0.0
    require_range("timing_slack", timing_slack, 0, MAX_SLACK)
    if kind == "channel":
        require(
            max_delay_ns is None and max_doppler_hz is None,
            "max_delay_ns and max_doppler_hz need prior=flat",
        )
        return model_prior(channel, grid, timing_slack, tolerance)
    if max_delay_ns is None:
        max_delay_ns = longest_delay_ns(channel, grid)
    if max_doppler_hz is None:
        max_doppler_hz = channel.max_doppler_hz(grid)
    require_range("max_delay_ns", max_delay_ns, 0, 1e9)
    require_range("max_doppler_hz", max_doppler_hz, 0, 1e9)
    min_lag = min(0, channel.lags(grid).start)
    return flat_prior(grid, max_delay_ns, max_doppler_hz, min_lag, timing_slack, tolerance)


def model_prior(channel: Channel, grid: Grid, slack: float, tolerance: float) -> ChannelPrior:
    """The covariance of the channel's taps, and a Jakes spectrum of its width."""
    covariance = tap_covariance(channel, grid) / channel.nominal_power(grid)
    lags = channel.lags(grid)
    if slack:
        reach = math.ceil(slack)
        lags = delayed_lags(channel, grid, -reach, 0 if grid.pulse.is_periodic else reach)
        shifts = np.linspace(-slack, slack, 2 * SLACK_STEPS * reach + 1)
        maps = delay_maps(channel, grid, shifts, lags)
        covariance = np.mean(maps.swapaxes(1, 2) @ covariance @ maps.conj(), 0)
    modes = np.ones((1, grid.samples))
    if isinstance(channel, SynchronisedChannel):
        Doppler(grid, channel.max_doppler_hz(grid), tolerance)  # refuses too many periods
        shifts_hz, weights = channel.doppler_spectrum(grid)
        modes = _modes_of(2 * np.pi * shifts_hz / grid.sample_rate_hz, weights, grid.samples)
    elif doppler_hz := channel.max_doppler_hz(grid):
        modes = frame_modes(Doppler(grid, doppler_hz, tolerance / 10))
    return _strongest(modes, covariance, lags, grid, tolerance)


def flat_prior(
    grid: Grid,
    max_delay_ns: float,
    max_doppler_hz: float,
    min_lag: int,
    slack: float,
    tolerance: float,
) -> ChannelPrior:
    """Paths that lie anywhere up to these limits with equal likelihood."""
    lags = lag_window(max_delay_ns, grid, min_lag, None)
    if not grid.pulse.is_periodic:
        lags = range(lags.start - math.ceil(slack), lags.stop + math.ceil(slack))
    shares, weights = _nodes(2 * len(lags))
    slack_ns = 1e9 * slack / grid.sample_rate_hz
    delays_ns = (max_delay_ns + 2 * slack_ns) * shares - slack_ns
    taps = profile_taps(tuple(delays_ns), tuple(weights), grid, lags)
    Doppler(grid, max_doppler_hz, tolerance)  # refuses a frame of too many periods
    turn = 2 * np.pi * max_doppler_hz / grid.sample_rate_hz
    shifts, weights = _nodes(math.ceil(turn * grid.samples / 2) + 16)
    modes = _modes_of(turn * shifts, weights, grid.samples)
    return _strongest(modes, taps.T @ taps.conj(), lags, grid, tolerance)


def _modes_of(turns: np.ndarray, weights: np.ndarray, samples: int) -> np.ndarray:
    """The modes in time of a spectrum that has these powers at ±``turns`` radians a sample."""
    phases = np.outer(turns, np.arange(samples))
    waves = np.vstack([np.cos(phases), np.sin(phases)]) * np.sqrt(np.tile(weights, 2))[:, None]
    _, values, vectors = np.linalg.svd(waves, full_matrices=False)
    return values[:, None] * vectors


def longest_delay_ns(channel: Channel, grid: Grid) -> float:
    """The delay of its last path or, if it names no paths, of its last tap with any power."""
    if isinstance(channel, SynchronisedChannel):
        return longest_delay_ns(channel.channel, grid) + 2 * EARLY / grid.sample_rate_hz * 1e9
    if (
        isinstance(channel, DelayProfile)
        and channel._has_closed_forms()
        and not channel.round_delays
    ):
        return max(channel.delays_ns)
    powers = tap_covariance(channel, grid).diagonal().real
    last = channel.lags(grid)[np.flatnonzero(powers > 1e-4 * powers.max())[-1]]
    if grid.pulse.is_periodic:  # Its tails reach every lag, but no path lies beyond the prefix.
        last = min(last, grid.cp - grid.pulse.overlap)
    return max(last, 0) / grid.sample_rate_hz * 1e9


def _nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes between 0 and 1, and weights that add up to 1."""
    points, weights = np.polynomial.legendre.leggauss(min(count, 2048))
    return (points + 1) / 2, weights / 2


def _strongest(
    modes: np.ndarray, covariance: np.ndarray, lags: range, grid: Grid, tolerance: float
) -> ChannelPrior:
    """The strongest products of a mode and an eigenvector, which hold all but ``tolerance``."""
    values, vectors = np.linalg.eigh(covariance)
    shapes = (vectors * np.sqrt(values.clip(0))).T[::-1] * lag_turns(lags, grid)
    powers = np.outer(np.mean(modes**2, 1), values.clip(0)[::-1])
    total = float(values.sum())
    ordered = np.sort(powers, axis=None)[::-1]
    needed = int(np.searchsorted(np.cumsum(ordered), (1 - tolerance) * total))
    kept = powers >= max(ordered[min(needed, len(ordered) - 1)], 1e-12 * total)
    rows = kept.any(1)
    columns = kept.any(0)
    dropped = max(0.0, total - float(powers[kept].sum()))
    return ChannelPrior(modes[rows], shapes[columns], lags, kept[rows][:, columns], dropped)
