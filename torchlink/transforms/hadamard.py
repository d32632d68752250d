"""The fast Walsh-Hadamard transform."""

import functools
import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchlink._core.checks import require_choice, require_power_of_two
from torchlink._core.constants import constant
from torchlink._core.tensors import as_complex, as_real, full_precision, linear, take

Ordering = Literal["natural", "sequency"]

SHORT = 1024  # rows of up to so many real numbers take at most two matrix products


class FWHT(nn.Module):
    r"""The unitary Walsh-Hadamard transform of the last axis. In natural order, its matrix is

    $$
    H_1 = 1, \quad H_{2N} = \frac{1}{\sqrt{2}} \begin{bmatrix} H_N & H_N \\ H_N & −H_N \end{bmatrix}
    $$

    Args:
        ordering: ``natural`` is Sylvester's; ``sequency`` sorts the rows by their sign changes.
            Either way the transform is its own inverse.

    Method args:
        x: real or complex ``[..., N]``, where N is a power of two.

    >>> FWHT("sequency")(torch.tensor([1.0, 1.0, -1.0, -1.0]))
    tensor([0., 2., 0., 0.])
    """

    def __init__(self, ordering: Ordering = "natural") -> None:
        super().__init__()
        require_choice("ordering", ordering, ("natural", "sequency"))
        self.ordering = ordering

    def forward(self, x: Tensor) -> Tensor:
        """The transform, with the shape and the type of ``x``."""
        result = fwht(x)
        if self.ordering == "natural":
            return result
        return take(result, _sequency_rows(x.shape[-1], like=x))

    def inverse(self, x: Tensor) -> Tensor:
        """The same as `forward`."""
        return self(x)


@full_precision
def fwht(x: Tensor) -> Tensor:
    """The natural-order transform.

    H_N is a Kronecker product of small Hadamard matrices. One matrix product for each factor
    makes far fewer passes over memory than log₂N butterfly stages.
    """
    size = x.shape[-1]
    require_power_of_two("size", size, "there is no Walsh-Hadamard transform of this size")
    width = 2 if x.is_complex() else 1
    transform = _short if size * width <= SHORT else _long
    if width == 1:
        return transform(x, size, 1).view(x.shape)
    values = as_real(x)
    return as_complex(transform(values, size, 2).view(values.shape))


def _short(values: Tensor, size: int, width: int) -> Tensor:
    """One matrix product transforms the low bits of the index, and a second one any others.

    Args:
        width: the real numbers in a sample, 1 or 2.
    """
    low = min(size, 64 // width)
    result = linear(values.reshape(-1, low * width), _factor(low, width, like=values))
    if low == size:
        return result
    return _factor(size // low, 1, like=values) @ result.reshape(-1, size // low, low * width)


def _long(values: Tensor, size: int, width: int) -> Tensor:
    """Each product takes the three or four lowest bits of the index, and makes them the highest.

    So all products are wide, and after the last the bits are back in their order.
    """
    length = size * width
    bits = length.bit_length() - 1
    stages = math.ceil(bits / 4)
    for stage in range(stages):
        radix = 2 ** ((bits + stage) // stages)
        parts = width if stage == 0 else 1  # the lowest bit tells the real from the imaginary part
        columns = values.reshape(-1, length // radix, radix).mT
        factor = _factor(radix // parts, parts, like=values)
        values = torch.bmm(factor.expand(len(columns), -1, -1), columns)
    return values


def sylvester(size: int) -> np.ndarray:
    """The ±1 Hadamard matrix in natural order."""
    cores = [np.array([[1.0, 1.0], [1.0, -1.0]])] * (size.bit_length() - 1)
    return functools.reduce(np.kron, cores, np.ones((1, 1)))


def bit_reversal(size: int) -> np.ndarray:
    return np.arange(size).reshape([2] * (size.bit_length() - 1)).T.flatten()


@constant
def _factor(size: int, width: int) -> np.ndarray:
    return np.kron(sylvester(size) / np.sqrt(size), np.eye(width))


@constant
def _sequency_rows(size: int) -> np.ndarray:
    rows = np.arange(size)
    gray_code = rows ^ (rows >> 1)
    return bit_reversal(size)[gray_code]
