"""Expectation propagation on complex symbols, one step at a time."""

from typing import Any, Self

import torch
from torch import Tensor

from torchlink._core.frames import Frames, PerFrame, own_axes
from torchlink._core.tensors import MIN_VARIANCE
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import Solver
from torchlink.receivers.solvers.scale import at_unit_scale

MAX_CONFIDENCE = 1e3  # a prior's precision over the channel's; more would drown the channel's
MAX_DIVERGENCE = 0.99  # the posterior's variance over its input's, from which a prior is kept


class EPState(PerFrame):
    """EP between two solves, for a loop that supplies the posteriors; see `EP.start`.

    It has one variance for each complex symbol, as `EP` has with ``schedule="complex"``.

    Args:
        received: the DFT of each received block, complex ``[..., blocks, rx * size]``.
        operator: G.
        noise_var: linear: a number, or a tensor that broadcasts as ``[..., 1, 1]``.
        prior_var: the symbols' variances before detection; broadcasts as
            ``[..., blocks, symbols]``.
        solver: the class that does each solve; None if nothing interferes.
        damping: the weight of the new prior mean and variance against the old.

    Attributes:
        estimate: unbiased, and free of each symbol's own prior: complex ``[..., blocks, symbols]``.
        variance: of its error; broadcasts against it.

    >>> from torchlink import EP, QAM, TDL, WHTDM, Link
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
        _received=2,
        _operator=0,
        _noise_var=2,
        _prior_mean=2,
        _prior_var=2,
        _has_data=2,
    )

    def __init__(
        self,
        received: Tensor,
        operator: Operator,
        noise_var: Tensor | float,
        prior_var: Tensor,
        solver: type[Solver] | None,
        damping: float,
    ) -> None:
        self._solver_class = solver
        self._damping = damping
        if solver is None:  # nothing interferes, so no prior changes the estimate
            self._per_frame = own_axes(estimate=2, variance=2)
            self.estimate, self.variance = one_tap(received, operator, noise_var)
            return
        self._received, operator, self._noise_var = at_unit_scale(received, operator, noise_var)
        self._solver: Solver | None = solver(operator, self._noise_var)
        self._operator = self._solver.operator
        self.estimate, self.variance = self._solver.extrinsic(self._received, prior_var)
        self._prior_mean = torch.zeros_like(self.estimate)
        self._prior_var = prior_var
        self._has_data = prior_var > 0 if prior_var.shape[-1] > 1 else None

    def step(self, mean: Tensor, spread: Tensor) -> None:
        """Solve again, under the priors that follow from a posterior.

        Args:
            mean: of each symbol, given ``estimate`` and all else that is known of it: complex
                ``[..., blocks, symbols]``. Symbols of power 0 stay 0, whatever it says.
            spread: the posterior's variance, real and of the same shape.
        """
        if self._solver_class is None:
            return
        if self._solver is None:
            self._solver = self._solver_class(self._operator, self._noise_var)
        self._update_priors(self._solver, mean, spread)
        residual = self._received - self._operator.apply(self._prior_mean)
        correction, self.variance = self._solver.extrinsic(residual, self._prior_var)
        self.estimate = self._prior_mean + correction

    def __getitem__(self, frames: Frames) -> Self:
        """The state of some ``frames`` of the first batch axis; this one is left as it is."""
        return PerFrame.__getitem__(self.expand(self.estimate.shape[:-2]), frames)

    def _replace(self, **fields: Any) -> Self:
        return super()._replace(_solver=None, **fields)

    def _update_priors(self, solver: Solver, mean: Tensor, posterior_var: Tensor) -> None:
        """Divide the posterior by its Gaussian input, and damp the quotient's moments."""
        if self._has_data is not None:
            mean = mean * self._has_data
            posterior_var = posterior_var * self._has_data
        variance = solver.pool(self.variance)
        divergence = solver.pool(posterior_var) / variance
        boost = (1 - divergence).clamp(min=0.01).reciprocal()
        new_mean = (mean - divergence * self.estimate) * boost
        new_var = divergence * variance * boost
        # A posterior wider than its input has no Gaussian quotient, so the old prior stays.
        weight = self._damping * (divergence < MAX_DIVERGENCE)
        old_var = solver.pool(self._prior_var)
        floor = solver.noise_var / (MAX_CONFIDENCE * solver.mean_gain + MIN_VARIANCE)
        self._prior_mean = self._prior_mean + weight * (new_mean - self._prior_mean)
        self._prior_var = torch.maximum(old_var + weight * (new_var - old_var), floor)
