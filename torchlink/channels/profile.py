"""Fading paths at any delays, varying sample by sample."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlink._checks import require, require_choice, require_range, warn
from torchlink._constants import constant
from torchlink._streams import drawn_from
from torchlink._tensors import complex_normal
from torchlink.channels.base import MAX_TAPS, Channel
from torchlink.channels.doppler import Doppler, doppler_hz
from torchlink.channels.realisation import TapRealisation
from torchlink.waveforms import Grid

SINC_MARGIN = 6  # lags kept on each side of the paths, as in Sionna
SHORTEST_NS = 4.0  # about a metre of path
DEFAULT_SPEED_KMH, DEFAULT_CARRIER_GHZ = 120.0, 28.0

Fading = Literal["jakes", "tones"]


class DelayProfile(Channel):
    r"""Independent Rayleigh paths with a Jakes spectrum, sinc-interpolated onto whole lags.

    At the sample rate fₛ, the tap of lag l and the Gaussian gain aₚ of path p obey

    $$ h(t, l) = ∑_p a_p(t) \operatorname{sinc}(l − τ_p f_s) $$

    $$ E[a_p(t + Δ) a_p^*(t)] = P_p J_0(2π f_D Δ) $$

    Args:
        delays_ns: τₚ, in nanoseconds.
        powers: Pₚ, linear. They are scaled to a sum of 1; single realisations are not normalised.
        speed_kmh: the receiver's speed, in km/h.
        carrier_ghz: the carrier frequency in GHz, which with the speed gives $f_D$.
        line_of_sight: the first path does not fade, and has 0.7 of the largest Doppler shift.
        min_lag: the first tap kept, in samples; 0 or below.
        max_lag: the last tap kept, in samples; by default 6 beyond the last path.
        tolerance: the share of the power that the low-rank Doppler model may leave out, once
            over the frame and once over a block.
        doppler_hz: the largest Doppler shift $f_D$ in hertz, in place of ``speed_kmh`` and
            ``carrier_ghz``.
        fading: ``jakes``; or ``tones``, where each path keeps its gain and has one shift $f_D \cos
            θ$ for a frame. The covariance is the same, but a frame has less diversity.
        round_delays: move each path to the nearest sample, so that it makes one tap.
    """

    def __init__(
        self,
        delays_ns: Sequence[float],
        powers: Sequence[float],
        speed_kmh: float = DEFAULT_SPEED_KMH,
        carrier_ghz: float = DEFAULT_CARRIER_GHZ,
        *,
        line_of_sight: bool = False,
        min_lag: int = -SINC_MARGIN,
        max_lag: int | None = None,
        tolerance: float = 1e-6,
        doppler_hz: float | None = None,
        fading: Fading = "jakes",
        round_delays: bool = False,
    ) -> None:
        super().__init__()
        require(len(delays_ns) == len(powers), "delays_ns and powers must have the same length")
        require_range("the number of paths", len(powers), 1, MAX_TAPS)
        require(min(delays_ns) >= 0, f"the delay {min(delays_ns)} ns is negative")
        require(min(powers) >= 0 and sum(powers) > 0, "linear powers must be positive")
        require_range("min_lag", min_lag, -MAX_TAPS, 0)
        require_range("max_lag", max_lag or 0, 0, MAX_TAPS)
        require_range("tolerance", tolerance, 1e-14, 1e-2)
        require_choice("fading", fading, ("jakes", "tones"))
        doubt_unit(max(delays_ns))
        self.delays_ns = tuple(delays_ns)
        self.powers = tuple(power / sum(powers) for power in powers)
        self.doppler_hz = _largest_shift(speed_kmh, carrier_ghz, doppler_hz)
        self.line_of_sight, self.fading, self.round_delays = line_of_sight, fading, round_delays
        self.min_lag, self.max_lag, self.tolerance = min_lag, max_lag, tolerance

    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        return self._draw(grid, batch, (), generator)

    def draw_pairs(
        self,
        grid: Grid,
        batch: tuple[int, ...],
        pairs: tuple[int, ...],
        generator: torch.Generator | None = None,
    ) -> TapRealisation:
        if self.fading == "tones":
            return self._draw(grid, batch, pairs, generator)
        return super().draw_pairs(grid, batch, pairs, generator)

    @property
    def _draws_once(self) -> bool:  # type: ignore[override]
        return self.fading == "jakes"

    def lags(self, grid: Grid) -> range:
        longest = max(self._delays_on(grid))
        if not self.round_delays:
            return lag_window(longest, grid, self.min_lag, self.max_lag)
        last = round(longest * 1e-9 * grid.sample_rate_hz)
        return lag_window(
            longest, grid, 0, last if self.max_lag is None else min(last, self.max_lag)
        )

    def covariance(self, grid: Grid) -> np.ndarray:
        shapes = path_taps(self._delays_on(grid), self.powers, grid.sample_rate_hz, self.lags(grid))
        return shapes.T @ shapes.conj()

    def _delays_on(self, grid: Grid) -> tuple[float, ...]:
        """In nanoseconds, rounded if they are to be."""
        if not self.round_delays:
            return self.delays_ns
        sample_ns = 1e9 / grid.sample_rate_hz
        return tuple(math.floor(delay / sample_ns + 0.5) * sample_ns for delay in self.delays_ns)

    def _draw(
        self,
        grid: Grid,
        batch: tuple[int, ...],
        pairs: tuple[int, ...],
        generator: torch.Generator | None,
    ) -> TapRealisation:
        like, lags, direct = self.anchor, self.lags(grid), int(self.line_of_sight)
        delays, doppler = self._delays_on(grid), None
        shapes = path_table(delays, self.powers, grid.sample_rate_hz, lags, like=like)
        if self.doppler_hz:
            doppler = Doppler(grid, self.doppler_hz, self.tolerance, self.line_of_sight)
        paths = self._path_weights(doppler, batch, pairs, generator)
        gains = paths[..., direct:] @ shapes[direct:]
        if self.line_of_sight:
            ray = paths[..., :1, :1].sgn() * shapes[0]
            gains = gains + ray if doppler is None else torch.cat([gains, ray, 1j * ray], -2)
        return TapRealisation(grid, gains, lags, doppler)

    def _path_weights(
        self,
        doppler: Doppler | None,
        batch: tuple[int, ...],
        pairs: tuple[int, ...],
        generator: torch.Generator | None,
    ) -> Tensor:
        """How much of each fading mode each path has, ``[*batch, *pairs, modes, paths]``."""
        like, count = self.anchor, len(self.powers)
        if doppler is None or self.fading == "jakes":
            modes = 1 if doppler is None else len(doppler.modes(like)) - 2 * self.line_of_sight
            return complex_normal((*batch, *pairs, modes, count), like, generator)
        gains = complex_normal((*batch, *pairs, 1, count), like, generator)
        shared = *batch, *[1] * len(pairs), count
        even = torch.rand(shared, dtype=like.dtype, device=like.device, **drawn_from(generator))
        return gains * doppler.tone_weights(math.pi * even).mT

    def extra_repr(self) -> str:
        return f"paths={len(self.powers)}, doppler_hz={self.doppler_hz:.0f}"


def _largest_shift(speed_kmh: float, carrier_ghz: float, stated_hz: float | None) -> float:
    if stated_hz is None:
        return doppler_hz(speed_kmh, carrier_ghz)
    require(
        (speed_kmh, carrier_ghz) == (DEFAULT_SPEED_KMH, DEFAULT_CARRIER_GHZ),
        f"doppler_hz={stated_hz:g} takes the place of speed_kmh and carrier_ghz: leave those out",
    )
    require_range("doppler_hz", stated_hz, 0, 1e12)
    return stated_hz


def doubt_unit(longest_ns: float) -> None:
    if 0 < longest_ns < SHORTEST_NS:
        warn(
            f"the longest delay is {longest_ns:.3g} ns, which is flat fading in practice: "
            "delay_spread_ns and delays are in nanoseconds, so write 100 for 100e-9 s"
        )


def lag_window(longest_ns: float, grid: Grid, min_lag: int, max_lag: int | None) -> range:
    last = math.ceil(longest_ns * 1e-9 * grid.sample_rate_hz) + SINC_MARGIN
    lags = range(min_lag, (last if max_lag is None else max_lag) + 1)
    if lags.stop - lags.start > MAX_TAPS:
        raise ValueError(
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


path_table = constant(path_taps)
