"""The dense solver of annealed EP, whose matrices hold only the symbols that are still unsure.

docs/solvers.md derives the formulas.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchlink._core.tensors import MIN_VARIANCE, as_complex, as_real, full_precision, take
from torchlink._core.tracing import has_values, look_period
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import MIN_GAIN
from torchlink.receivers.solvers.dense import NormalEquations, inverse_factor, loading_of, unbiased
from torchlink.receivers.solvers.real_model import AXES, AxisPriors

SURE = 0.4  # a prior's variance over its cavity's, below which it counts as 0
MAX_SURE_VARIANCE = 0.1  # at a low SNR, even a prior that says nothing is narrow beside its cavity
SHRINKINGS = (8, 4, 2)  # a block is solved at its size over one of these, or in full
CPU_SLICE = 2**19  # real values in the matrices that are worked on at once
GRAM_COPIES = 4
CPU_FOOTPRINT = 4  # a block's Gram matrix over this sizes the pieces, since slices do the work


class ActiveSet(NormalEquations):
    """`NormalEquations` that takes the symbols with narrow priors for known.

    The others are *active*. In a block with over half of them, all priors count as they are.
    The waveform must not span blocks.
    """

    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        if self.gram.ndim != 4 or self.gram.shape[:1] != residual.shape[:-2] or variance.ndim > 2:
            return super().extrinsic(residual, variance)
        slices = _slices(len(residual), 2 * self.gram.shape[1:].numel(), self.gram)
        parts = [NormalEquations.extrinsic(self[each], residual[each], variance) for each in slices]
        correction, error_var = (torch.cat(each) for each in zip(*parts, strict=True))
        return correction, error_var

    def cavities(self, residual: Tensor, priors: AxisPriors) -> tuple[Tensor, Tensor]:
        matched = self.operator.adjoint(residual)
        batch = matched.shape[:-1]
        axes = priors.variance.shape[AXES]
        limit = (SURE * priors.last_error_var).clamp(max=MAX_SURE_VARIANCE)
        is_active = priors.variance > limit.unsqueeze(AXES)

        def by_block(values: Tensor) -> Tensor:
            """Values of each axis as ``[blocks, dimensions]``, symbol by symbol."""
            values = values.movedim(AXES, -1).expand(*matched.shape, axes)
            return values.reshape(batch.numel(), axes * matched.shape[-1])

        systems = _Systems(
            self.gram,
            as_real(matched.conj()).flatten(-2) if axes == 2 else matched,
            by_block(priors.variance),
            by_block(priors.variance * is_active),
            self.noise_var,
        )
        correction, error_var = systems.solve(priors.wanted.expand(*batch, 1).flatten())
        if axes == 2:
            correction = as_complex(correction.unflatten(-1, (-1, 2))).conj().resolve_conj()
        return correction.view(matched.shape), error_var.view(*matched.shape, axes).movedim(
            -1, AXES
        )

    @staticmethod
    def footprint(operator: Operator, shared: bool) -> int:
        values = NormalEquations.footprint(operator, shared)
        return values // CPU_FOOTPRINT if operator.channel.terms.is_cpu else 2 * values

    def _gram(self) -> Tensor:
        operator = self.operator
        terms = operator.channel.terms
        if terms.ndim != len(operator.antennas.axes) + 4 or operator.placement is not None:
            return operator.gram()
        shape = terms.shape[-2], operator.symbols, operator.symbols
        gram = terms.new_empty(len(terms), *shape)
        for frames in _slices(len(terms), GRAM_COPIES * math.prod(shape), terms):
            gram[frames] = _gram_of(operator[frames].matrix())
        return gram


class _Systems:
    """The normal equations of all blocks, on one flat axis.

    Real ``matched`` mean the real model. It is that of the conjugate system, whose rows are those
    of ``gram`` times 1 and j, each real part followed by its imaginary part.

    Args:
        gram: complex ``[..., blocks or 1, symbols, symbols]``.
        matched: Gᴴ times the residual, ``[..., blocks, dimensions]``.
        variance: of the priors, ``[all blocks, dimensions]``.
        active_var: the same, with 0 where a prior is narrow.
        noise_var: broadcasts as ``[..., blocks, 1]``.
    """

    def __init__(
        self, gram: Tensor, matched: Tensor, variance: Tensor, active_var: Tensor, noise_var: Tensor
    ) -> None:
        batch = matched.shape[:-1]
        self.gram = gram.reshape(-1, *gram.shape[-2:])
        indices = torch.arange(len(self.gram), device=gram.device)
        self.matrix_index = indices.view(gram.shape[:-2]).expand(batch).flatten()
        self.matched = matched.flatten(0, -2)
        self.variance = variance
        self.active_var = active_var
        self.noise_var = noise_var.expand(*batch, 1).reshape(-1, 1)
        self.size = matched.shape[-1]

    @full_precision
    def solve(self, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The corrections and their error variances, valid in the ``wanted`` blocks."""
        count = (self.active_var > 0).sum(-1)
        if not has_values(count) or look_period(count) > 1:
            # One large operation suits a GPU better than a wait for the sizes of several.
            blocks = torch.arange(len(count), device=count.device)
            is_few = (count <= self.size // SHRINKINGS[-1]).unsqueeze(-1)
            few = self._solve_active(blocks, self.size // SHRINKINGS[-1])
            full = self._solve_all(blocks)
            return torch.where(is_few, few[0], full[0]), torch.where(is_few, few[1], full[1])
        correction = torch.zeros_like(self.matched)
        error_var = torch.ones_like(self.variance)
        for size in (self.size // shrinking for shrinking in (*SHRINKINGS, 1)):
            fits = wanted & (count <= size)
            wanted = wanted & ~fits
            blocks = fits.nonzero().squeeze(-1)
            values = size * self.size * (1 + self.matched.is_complex())
            for part in _slices(len(blocks), values, self.gram) if len(blocks) else ():
                some = blocks[part]
                solved = (
                    self._solve_active(some, size) if size < self.size else self._solve_all(some)
                )
                correction[some], error_var[some] = solved
        return correction, error_var

    def _solve_all(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        variance = self.variance[blocks]
        loading = loading_of(self.noise_var[blocks], variance)
        dimensions = torch.arange(self.size, device=blocks.device)
        factor = inverse_factor(self._rows(blocks, dimensions), loading)
        step = _adjoint_times(factor, _times(factor, self.matched[blocks]))
        return unbiased(step, _column_powers(factor) * loading, variance)

    def _solve_active(self, blocks: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """For blocks with up to ``size`` active dimensions. Known ones fill the places left."""
        variance, chosen = self.active_var[blocks].topk(size, sorted=False)
        noise_var = self.noise_var[blocks]
        matched = self.matched[blocks]
        rows = self._rows(blocks, chosen)
        loading = loading_of(noise_var, variance)
        factor = inverse_factor(take(rows, chosen.unsqueeze(-2)), loading)
        whitened = _times(factor, take(matched, chosen))
        step = _adjoint_times(factor, whitened)
        of_active = unbiased(step, _column_powers(factor) * loading, variance)

        # A known dimension keeps the part of its column that the active ones do not explain.
        gains = self._diagonal(blocks)
        remaining = torch.maximum(gains - _column_powers(factor @ rows), MIN_GAIN * gains)
        unbias = (remaining + MIN_VARIANCE).reciprocal()
        of_known = (matched - _adjoint_times(rows, step)) * unbias, noise_var * unbias
        is_active = self.active_var[blocks] > 0
        correction, error_var = (
            torch.where(is_active, known.scatter(-1, chosen, active), known)
            for active, known in zip(of_active, of_known, strict=True)
        )
        return correction, error_var

    def _rows(self, blocks: Tensor, dimensions: Tensor) -> Tensor:
        """Some rows ``[blocks, rows]`` of each block's matrix."""
        is_real_model = not self.matched.is_complex()
        symbols = dimensions // 2 if is_real_model else dimensions
        index = self.matrix_index[blocks].unsqueeze(-1) * self.gram.shape[-1] + symbols
        rows = self.gram.flatten(0, 1).index_select(0, index.flatten()).unflatten(0, index.shape)
        if not is_real_model:
            return rows
        phases = torch.where(dimensions % 2 == 0, 1 + 0j, 1j).to(rows.dtype).unsqueeze(-1)
        return as_real(rows.mul_(phases)).flatten(-2)

    def _diagonal(self, blocks: Tensor) -> Tensor:
        gains = self.gram.real.diagonal(dim1=-2, dim2=-1)[self.matrix_index[blocks]]
        return gains.repeat_interleave(self.size // gains.shape[-1], -1)


@full_precision
def _gram_of(matrix: Tensor) -> Tensor:
    """Mᴴ·M from one real product, at half the cost of a complex one.

    Its real part is symmetric and its imaginary part antisymmetric, so their sum holds both.
    """
    columns = matrix.mT.contiguous()
    both = as_real(columns).flatten(-2) @ as_real(columns * (0.5 - 0.5j)).flatten(-2).mT
    mirrored = both.mT.contiguous()
    return torch.complex(both + mirrored, both - mirrored)


def _slices(count: int, values: int, like: Tensor) -> Iterator[slice]:
    """Parts of so many items that fit a CPU's cache, if each item has so many ``values``."""
    if not (like.is_cpu and has_values(like)) or like.requires_grad:
        yield slice(None)
        return
    parts = max(1, min(count, -(-count * values // CPU_SLICE)))
    for part in range(parts):
        yield slice(part * count // parts, (part + 1) * count // parts)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors.unsqueeze(-2) @ matrices.mT).squeeze(-2)


def _adjoint_times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return _times(matrices.mT, vectors.conj().resolve_conj()).conj().resolve_conj()


def _column_powers(matrices: Tensor) -> Tensor:
    if not matrices.is_complex():
        return matrices.square().sum(-2)
    squares = as_real(matrices).flatten(-2).square().sum(-2)
    return squares[..., ::2] + squares[..., 1::2]
