"""Choosing a solver: for a link by its cost, and for each frame by its accuracy."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchlink._core.checks import MAX_DENSE
from torchlink._core.frames import PerFrame, own_axes
from torchlink._core.memory import slice_values
from torchlink._core.tracing import has_values, uncompiled
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import Solver
from torchlink.receivers.solvers.dense import NormalEquations
from torchlink.receivers.solvers.iterative import ColumnByColumn, Iterative
from torchlink.waveforms import Waveform

SolverName = Literal["auto", "dense", "iterative"]
SOLVERS = ("auto", "dense", "iterative")

MIN_ITERATIVE_SIZE = 32  # symbols; in smaller blocks the dense solver costs little more
MAX_EXACT_SIZE = 128  # up to this size it is worth its cost, for better LLRs under unequal priors
MAX_TALLNESS = 4  # receive antennas for each stream; with more, the dense solver costs too much
MAX_DENSE_FRAME = 2**26  # values in the matrices of one frame
CPU_SLICE = 2**19  # values in the matrices that are worked on at once


def choose_solver(name: SolverName, operator: Operator, prefer_dense: bool) -> type[Solver]:
    """The solver that ``name`` means on this link.

    Args:
        name: ``auto``, ``dense`` or ``iterative``.
        operator: of the link.
        prefer_dense: the priors are such that the approximate variances would cost accuracy.
    """
    if name == "dense":
        return NormalEquations
    size = operator.waveform.size
    fits = size <= MAX_DENSE and _frame_values(operator) <= MAX_DENSE_FRAME
    if name == "iterative" or not fits:
        return Iterative if operator.can_merge else ColumnByColumn
    if not operator.can_merge or size < MIN_ITERATIVE_SIZE or not _can_hand_over(operator):
        return NormalEquations
    if prefer_dense and operator.rows <= MAX_TALLNESS * size:
        return NormalEquations
    return IterativeOrDense


def is_small_and_spread(waveform: Waveform) -> bool:
    """Whether unequal priors are better left to the dense solver."""
    return not waveform.per_bin and waveform.size <= MAX_EXACT_SIZE


class IterativeOrDense(Iterative):
    """Iterates, and solves some frames again with the dense solver.

    These are the frames whose approximate variances are unreliable, or where CG has not converged.
    """

    @uncompiled
    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        predicted = self.fading.predict(variance)
        unreliable = self.reliability.unreliable(predicted, variance)[..., None, None]
        covariance = self._covariance(variance, predicted.bin_var)
        # After about as many steps as a block has samples, a matrix would have been cheaper.
        max_steps = self.operator.waveform.size
        matched, unconverged = covariance.match(residual * ~unreliable, max_steps)
        correction = matched * (variance + predicted.variance)
        redo = unreliable | unconverged.any(-2, keepdim=True)
        if redo.is_meta or not redo.any():
            return correction, predicted.variance
        systems = _Systems(self.operator, self.noise_var, residual, variance)
        frames = redo[..., 0, 0]
        exact_correction, exact_variance = systems.expand(frames.shape)[frames].solve_densely()
        return (
            correction.masked_scatter(redo, exact_correction),
            predicted.variance.expand(correction.shape).masked_scatter(redo, exact_variance),
        )


@dataclass(frozen=True)
class _Systems(PerFrame):
    """The arguments of a solver and of one solve."""

    operator: Operator
    noise_var: Tensor
    residual: Tensor
    prior_var: Tensor

    _per_frame = own_axes(operator=0, noise_var=2, residual=2, prior_var=2)

    def solve_densely(self) -> tuple[Tensor, Tensor]:
        """`Solver.extrinsic` of a flat batch, a few frames at a time."""
        count = max(1, slice_values(self.residual, CPU_SLICE) // _frame_values(self.operator))
        corrections = []
        variances = []
        for start in range(0, len(self.residual), count):
            part = self[start : start + count]
            solver = NormalEquations(part.operator, part.noise_var)
            correction, variance = solver.extrinsic(part.residual, part.prior_var)
            corrections.append(correction)
            variances.append(variance.expand(correction.shape))
        return torch.cat(corrections), torch.cat(variances)


def _can_hand_over(operator: Operator) -> bool:
    """Whether frames can be picked by their values, at least once the compiled code runs."""
    terms = operator.channel.terms
    # No result on the meta device can be wrong, and its sizes should be those of a real run.
    return has_values(terms) or torch.compiler.is_dynamo_compiling() or terms.is_meta


def _frame_values(operator: Operator) -> int:
    return operator.waveform.blocks * operator.rows * operator.symbols
