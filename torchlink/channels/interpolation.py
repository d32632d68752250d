"""From paths at any delays to taps at whole lags, by the pulse of the waveform.

Every channel model gets its taps, and the lags that they span, from here.
"""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlink._core.checks import require
from torchlink.waveforms import Grid

MAX_TAPS = 4096
SINC_MARGIN = 6  # lags kept on each side of the paths, as in Sionna


def pulse_taps(delays: ArrayLike, lags: range, grid: Grid) -> np.ndarray:
    """The taps ``[..., paths, lags]`` of unit paths with ``delays`` ``[..., paths]`` in samples.

    A whole delay makes one tap, with exact zeros beside it.
    """
    offsets = np.array(lags) - np.array(delays, float)[..., None]
    taps = grid.pulse.taps(offsets, grid)
    if wraps(grid, lags):
        return taps
    return np.where(offsets % 1 == 0, offsets == 0, taps)


def drawn_pulse_taps(delays: Tensor, lags: range, grid: Grid) -> Tensor:
    """`pulse_taps` on the device, for delays that change from frame to frame."""
    whole = torch.arange(lags.start, lags.stop, dtype=delays.dtype, device=delays.device)
    return grid.pulse.taps(whole - delays.unsqueeze(-1), grid)


def profile_taps(
    delays_ns: tuple[float, ...], powers: tuple[float, ...], grid: Grid, lags: range
) -> np.ndarray:
    """The taps ``[paths, lags]`` of the paths of a delay profile, at their RMS gains."""
    delays = np.array(delays_ns) * 1e-9 * grid.sample_rate_hz
    return np.sqrt(powers)[:, None] * pulse_taps(delays, lags, grid) + 0j


def fractional_lags(longest: float, grid: Grid, min_lag: int, max_lag: int | None) -> range:
    """The lags of paths with any delays from 0 to ``longest`` samples."""
    if not grid.pulse.is_periodic:
        last = math.ceil(longest) + SINC_MARGIN if max_lag is None else max_lag
        return range(min_lag, last + 1)
    require_room(grid, math.ceil(longest - 1e-9))
    require(
        max_lag is None or max_lag >= longest,
        f"channel.max_lag={max_lag} cannot cut paths under pulse=wola: leave it out",
    )
    require(
        grid.size <= MAX_TAPS,
        f"pulse=wola takes blocks of up to {MAX_TAPS} samples on this channel: use pulse=rrc",
    )
    return _period(grid)


def lag_window(longest_ns: float, grid: Grid, min_lag: int, max_lag: int | None) -> range:
    """`fractional_lags`, for delays from 0 to ``longest_ns``."""
    longest = longest_ns * 1e-9 * grid.sample_rate_hz
    return few_enough(fractional_lags(longest, grid, min_lag, max_lag), longest_ns)


def few_enough(lags: range, longest_ns: float) -> range:
    if lags.stop - lags.start > MAX_TAPS:
        raise ValueError(
            f"a delay of {longest_ns:g} ns needs {lags.stop - lags.start} taps (limit {MAX_TAPS}): "
            "check the unit of the delays, or set max_lag",
        )
    return lags


def wraps(grid: Grid, lags: range) -> bool:
    """Whether the taps are those of a periodic pulse, which act on each block as a circle."""
    period = _period(grid)
    return grid.pulse.is_periodic and lags.start <= period.start < 0 and lags.stop >= period.stop


def require_room(grid: Grid, delay: int) -> None:
    """Under a periodic pulse, the interference between blocks has no model."""
    needed = grid.pulse.overlap + delay
    require(
        grid.cp >= needed,
        f"pulse=wola needs a prefix that holds its ramp and the channel's delay of {delay} "
        f"samples: set waveform.cp={needed} or more, lower pulse.ramp, or use pulse=rrc",
    )


def _period(grid: Grid) -> range:
    return range(-(grid.size // 2), grid.size - grid.size // 2)
