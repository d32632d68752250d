"""The passes of a rake with decision feedback, several of them under way at once.

The tensors here have the delay first and the frames third, ``[delays, any, frames, blocks, 1]``,
so that one delay of all frames is contiguous. A *finger* is one lag at one receive antenna.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchlink._core.constants import constant
from torchlink._core.early_stopping import Iteration, hold
from torchlink._core.tensors import MIN_VARIANCE, as_complex, as_real, linear, lookup, product
from torchlink.channels import Realisation, TapRealisation
from torchlink.channels.realisation import lag_phases
from torchlink.receivers.operator import Operator
from torchlink.waveforms import Grid, Waveform

PASSES_PER_STEP = 5  # few frames need more
STALLED = 1e-6  # a smaller relative fall of ‖Δ‖² may be rounding
FRAME_AXIS = -3
FINGER_AXIS = -4

# Gives the nearest symbols of estimates, from their delays and their transmit antenna.
Slicer = Callable[[Tensor, slice, int], Tensor]


def rake_lags(channel: Realisation, grid: Grid) -> range:
    """An estimate names no lags; within the padding they may lie on either side of 0."""
    if isinstance(channel, TapRealisation):
        return channel.lags[: grid.size]
    return range(-grid.padding, grid.padding + 1)[: grid.size]


def by_delay(samples: Tensor, antennas: int) -> Tensor:
    """``[..., blocks, antennas * delays]`` as ``[delays, antennas, frames, blocks, 1]``."""
    blocks, width = samples.shape[-2:]
    return samples.reshape(-1, blocks, antennas, width // antennas, 1).permute(3, 2, 0, 1, 4)


def by_frame(values: Tensor) -> Tensor:
    """The inverse of `by_delay`, with one batch axis."""
    return values.squeeze(-1).permute(2, 3, 1, 0).flatten(-2)


class Fingers(NamedTuple):
    """The channel as a rake sees it.

    Attributes:
        lags: of the taps.
        taps: the gain with which sample m of a transmit antenna arrives at m + lag, complex
            ``[tx, delays, lags * rx, frames, blocks, 1]``.
        conjugates: of the taps.
        inverse_gains: 1/Σ|taps|² over the fingers, ``[tx, delays, 1, frames, blocks, 1]``.
    """

    lags: range
    taps: Tensor
    conjugates: Tensor
    inverse_gains: Tensor

    @classmethod
    def of(cls, operator: Operator) -> Self:
        """For an operator whose channel has all the batch axes."""
        grid = operator.waveform.grid
        lags = rake_lags(operator.channel, grid)
        taps = _taps(operator, lags)
        conjugates = taps.conj().resolve_conj()
        gains = _combine(conjugates, taps).real + MIN_VARIANCE
        return cls(lags, taps, conjugates, gains.reciprocal())


def _combine(conjugates: Tensor, values: Tensor) -> Tensor:
    """The sum of the products over the fingers, which keeps their axis."""
    return (conjugates * values).sum(FINGER_AXIS, keepdim=True)


def _taps(operator: Operator, lags: range) -> Tensor:
    grid = operator.waveform.grid
    channel = operator.channel
    rx, tx = operator.antennas.rx, operator.antennas.tx
    terms = channel.terms.expand(*channel.terms.shape[:-2], grid.blocks, grid.size)
    parts = linear(as_real(terms).flatten(-2), _bins_to_lags(lags, grid.size, tx, like=terms))
    by_lag = as_complex(parts.unflatten(-1, (-1, 2)))
    by_lag = by_lag.reshape(-1, rx, tx, channel.rank, grid.blocks, len(lags))
    by_lag = by_lag.permute(2, 5, 1, 3, 0, 4).flatten(-2)  # [tx, lags, rx, rank, frames * blocks]
    basis = terms.real.new_ones(1, grid.size) if channel.basis is None else channel.basis
    delays = torch.arange(grid.size - grid.padding, device=terms.device)
    arrivals = torch.arange(lags.start, lags.stop, device=terms.device).view(-1, 1, 1) + delays
    taps = product(lookup(basis.T, arrivals % grid.size), as_real(by_lag).flatten(-2))
    taps = as_complex(taps.unflatten(-1, (-1, 2)))
    return taps.flatten(1, 2).transpose(1, 2).unflatten(-1, (-1, grid.blocks, 1))


@constant
def _bins_to_lags(lags: range, size: int, tx: int) -> np.ndarray:
    """The inverse DFT at these lags, times the amplitude of one of ``tx`` transmit antennas.

    It is real, ``[2 * lags, 2 * size]``, for real and imaginary parts in turn.
    """
    inverse = lag_phases(lags, size).conj() / (size * tx**0.5)
    return np.kron(inverse.real, np.eye(2)) + np.kron(inverse.imag, [[0, -1], [1, 0]])


class _Antenna(NamedTuple):
    """The samples x̃ of one transmit antenna, and its part of `Fingers`. The delays come first."""

    sent: Tensor
    taps: Tensor
    conjugates: Tensor
    inverse_gains: Tensor


class Rake(Iteration):
    """Delay m touches the samples m to m + L − 1 alone, for L lags. So a pass can follow L delays
    behind the one before it, and finds what it would have found had that one finished.

    Args:
        waveform: of one antenna; a Zak form.
        fingers: the channel.
        sent: the samples x̃ to start from, laid out by `by_delay`.
        received: the received samples, likewise.
        slicer: decides.
        damping: ω.
        passes: the most that a frame gets.
    """

    def __init__(
        self,
        waveform: Waveform,
        fingers: Fingers,
        sent: Tensor,
        received: Tensor,
        slicer: Slicer,
        damping: float,
        passes: int,
    ) -> None:
        self.waveform = waveform
        self.slicer = slicer
        self.damping = damping
        self.passes_left = passes
        self.lags = fingers.lags
        self.delays = len(sent)
        self.antennas = [
            _Antenna(each.clone(memory_format=torch.contiguous_format), *channel)
            for each, *channel in zip(
                sent.split(1, 1),
                fingers.taps,
                fingers.conjugates,
                fingers.inverse_gains.to(sent.dtype),
                strict=True,
            )
        ]
        self.residual = self._first_residual(received)
        frames = sent.shape[FRAME_AXIS]
        self.residual_energy = fingers.inverse_gains.new_full((1, frames), torch.inf)
        self.unfinished = sent.new_ones(frames, dtype=torch.bool)
        self.estimate: Tensor | None = None

    def step(self) -> None:
        count = min(PASSES_PER_STEP, self.passes_left)
        self.passes_left -= count
        estimates, energies = self._run(count)
        history = torch.cat([self.residual_energy, energies.flip(0)])
        self.residual_energy = history[-1:]
        stalled = ~(history[1:] < (1 - STALLED) * history[:-1])
        passes_after_stall = (stalled.cumsum(0) > 0).sum(0).sub(1).clamp(min=0)
        frames = torch.arange(len(self.unfinished), device=stalled.device)
        chosen = estimates.permute(0, 3, 4, 2, 1)[passes_after_stall, frames]
        chosen = chosen.contiguous().flatten(-2)  # [frames, blocks, tx * delays]
        if self.estimate is not None:
            chosen = hold(self.unfinished, chosen, self.estimate)
        self.estimate = chosen
        self.unfinished = self.unfinished & ~stalled.any(0)

    def running(self) -> Tensor:
        return self.unfinished

    def results(self) -> list[Tensor]:
        """The estimates of the symbols, ``[frames, blocks, tx * delays]``."""
        assert self.estimate is not None
        return [self.estimate]

    def keep(self, batch: torch.Size, frames: tuple[Tensor, ...]) -> Self:
        (kept,) = frames
        self.antennas = [
            _Antenna(*(each.index_select(FRAME_AXIS, kept) for each in antenna))
            for antenna in self.antennas
        ]
        self.residual = self.residual.index_select(FRAME_AXIS, kept)
        self.residual_energy = self.residual_energy[:, kept]
        self.unfinished = self.unfinished[kept]
        self.estimate = self.results()[0][kept]
        return self

    def _first_residual(self, received: Tensor) -> Tensor:
        """Δ at each sample that a finger reaches, ``[samples, rx, frames, blocks, 1]``."""
        size, rx = received.shape[:2]
        reached = range(self.lags.start, self.delays + self.lags[-1])
        echoes = received.new_zeros(len(reached), *received.shape[1:])
        for antenna in self.antennas:
            for lag, tap in enumerate(antenna.taps.split(rx, 1)):
                echoes[lag : lag + self.delays].addcmul_(tap, antenna.sent)
        samples = torch.arange(reached.start, reached.stop, device=received.device) % size
        if len(reached) <= size:
            return received.index_select(0, samples).sub_(echoes)
        # Echoes that pass the end of the block add to those at its start.
        return received.index_add(0, samples, echoes, alpha=-1).index_select(0, samples)

    def _run(self, count: int) -> tuple[Tensor, Tensor]:
        """Make ``count`` passes. In both results the latest comes first.

        Returns:
            The estimates ``[count, delays, tx, frames, blocks]``, and ‖Δ‖² ``[count, frames]``.
        """
        delays = self.delays
        lags = len(self.lags)
        _, rx, frames, blocks, _ = self.residual.shape
        estimates = self.residual.new_empty(count * delays, len(self.antennas), frames, blocks, 1)
        norms = self.residual_energy.new_empty(count * delays, rx, frames)
        tail_norms = []

        for passes, ticks in _schedule(count, delays, lags):
            first = ticks[0] - passes[-1] * lags
            start = (count - 1 - passes[-1]) * delays + first
            at = _Stretch(first, len(ticks), len(passes), lags)
            results_at = _Stretch(start, len(ticks), len(passes), delays + lags)
            results_at.of(norms).copy_(self._advance(at, results_at.of(estimates)))
            if ticks[-1] - passes[0] * lags == delays - 1:
                tail_norms.append(_norms(_parts(self.residual[delays:])))
        norms = norms.view(count, delays, rx, frames)
        norms = torch.cat([norms, torch.stack(tail_norms[::-1])], 1)
        return estimates.view(count, delays, -1, frames, blocks), norms.square().sum((1, 2))

    def _advance(self, at: "_Stretch", estimates: Tensor) -> Tensor:
        """Fill ``estimates`` ``[ticks, passes, tx, ...]``.

        All views are made before the loop, whose many small operations would wait for Python.

        Returns:
            The norm of Δ at each sample that a pass leaves behind, ``[ticks, passes, rx, frames]``.
        """
        rx = self.residual.shape[1]
        at_fingers = self.residual.flatten(0, 1).unfold(0, len(self.lags) * rx, rx).movedim(-1, 1)
        echoes = at.of(at_fingers).unbind()
        left_behind = at.of(_parts(self.residual)).unbind()
        antennas = [list(map(_Antenna, *map(at.of, antenna))) for antenna in self.antennas]
        outputs = [each.unbind() for each in estimates.split(1, 2)]
        norms = []
        for tick in range(at.ticks):
            for index, antenna in enumerate(antennas):
                estimate = self._decide_again(antenna[tick], echoes[tick], at.rows(tick), index)
                outputs[index][tick].copy_(estimate)
            norms.append(_norms(left_behind[tick]))
        return torch.stack(norms)

    def _decide_again(self, antenna: _Antenna, echoes: Tensor, rows: slice, index: int) -> Tensor:
        """Combine and decide at some delays of one antenna, and update their ``echoes`` in Δ."""
        sent = antenna.sent
        combined = torch.addcmul(sent, antenna.inverse_gains, _combine(antenna.conjugates, echoes))
        estimate = self.waveform.despread(combined)
        decided = self.waveform.spread(self.slicer(estimate, rows, index))
        if self.damping < 1:
            decided = torch.lerp(combined, decided, self.damping)
        echoes.addcmul_(antenna.taps, sent.sub_(decided))
        sent.copy_(decided)
        return estimate


@functools.lru_cache(maxsize=64)
def _schedule(count: int, delays: int, lags: int) -> list[tuple[list[int], list[int]]]:
    """Each set of passes that are under way together, with the ticks during which they are."""

    def under_way(tick: int) -> list[int]:
        """Pass p is at the delay tick − p·lags, if there is one."""
        return [p for p in range(count) if 0 <= tick - p * lags < delays]

    groups = itertools.groupby(range(delays + (count - 1) * lags), under_way)
    return [(passes, list(ticks)) for passes, ticks in groups if passes]


class _Stretch(NamedTuple):
    """Some ticks with the same passes under way. Each tick moves them all on by one row.

    Attributes:
        first: the row of the latest pass at the first tick.
        spacing: the rows between two passes.
    """

    first: int
    ticks: int
    passes: int
    spacing: int

    def rows(self, tick: int) -> slice:
        start = self.first + tick
        return slice(start, start + self.passes * self.spacing, self.spacing)

    def of(self, values: Tensor) -> Tensor:
        """A view ``[ticks, passes, ...]`` of ``values`` ``[rows, ...]``."""
        span = (self.passes - 1) * self.spacing + 1
        windows = values.narrow(0, self.first, self.ticks + span - 1).unfold(0, span, 1)
        return windows[..., :: self.spacing].movedim(-1, 1)


def _parts(samples: Tensor) -> Tensor:
    """``[rows, rx, frames, blocks, 1]`` as real ``[rows, rx, frames, 2 * blocks]``."""
    return as_real(samples).flatten(3)


def _norms(parts: Tensor) -> Tensor:
    return torch.linalg.vector_norm(parts, dim=-1)
