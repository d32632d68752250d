"""Activation patterns: which positions of a group carry a symbol."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice, require_power_of_two
from torchlink._core.tensors import Layer, lookup, product, put, take
from torchlink.coding import reed_muller_words

MAX_TABLE_BITS = 16
IMPOSSIBLE = -1e30  # a logit; −inf would put NaN into gradients


class Patterns(Layer, ABC):
    """2**bits legal choices of ``active`` out of ``n`` positions.

    ``scores`` ``[..., n]`` are log-likelihood ratios of "active" against "empty", so a pattern's
    log-likelihood is the sum of the scores of its positions.
    """

    def __init__(self, n: int, active: int, bits: int) -> None:
        super().__init__()
        self.n = n
        self.active = active
        self.bits = bits

    @abstractmethod
    def forward(self, rank: Tensor) -> Tensor:
        """The ascending positions ``[..., active]`` of the patterns ``rank``."""

    @abstractmethod
    def best(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood and the rank of the likeliest legal pattern."""

    @abstractmethod
    def marginals(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the summed likelihoods, and each position's probability of being active."""

    def usage(self) -> Tensor:
        """How often each position is active, over the mean of that: ``[n]``, on the CPU."""
        active = self.marginals(self.anchor.new_zeros(self.n))[1].cpu().double()
        return active / active.mean()


class PatternTable(Patterns):
    """Patterns listed as booleans ``[2**bits, n]``."""

    positions: Tensor
    masks: Tensor

    def __init__(self, masks: Tensor) -> None:
        super().__init__(masks.shape[1], int(masks[0].sum()), len(masks).bit_length() - 1)
        self.store_index("positions", masks.nonzero()[:, 1].view(len(masks), -1).clone())
        self.store_index("masks", masks.to(self.anchor))

    def forward(self, rank: Tensor) -> Tensor:
        return lookup(self.positions, rank)

    def logits(self, scores: Tensor) -> Tensor:
        """The log-likelihood of every pattern, ``[..., 2**bits]``."""
        return product(scores, self.masks.T)

    def best(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        best, rank = self.logits(scores).max(-1)
        return best, rank

    def marginals(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        logits = self.logits(scores)
        return logits.logsumexp(-1), product(logits.softmax(-1), self.masks)


class RankedPatterns(Patterns):
    """The first patterns in combinadic order, rank = Σⱼ C(cⱼ, j), without a table.

    Let t be the first illegal pattern. A legal one shares its highest positions with t, puts its
    j-th position below tⱼ, and is free from there down. So the searches are recursions over j.

    ``complement`` swaps active and empty positions, and ``mirror`` reverses the positions.
    Both together turn the combinadic order of n − k into the lexicographic order of k.
    """

    binomials: Tensor

    def __init__(self, n: int, chosen: int, complement: bool, mirror: bool) -> None:
        bits = math.comb(n, chosen).bit_length() - 1
        require(bits <= 61, f"n={n} with this k has {bits} pattern bits: the limit is 61")
        super().__init__(n, n - chosen if complement else chosen, bits)
        self.chosen = chosen
        self.complement = complement
        self.mirror = mirror
        table = [[min(math.comb(c, j + 1), 2**62) for c in range(n + 1)] for j in range(chosen)]
        self.store_index("binomials", torch.tensor(table, dtype=torch.int64))
        self.limits = [int(position) for position in self._unrank(torch.tensor([2**bits]))]

    def masks(self, rank: Tensor) -> Tensor:
        """Booleans ``[..., n]``."""
        masks = rank.new_full((*rank.shape, self.n), self.complement, dtype=torch.bool)
        for position in self._unrank(rank):
            masks = masks.scatter(-1, position.unsqueeze(-1), not self.complement)
        return masks.flip(-1) if self.mirror else masks

    def forward(self, rank: Tensor) -> Tensor:
        return self.masks(rank).argsort(dim=-1, descending=True, stable=True)[..., : self.active]

    def best(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        scores, offset = self._oriented(scores)
        below = torch.zeros_like(scores)
        tops = []
        totals = []
        for limit, shared in zip(self.limits, self._shared(scores), strict=True):
            running, top = (below + scores).cummax(-1)
            below = _shift_up(running)
            tops.append(top)
            totals.append(shared + below[..., limit])
        best, split = torch.stack(totals, -1).max(-1)
        rank = torch.zeros_like(split)
        position = torch.zeros_like(split)
        for j, limit in reversed(list(enumerate(self.limits))):
            ceiling = torch.where(split == j, limit, position)
            free = take(tops[j], (ceiling - 1).clamp(min=0).unsqueeze(-1)).squeeze(-1)
            position = torch.where(split < j, limit, free)
            rank = rank + lookup(self.binomials[j], position)
        return best + offset, rank

    def marginals(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        scores, offset = self._oriented(scores)
        shared = self._shared(scores)
        # lower[j][i]: the weight of position j at i together with all positions below it.
        below = torch.zeros_like(scores)
        lower = []
        totals = []
        for j, limit in enumerate(self.limits):
            lower.append(below + scores)
            below = _shift_up(lower[j].logcumsumexp(-1))
            totals.append(shared[j] + below[..., limit])
        split = torch.stack(totals, -1).logcumsumexp(-1)
        index = torch.arange(self.n + 1, device=scores.device)
        upper = torch.full_like(scores, IMPOSSIBLE)
        probability = torch.zeros_like(scores)
        for j, limit in reversed(list(enumerate(self.limits))):
            above = _shift_up((upper + scores).flip(-1).logcumsumexp(-1)).flip(-1)
            splits_here = torch.where(index < limit, shared[j].unsqueeze(-1), IMPOSSIBLE)
            upper = torch.logaddexp(above, splits_here)
            logits = upper + lower[j]
            if j:
                on_limit = torch.where(index == limit, split[..., j - 1 : j], IMPOSSIBLE)
                logits = torch.logaddexp(logits, on_limit)
            probability = probability + logits.softmax(-1)
        probability = probability[..., :-1].clamp(max=1)
        if self.complement:
            probability = 1 - probability
        if self.mirror:
            probability = probability.flip(-1)
        return split[..., -1] + offset, probability

    def _unrank(self, rank: Tensor) -> list[Tensor]:
        positions: list[Tensor] = []
        for j in reversed(range(self.chosen)):
            position = torch.searchsorted(self.binomials[j], rank.contiguous(), right=True) - 1
            rank = rank - lookup(self.binomials[j], position)
            positions.insert(0, position)
        return positions

    def _oriented(self, scores: Tensor) -> tuple[Tensor, Tensor | float]:
        """Scores of the combinadic problem, padded since the limit may use position n."""
        if self.mirror:
            scores = scores.flip(-1)
        padded = torch.nn.functional.pad(scores, (0, 1))
        if self.complement:
            return -padded, scores.sum(-1)
        return padded, 0.0

    def _shared(self, scores: Tensor) -> list[Tensor]:
        """For each j, the score of the positions above j that a pattern shares with the limit."""
        sums = [torch.zeros_like(scores[..., 0])]
        for limit in reversed(self.limits[1:]):
            sums.insert(0, sums[0] + (scores[..., limit] if limit < self.n else IMPOSSIBLE))
        return sums


def _shift_up(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values[..., :-1], (1, 0), value=IMPOSSIBLE)


def make_patterns(n: int, k: int, kind: str | Sequence[Sequence[int]], off: bool) -> Patterns:
    """The patterns that choose ``k`` of ``n``; with ``off`` the chosen positions are empty."""
    if not isinstance(kind, str):
        masks = _listed(n, k, kind)
    elif kind == "reed_muller":
        masks = _reed_muller(n, k)
    else:
        require_choice("patterns", kind, ("combinadic", "lexicographic", "reed_muller"))
        mirror = kind == "lexicographic"
        ranked = RankedPatterns(n, n - k if mirror else k, mirror != off, mirror)
        if ranked.bits > MAX_TABLE_BITS:
            return ranked
        return PatternTable(ranked.masks(torch.arange(2**ranked.bits)))
    return PatternTable(~masks if off else masks)


def _listed(n: int, k: int, rows: Sequence[Sequence[int]]) -> Tensor:
    require_power_of_two("the number of patterns", len(rows), "they carry whole bits")
    for row in rows:
        require(
            isinstance(row, Sequence) and len(row) == len(set(row) & set(range(n))) == k,
            f"patterns has the entry {row}: give {k} different positions from 0 to {n - 1}",
        )
    require(len(set(map(frozenset, rows))) == len(rows), "patterns lists one pattern twice")
    return put(torch.ones(k, dtype=torch.bool), torch.tensor(rows, dtype=torch.int64), n)


def _reed_muller(n: int, k: int) -> Tensor:
    """The words of weight k in the sparsest Reed-Muller code that has two or more of them."""
    require_power_of_two("n", n, "the length of a Reed-Muller code")
    require(2 <= n <= 64, f"n={n} is out of range for patterns=reed_muller: use 2 to 64")
    m = n.bit_length() - 1
    for r in range(1, m + 1):
        words = reed_muller_words(r, m, k)
        if len(words) > 1:
            bits = min(len(words).bit_length() - 1, MAX_TABLE_BITS)
            return torch.from_numpy(np.ascontiguousarray(words[: 2**bits]))
    raise ValueError(f"no Reed-Muller code of length {n} has patterns with k={k}: use k < n")
