"""A frame's linear systems as real matrices, for a detector that needs EP's whole covariance.

A node is the real or the imaginary part of a symbol, scaled to a symbol power of 1. Values of the
nodes are ``[..., subsystems, nodes]``, all real parts first. Variances are stated doubled, as in
`solvers.real_model`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlink._core.frames import PerFrame, own_axes
from torchlink._core.tensors import MIN_VARIANCE
from torchlink._core.tracing import is_plain
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.mapping.prior import symbol_powers
from torchlink.receivers.detection.subsystems import Subsystems
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import MAX_PRIOR_VARIANCE, MIN_GAIN, safe_noise
from torchlink.receivers.solvers.dense import inverse_factor
from torchlink.receivers.solvers.scale import at_unit_scale


class Gaussian(NamedTuple):
    """The posterior of the nodes under Gaussian priors, and the cavity of each.

    Attributes:
        covariance: ``[..., subsystems, nodes, nodes]``.
        mean, variance: of the posterior.
        cavity_mean, cavity_var: the same without the node's own prior.
    """

    covariance: Tensor
    mean: Tensor
    variance: Tensor
    cavity_mean: Tensor
    cavity_var: Tensor


class RealSystems(PerFrame):
    """The arguments are those of `Equaliser.equalise`.

    Attributes:
        gram, matched: GᵀG/σ² and Gᵀy/σ² of the real model.
        gains: the diagonal of ``gram``.
        has_data: 1 or 0 for each node. One without data is cut off from the others.
        share: each node's weight in a mean over the data of its subsystem.
        min_precision: of a prior under which the matrices stay regular, ``[..., subsystems, 1]``.
    """

    def __init__(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> None:
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        self.mapper = mapper
        self.subsystems = Subsystems(operator)
        symbols = operator.adjoint(received)
        gram = self.subsystems.gram(symbols)
        gram = torch.cat(
            [torch.cat([gram.real, -gram.imag], -1), torch.cat([gram.imag, gram.real], -1)], -2
        )
        matched = self._to_nodes(torch.stack([symbols.real, symbols.imag]))
        self.has_data = torch.ones_like(matched)
        self._powers = symbol_powers(mapper)
        if self._powers is not None:
            powers = self._powers.to(matched).expand(symbols.shape)
            self._powers = powers.masked_fill(powers == 0, 1)
            self.has_data = self._to_nodes((powers > 0).to(matched).expand(2, *powers.shape))
            amplitudes = (
                self.has_data * self._to_nodes(self._powers.expand(2, *powers.shape)).sqrt()
            )
            gram = gram * (amplitudes.unsqueeze(-1) * amplitudes.unsqueeze(-2))
            matched = matched * amplitudes
        gains = gram.diagonal(dim1=-2, dim2=-1)
        assumed_noise = safe_noise(noise_var, gains.sum(-1, keepdim=True) / 8)
        self.gram = gram / assumed_noise.unsqueeze(-1)
        self.matched = matched / assumed_noise
        self.gains = gains / assumed_noise + MIN_GAIN
        self.share = self.has_data / self.has_data.sum(-1, keepdim=True).clamp(min=1)
        # The noise was raised by this share, to cover the rounding under priors of unit variance.
        rounding = 1 - noise_var / assumed_noise
        self.min_precision = rounding.clamp(min=1 / MAX_PRIOR_VARIANCE)
        self._per_frame = own_axes(
            gram=3, matched=2, gains=2, has_data=2, share=2, min_precision=2, _powers=2
        )
        if isinstance(mapper, SymbolPrior):
            self._per_frame = own_axes(mapper=0, **self._per_frame)

    def solve(self, precision: Tensor, shift: Tensor) -> Gaussian:
        """Under priors with the natural parameters λ and γ."""
        covariance = _inverse(self.gram, precision)
        mean = _times(covariance, self.matched + shift)
        variance = covariance.diagonal(dim1=-2, dim2=-1).contiguous()
        unbias = (1 - precision * variance).clamp(min=MIN_GAIN).reciprocal()
        cavity_mean = (mean - variance * shift) * unbias
        return Gaussian(covariance, mean, variance, cavity_mean, variance * unbias + MIN_VARIANCE)

    def times_gram(self, values: Tensor) -> Tensor:
        return _times(self.gram, values)

    def mean(self, values: Tensor) -> Tensor:
        """Over the data of each subsystem, ``[..., subsystems, 1]``."""
        return (values * self.share).sum(-1, keepdim=True)

    def pool(self, variance: Tensor) -> Tensor:
        """Variances as the mapper takes them: equal on both axes, unless it separates."""
        if self.mapper.separates:
            return variance
        return (variance + variance.roll(self.subsystems.size, -1)) / 2

    def posterior(self, estimate: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mapper's mean and variance of each node. There may be further leading axes."""
        axes, variance = self._to_axes(estimate, variance)
        if self.mapper.separates:
            mean, variance = self.mapper.axis_posterior(axes, variance)
        else:
            mean, variance = self.mapper.posterior(torch.complex(*axes), variance.mean(0))
            mean = torch.stack([mean.real, mean.imag])
            variance = variance.expand(mean.shape)
        if self._powers is not None:
            mean = mean * self._powers.rsqrt()
            variance = variance / self._powers
        return self._to_nodes(mean), self._to_nodes(variance)

    def as_symbols(self, estimate: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Estimates of the nodes and their variances, as `Equaliser.equalise` returns them."""
        axes, variance = self._to_axes(estimate, variance)
        return torch.complex(*axes), variance.mean(0)

    def _to_nodes(self, axes: Tensor) -> Tensor:
        return self.subsystems.split(axes).movedim(0, -2).flatten(-2)

    def _to_axes(self, estimate: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Both as ``[2, ..., blocks, symbols]``, at the symbols' own powers."""
        estimate, variance = (
            self.subsystems.join(each.unflatten(-1, (2, -1)).movedim(-2, 0).contiguous())
            for each in (estimate, variance)
        )
        if self._powers is None:
            return estimate, variance
        return estimate * self._powers.sqrt(), variance * self._powers


def _times(symmetric: Tensor, vectors: Tensor) -> Tensor:
    return (symmetric * vectors.unsqueeze(-1)).sum(-2)


def _inverse(matrix: Tensor, loading: Tensor) -> Tensor:
    """(matrix + diag(loading))⁻¹, which is positive definite even after rounding."""
    return _Inverse.apply(matrix, loading) if is_plain(matrix) else _by_factor(matrix, loading)


def _by_factor(matrix: Tensor, loading: Tensor) -> Tensor:
    factor = inverse_factor(matrix, loading)
    return factor.mT @ factor


class _Inverse(torch.autograd.Function):
    """The gradient of an inverse is two products, which spares the way back through its factor."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, loading: Tensor) -> Tensor:
        inverse = _by_factor(matrix, loading)
        ctx.save_for_backward(inverse)
        ctx.save_for_forward(inverse)
        return inverse

    @staticmethod
    def jvp(ctx: Any, matrix: Tensor, loading: Tensor) -> Tensor:
        [inverse] = ctx.saved_tensors
        return -inverse @ (matrix + torch.diag_embed(loading)) @ inverse

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor]:
        [inverse] = ctx.saved_tensors
        half = gradient @ inverse
        of_matrix = -inverse @ half if ctx.needs_input_grad[0] else None
        return of_matrix, -(inverse * half).sum(-2)
