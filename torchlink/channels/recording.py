"""The taps of a set of recorded paths, at a link's sample rate."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from torchlink._core.checks import require
from torchlink.channels.interpolation import MAX_TAPS, fractional_lags, pulse_taps
from torchlink.io.channels.options import Normalisation
from torchlink.waveforms import Grid

MAX_TABLE = 2**27  # taps of all responses and steps


@dataclass(frozen=True, eq=False)
class Recording:
    """The arguments of `MeasuredPaths` that fix its taps. It is the key of their caches."""

    gains: np.ndarray
    delays: np.ndarray
    unit: str
    normalise: Normalisation
    min_lag: int
    max_lag: int | None

    def delays_in_samples(self, rate_hz: float) -> np.ndarray:
        delays = self.delays
        if self.unit == "ns":
            delays = delays * (1e-9 * rate_hz)
        return np.where(abs(delays - delays.round()) < 1e-6, delays.round(), delays)


@functools.lru_cache(maxsize=4)
def recorded_lags(recording: Recording, grid: Grid) -> range:
    delays = recording.delays_in_samples(grid.sample_rate_hz)
    first = min(0, math.floor(delays.min()))
    last = math.ceil(delays.max())
    if (delays % 1).any():
        if grid.pulse.is_periodic:
            return fractional_lags(last - first, grid, recording.min_lag, recording.max_lag)
        first += recording.min_lag
        last = fractional_lags(last, grid, first, recording.max_lag)[-1]
    elif recording.max_lag is not None:
        last = min(last, recording.max_lag)
    require(
        last - first < MAX_TAPS,
        f"the delays need {last - first + 1} taps (limit {MAX_TAPS}): check their unit, "
        "or set channel.remove_delay=true or channel.max_lag",
    )
    return range(first, last + 1)


@functools.lru_cache(maxsize=4)
def recorded_taps(recording: Recording, grid: Grid) -> np.ndarray:
    """``[responses, rx, tx, steps, lags]``."""
    lags = recorded_lags(recording, grid)
    delays = recording.delays_in_samples(grid.sample_rate_hz)
    size = max(math.prod(recording.gains.shape[:-1]), delays[0].size) * len(lags)
    require(
        size <= MAX_TABLE,
        f"the responses make {size:,} taps (limit 2^27): keep fewer, or set channel.max_lag",
    )
    if len(delays) == 1:
        taps = recording.gains @ pulse_taps(delays, lags, grid)
    else:
        # The pulses of all responses at once could fill the memory.
        responses = zip(recording.gains, delays, strict=True)
        taps = np.stack([gains @ pulse_taps(own, lags, grid) for gains, own in responses])
    power = total_power(taps)
    require(
        power > 1e-20 * total_power(recording.gains),
        f"no path arrives by lag {lags[-1]}: raise channel.max_lag, or set channel.remove_delay",
    )
    if recording.normalise == "each":
        # Otherwise the tail of a late path's pulse would be scaled up, and pass for the response.
        in_time = recording.gains.any(3) & (delays <= lags[-1])
        return taps * scale_of_each(taps, in_time.sum((1, 2, 3)) > 0)
    if recording.normalise:
        return taps * power**-0.5
    return taps


@functools.lru_cache(maxsize=4)
def change_per_step(recording: Recording, grid: Grid) -> float:
    """The power of the difference between neighbouring steps, over that of the taps."""
    taps = recorded_taps(recording, grid)
    return total_power(np.diff(taps, axis=-2)) / total_power(taps)


def scale_of_each(taps: np.ndarray, has_paths: np.ndarray | bool = True) -> np.ndarray:
    """The factor for each response ``[responses, ..., lags]`` that gives it a mean power of 1."""
    by_response = (abs(taps) ** 2).sum(-1).reshape(len(taps), -1).mean(1)
    empty = int((~((by_response > 0) & has_paths)).sum())
    require(
        not empty,
        f"normalise=each cannot scale {empty} of {len(taps)} responses, which have no power up to "
        "the last lag: raise channel.max_lag, set channel.remove_delay=true, or remove them",
    )
    return by_response.reshape(-1, *[1] * (taps.ndim - 1)) ** -0.5


def total_power(taps: np.ndarray) -> float:
    """The sum of the powers along the last axis, averaged over the others."""
    return float((abs(taps) ** 2).sum(-1).mean())
