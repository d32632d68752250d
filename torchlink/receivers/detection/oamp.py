"""Orthogonal approximate message passing."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlink._checks import require_range
from torchlink._tensors import MIN_VARIANCE, abs2
from torchlink.mapping import Mapper
from torchlink.receivers.detection.base import ScaleFreeEqualiser
from torchlink.receivers.detection.dense import (
    dense_footprint,
    require_dense,
    times,
    times_adjoint,
)
from torchlink.receivers.detection.scale import at_unit_scale
from torchlink.receivers.detection.solver import safe_noise
from torchlink.receivers.operator import Operator

MAX_DIVERGENCE = 0.9

Map = Callable[[Tensor], Tensor]


class OAMP(ScaleFreeEqualiser):
    """LMMSE estimation and the mapper's posterior, each made orthogonal to its input's error.

    One variance serves a whole block, so one eigendecomposition serves all iterations. The
    linear step works where the channel is diagonal, the posterior among the symbols.

    Args:
        iterations: how many linear steps.
        damping: the weight of the new prior mean and variance against the old.
    """

    iterates = True

    def __init__(self, iterations: int = 10, damping: float = 0.7) -> None:
        super().__init__()
        require_range("iterations", iterations, 1, 1000)
        require_range("damping", damping, 1e-3, 1)
        self.iterations, self.damping = iterations, damping

    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        gains, analyse, synthesise = _eigenbasis(operator)
        noise_var = safe_noise(noise_var, gains.amax(operator.axes, keepdim=True))
        matched = operator.adjoint(received)
        prior, prior_var = torch.zeros_like(matched), torch.ones_like(noise_var)
        for iteration in range(self.iterations):
            weights = (prior_var * gains + noise_var).reciprocal()
            unbias = operator.mean(gains * weights).clamp(min=MIN_VARIANCE).reciprocal()
            estimate = prior + synthesise(analyse(matched) * (weights * unbias))
            variance = operator.mean(noise_var * weights) * unbias
            if iteration + 1 < self.iterations:
                mean, spread = orthogonal_posterior(estimate, variance, operator, mapper)
                prior = prior + self.damping * (mean - prior)
                prior_var = prior_var + self.damping * (spread - prior_var)
                matched = operator.adjoint(received - operator.apply(prior))
        return estimate, variance

    def check(self, operator: Operator, mapper: Mapper) -> None:
        if not operator.is_diagonal:
            require_dense(operator, "oamp")

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        return 2 if operator.is_diagonal else dense_footprint(operator)


def orthogonal_posterior(
    estimate: Tensor, variance: Tensor, operator: Operator, mapper: Mapper
) -> tuple[Tensor, Tensor]:
    """The posterior mean less its linear dependence on the estimate, and its error variance."""
    mean, spread = mapper.posterior(estimate, variance)
    divergence = (operator.mean(spread) / variance).clamp(max=MAX_DIVERGENCE)
    boost = (1 - divergence).reciprocal()
    return (mean - divergence * estimate) * boost, divergence * variance * boost


def _eigenbasis(operator: Operator) -> tuple[Tensor, Map, Map]:
    """The eigenvalues of GᴴG, and the maps into and out of its eigenvectors."""
    waveform = operator.waveform
    if operator.is_diagonal:
        gains = abs2(operator.frequency_response())
        if waveform.per_bin:
            return operator.symbol_average(gains), _same, _same
        return gains, operator.to_bins, operator.from_bins
    gains, vectors = torch.linalg.eigh(operator.gram())
    enter: Map = _same
    leave: Map = _same
    if waveform.spans_blocks:
        enter, leave = waveform.spread, waveform.despread
    return (
        gains.clamp(min=0),
        lambda symbols: times_adjoint(vectors, enter(symbols)),
        lambda weights: leave(times(vectors, weights)),
    )


def _same(symbols: Tensor) -> Tensor:
    return symbols
