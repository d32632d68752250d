"""Recorded paths: gains with their delays, which may vary in time."""

import functools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlink._checks import require, require_choice, require_range
from torchlink._constants import constant
from torchlink._streams import drawn_from
from torchlink.channels.base import Channel, has_closed_forms
from torchlink.channels.batch import ArrayBatch
from torchlink.channels.interpolation import MAX_TAPS, SINC_MARGIN, last_lag, pulse_taps
from torchlink.channels.realisation import TapRealisation
from torchlink.channels.sampled import from_taps
from torchlink.waveforms import Grid

TimeStep = float | Literal["block", "sample"]

MAX_TABLE = 2**27  # taps of all responses and steps
NODES = 4  # of the polynomial between steps
MAX_CHANGE = 0.25  # of the power, from step to step; a cubic then errs by under 2%


class MeasuredPaths(Channel):
    r"""Gives each frame one of a set of responses, each a sum of paths, at random.

    $$ h(t, l) = ∑_p a_p(t) \operatorname{sinc}(l − τ_p f_s) $$

    That is the tap of lag l at the sample rate fₛ. Taps that were measured at another rate are such
    paths. A frame starts at a random step of its response, and follows a cubic between the steps.

    Args:
        gains: aₚ, complex ``[responses, rx, tx, steps, paths]``. With one antenna at each end,
            each pair of a link's antennas takes a response of its own.
        delays: τₚ; broadcasts as ``[responses, rx, tx, paths]``.
        unit: of the delays: ``ns``, or ``samples`` of the link.
        time_step_s: between the steps, in seconds; or one ``block`` or ``sample`` of the link.
        normalise: scale the whole set to unit mean power within the link's band.
        min_lag: the first tap kept of fractional delays, in samples; 0 or below.
        max_lag: the last tap kept, in samples; by default 6 beyond fractional delays.

    >>> echo = MeasuredPaths(torch.tensor([3.0, 4j]).view(1, 1, 1, 1, 2), torch.tensor([0, 2e3]))
    >>> echo(Grid(size=8, cp=2, blocks=1, spacing_khz=125)).taps().abs()
    tensor([[0.6000, 0.0000, 0.8000]])
    """

    def __init__(
        self,
        gains: Tensor,
        delays: Tensor,
        *,
        unit: Literal["ns", "samples"] = "ns",
        time_step_s: TimeStep | None = None,
        normalise: bool = True,
        min_lag: int = -SINC_MARGIN,
        max_lag: int | None = None,
    ) -> None:
        super().__init__()
        shape = tuple(gains.shape)
        require(len(shape) == 5, f"shape {shape} is not (responses, rx, tx, steps, paths)")
        wanted = (*shape[:3], shape[4])
        own = (1,) * (4 - delays.ndim) + tuple(delays.shape)
        require(
            len(own) == 4 and all(a in (1, b) for a, b in zip(own, wanted, strict=True)),
            f"delays has shape {tuple(delays.shape)}, which does not broadcast as {wanted}",
        )
        require(bool(gains.isfinite().all() & delays.isfinite().all()), "NaN or Inf in the paths")
        require(bool(gains.any()), "all taps are zero")
        require_choice("unit", unit, ("ns", "samples"))
        require_range("min_lag", min_lag, -MAX_TAPS, 0)
        require_range("max_lag", max_lag or 0, 0, MAX_TAPS)
        require(
            (time_step_s is None) == (shape[3] == 1),
            f"time_step_s={time_step_s} does not fit {shape[3]} steps: give it for more than one",
        )
        if time_step_s is not None and time_step_s not in ("block", "sample"):
            require_range("time_step_s", float(time_step_s), 1e-15, 1e6)
        if shape[1:3] != (1, 1):
            self.antennas = shape[1], shape[2]
        self._time_step = time_step_s
        self._paths = _Paths(
            gains.detach().to("cpu", torch.complex128).resolve_conj().numpy(),
            delays.detach().to("cpu", torch.float64).numpy().reshape(own),
            unit,
            normalise,
            min_lag,
            max_lag,
        )

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        table = _table(self._paths, grid.sample_rate_hz, like=self.anchor)
        if self.antennas is not None and isinstance(batch, ArrayBatch):
            return self._draw(table, grid, batch.frames, generator)
        return self._draw(table.flatten(0, 2), grid, batch, generator)

    def lags(self, grid: Grid) -> range:
        if self._time_step is not None:
            self._window(grid)  # a link asks for the lags when it is built, and so refuses early
        return _lags(self._paths, grid.sample_rate_hz)

    def covariance(self, grid: Grid) -> np.ndarray:
        taps = _taps(self._paths, grid.sample_rate_hz)
        taps = taps.reshape(-1, taps.shape[-1])
        return taps.T @ taps.conj() / len(taps)

    def max_doppler_hz(self, grid: Grid) -> float:
        """That of the Jakes spectrum with the same RMS shift."""
        if self._time_step is None:
            return 0.0
        turn = 2 * math.asin(min(1, _change(self._paths, grid.sample_rate_hz) ** 0.5 / 2))
        return math.sqrt(2) * turn / (2 * math.pi) * grid.sample_rate_hz / self._step(grid)

    def _stated_power(self, grid: Grid) -> float:
        if self._paths.normalise:
            return 1.0
        return _mean_power(_taps(self._paths, grid.sample_rate_hz))

    def _draw(
        self, table: Tensor, grid: Grid, batch: tuple[int, ...], generator: torch.Generator | None
    ) -> TapRealisation:
        """From a ``table`` ``[responses, ..., steps, lags]``."""
        lags, device = self.lags(grid), self.anchor.device
        rows = torch.randint(len(table), (*batch, 1), device=device, **drawn_from(generator))
        by_step = table.movedim(-2, 1)
        if self._time_step is None:
            return TapRealisation(grid, by_step[rows, 0].movedim(len(batch), -2), lags)
        timing = grid.samples, self._step(grid), self._window(grid)
        starts = by_step.shape[1] - timing[2] + 1
        start = torch.randint(starts, (*batch, 1), device=device, **drawn_from(generator))
        window = by_step[rows, start + torch.arange(timing[2], device=device)]
        window = window.movedim(len(batch), -2)
        nodes, weights = _nodes(*timing, like=self.anchor), _weights(*timing, like=self.anchor)
        first, *rest = (
            window.index_select(-2, node) * weight[:, None]
            for node, weight in zip(nodes, weights, strict=True)
        )
        return from_taps(grid, sum(rest, first), lags)

    def _step(self, grid: Grid) -> float:
        """In samples."""
        if isinstance(self._time_step, str):
            return {"sample": 1, "block": (grid.size + grid.cp) / grid.parts}[self._time_step]
        return (self._time_step or 0) * grid.sample_rate_hz

    def _window(self, grid: Grid) -> int:
        """How many steps a frame takes. Each stands for the half step on either side of it."""
        step, steps = self._step(grid), self._paths.gains.shape[3]
        needed = math.ceil(grid.samples / step - 1e-3)
        require(
            needed <= steps,
            f"a frame lasts {needed} steps of time_step_s={self._time_step}, and the responses "
            f"have {steps}: lower waveform.blocks, or check channel.time_step_s",
        )
        change = _change(self._paths, grid.sample_rate_hz)
        require(
            change <= MAX_CHANGE or step == 1,
            f"the responses change by {change:.0%} of their power from step to step, too fast to "
            "interpolate: record finer steps, or call that axis responses in channel.axes",
        )
        return max(needed, min(steps, NODES))

    def extra_repr(self) -> str:
        return f"shape={self._paths.gains.shape}"


