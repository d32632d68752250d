"""Index modulation: matrix × pattern × symbols."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torchlink._core.bits import to_labels
from torchlink._core.checks import require, require_choice, require_power_of_two, require_range
from torchlink._core.memory import slice_values
from torchlink._core.tensors import as_tensor, lookup, put
from torchlink._released.shortcuts import shortcut_for
from torchlink.mapping.base import MAX_CODEBOOK_BITS, Mapper
from torchlink.mapping.constellation import PSK, Constellation
from torchlink.mapping.design import Spreading
from torchlink.mapping.exhaustive import WORKING_VALUES, ExhaustiveSearch
from torchlink.mapping.factored import FactoredSearch, folded_codebook, quadrant
from torchlink.mapping.matrices import Matrices
from torchlink.mapping.patterns import MAX_TABLE_BITS, PatternTable, make_patterns
from torchlink.mapping.qam import QAM
from torchlink.mapping.slots import SlotSearch

Rule = Literal["auto", "two_stage", "llr", "energy", "smld", "mld", "covariance"]
AFFORDABLE_BITS = 14  # "auto" searches all codewords up to here


class IndexMapper(Mapper):
    r"""Index modulation: bits choose a matrix, a pattern of positions, and the symbols on those.

    $$ x = \sqrt{n/K} A_q s $$

    Here s has points of the constellation on K of its n positions, and 0 elsewhere.

    A label is [matrix | pattern | symbols]. Active symbols are boosted to keep unit mean power.
    OFDM-IM has no matrix; SPIM has one; SMIM has several and ``k = n``; JMSIM has both.

    Args:
        n: positions in a group.
        k: positions that a pattern chooses.
        order: points of the constellation.
        constellation: ``qam``, ``psk``, or any `Constellation` of this order.
        patterns: ``combinadic``, ``lexicographic``, ``reed_muller`` or lists of positions.
        mapping: with ``off`` the chosen positions are the empty ones.
        num_matrices: how many matrices $A_q$, a power of two.
        spreading: their design, or the matrices themselves, complex ``[num_matrices, n, n]``.
        interleaved: space each group's positions evenly over the last axis. In a link that is
            the data of one user on one antenna.
        rule: how `decide` searches.

            - ``two_stage``: the best legal pattern under each matrix, from the nearest point of
              each entry. This is exact ML without matrices, or with unitary ones in white noise.
            - ``llr``, ``energy``: the same, from each entry's LLR of being active, or its energy.
            - ``smld``: a Euclidean search of the codewords folded into one quadrant.
            - ``mld``: a Euclidean search of all codewords.
            - ``covariance``: a search of all codewords under the detector's error covariance.
            - ``auto``: ``covariance`` for matrices with up to 2¹⁴ codewords, else ``two_stage``,
              or ``mld`` if the matrices are not unitary.
        despread: where $A_q$ is not unitary, whether the rules undo it by its ``inverse`` or by its
            ``adjoint``.
        max_log: approximate the LLRs by the best codeword of each bit value.

    >>> mapper = IndexMapper(n=4, k=1, order=2)
    >>> mapper(torch.tensor([1, 0, 1])).real
    tensor([ 0.,  0., -2.,  0.])
    """

    rule: str
    folded_book: Tensor | None
    _fixed = (*Mapper._fixed, "num_matrices", "constellation", "patterns")

    def __init__(
        self,
        n: int = 4,
        k: int = 2,
        order: int = 4,
        *,
        constellation: Literal["qam", "psk"] | Constellation = "qam",
        patterns: str | Sequence[Sequence[int]] = "combinadic",
        mapping: Literal["on", "off"] = "on",
        num_matrices: int = 1,
        spreading: Spreading | Tensor | None = None,
        interleaved: bool = False,
        rule: Rule = "auto",
        despread: Literal["inverse", "adjoint"] = "inverse",
        max_log: bool = False,
    ) -> None:
        super().__init__()
        require_range("n", n, 1, 1024)
        require_choice("mapping", mapping, ("on", "off"))
        low, high = (1, n) if mapping == "on" else (0, n - 1)
        require(low <= k <= high, f"k={k} does not fit n={n}: use k from {low} to {high}")
        require_power_of_two("num_matrices", num_matrices, "they carry whole bits")
        require(num_matrices == 1 or spreading is not None, "num_matrices > 1 needs a spreading")
        require_choice("despread", despread, ("inverse", "adjoint"))
        self.constellation = _constellation(constellation, order, max_log)
        self.patterns = make_patterns(n, k, patterns, off=mapping == "off")
        self.group_size = n
        self.num_matrices = num_matrices
        self.interleaved = interleaved
        self.despread = despread
        self.max_log = max_log
        self.boost = math.sqrt(n / self.patterns.active)
        self.bits_per_symbol = self.constellation.bits_per_symbol
        self.index_bits = num_matrices.bit_length() - 1 + self.patterns.bits
        self.bits_per_group = self.index_bits + self.patterns.active * self.bits_per_symbol
        self.footprint = n if num_matrices > 1 else 2  # the searches bound their own memory
        self.matrices: Matrices | None = None
        if spreading is not None:
            self._table("spreading")
            self.matrices = Matrices.design(spreading, self)
        self._use_rule(rule)

    def _use_rule(self, rule: str) -> None:
        require_choice("rule", rule, get_args(Rule))
        chosen = self._best_rule() if rule == "auto" else rule
        self._check_rule(chosen)
        self.store_index("folded_book", self._fold() if rule == "smld" else None)
        vars(self).update(rule=chosen, uses_covariance=chosen == "covariance")
        self._picks_rule = rule == "auto"

    def _change(self, name: str, value: Any) -> None:
        if name == "rule":
            return self._use_rule(value)
        if name == "max_log":
            self.constellation.max_log = value
        return super()._change(name, value)

    @property
    def is_euclidean(self) -> bool:
        """Whether the rule treats the noise within a group as white."""
        has_matrices = self.matrices is not None
        return self.rule in ("mld", "smld") or (has_matrices and not self.uses_covariance)

    @property
    def decides_by_ml(self) -> bool:  # type: ignore[override]
        return self.uses_covariance or (self.rule == "two_stage" and self.matrices is None)

    def forward(self, bits: Tensor) -> Tensor:
        bits = self._group_bits(bits)
        matrix_bits = self.index_bits - self.patterns.bits
        positions = self.patterns(to_labels(bits[..., matrix_bits : self.index_bits]))
        symbols = self.constellation(bits[..., self.index_bits :]) * self.boost
        groups = put(symbols, positions, self.group_size)
        if self.matrices is not None and matrix_bits:
            matrices = lookup(self.matrices(), to_labels(bits[..., :matrix_bits]))
            groups = (matrices * groups.unsqueeze(-2)).sum(-1)
        elif self.matrices is not None:
            groups = groups @ self.matrices()[0].T
        return self._ungroup(groups)

    def group(self, symbols: Tensor) -> Tensor:
        groups = super().group(symbols)
        if self.interleaved:
            return symbols.unflatten(-1, (self.group_size, -1)).mT
        return groups

    def llr(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        groups, variance = self._rows(estimate, variance)
        if self._is_exhaustive(variance):
            llr = ExhaustiveSearch(self, groups, variance).llr(self.max_log)
        else:
            table = self._table("LLRs")
            searches = self._factored_searches(groups, variance)
            llr = torch.cat([search.llr(table, self.max_log) for search in searches])
        return llr.view(*estimate.shape[:-1], -1)

    @shortcut_for("llr")
    @torch.no_grad()
    def decide(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        groups, variance = self._rows(estimate, variance)
        if self._is_exhaustive(variance):
            bits = ExhaustiveSearch(self, groups, variance).decide()
        else:
            searches = self._factored_searches(groups, variance, soft=False)
            bits = torch.cat([search.decide(self.rule, self.folded_book) for search in searches])
        return bits.view(*estimate.shape[:-1], -1)

    def posterior(self, estimate: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
        groups, variance = self._rows(estimate, variance)
        if self._is_exhaustive(variance):
            moments = ExhaustiveSearch(self, groups, variance).posterior()
        else:
            moments = self._joined_posterior(self._factored_searches(groups, variance))
        return self._ungroup_moments(*moments, estimate)

    def llr_given(self, estimate: Tensor, variance: Tensor | float, prior: Tensor) -> Tensor:
        groups, variance = self._rows(estimate, variance)
        prior = self._group_prior(prior, estimate).flatten(0, -2)
        if self._is_exhaustive(variance):
            llr = ExhaustiveSearch(self, groups, variance).llr_given(prior, self.max_log)
        else:
            searches = self._slot_searches(groups, variance, prior)
            llr = torch.cat([search.llr(self.max_log) for search in searches])
        return llr.view(*estimate.shape[:-1], -1)

    def posterior_given(
        self, estimate: Tensor, variance: Tensor | float, prior: Tensor
    ) -> tuple[Tensor, Tensor]:
        groups, variance = self._rows(estimate, variance)
        prior = self._group_prior(prior, estimate).flatten(0, -2)
        if self._is_exhaustive(variance):
            moments = ExhaustiveSearch(self, groups, variance).posterior_given(prior)
        else:
            moments = self._joined_posterior(self._slot_searches(groups, variance, prior))
        return self._ungroup_moments(*moments, estimate)

    def _joined_posterior(
        self, searches: Iterator[FactoredSearch | SlotSearch]
    ) -> tuple[Tensor, Tensor]:
        """The searches work at the scale of the constellation, without the boost."""
        matrices = None if self.matrices is None else self.matrices()
        means, variances = zip(*(search.posterior(matrices) for search in searches), strict=True)
        return torch.cat(means) * self.boost, torch.cat(variances) * self.boost**2

    def _ungroup_moments(
        self, mean: Tensor, variance: Tensor, estimate: Tensor
    ) -> tuple[Tensor, Tensor]:
        shape = (*estimate.shape[:-1], -1, self.group_size)
        return self._ungroup(mean.reshape(shape)), self._ungroup(variance.reshape(shape))

    def _ungroup(self, groups: Tensor) -> Tensor:
        if self.interleaved:
            groups = groups.mT
        return groups.flatten(-2)

    def _rows(self, estimate: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
        """One row for each group, with as much of its variance as the rule looks at."""
        n = self.group_size
        groups = self.group(estimate)
        if isinstance(variance, Tensor) and variance.is_complex():
            require(self.uses_covariance, "covariance matrices need rule=covariance")
            return groups.reshape(-1, n), variance.expand(*groups.shape, n).reshape(-1, n, n)
        variance = as_tensor(variance, estimate)
        is_white = variance.ndim == 0 or variance.shape[-1] == 1
        variance = self.group(variance.expand(estimate.shape)).reshape(-1, n)
        if is_white:
            variance = variance[:, :1]
        elif self.is_euclidean:
            variance = variance.mean(-1, keepdim=True)
        return groups.reshape(-1, n), variance

    def _is_exhaustive(self, variance: Tensor) -> bool:
        if self._picks_rule and variance.shape[1:] == (1,) and self._unitary:
            return False  # the factored search gives the same answer sooner
        return self.rule in ("mld", "covariance")

    def _factored_searches(
        self, groups: Tensor, variance: Tensor, soft: bool = True
    ) -> Iterator[FactoredSearch]:
        """Each takes so many rows that its working values fit a slice."""
        rows = max(1, slice_values(groups, 2 * WORKING_VALUES) // self._values_per_row(soft))
        despreader = None
        if self.matrices is not None:
            despreader = self.matrices.undo(self.despread).flatten(0, 1).T
        for part, noise in zip(groups.split(rows), variance.split(rows), strict=True):
            part = part * (1 / self.boost)
            if despreader is not None:
                part = part @ despreader
            despread = part.unflatten(-1, (-1, self.group_size))
            noise = noise.unsqueeze(1) / self.boost**2
            yield FactoredSearch(self.constellation, self.patterns, despread, noise, self._unitary)

    def _values_per_row(self, soft: bool) -> int:
        if self.folded_book is not None:
            hypotheses = len(self.folded_book)
        elif isinstance(self.patterns, PatternTable):
            hypotheses = 2**self.patterns.bits
        else:
            hypotheses = self.group_size * self.patterns.active
        if soft:
            hypotheses *= self.patterns.active
        return self.num_matrices * (self.group_size * self.constellation.footprint + hypotheses)

    def _slot_searches(
        self, groups: Tensor, variance: Tensor, prior: Tensor
    ) -> Iterator[SlotSearch]:
        """The factored searches, each under the bit LLRs of its rows."""
        table = self._table("priors")
        start = 0
        for search in self._factored_searches(groups, variance):
            yield SlotSearch(search, table, prior[start : start + len(search.despread)])
            start += len(search.despread)

    @property
    def _unitary(self) -> bool:
        return self.matrices is None or self.matrices.unitary

    def _table(self, purpose: str) -> PatternTable:
        if not isinstance(self.patterns, PatternTable):
            raise ValueError(
                f"{purpose}: at most {MAX_TABLE_BITS} pattern bits are possible, and n and k give "
                f"{self.patterns.bits}; use a smaller n"
            )
        return self.patterns

    def _best_rule(self) -> str:
        if self.matrices is not None and self.bits_per_group <= AFFORDABLE_BITS:
            return "covariance"
        return "two_stage" if self._unitary else "mld"

    def _check_rule(self, rule: str) -> None:
        require(
            rule not in ("mld", "covariance") or self.bits_per_group <= MAX_CODEBOOK_BITS,
            f"rule={rule} would search 2^{self.bits_per_group} codewords "
            f"(limit 2^{MAX_CODEBOOK_BITS}): use rule=two_stage",
        )
        all_active = self.patterns.active == self.group_size
        require(
            not (rule == "energy" and all_active and self.num_matrices > 1 and self._unitary),
            "rule=energy cannot tell unitary matrices apart, since each keeps the energy of a "
            "group: use rule=two_stage",
        )

    def _fold(self) -> Tensor:
        table = self._table("rule=smld")
        points = quadrant(self.constellation.points)
        fixed = not any(True for _ in self.constellation.parameters())
        require(
            len(points) > 0 and fixed,
            "rule=smld needs a fixed constellation, symmetric about both axes: use rule=two_stage",
        )
        entries = self.num_matrices * 2**table.bits * len(points) ** table.active
        require(
            entries <= 2**MAX_CODEBOOK_BITS,
            f"rule=smld would search {entries:.3g} folded codewords "
            f"(limit 2^{MAX_CODEBOOK_BITS}): use rule=two_stage",
        )
        return folded_codebook(points, table)

    def extra_repr(self) -> str:
        return f"n={self.group_size}, active={self.patterns.active}, rule={self.rule}"


def despreading_colours_noise(mapper: Mapper) -> bool:
    """Whether its rule undoes matrices that are not unitary, and takes the noise as unchanged."""
    return (
        isinstance(mapper, IndexMapper)
        and not mapper._unitary
        and mapper.rule not in ("mld", "covariance")
    )


def _constellation(kind: str | Constellation, order: int, max_log: bool) -> Constellation:
    if isinstance(kind, str):
        require_choice("constellation", kind, ("qam", "psk"))
        return (QAM if kind == "qam" else PSK)(order, max_log=max_log)
    require(
        (kind.order, kind.max_log) == (order, max_log),
        f"the constellation has order={kind.order} and max_log={kind.max_log}: pass the same here",
    )
    return kind
