"""A few discrete paths, as the literature on OTFS and AFDM uses them."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice, require_range
from torchlink._core.constants import constant, vector
from torchlink._core.tensors import complex_normal
from torchlink._core.tracing import uncompiled
from torchlink.channels.base import Channel, Redraw, has_closed_forms
from torchlink.channels.batch import scattered_gains, shared_by_antennas
from torchlink.channels.interpolation import MAX_TAPS, SINC_MARGIN, fractional_lags, pulse_taps
from torchlink.channels.path_realisation import PathRealisation
from torchlink.channels.realisation import TapRealisation
from torchlink.channels.tones import Tones, jakes_shifts, require_resolvable, uniform_shifts
from torchlink.waveforms import Grid

DEFAULT_COUNT = 4
SHIFTS_OF_LAW = {"jakes": jakes_shifts, "uniform": uniform_shifts}


class Paths(Channel):
    """Rayleigh paths with one delay and one Doppler shift each, constant over a frame.

    $$ r[q] = ∑_p h_p e^{j2π ν_p (q − l_p)/N} s[q − l_p] $$

    This holds over the whole frame, with hₚ ~ CN(0, Pₚ), blocks of N samples and νₚ in spacings.

    Args:
        delays: lₚ in samples; fractions go through the pulse, as in `DelayProfile`.
        powers_db: Pₚ in dB, scaled here to a sum of 1; equal by default.
        dopplers: νₚ in ``doppler_unit``, one for each path.
        count: in place of ``delays``, so many whole delays. They are drawn for each frame, in
            rising order from 0, and are distinct unless there are more paths than delays. By
            default as many as the other lists have, or 4.
        max_delay: the largest of those, in samples; by default they lie next to each other.
        max_doppler: in place of ``dopplers``, the largest of shifts that are drawn for each frame.
            Without either, the channel stands still.
        doppler_law: ``jakes`` draws max_doppler·cos θ, and ``uniform`` evenly within ±max_doppler.
        doppler_unit: the carrier ``spacing``, a ``bin`` of 1/blocks of that, or ``hz``.
        round_doppler: round each shift to whole units.
        min_lag: the first tap kept of fractional delays, in samples; 0 or below.
        max_lag: the last such tap; by default 6 beyond the longest delay.
        tolerance: the share of the power that the operator may leave out.

    >>> drawn = Paths([0, 2], dopplers=[0, 1])(Grid(size=8, cp=2, blocks=1))
    >>> drawn.lags, drawn.shifts * 8
    (range(0, 3), tensor([0., 1.]))
    """

    _fixed = ("delays", "dopplers", "count", "max_delay", "max_doppler")

    def __init__(
        self,
        delays: Sequence[float] | None = None,
        powers_db: Sequence[float] | None = None,
        dopplers: Sequence[float] | None = None,
        *,
        count: int | None = None,
        max_delay: int | None = None,
        max_doppler: float | None = None,
        doppler_law: Literal["jakes", "uniform"] = "jakes",
        doppler_unit: Literal["spacing", "bin", "hz"] = "spacing",
        round_doppler: bool = False,
        min_lag: int = -SINC_MARGIN,
        max_lag: int | None = None,
        tolerance: float = 1e-6,
    ) -> None:
        super().__init__()
        require(
            delays is None or (count is None and max_delay is None),
            "give delays, or count and max_delay to draw them, but not both",
        )
        require(
            dopplers is None or max_doppler is None,
            "give dopplers, or max_doppler to draw them, but not both",
        )
        require_choice("doppler_law", doppler_law, ("jakes", "uniform"))
        require_choice("doppler_unit", doppler_unit, ("spacing", "bin", "hz"))
        require_range("max_doppler", max_doppler or 0, 0, 1e12)
        require_range("min_lag", min_lag, -MAX_TAPS, 0)
        require_range("max_lag", max_lag or 0, 0, MAX_TAPS)
        require_range("tolerance", tolerance, 1e-14, 1e-2)
        self.count = _path_count(count, delays=delays, powers_db=powers_db, dopplers=dopplers)
        if max_delay is None:
            max_delay = self.count - 1
        require_range("max_delay", max_delay, 0, MAX_TAPS - 1)
        _require_each("delays", delays, 0, MAX_TAPS - 1)
        _require_each("powers_db", powers_db, -1000, 1000)
        _require_each("dopplers", dopplers, -1e12, 1e12)
        if delays is None and self.count in (1, max_delay + 1):
            delays = range(self.count)  # there is nothing left to draw
        self.delays = _floats(delays)
        self.max_delay = max_delay
        self.powers = _normalised_powers(powers_db, self.count)
        self.dopplers = _floats(dopplers)
        self.max_doppler = max_doppler or 0.0
        self.doppler_law = doppler_law
        self.doppler_unit = doppler_unit
        self.round_doppler = round_doppler
        self.min_lag = min_lag
        self.max_lag = max_lag
        self.tolerance = tolerance

    @has_closed_forms
    @uncompiled
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> PathRealisation:
        like = self.anchor
        lags = self.lags(grid)
        tones = self._tones(grid)
        white = complex_normal((*batch, self.count), like, generator)
        gains = scattered_gains(white, batch) * vector(self.powers, like=like).sqrt()
        frames = shared_by_antennas(batch)
        delays, taps = self._draw_delays(frames, grid, generator)
        cycles_per_sample = self._unit_hz(grid) / grid.sample_rate_hz
        shifts = self._draw_dopplers(frames, generator) * cycles_per_sample
        return PathRealisation(grid, gains.unsqueeze(-1) * taps, lags, delays, shifts, tones)

    def lags(self, grid: Grid) -> range:
        if self.delays is None:
            return range(self.max_delay + 1)
        if all(delay.is_integer() for delay in self.delays):
            return range(int(max(self.delays)) + 1)
        return fractional_lags(max(self.delays), grid, self.min_lag, self.max_lag)

    def covariance(self, grid: Grid) -> np.ndarray:
        if self.delays is None:
            return np.diag(self.powers @ _delay_probabilities(self.count, self.max_delay))
        taps = pulse_taps(self.delays, self.lags(grid), grid)
        return taps.T * self.powers @ taps.conj()

    def max_doppler_hz(self, grid: Grid) -> float:
        if self.dopplers is None:
            key = "channel.max_doppler"
            largest = self.max_doppler
        else:
            key = "channel.dopplers"
            largest = max(map(abs, self.dopplers))
        if self.round_doppler:
            largest = round(largest)
        largest_hz = largest * self._unit_hz(grid)
        require_resolvable(largest_hz / (1e3 * grid.spacing_khz), grid.size, key)
        return largest_hz

    def taps_before(self, drawn: TapRealisation, delay_s: float, redraw: Redraw) -> Tensor:
        if isinstance(drawn, PathRealisation):
            return drawn.taps_before(delay_s)
        return super().taps_before(drawn, delay_s, redraw)

    def _power_within_lags(self, grid: Grid) -> float:
        if self.delays is None:
            return 1.0
        return float(np.sum(self.powers @ abs(pulse_taps(self.delays, self.lags(grid), grid)) ** 2))

    def _unit_hz(self, grid: Grid) -> float:
        spacing = 1e3 * grid.spacing_khz
        units = {"spacing": spacing * grid.parts, "bin": spacing / grid.blocks, "hz": 1.0}
        return units[self.doppler_unit]

    def _tones(self, grid: Grid) -> Tones:
        """The shifts that the draws can have, in cycles a block."""
        bin_hz = 1e3 * grid.spacing_khz
        largest = self.max_doppler_hz(grid) / bin_hz
        unit = self._unit_hz(grid) / bin_hz
        if self.dopplers is None:
            shifts = SHIFTS_OF_LAW[self.doppler_law](largest)
            whole_units = round(self.max_doppler)
            if self.round_doppler and whole_units < len(shifts):
                shifts = unit * np.arange(-whole_units, whole_units + 1)
        elif self.round_doppler:
            shifts = unit * np.round(self.dopplers)
        else:
            shifts = unit * np.array(self.dopplers)
        return Tones(grid.size, tuple(shifts.tolist()), self.tolerance)

    def _draw_delays(
        self, batch: tuple[int, ...], grid: Grid, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """The delays ``[..., paths]``, and the taps ``[..., paths, lags]`` of unit paths."""
        like = self.anchor
        lags = self.lags(grid)
        if self.delays is not None:
            return vector(self.delays, like=like), _cached_taps(self.delays, lags, grid, like=like)
        if self.count <= self.max_delay + 1:
            scores = self._uniform((*batch, self.max_delay), generator)
            echoes = scores.topk(self.count - 1).indices.sort().values + 1
        else:
            shape = (*batch, self.count - 1)
            echoes = torch.randint(len(lags), shape, device=like.device, generator=generator)
            echoes = echoes.sort().values
        delays = torch.nn.functional.pad(echoes, (1, 0))
        taps = delays.unsqueeze(-1) == torch.arange(len(lags), device=like.device)
        return delays.to(like), taps.to(like)

    def _draw_dopplers(self, batch: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
        """``[..., paths]``, in the channel's unit."""
        if self.dopplers is not None:
            dopplers = vector(self.dopplers, like=self.anchor)
        elif self.doppler_law == "jakes":
            angles = math.pi * self._uniform((*batch, self.count), generator)
            dopplers = self.max_doppler * angles.cos()
        else:
            dopplers = self.max_doppler * (2 * self._uniform((*batch, self.count), generator) - 1)
        if self.round_doppler:
            return dopplers.round()
        return dopplers

    def _uniform(self, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
        like = self.anchor
        return torch.rand(shape, dtype=like.dtype, device=like.device, generator=generator)

    def extra_repr(self) -> str:
        return f"count={self.count}"


_cached_taps = constant(pulse_taps)


def _floats(values: Sequence[float] | None) -> tuple[float, ...] | None:
    if values is None:
        return None
    return tuple(map(float, values))


def _require_each(name: str, values: Sequence[float] | None, low: float, high: float) -> None:
    if values is not None:
        for value in values:
            require_range(name, value, low, high)


def _normalised_powers(powers_db: Sequence[float] | None, count: int) -> tuple[float, ...]:
    if powers_db is None:
        return (1 / count,) * count
    levels = np.array(powers_db, float)
    powers = 10 ** ((levels - levels.max()) / 10)
    return tuple((powers / powers.sum()).tolist())


def _path_count(count: int | None, **lists: Sequence[float] | None) -> int:
    counts = {name: len(values) for name, values in lists.items() if values is not None}
    if count is not None:
        counts = {"count": count} | counts
    listing = " and ".join(f"{name} gives {each}" for name, each in counts.items())
    require(len({*counts.values()}) <= 1, f"{listing} paths: give one entry for each path")
    count = next(iter(counts.values()), DEFAULT_COUNT)
    require_range("count", count, 1, MAX_TAPS)
    return count


def _delay_probabilities(count: int, max_delay: int) -> np.ndarray:
    """The probability that path p has the delay d, ``[count, max_delay + 1]``."""
    probabilities = np.zeros((count, max_delay + 1))
    probabilities[0, 0] = 1
    if count > max_delay + 1:
        from scipy.special import betainc  # slow to import

        # Path p is the p-th smallest of count − 1 uniform draws, which has a beta distribution.
        paths = np.arange(1, count)[:, None]
        edges = np.linspace(0, 1, max_delay + 2)
        probabilities[1:] = np.diff(betainc(paths, count - paths, edges))
        return probabilities
    choices = math.comb(max_delay, count - 1)
    for path in range(1, count):
        for delay in range(1, max_delay + 1):
            earlier = math.comb(delay - 1, path - 1)
            later = math.comb(max_delay - delay, count - 1 - path)
            probabilities[path, delay] = earlier * later / choices
    return probabilities
