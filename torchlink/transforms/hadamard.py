"""The fast Walsh-Hadamard transform."""

import functools
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchlink._checks import require_choice, require_power_of_two
from torchlink._tensors import constant, linear, pairs, take

Ordering = Literal["natural", "sequency"]


class FWHT(nn.Module):
    """Multiplies real or complex ``[..., N]`` by the Hadamard matrix over √N; N is a power of two.

    Args:
        ordering: ``natural`` is Sylvester's; ``sequency`` sorts the rows by their sign changes.
            Either way the transform is its own inverse.

    >>> FWHT("sequency")(torch.tensor([1.0, 1.0, -1.0, -1.0]))
    tensor([0., 2., 0., 0.])
    """

    def __init__(self, ordering: Ordering = "natural") -> None:
        super().__init__()
        require_choice("ordering", ordering, ("natural", "sequency"))
        self.ordering = ordering

    def forward(self, x: Tensor) -> Tensor:
        result = fwht(x)
        if self.ordering == "natural":
            return result
        return take(result, _sequency_rows(x.shape[-1], like=x))

    def inverse(self, x: Tensor) -> Tensor:
        return self(x)


def fwht(x: Tensor) -> Tensor:
    """The natural-order transform.

    H_N is a Kronecker product of small Hadamard matrices. One matrix product for each factor
    makes far fewer passes over memory than log₂N butterfly stages.
    """
    width = 2 if x.is_complex() else 1
    values = pairs(x) if x.is_complex() else x
    first, *others = _factors(x.shape[-1], width)
    result = linear(values.reshape(-1, first * width), _factor(first, width, like=values))
    stride = first * width
    for factor in others:
        result = _factor(factor, 1, like=values) @ result.reshape(-1, factor, stride)
        stride *= factor
    result = result.view(values.shape)
    return torch.view_as_complex(result) if x.is_complex() else result


@functools.cache
def _factors(size: int, width: int) -> list[int]:
    require_power_of_two("size", size, "there is no Walsh-Hadamard transform of this size")
    first = min(size, 64 // width)
    bits = (size // first).bit_length() - 1
    count = -(-bits // 4)
    return [first, *(2 ** ((bits + index) // count) for index in range(count))]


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
    return bit_reversal(size)[rows ^ rows >> 1]
