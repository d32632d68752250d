"""Orthogonal approximate message passing."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlink._core.checks import require_range
from torchlink._core.tensors import MIN_VARIANCE, abs2
from torchlink.mapping import Mapper
from torchlink.receivers.detection.soft_output import SoftOutputEqualiser
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import safe_noise
from torchlink.receivers.solvers.dense import (
    dense_footprint,
    inverse_factor,
    require_dense,
    times,
    times_adjoint,
)
from torchlink.receivers.solvers.scale import at_unit_scale

MAX_DIVERGENCE = 0.9  # the posterior's variance over its input's

Map = Callable[[Tensor], Tensor]
# From Gᴴ·(y − G·prior) and the prior's variance, to an unbiased correction and its error variance.
LinearStep = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class OAMP(SoftOutputEqualiser):
    """LMMSE estimation and the mapper's posterior, each made orthogonal to its input's error.

    One variance serves a whole block, so one eigendecomposition serves all iterations; on a
    GPU, and for gradients to the channel or the waveform, each factors a matrix instead. The
    linear step works where the channel is diagonal, the posterior among the symbols.

    That gives the decisions. The LLRs come from a few steps of soft interference cancellation that
    start from this estimate, since its own variance is too small where the symbols meet unequal
    gains, or the block is short.

    Args:
        iterations: how many linear steps.
        damping: the weight of the new prior mean and variance against the old.
    """

    def __init__(self, iterations: int = 10, damping: float = 0.7) -> None:
        super().__init__()
        require_range("iterations", iterations, 1, 1000)
        require_range("damping", damping, 1e-3, 1)
        self.iterations = iterations
        self.damping = damping

    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        solve = _linear_step(operator, noise_var)
        matched = operator.adjoint(received)
        prior_mean = torch.zeros_like(matched)
        prior_var = torch.ones_like(noise_var)
        for iteration in range(self.iterations):
            correction, variance = solve(matched, prior_var)
            estimate = prior_mean + correction
            if iteration + 1 < self.iterations:
                new_mean, new_var = orthogonal_posterior(estimate, variance, operator, mapper)
                prior_mean = prior_mean + self.damping * (new_mean - prior_mean)
                prior_var = prior_var + self.damping * (new_var - prior_var)
                matched = operator.adjoint(received - operator.apply(prior_mean))
        return estimate, variance

    def check(self, operator: Operator, mapper: Mapper) -> None:
        if not operator.is_diagonal:
            require_dense(operator, "oamp")

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        return 2 if operator.is_diagonal else dense_footprint(operator)


def orthogonal_posterior(
    estimate: Tensor, variance: Tensor, operator: Operator, mapper: Mapper
) -> tuple[Tensor, Tensor]:
    """The posterior mean less its Onsager term, rescaled, and the variance of its error."""
    mean, posterior_var = mapper.posterior(estimate, variance)
    divergence = (operator.mean(posterior_var) / variance).clamp(max=MAX_DIVERGENCE)
    boost = (1 - divergence).reciprocal()
    return (mean - divergence * estimate) * boost, divergence * variance * boost


def _linear_step(operator: Operator, noise_var: Tensor) -> LinearStep:
    if operator.is_diagonal:
        return _in_eigenbasis(operator, None, noise_var)
    gram = operator.gram()
    # CUDA's batched eigenvectors are slow, and reported to be wrong (pytorch/pytorch#192483).
    # Nor have they a gradient where two eigenvalues meet.
    if gram.requires_grad or not gram.is_cpu:
        return _by_factoring(operator, gram, noise_var)
    return _in_eigenbasis(operator, gram, noise_var)


def _in_eigenbasis(operator: Operator, gram: Tensor | None, noise_var: Tensor) -> LinearStep:
    gains, analyse, synthesise = _eigenbasis(operator, gram)
    noise_var = safe_noise(noise_var, gains.amax(operator.axes, keepdim=True))

    def step(matched: Tensor, prior_var: Tensor) -> tuple[Tensor, Tensor]:
        weights = (prior_var * gains + noise_var).reciprocal()
        unbias = operator.mean(gains * weights).clamp(min=MIN_VARIANCE).reciprocal()
        correction = synthesise(analyse(matched) * (weights * unbias))
        return correction, operator.mean(noise_var * weights) * unbias

    return step


def _by_factoring(operator: Operator, gram: Tensor, noise_var: Tensor) -> LinearStep:
    """The same step from W = (prior_var·GᴴG + σ²)⁻¹ = L⁻ᴴ·L⁻¹, factored anew each time."""
    enter, leave = _across_blocks(operator)
    # No eigenvalue exceeds the largest row sum. A Cholesky factor needs the wider margin.
    largest_row_sum = gram.detach().abs().sum(-1).amax(operator.axes, keepdim=True)
    noise_var = safe_noise(noise_var, largest_row_sum)

    def step(matched: Tensor, prior_var: Tensor) -> tuple[Tensor, Tensor]:
        factor = inverse_factor(prior_var.unsqueeze(-1) * gram, noise_var)
        inverse = factor.mH @ factor
        # The diagonal of W·GᴴG; 1 − σ²·W would cancel once the priors are sharp.
        gain = operator.mean((inverse * gram.conj()).real.sum(-1))
        unbias = gain.clamp(min=MIN_VARIANCE).reciprocal()
        diagonal = operator.mean(inverse.real.diagonal(dim1=-2, dim2=-1))
        return leave(times(inverse, enter(matched))) * unbias, noise_var * diagonal * unbias

    return step


def _eigenbasis(operator: Operator, gram: Tensor | None) -> tuple[Tensor, Map, Map]:
    """The eigenvalues of GᴴG, and the maps into and out of its eigenvectors."""
    if gram is None:
        gains = abs2(operator.frequency_response())
        if operator.waveform.per_bin:
            return operator.symbol_average(gains), _same, _same
        return gains, operator.to_bins, operator.from_bins
    gains, vectors = torch.linalg.eigh(gram)
    enter, leave = _across_blocks(operator)
    return (
        gains.clamp(min=0),
        lambda symbols: times_adjoint(vectors, enter(symbols)),
        lambda weights: leave(times(vectors, weights)),
    )


def _across_blocks(operator: Operator) -> tuple[Map, Map]:
    """Into the inputs of `Operator.matrix`, and back."""
    waveform = operator.waveform
    if waveform.spans_blocks:
        return waveform.spread, waveform.despread
    return _same, _same


def _same(symbols: Tensor) -> Tensor:
    return symbols
