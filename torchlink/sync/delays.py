"""The taps of a channel whose frames arrive a fraction of a sample late."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchlink.channels import Channel, DelayProfile, FrequencyOffset
from torchlink.channels.base import ChannelWrapper
from torchlink.channels.interpolation import SINC_MARGIN, fractional_lags, pulse_taps
from torchlink.waveforms import Grid
from torchlink.waveforms.grid import SINC

RESOLUTION = 1e-4  # the weakest combination of paths that the taps resolve, as an amplitude


def with_stream_pulse(grid: Grid) -> Grid:
    """The grid with the pulse of its preamble. One that acts block by block gives way to a sinc."""
    if grid.pulse.is_periodic:
        return replace(grid, pulse=SINC)
    return grid


def delayed_lags(channel: Channel, grid: Grid, earliest: int, latest: int) -> range:
    """The lags that the channel spans if it is delayed by ``earliest`` to ``latest`` samples."""
    if grid.pulse.is_periodic:
        return fractional_lags(latest, grid, 0, None)
    lags = channel.lags(grid)
    # Taps before lag 0 show that the channel has room for the tails of its pulses already.
    margin = SINC_MARGIN if lags.start >= 0 else 0
    return range(lags.start - margin + earliest, lags.stop + margin + latest)


def delay_maps(
    channel: Channel, grid: Grid, delays: np.ndarray, lags: range, onto: Grid | None = None
) -> np.ndarray:
    """Matrices ``[delays, channel's lags, lags]`` that turn taps into those of delayed paths.

    A pulse with a roll-off is wider than the sample rate, so its taps cannot be interpolated. The
    paths' gains are recovered from the taps instead, and sampled again.

    Args:
        onto: the grid whose pulse samples them, if it is another.
    """
    own_lags = channel.lags(grid)
    paths, gains = paths_of(channel, grid)
    to_gains = np.linalg.pinv(gains[:, None] * pulse_taps(paths, own_lags, grid), RESOLUTION)
    return (to_gains * gains) @ pulse_taps(paths + delays[:, None], lags, onto or grid)


def paths_of(channel: Channel, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The delays in samples and the RMS gains. Each tap is a path if the channel names none."""
    *_, model = _nested(channel)
    if isinstance(model, DelayProfile) and channel._has_closed_forms():
        delays = np.array(model._delays_on(grid)) * 1e-9 * grid.sample_rate_hz
        return delays, np.sqrt(model.powers)
    lags = channel.lags(grid)
    return np.array(lags, float), np.ones(len(lags))


def fixed_offset_hz(channel: Channel) -> float:
    """The size of the frequency offset that is a part of the channel itself."""
    return sum(abs(each.cfo_hz) for each in _nested(channel) if isinstance(each, FrequencyOffset))


def principal_rows(rows: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and orthonormal rows that hold all but ``tolerance`` of the rows' power.

    With leading axes, each matrix keeps as many as the one that needs most.
    """
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    powers = values**2
    left_out = np.cumsum(powers[..., ::-1], -1) / powers.sum(-1, keepdims=True)
    rank = int((left_out > tolerance).sum(-1).max())
    return powers[..., :rank], vectors[..., :rank, :]


def covariance_rows(covariance: np.ndarray, tolerance: float) -> np.ndarray:
    """Rows whose sum with white weights has the covariance E[h·hᴴ], but for ``tolerance`` of it."""
    values, vectors = np.linalg.eigh(covariance)
    kept = np.cumsum(values) > tolerance * values.sum()
    return (vectors[:, kept] * np.sqrt(values[kept])).T


def _nested(channel: Channel) -> Iterator[Channel]:
    """The channel, and each one that it wraps."""
    yield channel
    if isinstance(channel, ChannelWrapper):
        yield from _nested(channel.channel)
