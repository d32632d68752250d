"""Spatial modulation: index modulation across the transmit antennas."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import as_real
from torchlink.mapping.base import Mapper
from torchlink.mapping.constellation import Constellation
from torchlink.mapping.index import IndexMapper
from torchlink.mapping.patterns import MAX_TABLE_BITS


class SpatialModulation(IndexMapper):
    """The index bits choose the active antennas, and each of those sends a symbol of its own.

    A group is one symbol of the waveform on all antennas. It carries ⌊log₂ C(tx, active)⌋ index
    bits, and then the bits of the symbols. The active antennas share the whole power.

    Args:
        tx_antennas: those of the link; behind a precoder, its layers.
        active: how many of them send at once. More than one is generalised spatial modulation.
        order: points of the constellation. With 1 there are no symbol bits: space shift keying.
        patterns: ``combinadic``, ``lexicographic``, or lists of the active antennas.

    The other arguments are those of `IndexMapper`.

    >>> mapper = SpatialModulation(tx_antennas=4, order=2)
    >>> mapper(torch.tensor([1, 0, 1])).real
    tensor([ 0.,  0., -2.,  0.])
    """

    usage: Tensor

    def __init__(
        self,
        tx_antennas: int,
        active: int = 1,
        order: int = 4,
        *,
        constellation: Literal["qam", "psk"] | Constellation = "qam",
        patterns: str | Sequence[Sequence[int]] = "combinadic",
        max_log: bool = False,
    ) -> None:
        require(
            tx_antennas > 1,
            "spatial modulation chooses among transmit antennas: set tx_antennas to 2 or more, "
            "and behind a precoder precoder.layers too",
        )
        require(
            1 <= active < tx_antennas,
            f"active={active} leaves nothing to choose among {tx_antennas} antennas: use 1 to "
            f"{tx_antennas - 1}",
        )
        pattern_bits = math.comb(tx_antennas, active).bit_length() - 1
        require(
            pattern_bits <= MAX_TABLE_BITS or not isinstance(patterns, str),
            f"active={active} of {tx_antennas} antennas gives {pattern_bits} index bits (limit "
            f"{MAX_TABLE_BITS}): use fewer active antennas",
        )
        super().__init__(
            tx_antennas,
            active,
            order,
            constellation=_Carrier(active, max_log) if order == 1 else constellation,
            patterns=patterns,
            interleaved=True,  # A link lays the antennas side by side.
            max_log=max_log,
        )
        require(self.bits_per_group > 0, "patterns has one entry and order=1: no bit is sent")
        self.antennas = tx_antennas
        # Whole index bits leave some patterns out, so some antennas send less often, or never.
        usage = self.patterns.usage()
        self._is_balanced = bool(((usage - 1).abs() < 1e-4).all())
        self.store_index("usage", usage.to(self.anchor))

    def sparse_powers(self, symbols: int) -> Tensor | None:
        if self._is_balanced:
            return None
        return self.usage.unsqueeze(-1).expand(-1, symbols // self.antennas).flatten()

    def _is_exhaustive(self, variance: Tensor) -> bool:
        return self.bits_per_symbol == 0 or super()._is_exhaustive(variance)

    def extra_repr(self) -> str:
        return f"tx_antennas={self.antennas}, active={self.patterns.active}"


class _Carrier(Constellation):
    """The single point of space shift keying, which each active antenna sends for no bit."""

    def __init__(self, active: int, max_log: bool) -> None:
        Mapper.__init__(self)
        self.active = active
        self.order = 1
        self.bits_per_group = self.bits_per_symbol = 0
        self.max_log = max_log
        self.store("table", as_real(torch.ones(1, dtype=torch.complex128)))

    def forward(self, bits: Tensor) -> Tensor:
        return self.points.expand(*bits.shape[:-1], self.active)