@dataclass(frozen=True, eq=False)
class _Paths:
    """All that the taps follow from but the sample rate, as a key for their caches."""

    gains: np.ndarray
    delays: np.ndarray
    unit: str
    normalise: bool
    min_lag: int
    max_lag: int | None

    def in_samples(self, rate_hz: float) -> np.ndarray:
        delays = self.delays * (1e-9 * rate_hz if self.unit == "ns" else 1)
        return np.where(abs(delays - delays.round()) < 1e-6, delays.round(), delays)


@functools.lru_cache(maxsize=4)
def _lags(paths: _Paths, rate_hz: float) -> range:
    delays = paths.in_samples(rate_hz)
    first, last = min(0, math.floor(delays.min())), math.ceil(delays.max())
    if (delays % 1).any():
        first += paths.min_lag
        last = last_lag(last, paths.max_lag)
    elif paths.max_lag is not None:
        last = min(last, paths.max_lag)
    require(
        last - first < MAX_TAPS,
        f"the delays need {last - first + 1} taps (limit {MAX_TAPS}): check their unit, "
        "or set channel.remove_delay=true or channel.max_lag",
    )
    return range(first, last + 1)


@functools.lru_cache(maxsize=4)
def _taps(paths: _Paths, rate_hz: float) -> np.ndarray:
    """``[responses, rx, tx, steps, lags]``."""
    lags, delays = np.array(_lags(paths, rate_hz)), paths.in_samples(rate_hz)
    size = max(math.prod(paths.gains.shape[:-1]), delays[0].size) * len(lags)
    require(
        size <= MAX_TABLE,
        f"the responses make {size:,} taps (limit 2^27): keep fewer, or set channel.max_lag",
    )
    if len(delays) == 1:
        taps = paths.gains @ pulse_taps(delays, lags)
    else:  # one by one, since all their sincs at once could fill the memory
        each = zip(paths.gains, delays, strict=True)
        taps = np.stack([gains @ pulse_taps(own, lags) for gains, own in each])
    power = _mean_power(taps)
    require(
        power > 1e-20 * _mean_power(paths.gains),
        f"no path arrives by lag {lags[-1]}: raise channel.max_lag, or set channel.remove_delay",
    )
    return taps * power**-0.5 if paths.normalise else taps


_table = constant(_taps)


@functools.lru_cache(maxsize=4)
def _change(paths: _Paths, rate_hz: float) -> float:
    """The power of the difference between neighbouring steps, as a share."""
    taps = _taps(paths, rate_hz)
    return _mean_power(np.diff(taps, axis=-2)) / _mean_power(taps)


def _mean_power(taps: np.ndarray) -> float:
    return float((abs(taps) ** 2).sum(-1).mean())


def _lagrange(samples: int, step: float, window: int) -> tuple[np.ndarray, np.ndarray]:
    """For a frame in the middle of its window: each sample's steps, and their weights."""
    count = min(NODES, window)
    times = (np.arange(samples) - (samples - 1) / 2) / step + (window - 1) / 2
    first = (np.floor(times).astype(int) - (count - 1) // 2).clip(0, window - count)
    weights = [
        np.prod([(times - first - k) / (node - k) for k in range(count) if k != node], 0)
        for node in range(count)
    ]
    return first + np.arange(count)[:, None], np.array(weights)


_nodes = constant(lambda *timing: _lagrange(*timing)[0])
_weights = constant(lambda *timing: _lagrange(*timing)[1])
