"""The passes of a rake with decision feedback, several of them under way at once."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlink._tensors import lookup, pairs
from torchlink.channels import Realisation, TapRealisation
from torchlink.receivers.detection.settling import Iteration
from torchlink.waveforms import Grid, Waveform

PASSES = 5  # in one step; few frames need more
STALLED = 1e-6  # a smaller relative fall of ‖Δ‖² may be rounding

# From estimates [passes, frames, blocks, 1] and their amplitudes to the nearest symbols.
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
    by_lag = torch.fft.ifft(terms).index_select(-1, at % grid.size)
    by_lag = by_lag.reshape(-1, *by_lag.shape[-3:]).permute(3, 1, 0, 2)
    arrivals = at.unsqueeze(-1) + torch.arange(grid.size - grid.padding, device=at.device)
    basis = terms.real.new_ones(1, grid.size) if channel.basis is None else channel.basis
    taps = lookup(basis.T, arrivals % grid.size).to(terms.dtype) @ by_lag.flatten(-2)
    return taps.transpose(0, 1).unflatten(-1, (-1, grid.blocks, 1))


def by_delay(samples: Tensor) -> Tensor:
    """``[..., blocks, delays]`` as ``[delays, frames, blocks, 1]``."""
    return samples.reshape(-1, *samples.shape[-2:], 1).movedim(-2, 0)


class Rake(Iteration):
    """Delay m touches the samples m to m + L − 1 alone, for L lags. So a pass can follow L delays
    behind the one before it, and finds what it would have found had that one finished.

    Args:
        waveform: a Zak form.
        taps: as :func:`rake_taps` gives them.
        gains: 1/Σₗ|taps|², ``[delays, 1, frames, blocks, 1]``.
        sent: x̃ to start from, ``[delays, frames, blocks, 1]``.
        residual: Δ from the first lag on, ``[delays + L - 1, frames, blocks, 1]``.
        amplitudes: of the symbols, ``[delays, 1, blocks, 1]``, unless they are all 1.
        slicer: decides.
        damping, passes: ω, and the most passes in all.
    """

    def __init__(
        self,
        waveform: Waveform,
        taps: Tensor,
        gains: Tensor,
        sent: Tensor,
        residual: Tensor,
        amplitudes: Tensor | None,
        slicer: Slicer,
        damping: float,
        passes: int,
    ) -> None:
        self.waveform, self.slicer, self.damping, self.passes = waveform, slicer, damping, passes
        self.delays, self.lags = taps.shape[:2]
        # Passes that have not begun or are over work on margins without any channel.
        self.margin = (PASSES - 1) * self.lags
        self.taps, self.sent, self.residual = map(self._with_margins, (taps, sent, residual))
        self.weights = self.taps.conj() * self._with_margins(gains)
        self.amplitudes = None if amplitudes is None else self._with_margins(amplitudes)
        self.left = gains.new_full((1, taps.shape[2]), torch.inf)

    def step(self) -> tuple[list[Tensor], Tensor]:
        count, span = min(PASSES, self.passes), self.delays + self.lags - 1
        lead = (count - 1) * self.lags
        trail = [self._advance(self.margin - lead + row, count) for row in range(span + lead)]
        estimates, settled = zip(*trail, strict=True)
        # The first pass has the last place among the rows, and each other began L rows later.
        energies = torch.stack(settled)
        left = [energies[p * self.lags :][:span, -1 - p].sum(0) for p in range(count)]
        course = torch.cat([self.left, torch.stack(left)])
        stalled = ~(course[1:] < (1 - STALLED) * course[:-1])
        self.left, self.passes = course[-1:], self.passes - count
        last = (stalled.cumsum(0) == 0).sum(0).clamp(max=count - 1)
        rows = last * self.lags + torch.arange(self.delays, device=last.device).unsqueeze(-1)
        frames = torch.arange(len(last), device=last.device)
        chosen = torch.stack(estimates)[rows, count - 1 - last, frames]
        return [chosen.squeeze(-1).permute(1, 2, 0)], stalled.any(0)

    def keep(self, frames: Tensor) -> None:
        self.left = self.left.index_select(-1, frames)
        self.taps, self.weights, self.sent, self.residual = (
            each.index_select(-3, frames)
            for each in (self.taps, self.weights, self.sent, self.residual)
        )

    def _advance(self, row: int, count: int) -> tuple[Tensor, Tensor]:
        """One delay of each pass: its estimates, and ‖Δ‖² of the sample that it leaves behind."""
        stop = row + count * self.lags
        rows = slice(row, stop, self.lags)
        sent, echoes = self.sent[rows], self.residual[row:stop].unflatten(0, (count, -1))
        combined = sent
        for weight, echo in zip(self.weights[rows].unbind(1), echoes.unbind(1), strict=True):
            combined = torch.addcmul(combined, weight, echo)
        estimate = self.waveform.despread(combined)
        amplitudes = None if self.amplitudes is None else self.amplitudes[rows]
        new = self.waveform.spread(self.slicer(estimate, amplitudes))
        if self.damping < 1:
            new = torch.lerp(combined, new, self.damping)
        echoes.addcmul_(self.taps[rows], (sent - new).unsqueeze(1))
        sent.copy_(new)
        return estimate, pairs(echoes[:, 0]).flatten(2).square().sum(-1)

    def _with_margins(self, values: Tensor) -> Tensor:
        after = self.margin + 2 * self.lags
        return pad(values, (*[0, 0] * (values.ndim - 1), self.margin, after))
