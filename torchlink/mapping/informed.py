"""A mapper that knows something of its bits."""

import torch
from torch import Tensor

from torchlink._bits import hard_bits
from torchlink.mapping.base import Mapper

IGNORANT = 1e12  # a variance under which an estimate says nothing


class InformedMapper(Mapper):
    """A mapper under prior LLRs, for a detector that knows of none. Its LLRs are extrinsic.

    Args:
        mapper: whose groups these are.
        prior: ln P(1)/P(0), shaped like the LLRs that the mapper gives.

    Attributes:
        powers: the symbols' variances before detection, if they are not all 1.
    """

    mapper: Mapper
    prior: Tensor
    powers: Tensor | None

    def __init__(self, mapper: Mapper, prior: Tensor) -> None:
        super().__init__()
        vars(self).update(mapper=mapper, prior=prior, powers=getattr(mapper, "powers", None))
        self.bits_per_group, self.bits_per_symbol = mapper.bits_per_group, mapper.bits_per_symbol
        self.group_size, self.index_bits = mapper.group_size, mapper.index_bits
        self.anchor = mapper.anchor

    def forward(self, bits: Tensor) -> Tensor:
        return self.mapper(bits)

    def llr(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        return self.mapper.llr_given(estimate, variance, self.prior)

    def decide(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        return hard_bits(self.llr(estimate, variance) + self.prior)

    def posterior(self, estimate: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
        return self.mapper.posterior_given(estimate, variance, self.prior)

    def group(self, symbols: Tensor) -> Tensor:
        return self.mapper.group(symbols)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each symbol under the prior alone."""
        return self.posterior(torch.zeros_like(self(torch.zeros_like(self.prior))), IGNORANT)
