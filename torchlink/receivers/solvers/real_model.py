"""The real model, in which the real and the imaginary part of a symbol have priors of their own.

Values for each axis are real ``[..., 2, blocks, symbols]``, with the real part first. The variance
of an axis is stated doubled, as that of a circular variable with two such axes. So the formulas
keep their form, and an axis of length 1 stands for the complex model.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlink._core.frames import PerFrame, own_axes
from torchlink._core.tensors import as_real
from torchlink.receivers.bins import Bins
from torchlink.receivers.operator import Operator

AXES = -3


@dataclass(frozen=True)
class AxisPriors(PerFrame):
    """What `Solver.extrinsic_by_axis` is given, besides the residual.

    Attributes:
        variance: the prior variance of each axis; 0 on both for a known symbol.
        last_error_var: ``[..., blocks, symbols]``, from the solve before. Approximate variances
            start from it.
        wanted: booleans ``[..., blocks, 1]``. The results of the other blocks have no meaning.
    """

    variance: Tensor
    last_error_var: Tensor
    wanted: Tensor

    _per_frame = own_axes(variance=3, last_error_var=2, wanted=2)

    def circular(self) -> Tensor:
        """One variance for each symbol, which leaves it the same posterior variance."""
        weight = (self.variance + self.last_error_var.unsqueeze(AXES)).reciprocal()
        return (weight * self.variance).sum(AXES) / weight.sum(AXES)


def to_axes(values: Tensor) -> Tensor:
    return torch.stack([values.real, values.imag], AXES)


def from_axes(values: Tensor) -> Tensor:
    return torch.complex(*values.unbind(AXES))


def scale_axes(values: Tensor, factors: Tensor) -> Tensor:
    """Complex ``values``, with each axis times its own factor."""
    return torch.complex(values.real * factors[..., 0, :, :], values.imag * factors[..., 1, :, :])


def real_matrix(matrix: Tensor) -> Tensor:
    """The same map on vectors in which each real part is followed by its imaginary part."""
    conjugate = matrix.conj().resolve_conj()
    rows = torch.stack([conjugate, 1j * conjugate], -2)
    return as_real(rows).flatten(-2).flatten(-3, -2)


# Where each symbol has a bin to itself, the real model has twice the antennas at each end.


def real_bins(responses: Tensor, operator: Operator) -> Bins:
    """From the axes of the symbols to those of the received bins, all real parts first.

    Args:
        responses: complex ``[..., instants, rx, tx, blocks, size]``.
        operator: of a waveform that is ``per_bin``.
    """
    phases = operator.to_bins(responses.new_ones(operator.waveform.blocks, operator.symbols))
    phases = phases.unflatten(-1, (operator.antennas.tx, -1)).transpose(-2, -3)
    # `Bins` shares the power among the streams, whose number doubles.
    turned = responses * (2**0.5 * phases[..., None, None, :, :, :])
    to_real = torch.cat([turned.real, -turned.imag], -3)
    to_imaginary = torch.cat([turned.imag, turned.real], -3)
    return Bins(torch.cat([to_real, to_imaginary], -4), operator.single.size)


def real_bin_variances(variance: Tensor, operator: Operator) -> Tensor:
    """The prior variances of the axes, as `real_bins` takes them."""
    return torch.cat([operator.bin_average(axis) for axis in variance.unbind(AXES)], -1)
