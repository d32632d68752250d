"""Expectation propagation."""

import torch
from torch import Tensor

from torchlink._checks import require_range
from torchlink._tensors import MIN_VARIANCE
from torchlink.mapping import Mapper
from torchlink.receivers.detection.base import ScaleFreeEqualiser
from torchlink.receivers.detection.dense import NormalEquations, require_dense
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.detection.scale import at_unit_scale
from torchlink.receivers.operator import Operator

MAX_CONFIDENCE = 1e3  # a prior's precision over the channel's; more would drown the channel's


class EP(ScaleFreeEqualiser):
    """Alternates LMMSE estimation with the mapper's posterior, with a variance for each symbol.

    Each iteration factors one matrix a block. The first is :class:`LMMSE`.

    Args:
        damping: the weight of the new prior mean and variance against the old.
    """

    iterates = True

    def __init__(self, iterations: int = 8, damping: float = 0.8) -> None:
        super().__init__()
        require_range("iterations", iterations, 1, 1000)
        require_range("damping", damping, 1e-3, 1)
        self.iterations, self.damping = iterations, damping

    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        if _uncoupled(operator):
            return one_tap(received, operator, noise_var)
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        equations = NormalEquations(operator, noise_var)
        floor = equations.noise_var / (MAX_CONFIDENCE * equations.mean_gain + MIN_VARIANCE)
        prior_var = torch.ones_like(noise_var)
        estimate, variance = equations.extrinsic(received, prior_var)
        prior = torch.zeros_like(estimate)
        for _ in range(self.iterations - 1):
            mean, spread = mapper.posterior(estimate, variance)
            share = equations.pool(spread) / variance
            # A posterior wider than its input has no Gaussian message; the old one stays.
            weight = self.damping * (share < 0.99)
            boost = (1 - share).clamp(min=0.01).reciprocal()
            prior = prior + weight * ((mean - share * estimate) * boost - prior)
            prior_var = prior_var + weight * (share * variance * boost - prior_var)
            prior_var = torch.maximum(prior_var, floor)
            step, variance = equations.extrinsic(received - operator.apply(prior), prior_var)
            estimate = prior + step
        return estimate, variance

    def check(self, operator: Operator, mapper: Mapper) -> None:
        if not _uncoupled(operator):
            require_dense(operator, "ep")

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        return 1 if _uncoupled(operator) else operator.symbols


def _uncoupled(operator: Operator) -> bool:
    return operator.is_diagonal and operator.waveform.per_bin
