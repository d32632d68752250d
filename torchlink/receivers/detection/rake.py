"""The passes of a rake with decision feedback, several of them under way at once."""

from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchlink._constants import constant
from torchlink._early_stopping import Iteration, hold
from torchlink._tensors import lookup, pairs
from torchlink.channels import Realisation, TapRealisation
from torchlink.channels.realisation import lag_phases
from torchlink.waveforms import Grid, Waveform

PASSES = 5  # in one step; few frames need more
STALLED = 1e-6  # a smaller relative fall of ‖Δ‖² may be rounding

# From estimates [passes, 1, frames, blocks, 1] and their amplitudes to the nearest symbols.
Slicer = Callable[[Tensor, Tensor | None], Tensor]


def rake_lags(channel: Realisation, grid: Grid) -> range:
    """An estimate names no lags; within the padding they may lie on either side of 0."""
    if isinstance(channel, TapRealisation):
        return channel.lags[: grid.size]
    return range(-grid.padding, grid.padding + 1)[: grid.size]


def rake_taps(channel: Realisation, lags: range, grid: Grid) -> Tensor:
    """The gain with which sample m arrives at m + lag, ``[delays, lags, frames, blocks, 1]``."""
    terms = channel.terms.expand(*channel.terms.shape[:-2], grid.blocks, grid.size)
    at = torch.arange(lags.start, lags.stop, device=terms.device)
    by_lag = terms @ _to_lags(lags, grid.size, like=terms)
    by_lag = by_lag.reshape(-1, *by_lag.shape[-3:]).permute(3, 1, 0, 2)
    arrivals = at.unsqueeze(-1) + torch.arange(grid.size - grid.padding, device=at.device)
    basis = terms.real.new_ones(1, grid.size) if channel.basis is None else channel.basis
    taps = lookup(basis.T, arrivals % grid.size).to(terms.dtype) @ by_lag.flatten(-2)
    return taps.transpose(0, 1).unflatten(-1, (-1, grid.blocks, 1))


@constant
def _to_lags(lags: range, size: int) -> np.ndarray:
    return lag_phases(lags, size).conj().T / size


def by_delay(samples: Tensor) -> Tensor:
    """``[..., blocks, delays]`` as ``[delays, 1, frames, blocks, 1]``."""
    return samples.reshape(1, -1, *samples.shape[-2:], 1).movedim(-2, 0)


