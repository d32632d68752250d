"""Recorded paths: gains with their delays, which may vary in time."""

import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice, require_range
from torchlink._core.constants import constant
from torchlink._core.seeds import drawn_from
from torchlink.channels.base import Channel, has_closed_forms
from torchlink.channels.batch import ArrayBatch
from torchlink.channels.interpolation import MAX_TAPS, SINC_MARGIN
from torchlink.channels.realisation import TapRealisation
from torchlink.channels.recording import (
    Recording,
    change_per_step,
    recorded_lags,
    recorded_taps,
    total_power,
)
from torchlink.channels.sampled import from_taps
from torchlink.io.channels.options import Normalisation, check_normalisation
from torchlink.waveforms import Grid

TimeStep = float | Literal["block", "sample"]

NODES = 4  # the steps that the cubic between two of them passes through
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
        normalise: scale the whole set to unit mean power within the link's band; with ``each``,
            every response, over its antennas and steps.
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
        normalise: Normalisation = True,
        min_lag: int = -SINC_MARGIN,
        max_lag: int | None = None,
    ) -> None:
        super().__init__()
        shape = tuple(gains.shape)
        require(len(shape) == 5, f"shape {shape} is not (responses, rx, tx, steps, paths)")
        responses, rx, tx, steps, paths = shape
        wanted = (responses, rx, tx, paths)
        delay_shape = (1,) * (4 - delays.ndim) + tuple(delays.shape)
        require(
            len(delay_shape) == 4
            and all(size in (1, full) for size, full in zip(delay_shape, wanted, strict=True)),
            f"delays has shape {tuple(delays.shape)}, which does not broadcast as {wanted}",
        )
        require(bool(gains.isfinite().all() & delays.isfinite().all()), "NaN or Inf in the paths")
        require(bool(gains.any()), "all taps are zero")
        check_normalisation(normalise)
        require_choice("unit", unit, ("ns", "samples"))
        require_range("min_lag", min_lag, -MAX_TAPS, 0)
        require_range("max_lag", max_lag or 0, 0, MAX_TAPS)
        require(
            (time_step_s is None) == (steps == 1),
            f"time_step_s={time_step_s} does not fit {steps} steps: give it for more than one",
        )
        if time_step_s is not None and time_step_s not in ("block", "sample"):
            require_range("time_step_s", float(time_step_s), 1e-15, 1e6)
        if rx * tx > 1:
            self.antennas = rx, tx
        self._time_step = time_step_s
        self._recording = Recording(
            gains.detach().to("cpu", torch.complex128).resolve_conj().numpy(),
            delays.detach().to("cpu", torch.float64).numpy().reshape(delay_shape),
            unit,
            normalise,
            min_lag,
            max_lag,
        )

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        table = _table(self._recording, grid, like=self.anchor)
        if self.antennas is not None and isinstance(batch, ArrayBatch):
            return self._draw(table, grid, batch.frames, generator)
        return self._draw(table.flatten(0, 2), grid, batch, generator)

    def lags(self, grid: Grid) -> range:
        if self._time_step is not None:
            self._steps_per_frame(grid)  # this lets a link refuse the timing when it is built
        return recorded_lags(self._recording, grid)

    def covariance(self, grid: Grid) -> np.ndarray:
        taps = recorded_taps(self._recording, grid)
        taps = taps.reshape(-1, taps.shape[-1])
        return taps.T @ taps.conj() / len(taps)

    def max_doppler_hz(self, grid: Grid) -> float:
        """That of the Jakes spectrum with the same RMS shift."""
        if self._time_step is None:
            return 0.0
        change = change_per_step(self._recording, grid)
        radians_per_step = 2 * math.asin(min(1, change**0.5 / 2))
        cycles_per_step = radians_per_step / (2 * math.pi)
        return math.sqrt(2) * cycles_per_step * grid.sample_rate_hz / self._samples_per_step(grid)

    def _stated_power(self, grid: Grid) -> float:
        if self._recording.normalise:
            return 1.0
        return total_power(recorded_taps(self._recording, grid))

    def _draw(
        self, table: Tensor, grid: Grid, batch: tuple[int, ...], generator: torch.Generator | None
    ) -> TapRealisation:
        """Pick responses from a ``table`` ``[responses, ..., steps, lags]``, and interpolate."""
        like = self.anchor
        lags = self.lags(grid)
        rows = torch.randint(len(table), (*batch, 1), device=like.device, **drawn_from(generator))
        by_step = table.movedim(-2, 1)
        if self._time_step is None:
            return TapRealisation(grid, by_step[rows, 0].movedim(len(batch), -2), lags)
        steps = self._steps_per_frame(grid)
        starts = by_step.shape[1] - steps + 1
        start = torch.randint(starts, (*batch, 1), device=like.device, **drawn_from(generator))
        window = by_step[rows, start + torch.arange(steps, device=like.device)]
        window = window.movedim(len(batch), -2)
        timing = (grid.samples, self._samples_per_step(grid), steps)
        nodes = _nodes(*timing, like=like)
        weights = _weights(*timing, like=like)
        first, *rest = (
            window.index_select(-2, node) * weight[:, None]
            for node, weight in zip(nodes, weights, strict=True)
        )
        return from_taps(grid, sum(rest, first), lags)

    def _samples_per_step(self, grid: Grid) -> float:
        if isinstance(self._time_step, str):
            return {"sample": 1, "block": (grid.size + grid.cp) / grid.parts}[self._time_step]
        return (self._time_step or 0) * grid.sample_rate_hz

    def _steps_per_frame(self, grid: Grid) -> int:
        """Each step stands for the half step on either side of it."""
        step = self._samples_per_step(grid)
        steps = self._recording.gains.shape[3]
        needed = math.ceil(grid.samples / step - 1e-3)
        require(
            needed <= steps,
            f"a frame lasts {needed} steps of time_step_s={self._time_step}, and the responses "
            f"have {steps}: lower waveform.blocks, or check channel.time_step_s",
        )
        change = change_per_step(self._recording, grid)
        require(
            change <= MAX_CHANGE or step == 1,
            f"the responses change by {change:.0%} of their power from step to step, too fast to "
            "interpolate: record finer steps, or call that axis responses in channel.axes",
        )
        return max(needed, min(steps, NODES))

    def extra_repr(self) -> str:
        return f"shape={self._recording.gains.shape}"


def _lagrange(samples: int, step: float, window: int) -> tuple[np.ndarray, np.ndarray]:
    """The steps ``[nodes, samples]`` and weights that interpolate a frame centred in its window."""
    count = min(NODES, window)
    times = (np.arange(samples) - (samples - 1) / 2) / step + (window - 1) / 2
    first = (np.floor(times).astype(int) - (count - 1) // 2).clip(0, window - count)
    weights = [
        np.prod([(times - first - k) / (node - k) for k in range(count) if k != node], 0)
        for node in range(count)
    ]
    return first + np.arange(count)[:, None], np.array(weights)


_table = constant(recorded_taps)
_nodes = constant(lambda *timing: _lagrange(*timing)[0])
_weights = constant(lambda *timing: _lagrange(*timing)[1])
