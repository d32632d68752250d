"""A mapper on some of a frame's symbols."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchlink._tensors import as_tensor, put, take
from torchlink.mapping.base import Mapper


class MaskedMapper(Mapper):
    """The prior of a whole frame: data on some symbols, and a certain 0 on the others.

    It maps the bits ``[..., 1, bits]`` of a frame to its symbols ``[..., blocks, symbols]``, so a
    detector needs to know nothing of the pilots that were taken off those others.

    Args:
        mapper: of the data. Its owner moves, trains and stores it.
        mask: booleans ``[blocks, symbols]``, true for data.
        power: gives that of each data symbol, which changes while the pilots' energy is trained.
        users: the data fill each user's share of the symbols in turn.
    """

    mapper: Mapper
    positions: Tensor
    mask: Tensor

    def __init__(
        self, mapper: Mapper, mask: np.ndarray, power: Callable[[], Tensor | float], users: int = 1
    ) -> None:
        super().__init__()
        vars(self)["mapper"] = mapper
        self.bits_per_group, self.bits_per_symbol = mapper.bits_per_group, mapper.bits_per_symbol
        self.group_size, self.index_bits = mapper.group_size, mapper.index_bits
        self.footprint, self._power = mapper.footprint, power
        positions = np.flatnonzero(mask)
        owners = positions % mask.shape[1] * users // mask.shape[1]
        self.store_index("positions", torch.from_numpy(positions[owners.argsort(kind="stable")]))
        self.store_index("mask", torch.from_numpy(1.0 * mask).to(self.anchor))

    @property
    def power(self) -> Tensor | float:
        """Of each data symbol."""
        return self._power()

    @property
    def powers(self) -> Tensor:
        """The variance of each symbol, ``[blocks, symbols]``."""
        return self.mask * self.power

    def forward(self, bits: Tensor) -> Tensor:
        return self._spread(self.mapper(bits) * self.power**0.5)

    def llr(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        return self.mapper.llr(*self.gather(estimate, variance))

    def decide(self, estimate: Tensor, variance: Tensor | float) -> Tensor:
        return self.mapper.decide(*self.gather(estimate, variance))

    def posterior(self, estimate: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
        return self._moments(*self.mapper.posterior(*self.gather(estimate, variance)))

    def llr_given(self, estimate: Tensor, variance: Tensor | float, prior: Tensor) -> Tensor:
        return self.mapper.llr_given(*self.gather(estimate, variance), prior)

    def posterior_given(
        self, estimate: Tensor, variance: Tensor | float, prior: Tensor
    ) -> tuple[Tensor, Tensor]:
        return self._moments(*self.mapper.posterior_given(*self.gather(estimate, variance), prior))

    def group(self, symbols: Tensor) -> Tensor:
        return self.mapper.group(self.data(symbols))

    def data(self, symbols: Tensor) -> Tensor:
        """Of ``[..., blocks, symbols]``, the entries of the data: ``[..., 1, data]``."""
        return take(symbols.flatten(-2), self.positions).unsqueeze(-2)

    def gather(self, estimate: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
        """The data's estimate and its variance, at the scale of the inner mapper."""
        variance = as_tensor(variance, estimate)
        if any(size > 1 for size in variance.shape[-2:]):
            variance = self.data(variance.expand(estimate.shape))
        return self.data(estimate) * self.power**-0.5, variance / self.power

    def _moments(self, mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        return self._spread(mean * self.power**0.5), self._spread(spread * self.power)

    def _spread(self, data: Tensor) -> Tensor:
        placed = put(data.squeeze(-2), self.positions, self.mask.numel())
        return placed.unflatten(-1, self.mask.shape)
