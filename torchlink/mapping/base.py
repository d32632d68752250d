"""The mapper interface."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchlink._bits import hard_bits, to_bits
from torchlink._checks import require
from torchlink._tensors import MIN_VARIANCE, Layer, as_tensor

MAX_CODEBOOK_BITS = 20


class Mapper(Layer, ABC):
    """Maps each ``bits_per_group`` bits to ``group_size`` symbols of unit mean power.

    The receiving methods model ``estimate = symbols + noise``, with circular Gaussian noise:

    - ``estimate``: complex ``[..., groups * group_size]``.
    - ``variance``: a number, or a real tensor that broadcasts against ``estimate``. A mapper
      with ``uses_covariance`` also takes complex matrices ``[..., groups, size, size]``.

    Attributes:
        index_bits: how many leading bits of a group choose a matrix or a pattern.
        bits_per_symbol: the bits of one constellation point.
        footprint: working values for each symbol, from which batches are sized.
    """

    bits_per_group: int
    bits_per_symbol: int
    group_size = 1
    index_bits = 0
    uses_covariance = False
    footprint = 1

    @abstractmethod
    def forward(self, bits: Tensor) -> Tensor:
        """Bits ``[..., groups * bits_per_group]`` to complex ``[..., groups * group_size]``."""

    @abstractmethod
    def llr(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        """ln P(1)/P(0) of each bit, ``[..., groups * bits_per_group]``."""

    @abstractmethod
    def posterior(self, estimate: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
        """The mean (complex) and variance (real) of each symbol, shaped like ``estimate``."""

    def posterior_mean(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        return self.posterior(estimate, variance)[0]

    def decide(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        """Floating-point bits ``[..., groups * bits_per_group]`` of the likeliest symbols."""
        return hard_bits(self.llr(estimate, variance))

    def codebook(self, start: int = 0, stop: int | None = None) -> Tensor:
        """The groups of the labels ``start`` to ``stop``, complex ``[labels, group_size]``."""
        stop = 2**self.bits_per_group if stop is None else stop
        require(
            stop - start <= 2**MAX_CODEBOOK_BITS,
            f"2^{self.bits_per_group} codewords are too many to list (limit 2^{MAX_CODEBOOK_BITS})",
        )
        labels = torch.arange(start, stop, device=self.anchor.device)
        return self(to_bits(labels, self.bits_per_group, self.anchor))

    def group(self, symbols: Tensor) -> Tensor:
        """Arrange ``[..., groups * group_size]`` as ``[..., groups, group_size]``."""
        return self._split(symbols, self.group_size, "symbols")

    def _group_bits(self, bits: Tensor) -> Tensor:
        return self._split(bits.to(self.anchor.dtype), self.bits_per_group, "bits")

    def _split(self, values: Tensor, size: int, what: str) -> Tensor:
        count = values.shape[-1]
        require(count % size == 0, f"got {count} {what}: give a multiple of {size}")
        return values.unflatten(-1, (count // size, size))


def precision_of(variance: Tensor | float, like: Tensor) -> Tensor:
    return as_tensor(variance, like).clamp(min=MIN_VARIANCE).reciprocal()
