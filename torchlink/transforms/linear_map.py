"""Linear maps that compose."""

from abc import ABC, abstractmethod

from torch import Tensor


class LinearMap(ABC):
    """A matrix A that is never formed. ``A @ B`` applies B first, and ``A.H`` is the adjoint."""

    @abstractmethod
    def apply(self, values: Tensor, /) -> Tensor:
        """A·x."""

    @abstractmethod
    def adjoint(self, values: Tensor, /) -> Tensor:
        """Aᴴ·y."""

    @property
    def H(self) -> "LinearMap":
        return Adjoint(self)

    def __matmul__(self, right: "LinearMap") -> "LinearMap":
        return Product(self, right)


class Product(LinearMap):
    """``A @ B @ …``. A forward pass writes it this way, since ``torch.compile`` cannot trace @."""

    def __init__(self, *factors: LinearMap) -> None:
        self.factors = factors

    def apply(self, values: Tensor) -> Tensor:
        for factor in self.factors[::-1]:
            values = factor.apply(values)
        return values

    def adjoint(self, values: Tensor) -> Tensor:
        for factor in self.factors:
            values = factor.adjoint(values)
        return values


class Adjoint(LinearMap):
    def __init__(self, original: LinearMap) -> None:
        self.original = original

    def apply(self, values: Tensor) -> Tensor:
        return self.original.adjoint(values)

    def adjoint(self, values: Tensor) -> Tensor:
        return self.original.apply(values)
