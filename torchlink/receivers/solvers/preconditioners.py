"""Approximate inverses of the covariance C of the received bins, for conjugate gradients."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchlink._core.frames import PerFrame, own_axes
from torchlink._core.tensors import complex_dtype
from torchlink.receivers.bins import Equalisation
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.real_model import real_bins

NOISE_FLOOR = 1e3  # in machine epsilons of the signal; it keeps `Whitening` positive definite


class Preconditioner(PerFrame, ABC):
    """A positive definite M that is close to C⁻¹."""

    @abstractmethod
    def apply(self, bins: Tensor) -> Tensor:
        """M·bins."""


@dataclass(frozen=True)
class Diagonal(Preconditioner):
    """One weight for each received bin."""

    weights: Tensor

    _per_frame = own_axes(weights=2)

    @classmethod
    def inverse_of(cls, variances: Tensor) -> Self:
        # Real weights would be converted anew in each step.
        return cls(variances.reciprocal().to(complex_dtype(variances)))

    def apply(self, bins: Tensor) -> Tensor:
        return self.weights * bins


class Whitening(Preconditioner):
    """The inverse covariance among the receive antennas of each bin, under the mean response.

    Args:
        operator: with one channel for all users.
        bin_var: the variance of each sent bin.
        noise_var: of the noise and of the interference between the bins.
    """

    _per_frame = own_axes(operator=0, bin_var=2, noise_var=2)

    def __init__(self, operator: Operator, bin_var: Tensor, noise_var: Tensor) -> None:
        self.operator = operator
        self.bin_var = bin_var
        signal = operator.power() * bin_var.amax(-1, keepdim=True)
        self.noise_var = noise_var + NOISE_FLOOR * torch.finfo(signal.dtype).eps * signal
        self._factored: Equalisation | None = None

    def apply(self, bins: Tensor) -> Tensor:
        if self._factored is None:
            self._factored = self.operator.bins().equalisation(self.bin_var, self.noise_var)
        return self._factored.whiten(bins)

    def _replace(self, **fields: Any) -> Self:
        return super()._replace(_factored=None, **fields)


class AxisWhitening(Whitening):
    """`Whitening` in the real model, where each symbol has a bin to itself.

    Its ``bin_var`` comes from `real_bin_variances`.
    """

    def apply(self, bins: Tensor) -> Tensor:
        if self._factored is None:
            at_one_instant = real_bins(self.operator.responses().unsqueeze(-5), self.operator)
            self._factored = at_one_instant.equalisation(
                self.bin_var.unsqueeze(-3), self.noise_var.unsqueeze(-3)
            )
        whitened = self._factored.whiten(torch.cat([bins.real, bins.imag], -1).unsqueeze(-3))
        return torch.complex(*whitened.squeeze(-3).chunk(2, -1))
