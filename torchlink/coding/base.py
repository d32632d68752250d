"""The code interface."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchlink._checks import require_range
from torchlink._tensors import Layer


class Code(Layer, ABC):
    """A binary block code with ``k`` information bits in ``n`` coded bits."""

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

    def extra_repr(self) -> str:
        return f"k={self.k}, n={self.n}"
