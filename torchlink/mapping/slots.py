"""The factored search under priors, which belong to a symbol's slot and not to its position."""

import torch
from torch import Tensor

from torchlink._core.tensors import abs2, full_precision, put, take
from torchlink.mapping.bit_priors import extrinsic_llrs, mix_extrinsic, with_prior
from torchlink.mapping.factored import FactoredSearch, slot_logits
from torchlink.mapping.patterns import PatternTable


class SlotSearch:
    """Weighs each *cell*: the j-th symbol at one of the positions j to j + n − active.

    Given a matrix and a pattern, the symbols are still independent, one in a cell of each slot.

    Args:
        search: the despread groups.
        table: the patterns.
        prior: the LLRs of the groups' bits, ``[rows, bits_per_group]``.
    """

    def __init__(self, search: FactoredSearch, table: PatternTable, prior: Tensor) -> None:
        self.search = search
        self.table = table
        self.constellation = search.constellation
        width = self.constellation.bits_per_symbol
        reach = table.n - table.active + 1
        index_bits = prior.shape[-1] - table.active * width
        self.index_prior = prior[:, :index_bits].T
        self.slot_prior = prior[:, index_bits:].reshape(-1, 1, table.active, 1, width)
        slots = torch.arange(table.active, device=prior.device)
        self.positions = slots.unsqueeze(-1) + torch.arange(reach, device=prior.device)
        self.cells_of_patterns = table.positions + slots * (reach - 1)
        # What the constellation takes: an estimate, a variance and priors for each cell.
        self.cells = (
            take(search.despread, self.positions.flatten()),
            take(search.variance.expand(-1, -1, table.n), self.positions.flatten()),
            self.slot_prior.expand(-1, -1, -1, reach, -1).flatten(2),
        )

    def llr(self, max_log: bool) -> Tensor:
        """Extrinsic LLRs ``[rows, bits_per_group]``."""
        likelihoods = self._likelihoods(max_log)
        index = extrinsic_llrs(likelihoods.flatten(1).T, self.index_prior, max_log)
        cells = self._cell_logits(self._with_index_prior(likelihoods), max_log)
        given_cell = self.constellation.llr_given(*self.cells).view(*cells.shape, -1)
        logits = _by_slot(cells.unsqueeze(-1))
        given_cell = _by_slot(given_cell)
        symbols = mix_extrinsic(logits, given_cell, _by_slot(self.slot_prior), 2, max_log)
        return torch.cat([*(llr.unsqueeze(-1) for llr in index), symbols.flatten(1)], -1)

    @full_precision
    def posterior(self, matrices: Tensor | None) -> tuple[Tensor, Tensor]:
        """The mean and variance of ``matrix @ symbols``, ``[rows, n]``."""
        logits = self._with_index_prior(self._likelihoods(max_log=False))
        weights = logits.flatten(1).softmax(-1).view(logits.shape)
        mean, variance = self.constellation.posterior_given(*self.cells)
        shares = weights.repeat_interleave(self.table.active, -1)
        occupied = _sum_at(shares, self.cells_of_patterns.flatten(), mean.shape[-1])

        def expected(values: Tensor) -> Tensor:
            return _sum_at(occupied * values, self.positions.flatten(), self.table.n)

        if matrices is None:
            overall = expected(mean).squeeze(1)
            power = expected(variance + abs2(mean)).squeeze(1)
        else:
            sent = put(self._of_patterns(mean), self.table.positions, self.table.n)
            centres = torch.einsum("gqpi,qji->gqpj", sent, matrices)
            overall = (weights.unsqueeze(-1) * centres).sum((1, 2))
            power = (weights.unsqueeze(-1) * abs2(centres)).sum((1, 2))
            power = power + torch.einsum("gqi,qji->gj", expected(variance), abs2(matrices))
        return overall, (power - abs2(overall)).clamp(min=0)

    def _likelihoods(self, max_log: bool) -> Tensor:
        """Of each matrix and pattern under the symbols' priors, ``[rows, matrices, patterns]``."""
        scores = self.constellation.evidence_given(*self.cells, max_log)
        return self._of_patterns(scores).sum(-1) - self.search.energy().unsqueeze(-1)

    def _with_index_prior(self, likelihoods: Tensor) -> Tensor:
        return with_prior(likelihoods.flatten(1).T, self.index_prior).T.reshape(likelihoods.shape)

    def _of_patterns(self, values: Tensor) -> Tensor:
        """Values ``[..., cells]`` as ``[..., patterns, active]``."""
        return take(values, self.cells_of_patterns.flatten()).unflatten(-1, (-1, self.table.active))

    def _cell_logits(self, logits: Tensor, max_log: bool) -> Tensor:
        """From the logits of the patterns to ``[rows, matrices, active, reach]``."""
        return take(slot_logits(logits, self.table, max_log), self.positions)


def _by_slot(values: Tensor) -> Tensor:
    """``[rows, matrices, active, reach, bits]`` as ``[rows, active, hypotheses, bits]``."""
    return values.transpose(1, 2).flatten(2, 3)


def _sum_at(values: Tensor, index: Tensor, size: int) -> Tensor:
    totals = values.new_zeros(*values.shape[:-1], size)
    return totals.scatter_add(-1, index.expand(values.shape), values)
