"""Searches that never list the symbols: given a matrix and a pattern, they are independent."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlink._core.bits import bit_llrs, relative_weights, to_bits
from torchlink._core.tensors import abs2, as_real, full_precision, lookup, put, take
from torchlink.mapping.base import precision_of
from torchlink.mapping.constellation import Constellation
from torchlink.mapping.exhaustive import mix_llrs
from torchlink.mapping.patterns import IMPOSSIBLE, Patterns, PatternTable


@dataclass
class FactoredSearch:
    """Decides on groups that have been despread by each matrix.

    Attributes:
        despread: complex ``[rows, matrices, n]``, at the scale of the constellation.
        variance: its noise variance, ``[rows, 1, n]`` or ``[rows, 1, 1]``.
        unitary: whether ``despread`` has the same energy under every matrix.
    """

    constellation: Constellation
    patterns: Patterns
    despread: Tensor
    variance: Tensor
    unitary: bool

    def decide(self, rule: str, folded_book: Tensor | None) -> Tensor:
        """Bits ``[rows, bits_per_group]``: the best matrix and pattern, then the nearest points."""
        best, ranks = self._best_patterns(rule, folded_book)
        if rule != "energy":
            best = best - self.energy()
        matrix = best.argmax(-1, keepdim=True)
        rank = ranks.gather(-1, matrix).squeeze(-1)
        count, n = self.despread.shape[-2:]
        symbols = take(self.despread.flatten(-2), matrix * n + self.patterns(rank))
        index = [
            to_bits(matrix.squeeze(-1), count.bit_length() - 1, best),
            to_bits(rank, self.patterns.bits, best),
        ]
        return torch.cat([*index, self.constellation.decide(symbols, 1.0)], -1)

    def llr(self, table: PatternTable, max_log: bool) -> Tensor:
        logits = table.logits(self._scores(max_log))
        if not self.unitary:
            logits = logits - self.energy().unsqueeze(-1)
        index = [llr.unsqueeze(-1) for llr in bit_llrs(logits.flatten(-2).T, max_log)]
        given_active = self.constellation.llr(self.despread, self.variance)
        given_active = given_active.view(len(logits), 1, -1, self.constellation.bits_per_symbol)
        slots = slot_logits(logits, table, max_log).transpose(1, 2).flatten(2).unsqueeze(-1)
        return torch.cat([*index, mix_llrs(slots, given_active, 2, max_log).flatten(1)], -1)

    @full_precision
    def posterior(self, matrices: Tensor | None) -> tuple[Tensor, Tensor]:
        """The mean and variance of ``matrix @ symbols``."""
        evidence, active = self.patterns.marginals(self._scores(max_log=False))
        mean, variance = self.constellation.posterior(self.despread, self.variance)
        if matrices is None:
            inactive = (1 - active).clamp(min=0)  # rounding can lift a probability above 1
            variance = active * (variance + inactive * abs2(mean))
            return (active * mean).squeeze(1), variance.squeeze(1)
        weights = (evidence - self.energy()).softmax(-1).unsqueeze(-1)
        overall = torch.einsum("gqi,qji->gj", weights * active * mean, matrices)
        power = torch.einsum("gqi,qji->gj", weights * active * variance, abs2(matrices))
        power = power + self._power_of_means(mean, active, weights, matrices)
        return overall, (power - abs2(overall)).clamp(min=0)

    def _power_of_means(
        self, mean: Tensor, active: Tensor, weights: Tensor, matrices: Tensor
    ) -> Tensor:
        """E|A·(mask ⊙ mean)|². Positions are active together, so joint probabilities count."""
        table = self.patterns
        assert isinstance(table, PatternTable)
        if table.active == 1:
            return torch.einsum("gqi,qji->gj", weights * active * abs2(mean), abs2(matrices))
        likelihoods = table.logits(self._scores(max_log=False)).softmax(-1) * weights
        together = (table.masks.T * likelihoods.unsqueeze(-2)) @ table.masks
        columns = matrices * mean.unsqueeze(-2)
        return ((columns @ together.to(columns.dtype)) * columns.conj()).real.sum((1, -1))

    @full_precision
    def _best_patterns(self, rule: str, folded_book: Tensor | None) -> tuple[Tensor, Tensor]:
        precision = precision_of(self.variance, self.despread)
        if rule == "energy":
            return self.patterns.best(abs2(self.despread) * precision)
        if folded_book is None:
            return self.patterns.best(self._scores(max_log=rule != "llr"))
        folded = as_real(self.despread).flatten(-2).abs()
        best, entry = (folded @ (2 * folded_book.T) - folded_book.square().sum(-1)).max(-1)
        return best * precision.squeeze(-1), entry // (len(folded_book) >> self.patterns.bits)

    def _scores(self, max_log: bool) -> Tensor:
        return self.constellation.evidence(self.despread, self.variance, max_log)

    def energy(self) -> Tensor:
        """The part of each matrix's log-likelihood that no pattern changes."""
        if self.unitary:
            return self.variance.new_zeros(())
        return (abs2(self.despread) * precision_of(self.variance, self.despread)).sum(-1)


def slot_logits(logits: Tensor, table: PatternTable, max_log: bool) -> Tensor:
    """The log-likelihood ``[..., active, n]`` that the j-th symbol sits at position i."""
    slots = torch.arange(table.active, device=logits.device) * table.n
    cells = (table.positions + slots).T.flatten().expand(*logits.shape[:-1], -1)
    repeated = logits.repeat(1, 1, table.active)
    empty = logits.new_full((*logits.shape[:-1], table.active * table.n), IMPOSSIBLE)
    peak = empty.scatter_reduce(-1, cells, repeated if max_log else repeated.detach(), "amax")
    if not max_log:
        weights = relative_weights(repeated, peak.gather(-1, cells))
        total = torch.zeros_like(empty).scatter_add(-1, cells, weights)
        peak = peak + total.clamp(min=0.5).log()  # an occupied cell sums to 1 or more
    return peak.unflatten(-1, (table.active, table.n))


def quadrant(points: Tensor) -> Tensor:
    """The distinct points (|Re|, |Im|), real ``[points, 2]``; empty if folding loses any."""
    folded = as_real(points.detach()).abs()
    distinct = folded[(torch.cdist(folded, folded) < 1e-3).int().argmax(-1).unique()]
    unfolded = (2 ** (distinct > 1e-3).sum(-1)).sum()
    return distinct if unfolded == len(points) else distinct[:0]


def folded_codebook(folded_points: Tensor, table: PatternTable) -> Tensor:
    """Every pattern with every choice of folded points, real ``[entries, 2n]``."""
    choices = torch.tensor(list(itertools.product(range(len(folded_points)), repeat=table.active)))
    symbols = lookup(torch.view_as_complex(folded_points.contiguous()), choices)
    return as_real(put(symbols, table.positions.unsqueeze(1), table.n)).view(-1, 2 * table.n)
