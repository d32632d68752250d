"""Fading paths at any delays, varying sample by sample."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice, require_range, warn
from torchlink._core.constants import constant
from torchlink._core.seeds import drawn_from
from torchlink._core.tensors import complex_normal
from torchlink._released.moved import names_moved_from
from torchlink.channels.base import Channel, Redraw, has_closed_forms
from torchlink.channels.batch import direct_ray_gains, scattered_gains, shared_by_antennas
from torchlink.channels.doppler import Doppler, doppler_hz
from torchlink.channels.interpolation import (
    MAX_TAPS,
    SINC_MARGIN,
    few_enough,
    lag_window,
    profile_taps,
)
from torchlink.channels.path_realisation import PathRealisation
from torchlink.channels.realisation import TapRealisation
from torchlink.waveforms import Grid

SHORTEST_NS = 4.0  # about a metre of path
DEFAULT_SPEED_KMH = 120.0
DEFAULT_CARRIER_GHZ = 28.0

Fading = Literal["jakes", "tones"]
__getattr__ = names_moved_from(__name__)


class DelayProfile(Channel):
    r"""Independent Rayleigh paths with a Jakes spectrum, sinc-interpolated onto whole lags.

    At the sample rate fₛ, the tap of lag l and the Gaussian gain aₚ of path p obey

    $$ h(t, l) = ∑_p a_p(t) \operatorname{sinc}(l − τ_p f_s) $$

    $$ E[a_p(t + Δ) a_p^*(t)] = P_p J_0(2π f_D Δ) $$

    A waveform's `Pulse` takes the place of the sinc.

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
        warn_if_not_nanoseconds(max(delays_ns))
        self.delays_ns = tuple(delays_ns)
        self.powers = tuple(power / sum(powers) for power in powers)
        self.doppler_hz = _largest_shift(speed_kmh, carrier_ghz, doppler_hz)
        self.line_of_sight = line_of_sight
        self.fading = fading
        self.round_delays = round_delays
        self.min_lag = min_lag
        self.max_lag = max_lag
        self.tolerance = tolerance

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        lags = self.lags(grid)
        taps = self._path_table(grid, lags)
        doppler = None
        if self.doppler_hz:
            doppler = Doppler(grid, self.doppler_hz, self.tolerance, self.line_of_sight)
        weights = self._mode_weights(doppler, batch, generator)
        if not self.line_of_sight:
            return TapRealisation(grid, scattered_gains(weights, batch) @ taps, lags, doppler)
        scattered = scattered_gains(weights[..., 1:], batch) @ taps[1:]
        ray = direct_ray_gains(weights[..., :1, :1], batch) * taps[0]
        if doppler is None:
            return TapRealisation(grid, scattered + ray, lags)
        # The last two modes are the cosine and the sine of the ray's Doppler shift.
        return TapRealisation(grid, torch.cat([scattered, ray, 1j * ray], -2), lags, doppler)

    def lags(self, grid: Grid) -> range:
        longest_ns = max(self._delays_on(grid))
        if not self.round_delays:
            return lag_window(longest_ns, grid, self.min_lag, self.max_lag)
        last = round(longest_ns * 1e-9 * grid.sample_rate_hz)
        if self.max_lag is not None:
            last = min(last, self.max_lag)
        return few_enough(range(last + 1), longest_ns)

    def covariance(self, grid: Grid) -> np.ndarray:
        taps = self._path_taps(grid)
        return taps.T @ taps.conj()

    def taps_before(self, drawn: TapRealisation, delay_s: float, redraw: Redraw) -> Tensor:
        if not self._has_closed_forms():
            return super().taps_before(drawn, delay_s, redraw)
        if isinstance(drawn, PathRealisation):
            return drawn.taps_before(delay_s)
        if drawn.doppler is None:
            return drawn.taps_at_start()
        require(
            self.fading == "jakes",
            "precoder.delay_s needs the channel's past, and channel.fading=tones defines its "
            "shifts within a frame only: use channel.fading=jakes, or channel=paths",
        )
        return drawn.doppler.gains_before(drawn.gains, redraw().gains, delay_s)

    def _has_one_random_call(self) -> bool:
        return self.fading == "jakes"

    def _power_within_lags(self, grid: Grid) -> float:
        return float(np.sum(abs(self._path_taps(grid)) ** 2))

    def _delays_on(self, grid: Grid) -> tuple[float, ...]:
        """The delays in nanoseconds; with ``round_delays``, at the nearest samples."""
        if not self.round_delays:
            return self.delays_ns
        sample_ns = 1e9 / grid.sample_rate_hz
        return tuple(math.floor(delay / sample_ns + 0.5) * sample_ns for delay in self.delays_ns)

    def _path_taps(self, grid: Grid) -> np.ndarray:
        return profile_taps(self._delays_on(grid), self.powers, grid, self.lags(grid))

    def _path_table(self, grid: Grid, lags: range) -> Tensor:
        """The taps ``[paths, lags]`` of each path, on the channel's device."""
        delays_ns = self._delays_on(grid)
        return _cached_taps(delays_ns, self.powers, grid, lags, like=self.anchor)

    def _mode_weights(
        self, doppler: Doppler | None, batch: tuple[int, ...], generator: torch.Generator | None
    ) -> Tensor:
        """The weight of each fading mode in each path, ``[*batch, modes, paths]``."""
        like = self.anchor
        paths = len(self.powers)
        if doppler is None:
            return complex_normal((*batch, 1, paths), like, generator)
        if self.fading == "jakes":
            modes = len(doppler.modes(like)) - doppler.ray_modes
            return complex_normal((*batch, modes, paths), like, generator)
        gains = complex_normal((*batch, 1, paths), like, generator)
        shape = (*shared_by_antennas(batch), paths)
        uniform = torch.rand(shape, dtype=like.dtype, device=like.device, **drawn_from(generator))
        return gains * doppler.tone_weights(math.pi * uniform).mT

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


def warn_if_not_nanoseconds(longest_ns: float) -> None:
    if 0 < longest_ns < SHORTEST_NS:
        warn(
            f"the longest delay is {longest_ns:.3g} ns, which is flat fading in practice: "
            "delay_spread_ns and delays are in nanoseconds, so write 100 for 100e-9 s"
        )


_cached_taps = constant(profile_taps)
