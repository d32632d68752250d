"""The detector of the WHTDM paper."""

import torch
from torch import Tensor

from torchlink._checks import MAX_DENSE, require, require_range
from torchlink._tensors import MIN_VARIANCE, mean_power
from torchlink.mapping import Mapper
from torchlink.receivers.banded import Banded
from torchlink.receivers.base import Equaliser
from torchlink.receivers.operator import Operator


class CDMAMP(Equaliser):
    def __init__(self, iterations: int = 50, damping: float = 0.6, *, memory: bool = True, bandwidth: int | None = None) -> None:
        super().__init__()
        self.iterations, self.damping, self.memory, self.bandwidth = iterations, damping, memory, bandwidth

    def equalise(self, received, operator, noise_var, mapper):
        gains = operator.eigenvalues()
        step = operator.mean(gains).clamp(min=MIN_VARIANCE).reciprocal()
        memory_step = gains.amax(operator.axes, keepdim=True).clamp(min=MIN_VARIANCE).reciprocal()
        system = operator if self.bandwidth is None else Banded(operator, self.bandwidth)
        residual = received
        prior = direction = received.new_zeros(*received.shape[:-1], operator.symbols)
        for iteration in range(self.iterations):
            if self.memory:
                direction = direction + memory_step * system.adjoint(residual - system.apply(direction))
            else:
                direction = system.adjoint(residual)
            estimate = torch.addcmul(prior, step, direction)
            variance = noise_var + operator.mean(mean_power(residual))
            prior = torch.lerp(prior, mapper.posterior(estimate, variance)[0], self.damping)
            residual = received - system.apply(prior)
        return estimate, variance
