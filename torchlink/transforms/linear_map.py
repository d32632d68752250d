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
    def factors(self) -> tuple["LinearMap", ...]:
        """The maps whose product this is, from left to right."""
        return (self,)

    @property
    def H(self) -> "LinearMap":
        return Adjoint(self)

    def __matmul__(self, right: "LinearMap") -> "LinearMap":
        return Product(self.factors + right.factors)


class Product(LinearMap):
    """The product of some maps; of none, the identity."""

    def __init__(self, factors: tuple[LinearMap, ...]) -> None:
        self._factors = factors

    @property
    def factors(self) -> tuple[LinearMap, ...]:
        return self._factors

    def apply(self, values: Tensor) -> Tensor:
        for factor in self._factors[::-1]:
            values = factor.apply(values)
        return values

    def adjoint(self, values: Tensor) -> Tensor:
        for factor in self._factors:
            values = factor.adjoint(values)
        return values


class Adjoint(LinearMap):
    def __init__(self, original: LinearMap) -> None:
        self.original = original

    def apply(self, values: Tensor) -> Tensor:
        return self.original.adjoint(values)

    def adjoint(self, values: Tensor) -> Tensor:
        return self.original.apply(values)


IDENTITY = Product(())
