"""The dense solver of annealed EP, whose matrices hold only the symbols that are still unsure."""

import math

import torch
from torch import Tensor

from torchlink._core.frames import own_axes
from torchlink._core.tensors import as_complex, as_real, full_precision
from torchlink._core.tracing import uncompiled
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.auto import IterativeOrDense, can_hand_over, scatter_frames
from torchlink.receivers.solvers.base import Solver, is_white, safe_noise
from torchlink.receivers.solvers.block_systems import BlockSystems, cache_slices
from torchlink.receivers.solvers.dense import NormalEquations
from torchlink.receivers.solvers.real_model import AXES, AxisPriors

SURE = 0.4  # a prior's variance over its cavity's, below which it counts as 0
MAX_SURE_VARIANCE = 0.1  # at a low SNR, even a prior that says nothing is narrow beside its cavity
CPU_SHARE = 4  # a CPU works in slices, so it takes pieces of so many times the frames


class ActiveSet(Solver):
    """Exact solves in which the symbols with narrow priors count as known.

    The others are *active*. In a block with over half of them, all priors count as they are.
    The matrices are formed once a solve needs them, and so only for the frames that are left.
    The waveform must not span blocks.
    """

    _per_frame = own_axes(operator=0, noise_var=2, mean_gain=2, gains=2, _gram=3)

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        self.operator = operator
        self._gram: Tensor | None = None
        if self._starts_iteratively:
            self.gains = super().symbol_gains()
        else:
            self.gains = self.gram.real.diagonal(dim1=-2, dim2=-1)
        self.mean_gain = operator.mean(self.gains)
        self.noise_var = safe_noise(noise_var, self.mean_gain * operator.symbols / 8)

    @property
    def gram(self) -> Tensor:
        if self._gram is None:
            self._gram = _gram_in_slices(self.operator)
        return self._gram

    def symbol_gains(self) -> Tensor:
        return self.gains

    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        if self._starts_iteratively and is_white(self.operator, variance):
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
        values = NormalEquations.footprint(operator, shared)
        return values // CPU_SHARE if operator.channel.terms.is_cpu else 3 * values

    @property
    def _starts_iteratively(self) -> bool:
        operator = self.operator
        return operator.is_white(operator.channel.terms.new_ones(1, 1)) and can_hand_over(operator)

    @uncompiled
    def _iterate(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """As `IterativeOrDense`, whose matrices would not be kept."""
        results, redo = IterativeOrDense(self.operator, self.noise_var).attempt(residual, variance)
        if redo.is_meta or not redo.any():
            return results
        frames = redo[..., 0, 0]
        if 3 * frames.sum() > frames.numel():
            self._gram = self.gram
        variance = variance.expand(*frames.shape, -1, -1)
        exact = self.expand(frames.shape)[frames]._solve_exactly(residual[frames], variance[frames])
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
        systems = BlockSystems(self.gram, matched, variance, active_var, self.noise_var)
        correction, error_var = systems.solve(wanted.expand(*shape[:-1], 1).flatten())
        if axes == 2:
            correction = as_complex(correction.unflatten(-1, (-1, 2))).conj().resolve_conj()
        return correction.view(shape), error_var.view(*shape, axes).movedim(-1, AXES)


def _gram_in_slices(operator: Operator) -> Tensor:
    terms = operator.channel.terms
    has_one_batch_axis = terms.ndim == len(operator.antennas.axes) + 4
    if not has_one_batch_axis or operator.placement is not None:
        return _gram_of(operator.matrix())
    shape = terms.shape[-2], operator.symbols, operator.symbols
    gram = terms.new_empty(len(terms), *shape)
    for frames in cache_slices(len(terms), 2 * math.prod(shape), terms):
        gram[frames] = _gram_of(operator[frames].matrix())
    return gram


@full_precision
def _gram_of(matrix: Tensor) -> Tensor:
    """Mᴴ·M from one real product, at half the cost of a complex one.

    Its real part is symmetric and its imaginary part antisymmetric, so their sum holds both.
    """
    columns = matrix.mT.contiguous()
    both = as_real(columns).flatten(-2) @ as_real(columns * (0.5 - 0.5j)).flatten(-2).mT
    mirrored = both.mT.contiguous()
    return torch.complex(both + mirrored, both - mirrored)
