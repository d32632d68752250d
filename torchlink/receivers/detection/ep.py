"""Expectation propagation."""

from typing import Self

import torch
from torch import Tensor

from torchlink._checks import require_choice, require_range
from torchlink._frames import Frames, PerFrame, own_axes
from torchlink._tensors import MIN_VARIANCE
from torchlink.mapping import Mapper
from torchlink.receivers.detection.base import ScaleFreeEqualiser, per_frame
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.auto import (
    SOLVERS,
    SolverName,
    choose_solver,
    is_small_and_spread,
)
from torchlink.receivers.solvers.base import Solver, first_prior
from torchlink.receivers.solvers.dense import NormalEquations, require_dense
from torchlink.receivers.solvers.scale import at_unit_scale

MAX_CONFIDENCE = 1e3  # a prior's precision over the channel's; more would drown the channel's


class EP(ScaleFreeEqualiser):
    r"""Alternates LMMSE estimation with the mapper's posterior, with a variance for each symbol.

    A symbol whose estimate z of variance v has the posterior mean m and variance w gets, before
    damping, a Gaussian prior of mean μ and variance λ:

    $$ \frac{1}{λ} = \frac{1}{w} − \frac{1}{v}, \quad \frac{μ}{λ} = \frac{m}{w} − \frac{z}{v} $$

    Each iteration is one solve. The first is `LMMSE`, and takes the mapper's ``powers``
    in the same way.

    Args:
        iterations: how many solves.
        damping: the weight of the new prior mean and variance against the old.
        solver: as in `LMMSE`. On a waveform that spreads its symbols, the iterative
            solver does not see which doubtful symbols interfere with each other. That costs up
            to a tenth in bit errors. Its LLRs are too confident in the blocks that fail, which
            raises their mean cross-entropy by up to 60%. So ``auto`` takes it there only for
            blocks of over 128 samples.
    """

    iterates = True

    def __init__(
        self, iterations: int = 8, damping: float = 0.8, *, solver: SolverName = "auto"
    ) -> None:
        super().__init__()
        require_range("iterations", iterations, 1, 1000)
        require_range("damping", damping, 1e-3, 1)
        require_choice("solver", solver, SOLVERS)
        self.iterations, self.damping, self.solver = iterations, damping, solver

    def start(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> "EPState":
        """The state after the LMMSE step, for a loop of your own."""
        return self._start(received, operator, per_frame(noise_var, received), mapper)

    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        state = self._start(received, operator, noise_var, mapper)
        for _ in range(0 if _uncoupled(operator) else self.iterations - 1):
            state.step(*mapper.posterior(state.estimate, state.variance))
        return state.estimate, state.variance

    def check(self, operator: Operator, mapper: Mapper) -> None:
        if self._solver(operator) is NormalEquations:
            require_dense(operator, "ep")

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        solver = self._solver(operator)
        return 1 if solver is None else solver.footprint(operator, shared=False)

    def _start(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> "EPState":
        prior_var = first_prior(mapper, noise_var)
        return EPState(
            received, operator, noise_var, prior_var, self._solver(operator), self.damping
        )

    def _solver(self, operator: Operator) -> type[Solver] | None:
        if _uncoupled(operator):
            return None
        return choose_solver(self.solver, operator, is_small_and_spread(operator.waveform))


class EPState(PerFrame):
    """EP between two solves, for a loop that supplies the posteriors; see `EP.start`.

    Args:
        received: the DFT of each received block, complex ``[..., blocks, rx * size]``.
        operator: G.
        noise_var: linear; broadcasts as ``[..., 1, 1]``.
        prior_var: the symbols' variances before detection; broadcasts as
            ``[..., blocks, symbols]``.
        solver: the class that does each solve; None if nothing interferes.
        damping: the weight of the new prior mean and variance against the old.

    Attributes:
        estimate: unbiased, and free of each symbol's own prior: complex ``[..., blocks, symbols]``.
        variance: of its error; broadcasts against it.

    >>> from torchlink import QAM, TDL, WHTDM, Link
    >>> link = Link(QAM(), WHTDM(), TDL(), EP())
    >>> state = link.detector.start(*link.observe(link.draw(4, 0), 0.1)[:3], link.mapper)
    >>> state = state[torch.tensor([0, 3])]
    >>> state.step(*link.mapper.posterior(state.estimate, state.variance))
    >>> state.estimate.shape
    torch.Size([2, 16, 64])
    """

    _per_frame = own_axes(
        estimate=2,
        variance=2,
        _operator=0,
        _received=2,
        _noise_var=2,
        _prior=2,
        _prior_var=2,
        _unknown=2,
    )

    def __init__(
        self,
        received: Tensor,
        operator: Operator,
        noise_var: Tensor,
        prior_var: Tensor,
        solver: type[Solver] | None,
        damping: float,
    ) -> None:
        self._solver, self._damping = None, damping
        if solver is None:  # nothing interferes, so no prior changes the estimate
            self._per_frame = own_axes(estimate=2, variance=2)
            self.estimate, self.variance = one_tap(received, operator, noise_var)
            return
        self._received, operator, self._noise_var = at_unit_scale(received, operator, noise_var)
        self._solver = solver(operator, self._noise_var)
        self._operator = self._solver.operator
        self.estimate, self.variance = self._solver.extrinsic(self._received, prior_var)
        self._prior, self._prior_var = torch.zeros_like(self.estimate), prior_var
        self._unknown = prior_var > 0 if prior_var.shape[-1] > 1 else None

    def step(self, mean: Tensor, spread: Tensor) -> None:
        """Solve again, under the priors that follow from a posterior.

        Args:
            mean: of each symbol, given ``estimate`` and all else that is known of it: complex
                ``[..., blocks, symbols]``. Symbols of power 0 stay 0, whatever it says.
            spread: the posterior's variance, real and of the same shape.
        """
        solver = self._solver
        if solver is None:
            return
        if self._unknown is not None:
            mean, spread = mean * self._unknown, spread * self._unknown
        prior, prior_var = self._prior, solver.pool(self._prior_var)
        variance = solver.pool(self.variance)
        share = solver.pool(spread) / variance
        # A posterior wider than its input has no Gaussian message; the old one stays.
        weight = self._damping * (share < 0.99)
        boost = (1 - share).clamp(min=0.01).reciprocal()
        self._prior = prior + weight * ((mean - share * self.estimate) * boost - prior)
        prior_var = prior_var + weight * (share * variance * boost - prior_var)
        floor = solver.noise_var / (MAX_CONFIDENCE * solver.mean_gain + MIN_VARIANCE)
        self._prior_var = torch.maximum(prior_var, floor)
        residual = self._received - solver.operator.apply(self._prior)
        correction, self.variance = solver.extrinsic(residual, self._prior_var)
        self.estimate = self._prior + correction

    def __getitem__(self, frames: Frames) -> Self:
        """The state of some ``frames`` of the first batch axis; this one is left as it is."""
        part = PerFrame.__getitem__(self.expand(self.estimate.shape[:-2]), frames)
        if self._solver is not None:
            part._solver = type(self._solver)(part._operator, part._noise_var)
        return part


def _uncoupled(operator: Operator) -> bool:
    return operator.is_diagonal and operator.waveform.per_bin
