"""The passes of a rake with decision feedback, several of them under way at once.

The tensors here have the delay first and the frames third, ``[delays, any, frames, blocks, 1]``,
so that one delay of all frames is contiguous. A *finger* is one lag at one receive antenna.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchlink._core.constants import constant
from torchlink._core.early_stopping import Iteration, hold
from torchlink._core.tensors import MIN_VARIANCE, abs2, as_real, as_tensor, lookup
from torchlink.channels import Realisation, TapRealisation
from torchlink.channels.realisation import lag_phases
from torchlink.receivers.operator import Operator
from torchlink.waveforms import Grid, Waveform

PASSES_PER_STEP = 5  # few frames need more
STALLED = 1e-6  # a smaller relative fall of ‖Δ‖² may be rounding
FRAME_AXIS = -3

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
        inverse_gains: 1/Σ|taps|² over the fingers, ``[tx, delays, 1, frames, blocks, 1]``.
    """

    lags: range
    taps: Tensor
    inverse_gains: Tensor

    @classmethod
    def of(cls, operator: Operator) -> Self:
        """For an operator whose channel has all the batch axes."""
        grid = operator.waveform.grid
        lags = rake_lags(operator.channel, grid)
        taps = _taps(operator, lags)
        gains = sum(map(abs2, taps.split(1, 2)), as_tensor(MIN_VARIANCE, taps))
        return cls(lags, taps, gains.reciprocal())


def _taps(operator: Operator, lags: range) -> Tensor:
    grid = operator.waveform.grid
    channel = operator.channel
    rx, tx = operator.antennas.rx, operator.antennas.tx
    terms = channel.terms.expand(*channel.terms.shape[:-2], grid.blocks, grid.size)
    by_lag = terms @ _bins_to_lags(lags, grid.size, tx, like=terms)
    by_lag = by_lag.reshape(-1, rx, tx, channel.rank, grid.blocks, len(lags))
    by_lag = by_lag.permute(2, 5, 1, 3, 0, 4).flatten(-2)  # [tx, lags, rx, rank, frames * blocks]
    basis = terms.real.new_ones(1, grid.size) if channel.basis is None else channel.basis
    delays = torch.arange(grid.size - grid.padding, device=terms.device)
    arrivals = torch.arange(lags.start, lags.stop, device=terms.device).view(-1, 1, 1) + delays
    taps = lookup(basis.T, arrivals % grid.size).to(terms.dtype) @ by_lag
    return taps.flatten(1, 2).transpose(1, 2).unflatten(-1, (-1, grid.blocks, 1))


