"""Fading paths at any delays, varying sample by sample."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchlink._checks import require, require_range, warn
from torchlink._tensors import complex_normal, constant
from torchlink.channels.base import MAX_TAPS, Channel
from torchlink.channels.doppler import Doppler, doppler_hz
from torchlink.channels.realisation import TapRealisation
from torchlink.waveforms import Grid

SINC_MARGIN = 6  # lags kept on each side of the paths, as in Sionna
SHORTEST_NS = 4.0  # about a metre of path


class DelayProfile(Channel):
    """Independent Rayleigh paths with a Jakes spectrum, sinc-interpolated onto whole lags.

    At the sample rate fₛ, h(t, lag) = Σₚ aₚ(t)·sinc(lag − τₚ·fₛ), where the gain of path p is
    Gaussian with E[aₚ(t + Δ)·aₚ*(t)] = Pₚ·J₀(2π·f_D·Δ).

    Args:
        delays_ns, powers: of the paths. The linear powers are scaled to a sum of 1; single
            realisations are not normalised.
        line_of_sight: the first path does not fade, and has 0.7 of the largest Doppler shift.
        min_lag, max_lag: the taps kept; by default to 6 samples beyond the last path.
        tolerance: the share of the power that the low-rank Doppler model may leave out, once
            over the frame and once over a block.
    """

    def __init__(
        self,
        delays_ns: Sequence[float],
        powers: Sequence[float],
        speed_kmh: float = 120.0,
        carrier_ghz: float = 28.0,
        *,
        line_of_sight: bool = False,
        min_lag: int = -SINC_MARGIN,
        max_lag: int | None = None,
        tolerance: float = 1e-6,
    ) -> None:
        super().__init__()
        require(len(delays_ns) == len(powers), "delays_ns and powers must have the same length")
        require_range("the number of paths", len(powers), 1, MAX_TAPS)
        require(min(delays_ns) >= 0, f"the delay {min(delays_ns)} ns is negative")
        require(min(powers) >= 0 and sum(powers) > 0, "linear powers must be positive")
        require_range("min_lag", min_lag, -MAX_TAPS, 0)
        require_range("max_lag", max_lag or 0, 0, MAX_TAPS)
        require_range("tolerance", tolerance, 1e-14, 1e-2)
        doubt_unit(max(delays_ns))
        self.delays_ns = tuple(delays_ns)
        self.powers = tuple(power / sum(powers) for power in powers)
        self.doppler_hz, self.line_of_sight = doppler_hz(speed_kmh, carrier_ghz), line_of_sight
        self.min_lag, self.max_lag, self.tolerance = min_lag, max_lag, tolerance

    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        like, lags, direct = self.anchor, self.lags(grid), int(self.line_of_sight)
        shapes = _path_taps(self.delays_ns, self.powers, grid.sample_rate_hz, lags, like=like)
        doppler, modes = None, 1
        if self.doppler_hz:
            doppler = Doppler(grid, self.doppler_hz, self.tolerance, self.line_of_sight)
            modes = len(doppler.modes(like)) - 2 * direct
        paths = complex_normal((*batch, modes, len(shapes)), like, generator)
        gains = paths[..., direct:] @ shapes[direct:]
        if self.line_of_sight:
            ray = paths[..., :1, :1].sgn() * shapes[0]
            gains = gains + ray if doppler is None else torch.cat([gains, ray, 1j * ray], -2)
        return TapRealisation(grid, gains, lags, doppler)

    def lags(self, grid: Grid) -> range:
        return lag_window(max(self.delays_ns), grid, self.min_lag, self.max_lag)

    def covariance(self, grid: Grid) -> np.ndarray:
        shapes = path_taps(self.delays_ns, self.powers, grid.sample_rate_hz, self.lags(grid))
        return shapes.T @ shapes.conj()

    def extra_repr(self) -> str:
        return f"paths={len(self.powers)}, doppler_hz={self.doppler_hz:.0f}"


def doubt_unit(longest_ns: float) -> None:
    if 0 < longest_ns < SHORTEST_NS:
        warn(
            f"the longest delay is {longest_ns:.3g} ns, which is flat fading in practice: "
            "delay_spread_ns and delays are in nanoseconds, so write 100 for 100e-9 s"
        )


def lag_window(longest_ns: float, grid: Grid, min_lag: int, max_lag: int | None) -> range:
    last = math.ceil(longest_ns * 1e-9 * grid.sample_rate_hz) + SINC_MARGIN
    lags = range(min_lag, (last if max_lag is None else max_lag) + 1)
    require(
        lags.stop - lags.start <= MAX_TAPS,
        f"a delay of {longest_ns:g} ns needs {lags.stop - lags.start} taps (limit {MAX_TAPS}): "
        "check the unit of the delays, or set max_lag",
    )
    return lags


def path_taps(
    delays_ns: tuple[float, ...], powers: tuple[float, ...], rate_hz: float, lags: range
) -> np.ndarray:
    """What each path adds to each tap, ``[paths, lags]``."""
    offsets = np.array(lags) - np.array(delays_ns)[:, None] * 1e-9 * rate_hz
    return np.sqrt(powers)[:, None] * np.sinc(offsets) + 0j


_path_taps = constant(path_taps)
