"""The interface of a design of spreading matrices."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor


class Spreading(ABC):
    """A recipe for the matrices of an `IndexMapper`.

    Attributes:
        trainable: the matrices are only the start of a training, which keeps them unitary.
    """

    trainable = False

    @abstractmethod
    def matrices(self, mapper: Any) -> Tensor:
        """Complex ``[mapper.num_matrices, n, n]`` that keep the mean power, as unitary ones do.

        Args:
            mapper: the `IndexMapper` being built; n is its ``group_size``.
        """