@constant
def _bins_to_lags(lags: range, size: int, tx: int) -> np.ndarray:
    """The inverse DFT at these lags, times the amplitude of one of ``tx`` transmit antennas."""
    return lag_phases(lags, size).conj().T / (size * tx**0.5)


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
        # Each of these three lists has one tensor for each transmit antenna.
        self.taps = list(fingers.taps)
        self.weights = list((fingers.taps * fingers.inverse_gains).conj_physical_())
        self.sent = [each.clone(memory_format=torch.contiguous_format) for each in sent.split(1, 1)]
        self.residual = self._first_residual(received)
        frames = sent.shape[FRAME_AXIS]
        self.residual_energy = fingers.inverse_gains.new_full((1, frames), torch.inf)
        self.unfinished = sent.new_ones(frames, dtype=torch.bool)
        self.estimate = sent.new_zeros(frames, 1, 1)

    def step(self) -> None:
        count = min(PASSES_PER_STEP, self.passes_left)
        self.passes_left -= count
        estimates, energies = self._run(count)
        history = torch.cat([self.residual_energy, energies.flip(0)])
        self.residual_energy = history[-1:]
        stalled = ~(history[1:] < (1 - STALLED) * history[:-1])
        passes_after_stall = (stalled.cumsum(0) > 0).sum(0).sub(1).clamp(min=0)
        frames = torch.arange(len(self.unfinished), device=stalled.device)
        chosen = estimates[passes_after_stall, :, :, frames]  # [frames, delays, tx, blocks]
        self.estimate = hold(self.unfinished, chosen.transpose(1, 3).flatten(-2), self.estimate)
        self.unfinished = self.unfinished & ~stalled.any(0)

    def running(self) -> Tensor:
        return self.unfinished

    def results(self) -> list[Tensor]:
        """The estimates of the symbols, ``[frames, blocks, tx * delays]``."""
        return [self.estimate]

    def keep(self, batch: torch.Size, frames: tuple[Tensor, ...]) -> Self:
        (kept,) = frames
        self.taps = [each.index_select(FRAME_AXIS, kept) for each in self.taps]
        self.weights = [each.index_select(FRAME_AXIS, kept) for each in self.weights]
        self.sent = [each.index_select(FRAME_AXIS, kept) for each in self.sent]
        self.residual = self.residual.index_select(FRAME_AXIS, kept)
        self.residual_energy = self.residual_energy[:, kept]
        self.unfinished = self.unfinished[kept]
        self.estimate = self.estimate[kept]
        return self

    def _first_residual(self, received: Tensor) -> Tensor:
        """Δ at each sample that a finger reaches, ``[samples, rx, frames, blocks, 1]``."""
        size, rx = received.shape[:2]
        delays = len(self.sent[0])
        reached = torch.arange(self.lags.start, delays + self.lags[-1], device=received.device)
        reached = reached % size
        residual = received.clone(memory_format=torch.contiguous_format)
        for taps, sent in zip(self.taps, self.sent, strict=True):
            for lag, tap in enumerate(taps.split(rx, 1)):
                residual.index_add_(0, reached[lag : lag + delays], tap * sent, alpha=-1)
        return residual.index_select(0, reached)

    def _run(self, count: int) -> tuple[Tensor, Tensor]:
        """Make ``count`` passes. In both results the latest comes first.

        Returns:
            The estimates ``[count, delays, tx, frames, blocks]``, and ‖Δ‖² ``[count, frames]``.
        """
        delays = len(self.sent[0])
        lags = len(self.lags)
        _, rx, frames, blocks, _ = self.residual.shape
        # A view of the residual at the fingers of each delay.
        echoes = self.residual.flatten(0, 1).unfold(0, lags * rx, rx).movedim(-1, 1)
        estimates = self.residual.new_empty(count * delays, len(self.sent), frames, blocks, 1)
        final_residual = self.residual.new_empty(count * delays, rx, frames, blocks, 1)
        estimates_by_antenna = estimates.split(1, 1)
        tail_energies = []
        for tick in range(delays + (count - 1) * lags):
            # Pass p is at the delay tick − p·lags, if there is one.
            under_way = [p for p in range(count) if 0 <= tick - p * lags < delays]
            if not under_way:
                continue
            first = tick - under_way[-1] * lags
            last = tick - under_way[0] * lags
            rows = slice(first, last + 1, lags)
            start = (count - 1 - under_way[-1]) * delays + first
            places = slice(start, start + len(under_way) * (delays + lags), delays + lags)
            for antenna, estimate in enumerate(estimates_by_antenna):
                estimate[places] = self._decide_again(rows, antenna, echoes[rows])
            final_residual[places] = self.residual[rows]  # no later delay of a pass reaches these
            if last == delays - 1:
                tail_energies.append(_energies(self.residual[delays:]).sum(0))
        energies = _energies(final_residual).view(count, delays * rx, frames).sum(1)
        energies = energies + torch.stack(tail_energies[::-1])
        return estimates.view(count, delays, -1, frames, blocks), energies

    def _decide_again(self, rows: slice, antenna: int, echoes: Tensor) -> Tensor:
        """Combine and decide at some delays of one antenna, and update their ``echoes`` in Δ."""
        sent = self.sent[antenna][rows]
        fingers = echoes.shape[1]
        weights = self.weights[antenna][rows].chunk(fingers, 1)
        combined = sent
        for weight, echo in zip(weights, echoes.chunk(fingers, 1), strict=True):
            combined = torch.addcmul(combined, weight, echo)
        estimate = self.waveform.despread(combined)
        decided = self.waveform.spread(self.slicer(estimate, rows, antenna))
        if self.damping < 1:
            decided = torch.lerp(combined, decided, self.damping)
        echoes.addcmul_(self.taps[antenna][rows], sent.sub_(decided))
        sent.copy_(decided)
        return estimate


def _energies(samples: Tensor) -> Tensor:
    """Over the blocks: ``[rows, rx, frames, blocks, 1]`` to ``[rows * rx, frames]``."""
    return torch.linalg.vector_norm(as_real(samples.flatten(0, 1)).flatten(2), dim=-1).square()
