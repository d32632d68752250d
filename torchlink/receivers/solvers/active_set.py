"""The dense solver of annealed EP, whose matrices hold only the symbols that are still unsure."""

import math

import torch
from torch import Tensor

from torchlink._core.frames import own_axes
from torchlink._core.tensors import as_complex, as_real, full_precision
from torchlink._core.tracing import has_values, look_period, uncompiled
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.auto import IterativeOrDense, can_hand_over, scatter_frames
from torchlink.receivers.solvers.base import Solver, is_white, safe_noise
from torchlink.receivers.solvers.block_systems import BlockSystems, slices_of
from torchlink.receivers.solvers.conjugate_gradients import EP_TOLERANCE
from torchlink.receivers.solvers.dense import NormalEquations
from torchlink.receivers.solvers.real_model import AXES, AxisPriors

SURE = 0.4  # a prior's variance over its cavity's, below which it counts as 0
MAX_SURE_VARIANCE = 0.1  # at a low SNR, even a prior that says nothing is narrow beside its cavity
MAX_RANK = 2  # of a channel on which unequal priors start by iterating; with more it gains nothing
SLICED = 8  # the matrices are worked on in slices, so a piece may hold so many times the frames


class ActiveSet(Solver):
    """Exact solves in which the symbols with narrow priors count as known.

    The others are *active*. In a block with over half of them, all priors count as they are.
    The matrices are formed once a solve needs them, and so only for some of the frames.
    The waveform must not span blocks.

    Attributes:
        slots: where ``matrices`` has that of each block, ``[..., blocks or 1, 1]``.
        gains: as `symbol_gains`.
    """

    _per_frame = own_axes(operator=0, noise_var=2, mean_gain=2, gains=2, slots=2)

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        self.operator = operator
        self.matrices = _GramMatrices(operator)
        self.slots = self.matrices.slots
        is_square = operator.is_white(noise_var.new_ones(1, 1))
        self.starts_iteratively = is_square and can_hand_over(operator)
        self.gains = super().symbol_gains() if is_square else self.matrices.diagonals()
        self.mean_gain = operator.mean(self.gains)
        self.noise_var = safe_noise(noise_var, self.mean_gain * operator.symbols / 8)

    def symbol_gains(self) -> Tensor:
        return self.gains

    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        if self.starts_iteratively and (
            is_white(self.operator, variance) or self.operator.channel.rank <= MAX_RANK
        ):
            return self._iterate(residual, variance)
        return self._solve_exactly(residual, variance)

    def extrinsic_by_axis(self, residual: Tensor, priors: AxisPriors) -> tuple[Tensor, Tensor]:
        return self.cavities(residual, priors)

    def cavities(self, residual: Tensor, priors: AxisPriors) -> tuple[Tensor, Tensor]:
        limit = (SURE * priors.last_error_var).clamp(max=MAX_SURE_VARIANCE)
        active_var = priors.variance * (priors.variance > limit.unsqueeze(AXES))
        return self._solve(residual, priors.variance, active_var, priors.wanted)

    @staticmethod
    def footprint(operator: Operator, shared: bool) -> int:
        return max(1, NormalEquations.footprint(operator, shared) // SLICED)

    @uncompiled
    def _iterate(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """As `IterativeOrDense`, whose matrices would not be kept."""
        results, redo = IterativeOrDense(self.operator, self.noise_var).attempt(
            residual, variance, EP_TOLERANCE[variance.dtype]
        )
        if redo.is_meta or not redo.any():
            return results
        frames = redo[..., 0, 0]
        residual, variance = (
            each.expand(*frames.shape, -1, -1)[frames] for each in (residual, variance)
        )
        exact = self.expand(frames.shape)[frames]._solve_exactly(residual, variance)
        return scatter_frames(results, redo, exact)

    def _solve_exactly(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        variance = variance.unsqueeze(AXES)
        everywhere = torch.ones_like(self.noise_var, dtype=torch.bool)
        correction, error_var = self._solve(residual, variance, variance, everywhere)
        return correction, error_var.squeeze(AXES)

    def _solve(
        self, residual: Tensor, variance: Tensor, active_var: Tensor, wanted: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The variances, in and out, are those of each axis."""
        matched = self.operator.adjoint(residual)
        shape = matched.shape
        axes = variance.shape[AXES]
        if axes == 2:
            matched = as_real(matched.conj()).flatten(-2)
        variance, active_var = (
            values.movedim(AXES, -1).expand(*shape, axes).reshape(-1, axes * shape[-1])
            for values in (variance, active_var)
        )
        slots, wanted = (each.expand(*shape[:-1], 1).flatten() for each in (self.slots, wanted))
        gram = self.matrices.with_those_of(slots, wanted)
        noise_var = self.noise_var.expand(*shape[:-1], 1).reshape(-1, 1)
        systems = BlockSystems(gram, slots, matched.flatten(0, -2), variance, active_var, noise_var)
        correction, error_var = systems.solve(wanted)
        if axes == 2:
            correction = as_complex(correction.unflatten(-1, (-1, 2))).conj().resolve_conj()
        return correction.view(shape), error_var.view(*shape, axes).movedim(-1, AXES)


class _GramMatrices:
    """GᴴG of each block. Selections of the frames share them, so dropping frames copies none."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        terms = operator.channel.terms
        batch = terms.shape[: -3 - len(operator.antennas.axes)]
        can_look = has_values(terms) and look_period(terms) == 1
        self.is_missing: Tensor | None = None
        if can_look and len(batch) == 1 and operator.placement is None:
            self.is_missing = torch.ones(batch, dtype=torch.bool)
            self.gram = terms.new_empty(*batch, terms.shape[-2], operator.symbols, operator.symbols)
        elif len(batch) == 1 and operator.placement is None:
            parts = slices_of(len(terms), 2 * terms.shape[-2] * operator.symbols**2, terms)
            self.gram = torch.cat([_gram_of(operator[part].matrix()) for part in parts])
        else:
            self.gram = _gram_of(operator.matrix())
        shape = self.gram.shape[:-2]
        self.slots = torch.arange(math.prod(shape), device=terms.device).view(*shape, 1)

    def with_those_of(self, slots: Tensor, wanted: Tensor) -> Tensor:
        """``[all slots, symbols, symbols]``, valid in the ``slots`` that are ``wanted``."""
        if self.is_missing is not None and self.is_missing.any():
            if has_values(wanted):
                slots = slots[wanted]
            self._form((slots // self.gram.shape[1]).unique())
        return self.gram.flatten(0, -3)

    def diagonals(self) -> Tensor:
        """``[..., blocks or 1, symbols]``."""
        self._form(torch.arange(len(self.gram)))
        return self.gram.real.diagonal(dim1=-2, dim2=-1)

    def _form(self, frames: Tensor) -> None:
        if self.is_missing is None:
            return
        frames = frames[self.is_missing[frames]]
        self.is_missing[frames] = False
        terms = self.operator.channel.terms
        for part in slices_of(len(frames), 2 * self.gram.shape[1:].numel(), terms):
            some = frames[part]
            self.gram.index_copy_(0, some, _gram_of(self.operator[some].matrix()))


@full_precision
def _gram_of(matrix: Tensor) -> Tensor:
    """Mᴴ·M from one real product, at half the cost of a complex one.

    Its real part is symmetric and its imaginary part antisymmetric, so their sum holds both.
    """
    columns = matrix.mT.contiguous()
    both = as_real(columns).flatten(-2) @ as_real(columns * (0.5 - 0.5j)).flatten(-2).mT
    mirrored = both.mT.contiguous()
    return torch.complex(both + mirrored, both - mirrored)
