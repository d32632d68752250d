"""From paths at any delays to taps at whole lags, by the sinc pulse of an ideal low-pass filter.

Every channel model gets its taps, and the lags that they span, from here.
"""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlink.waveforms import Grid

MAX_TAPS = 4096
SINC_MARGIN = 6  # lags kept on each side of the paths, as in Sionna


def pulse_taps(delays: ArrayLike, lags: ArrayLike) -> np.ndarray:
    """The taps ``[..., paths, lags]`` of unit paths with ``delays`` ``[..., paths]`` in samples.

    A whole delay makes one tap, with exact zeros beside it.
    """
    offsets = np.array(lags) - np.array(delays)[..., None]
    return np.where(offsets % 1 == 0, offsets == 0, np.sinc(offsets))


def drawn_pulse_taps(delays: Tensor, lags: range) -> Tensor:
    """`pulse_taps` on the device, for delays that change from frame to frame."""
    whole = torch.arange(lags.start, lags.stop, dtype=delays.dtype, device=delays.device)
    return torch.sinc(whole - delays.unsqueeze(-1))


def path_taps(
    delays_ns: tuple[float, ...], powers: tuple[float, ...], rate_hz: float, lags: range
) -> np.ndarray:
    """The taps ``[paths, lags]`` of the paths of a delay profile, at their RMS gains."""
    delays = np.array(delays_ns) * 1e-9 * rate_hz
    return np.sqrt(powers)[:, None] * pulse_taps(delays, lags) + 0j


def last_lag(longest: float, max_lag: int | None) -> int:
    """The last tap kept of paths with delays up to ``longest`` samples."""
    if max_lag is None:
        return math.ceil(longest) + SINC_MARGIN
    return max_lag


def lag_window(longest_ns: float, grid: Grid, min_lag: int, max_lag: int | None) -> range:
    """The lags of paths with delays from 0 to ``longest_ns``."""
    lags = range(min_lag, last_lag(longest_ns * 1e-9 * grid.sample_rate_hz, max_lag) + 1)
    if lags.stop - lags.start > MAX_TAPS:
        raise ValueError(
            f"a delay of {longest_ns:g} ns needs {lags.stop - lags.start} taps (limit {MAX_TAPS}): "
            "check the unit of the delays, or set max_lag",
        )
    return lags
