"""Choosing a solver: for a link by its cost, and for each frame by its accuracy."""

from dataclasses import dataclass, replace
from typing import Any, Literal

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
from torchlink.receivers.solvers.real_model import AXES, AxisPriors, scale_axes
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
    if not operator.waveform.is_unitary:  # the approximate variances hold for unitary ones
        return NormalEquations if name == "auto" and fits else ColumnByColumn
    if name == "iterative" or not fits:
        return Iterative if operator.can_merge else ColumnByColumn
    if not operator.can_merge or size < MIN_ITERATIVE_SIZE or not can_hand_over(operator):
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
        results, redo = self.attempt(residual, variance)
        return redo_densely(self, residual, variance, results, redo)

    def attempt(
        self, residual: Tensor, variance: Tensor, tolerance: float | None = None
    ) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """The results of iterating, and the frames ``[..., 1, 1]`` in which they do not hold."""
        predicted = self.fading.predict(variance)
        unreliable = self.reliability.unreliable(predicted, variance)[..., None, None]
        covariance = self._covariance(variance, predicted.bin_var, tolerance)
        # After about as many steps as a block has samples, a matrix would have been cheaper.
        max_steps = self.operator.waveform.size
        matched, unconverged = covariance.match(residual * ~unreliable, max_steps)
        correction = matched * (variance + predicted.variance)
        redo = unreliable | unconverged.any(-2, keepdim=True)
        return (correction, predicted.variance), redo

    @uncompiled
    def extrinsic_by_axis(self, residual: Tensor, priors: AxisPriors) -> tuple[Tensor, Tensor]:
        predicted, error_var = self.fading.predict_by_axis(priors)
        unreliable = self.reliability.unreliable(predicted, priors.circular())[..., None, None]
        covariance = self._axis_covariance(priors, predicted.bin_var)
        iterated = priors.wanted & ~unreliable
        matched, unconverged = covariance.match(residual * iterated, self.operator.waveform.size)
        correction = scale_axes(matched, priors.variance + error_var)
        # Each block of the real model is a system of its own.
        redo = priors.wanted & (unreliable | unconverged)
        if redo.is_meta or not redo.any():
            return correction, error_var
        systems = _AxisSystems(
            self.operator, self.noise_var, residual, replace(priors, wanted=redo)
        )
        frames = redo.any((-2, -1))
        exact_correction, exact_variance = systems.expand(frames.shape)[frames].solve_densely()
        error_var = error_var.expand(*frames.shape, 2, *correction.shape[-2:])
        exact_correction = correction.masked_scatter(frames[..., None, None], exact_correction)
        exact_variance = error_var.masked_scatter(frames[..., None, None, None], exact_variance)
        return (
            torch.where(redo, exact_correction, correction),
            torch.where(redo.unsqueeze(AXES), exact_variance, error_var),
        )


def redo_densely(
    solver: Solver, residual: Tensor, variance: Tensor, results: tuple[Tensor, Tensor], redo: Tensor
) -> tuple[Tensor, Tensor]:
    """The ``results`` of `Solver.extrinsic`, made exact in the frames ``redo`` ``[..., 1, 1]``."""
    if redo.is_meta or not redo.any():
        return results
    systems = _Systems(solver.operator, solver.noise_var, residual, variance)
    frames = redo[..., 0, 0]
    return scatter_frames(results, redo, systems.expand(frames.shape)[frames].solve_densely())


def scatter_frames(
    results: tuple[Tensor, Tensor], redo: Tensor, exact: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    """Put the ``exact`` results of the frames ``redo``, on one batch axis, in their places."""
    correction, error_var = results
    exact_correction, exact_variance = exact
    return (
        correction.masked_scatter(redo, exact_correction),
        error_var.expand(correction.shape).masked_scatter(redo, exact_variance),
    )


@dataclass(frozen=True)
class _Systems(PerFrame):
    """The arguments of a solver and of one solve."""

    operator: Operator
    noise_var: Tensor
    residual: Tensor
    priors: Any

    _per_frame = own_axes(operator=0, noise_var=2, residual=2, priors=2)

    def solve_densely(self) -> tuple[Tensor, Tensor]:
        """`Solver.extrinsic` of a flat batch, a few frames at a time."""
        count = max(1, slice_values(self.residual, CPU_SLICE) // _frame_values(self.operator))
        corrections = []
        variances = []
        for start in range(0, len(self.residual), count):
            part = self[start : start + count]
            correction, variance = part._solve(NormalEquations(part.operator, part.noise_var))
            corrections.append(correction)
            variances.append(variance)
        return torch.cat(corrections), torch.cat(variances)

    def _solve(self, solver: Solver) -> tuple[Tensor, Tensor]:
        correction, variance = solver.extrinsic(self.residual, self.priors)
        return correction, variance.expand(correction.shape)


class _AxisSystems(_Systems):
    """The same in the real model, with `AxisPriors`."""

    _per_frame = own_axes(operator=0, noise_var=2, residual=2, priors=0)

    def _solve(self, solver: Solver) -> tuple[Tensor, Tensor]:
        return solver.extrinsic_by_axis(self.residual, self.priors)


def can_hand_over(operator: Operator) -> bool:
    """Whether frames can be picked by their values, at least once the compiled code runs."""
    terms = operator.channel.terms
    # No result on the meta device can be wrong, and its sizes should be those of a real run.
    return has_values(terms) or torch.compiler.is_dynamo_compiling() or terms.is_meta


def _frame_values(operator: Operator) -> int:
    return operator.waveform.blocks * operator.rows * operator.symbols
