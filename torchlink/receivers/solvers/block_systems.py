"""The normal equations of many blocks, each solved at the size of its active dimensions.

docs/solvers.md derives the formulas.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlink._core.memory import slice_values
from torchlink._core.tensors import MIN_VARIANCE, as_real, full_precision, take
from torchlink._core.tracing import has_values, is_plain, look_period
from torchlink.receivers.solvers.base import MIN_GAIN
from torchlink.receivers.solvers.dense import (
    column_powers,
    inverse_factor,
    loading_of,
    unbiased,
)

SHRINKINGS = (8, 4, 2)  # a block is solved at its size over one of these, or in full
CPU_SLICE = 2**20  # real values in the matrices that are worked on at once
LIGHTNESS = 4  # they are real and have few copies, so a GPU takes so many times its usual slice


@dataclass(frozen=True)
class BlockSystems:
    """All blocks on one flat axis.

    Real ``matched`` mean the real model. It is that of the conjugate system, whose rows are those
    of ``gram`` times 1 and j, with each real part followed by its imaginary part.

    Attributes:
        gram: complex ``[any, symbols, symbols]``.
        matrix_index: which of them each block has, ``[blocks]``.
        matched: Gᴴ times the residual, ``[blocks, dimensions]``.
        variance: of the priors, likewise.
        active_var: the same, with 0 where a dimension may count as known.
        noise_var: ``[blocks, 1]``.
    """

    gram: Tensor
    matrix_index: Tensor
    matched: Tensor
    variance: Tensor
    active_var: Tensor
    noise_var: Tensor

    @property
    def size(self) -> int:
        return self.matched.shape[-1]

    @property
    def _row_values(self) -> int:
        return self.size * (1 + self.matched.is_complex())

    @full_precision
    def solve(self, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The corrections and their error variances, valid in the ``wanted`` blocks."""
        count = (self.active_var > 0).sum(-1)
        if not has_values(count) or look_period(count) > 1:
            return self._solve_without_looking(count)
        correction = torch.zeros_like(self.matched)
        error_var = torch.ones_like(self.variance)
        for size in (self.size // shrinking for shrinking in (*SHRINKINGS, 1)):
            fits = wanted & (count <= size)
            wanted = wanted & ~fits
            blocks = fits.nonzero().squeeze(-1)
            for part in slices_of(len(blocks), self._row_values * size, self.gram):
                some = blocks[part]
                if size < self.size:
                    correction[some], error_var[some] = self._solve_active(some, size)
                else:
                    correction[some], error_var[some] = self._solve_in_full(some)
        return correction, error_var

    def _solve_without_looking(self, count: Tensor) -> tuple[Tensor, Tensor]:
        """The same results. Two large solves suit a GPU better than a wait for several sizes."""
        blocks = torch.arange(len(count), device=count.device)
        size = self.size // SHRINKINGS[-1]
        parts = []
        for part in slices_of(len(blocks), self._row_values * self.size, self.gram):
            fits = (count[part] <= size).unsqueeze(-1)
            few = self._solve_active(blocks[part], size)
            full = self._solve_in_full(blocks[part])
            parts.append([torch.where(fits, *pair) for pair in zip(few, full, strict=True)])
        correction, error_var = (torch.cat(each) for each in zip(*parts, strict=True))
        return correction, error_var

    def _solve_in_full(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        matrix = self._rows(blocks, torch.arange(self.size, device=blocks.device))
        variance = self.variance[blocks]
        loading = loading_of(self.noise_var[blocks], variance)
        factor = inverse_factor(matrix, loading, overwrite=True)
        step = _adjoint_times(factor, _times(factor, self.matched[blocks]))
        return unbiased(step, column_powers(factor) * loading, variance)

    def _solve_active(self, blocks: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """For blocks with up to ``size`` active dimensions. Known ones fill the places left."""
        active_var = self.active_var[blocks]
        variance, chosen = active_var.topk(size, sorted=False)
        noise_var = self.noise_var[blocks]
        matched = self.matched[blocks]
        rows = self._rows(blocks, chosen)
        loading = loading_of(noise_var, variance)
        factor = inverse_factor(take(rows, chosen.unsqueeze(-2)), loading, overwrite=True)
        step = _adjoint_times(factor, _times(factor, take(matched, chosen)))
        of_active = unbiased(step, column_powers(factor) * loading, variance)

        # A known dimension keeps the part of its column that the active ones do not explain.
        gains = self._diagonal(blocks)
        remaining = torch.maximum(gains - column_powers(factor @ rows), MIN_GAIN * gains)
        unbias = (remaining + MIN_VARIANCE).reciprocal()
        of_known = (matched - _adjoint_times(rows, step)) * unbias, noise_var * unbias
        correction, error_var = (
            torch.where(active_var > 0, known.scatter(-1, chosen, active), known)
            for active, known in zip(of_active, of_known, strict=True)
        )
        return correction, error_var

    def _rows(self, blocks: Tensor, dimensions: Tensor) -> Tensor:
        """A copy of some rows ``[blocks, rows]`` of each block's matrix."""
        is_real_model = not self.matched.is_complex()
        symbols = dimensions // 2 if is_real_model else dimensions
        index = self.matrix_index[blocks].unsqueeze(-1) * self.gram.shape[-1] + symbols
        rows = self.gram.flatten(0, 1).index_select(0, index.flatten()).unflatten(0, index.shape)
        if not is_real_model:
            return rows
        is_imaginary = (dimensions % 2).unsqueeze(-1).to(self.matched.dtype)
        return as_real(rows.mul_(torch.complex(1 - is_imaginary, is_imaginary))).flatten(-2)

    def _diagonal(self, blocks: Tensor) -> Tensor:
        gains = self.gram.real.diagonal(dim1=-2, dim2=-1)[self.matrix_index[blocks]]
        return gains.repeat_interleave(self.size // gains.shape[-1], -1)


def slices_of(count: int, values: int, like: Tensor) -> Iterator[slice]:
    """Parts of so many items, each with so many ``values``, that fit a CPU's cache or a GPU.

    A backward pass would keep all parts anyway, so under it there is one.
    """
    parts = 1
    if is_plain(like) and not like.requires_grad:
        parts = -(-count * values // (LIGHTNESS * slice_values(like, CPU_SLICE // LIGHTNESS)))
    parts = min(parts, count)
    for part in range(parts):
        yield slice(part * count // parts, (part + 1) * count // parts)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors.unsqueeze(-2) @ matrices.mT).squeeze(-2)


def _adjoint_times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return _times(matrices.mT, vectors.conj().resolve_conj()).conj().resolve_conj()
