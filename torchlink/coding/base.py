"""The code interface."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from torchlink._checks import require_range
from torchlink._tensors import Layer


class Refined(NamedTuple):
    """What a decoder with soft output has found.

    Attributes:
        extrinsic: what the other bits tell of each coded bit, as ln P(1)/P(0), ``[..., n]``.
        bits: the decoded floating-point bits, ``[..., k]``.
        done: whether all parity checks hold, booleans ``[...]``.
    """

    extrinsic: Tensor
    bits: Tensor
    done: Tensor


class Code(Layer, ABC):
    """A binary block code with ``k`` information bits in ``n`` coded bits.

    Attributes:
        soft_output: whether the code has :meth:`refine`.
    """

    soft_output = False

    _fixed = ("k", "n")

    def __init__(self, k: int, n: int) -> None:
        super().__init__()
        require_range("k", k, 1, n)
        self.k, self.n = k, n

    @abstractmethod
    def forward(self, bits: Tensor) -> Tensor:
        """Encode bits ``[..., k]`` to floating-point bits ``[..., n]``."""

    @abstractmethod
    def decode(self, llr: Tensor) -> Tensor:
        """Decode LLRs ``[..., n]``, ln P(1)/P(0), to floating-point bits ``[..., k]``."""

    def refine(self, llr: Tensor) -> Refined:
        """Decode LLRs ``[..., n]``, ln P(1)/P(0), with soft output."""
        raise ValueError(
            f"code={type(self).__name__} has no soft output: use code=ldpc, "
            "or give it a method refine and set soft_output"
        )

    def extra_repr(self) -> str:
        return f"k={self.k}, n={self.n}"