class Rake(Iteration):
    """Delay m touches the samples m to m + L − 1 alone, for L lags. So a pass can follow L delays
    behind the one before it, and finds what it would have found had that one finished.

    Args:
        waveform: a Zak form.
        lags, taps: as `rake_lags` and `rake_taps` give them.
        gains: 1/Σₗ|taps|². This and the next three are laid out by `by_delay`.
        sent: x̃ to start from.
        received: the samples.
        amplitudes: of the symbols, unless they are all 1.
        slicer: decides.
        damping, passes: ω, and the most passes in all.
    """

    def __init__(
        self,
        waveform: Waveform,
        lags: range,
        taps: Tensor,
        gains: Tensor,
        sent: Tensor,
        received: Tensor,
        amplitudes: Tensor | None,
        slicer: Slicer,
        damping: float,
        passes: int,
    ) -> None:
        self.waveform, self.slicer, self.damping, self.passes = waveform, slicer, damping, passes
        self.taps, self.weights, self.amplitudes = taps, (taps * gains).conj_physical_(), amplitudes
        self.sent = sent.clone(memory_format=torch.contiguous_format)
        samples = torch.arange(lags.start, len(sent) + lags[-1], device=sent.device) % waveform.size
        residual = received.clone(memory_format=torch.contiguous_format)
        for lag, tap in enumerate(taps.split(1, 1)):
            residual.index_add_(0, samples[lag : lag + len(sent)], tap * self.sent, alpha=-1)
        self.residual = residual.index_select(0, samples)
        self.left = gains.new_full((1, taps.shape[2]), torch.inf)
        self.unfinished = torch.ones_like(self.left[0], dtype=torch.bool)
        self.estimate = gains.new_zeros(taps.shape[2], 1, 1)

    def step(self) -> None:
        count = min(PASSES, self.passes)
        estimates, energies = self._run(count)
        course = torch.cat([self.left, energies.flip(0)])
        stalled = ~(course[1:] < (1 - STALLED) * course[:-1])
        self.left, self.passes = course[-1:], self.passes - count
        surplus = (stalled.cumsum(0) > 0).sum(0).sub(1).clamp(min=0)  # passes after the last
        frames = torch.arange(len(surplus), device=surplus.device)
        self.estimate = hold(self.unfinished, estimates[surplus, :, frames].mT, self.estimate)
        self.unfinished = self.unfinished & ~stalled.any(0)

    def running(self) -> Tensor:
        return self.unfinished

    def results(self) -> list[Tensor]:
        return [self.estimate]

    def keep(self, batch: torch.Size, frames: tuple[Tensor, ...]) -> Self:
        self.estimate = self.estimate[frames]
        self.unfinished = self.unfinished[frames]
        self.left = self.left.index_select(-1, *frames)
        self.taps, self.weights, self.sent, self.residual = (
            each.index_select(-3, *frames)
            for each in (self.taps, self.weights, self.sent, self.residual)
        )
        return self

    def _run(self, count: int) -> tuple[Tensor, Tensor]:
        """The estimates ``[count, delays, frames, blocks]`` and ‖Δ‖² ``[count, frames]`` of so many
        passes, the latest first."""
        delays, lags, frames = self.taps.shape[:3]
        echoes = self.residual[:, 0].unfold(0, lags, 1).movedim(-1, 1)
        estimates = self.sent.new_empty(count * delays, *self.sent.shape[1:])
        behind, tails = torch.empty_like(estimates), []
        for tick in range(delays + (count - 1) * lags):
            # Pass p is at the delay tick − p·lags, if there is one.
            under_way = [p for p in range(count) if 0 <= tick - p * lags < delays]
            if not under_way:
                continue
            first, last = tick - under_way[-1] * lags, tick - under_way[0] * lags
            start = (count - 1 - under_way[-1]) * delays + first
            places = slice(start, start + len(under_way) * (delays + lags), delays + lags)
            rows = slice(first, last + 1, lags)
            estimates[places] = self._advance(rows, echoes[rows])
            behind[places] = self.residual[rows]  # no later delay of the pass reaches these
            if last == delays - 1:
                tails.append(_energies(self.residual[delays:]).sum(0))
        energies = _energies(behind).view(count, delays, frames).sum(1) + torch.stack(tails[::-1])
        return estimates.view(count, delays, frames, -1), energies

    def _advance(self, rows: slice, echoes: Tensor) -> Tensor:
        """Decide again on the delays ``rows``, which reach the part ``echoes`` of the residual."""
        combined = sent = self.sent[rows]
        for lag in range(echoes.shape[1]):
            finger = slice(lag, lag + 1)
            combined = torch.addcmul(combined, self.weights[rows, finger], echoes[:, finger])
        estimate = self.waveform.despread(combined)
        amplitudes = None if self.amplitudes is None else self.amplitudes[rows]
        new = self.waveform.spread(self.slicer(estimate, amplitudes))
        if self.damping < 1:
            new = torch.lerp(combined, new, self.damping)
        echoes.addcmul_(self.taps[rows], sent.sub_(new))
        sent.copy_(new)
        return estimate


def _energies(samples: Tensor) -> Tensor:
    """Over the blocks: ``[rows, 1, frames, blocks, 1]`` to ``[rows, frames]``."""
    return torch.linalg.vector_norm(pairs(samples[:, 0]).flatten(2), dim=-1).square()
