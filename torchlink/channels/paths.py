"""A few discrete paths, as the literature on OTFS and AFDM uses them."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlink._checks import require, require_choice, require_range
from torchlink._constants import constant, vector
from torchlink._tensors import complex_normal
from torchlink._tracing import uncompiled
from torchlink.channels.base import MAX_TAPS, Channel
from torchlink.channels.path_realisation import PathRealisation
from torchlink.channels.profile import SINC_MARGIN
from torchlink.channels.tones import Tones, jakes_shifts, require_resolvable, uniform_shifts
from torchlink.waveforms import Grid

DEFAULT_COUNT = 4


class Paths(Channel):
    """Rayleigh paths with one delay and one Doppler shift each, constant over a frame.

    $$ r[q] = ∑_p h_p e^{j2π ν_p (q − l_p)/N} s[q − l_p] $$

    This holds over the whole stream, with hₚ ~ CN(0, Pₚ), blocks of N samples and νₚ in spacings.

    Args:
        delays: lₚ in samples; fractions go through the sinc, as in `DelayProfile`.
        powers_db: Pₚ in dB, scaled here to a sum of 1; equal by default.
        dopplers: νₚ in ``doppler_unit``, one for each path.
        count: in place of ``delays``, so many whole and distinct delays. They are drawn for each
            frame, in rising order from 0. By default as many as the other lists have, or 4.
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
        self.delays = None if delays is None else tuple(map(float, delays))
        self.max_delay = self.count - 1 if max_delay is None else max_delay
        require_range("max_delay", self.max_delay, self.count - 1, MAX_TAPS - 1)
        _require_each("delays", delays, 0, MAX_TAPS - 1)
        _require_each("powers_db", powers_db, -1000, 1000)
        _require_each("dopplers", dopplers, -1e12, 1e12)
        if self.delays is None and self.count in (1, self.max_delay + 1):
            self.delays = tuple(map(float, range(self.count)))  # there is nothing left to draw
        levels = np.zeros(self.count) if powers_db is None else np.array(powers_db, float)
        powers = 10 ** ((levels - levels.max()) / 10)
        self.powers = tuple((powers / powers.sum()).tolist())
        self.dopplers = None if dopplers is None else tuple(map(float, dopplers))
        self.max_doppler = max_doppler or 0.0
        self.doppler_law, self.doppler_unit = doppler_law, doppler_unit
        self.round_doppler, self.tolerance = round_doppler, tolerance
        self.min_lag, self.max_lag = min_lag, max_lag

    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> PathRealisation:
        return self.draw_pairs(grid, batch, (), generator)

    @uncompiled
    def draw_pairs(
        self,
        grid: Grid,
        batch: tuple[int, ...],
        pairs: tuple[int, ...],
        generator: torch.Generator | None = None,
    ) -> PathRealisation:
        like, lags, shared = self.anchor, self.lags(grid), (*batch, *[1] * len(pairs))
        tones = self._tones(grid)
        amplitudes = complex_normal((*batch, *pairs, self.count), like, generator)
        amplitudes = amplitudes * vector(self.powers, like=like).sqrt()
        delays, shapes = self._draw_delays(shared, lags, generator)
        shifts = self._draw_dopplers(shared, generator) * (
            self._unit_hz(grid) / grid.sample_rate_hz
        )
        gains = amplitudes.unsqueeze(-1) * shapes
        return PathRealisation(grid, gains, lags, delays, shifts, tones)

    def lags(self, grid: Grid) -> range:
        if self.delays is None:
            return range(self.max_delay + 1)
        last = math.ceil(max(self.delays))
        if all(delay.is_integer() for delay in self.delays):
            return range(last + 1)
        return range(
            self.min_lag, (last + SINC_MARGIN if self.max_lag is None else self.max_lag) + 1
        )

    def covariance(self, grid: Grid) -> np.ndarray:
        if self.delays is None:
            return np.diag(self.powers @ _chances(self.count, self.max_delay))
        shapes = path_shapes(self.delays, self.lags(grid))
        return shapes.T * self.powers @ shapes

    def max_doppler_hz(self, grid: Grid) -> float:
        largest = self.max_doppler if self.dopplers is None else max(map(abs, self.dopplers))
        largest_hz = (round(largest) if self.round_doppler else largest) * self._unit_hz(grid)
        key = "channel.max_doppler" if self.dopplers is None else "channel.dopplers"
        require_resolvable(largest_hz / (1e3 * grid.spacing_khz), grid.size, key)
        return largest_hz

    def _unit_hz(self, grid: Grid) -> float:
        spacing = 1e3 * grid.spacing_khz
        units = {"spacing": spacing * grid.parts, "bin": spacing / grid.blocks, "hz": 1.0}
        return units[self.doppler_unit]

    def _tones(self, grid: Grid) -> Tones:
        """The shifts that the draws can have."""
        bin_hz = 1e3 * grid.spacing_khz
        largest, cycles = self.max_doppler_hz(grid) / bin_hz, self._unit_hz(grid) / bin_hz
        if self.dopplers is not None:
            shifts = cycles * (np.round if self.round_doppler else np.array)(self.dopplers)
        else:
            law = jakes_shifts if self.doppler_law == "jakes" else uniform_shifts
            shifts = law(largest)
            if self.round_doppler and (whole := round(self.max_doppler)) < len(shifts):
                shifts = cycles * np.arange(-whole, whole + 1)
        return Tones(grid.size, tuple(shifts.tolist()), self.tolerance)

    def _draw_delays(
        self, batch: tuple[int, ...], lags: range, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """The delays ``[..., paths]``, and each path's share of each tap ``[..., paths, lags]``."""
        like = self.anchor
        if self.delays is not None:
            return vector(self.delays, like=like), _path_shapes(self.delays, lags, like=like)
        chosen = self._uniform((*batch, self.max_delay), generator).topk(self.count - 1).indices
        delays = torch.nn.functional.pad(chosen.sort().values + 1, (1, 0))
        shapes = delays.unsqueeze(-1) == torch.arange(len(lags), device=like.device)
        return delays.to(like), shapes.to(like)

    def _draw_dopplers(self, batch: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
        """``[..., paths]``, in the channel's unit."""
        if self.dopplers is not None:
            dopplers = vector(self.dopplers, like=self.anchor)
        else:
            even = self._uniform((*batch, self.count), generator)
            law = (math.pi * even).cos() if self.doppler_law == "jakes" else 2 * even - 1
            dopplers = self.max_doppler * law
        return dopplers.round() if self.round_doppler else dopplers

    def _uniform(self, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
        like = self.anchor
        return torch.rand(shape, dtype=like.dtype, device=like.device, generator=generator)

    def extra_repr(self) -> str:
        return f"count={self.count}"


def path_shapes(delays: ArrayLike, lags: ArrayLike) -> np.ndarray:
    """sinc(lag − delay), ``[..., paths, lags]``, with exact zeros beside a whole delay."""
    offsets = np.array(lags) - np.array(delays)[..., None]
    return np.where(offsets % 1 == 0, offsets == 0, np.sinc(offsets))


_path_shapes = constant(path_shapes)


def _require_each(name: str, values: Sequence[float] | None, low: float, high: float) -> None:
    for value in () if values is None else values:
        require_range(name, value, low, high)


def _path_count(count: int | None, **lists: Sequence[float] | None) -> int:
    counts = {} if count is None else {"count": count}
    counts |= {name: len(values) for name, values in lists.items() if values is not None}
    listing = " and ".join(f"{name} gives {each}" for name, each in counts.items())
    require(len({*counts.values()}) <= 1, f"{listing} paths: give one entry for each path")
    count = next(iter(counts.values()), DEFAULT_COUNT)
    require_range("count", count, 1, MAX_TAPS)
    return count


def _chances(count: int, max_delay: int) -> np.ndarray:
    """That path p has the delay d, ``[count, max_delay + 1]``."""
    chances, choices = np.zeros((count, max_delay + 1)), math.comb(max_delay, count - 1)
    chances[0, 0] = 1
    for path in range(1, count):
        for delay in range(1, max_delay + 1):
            before, after = math.comb(delay - 1, path - 1), count - 1 - path
            chances[path, delay] = before * math.comb(max_delay - delay, after) / choices
    return chances
