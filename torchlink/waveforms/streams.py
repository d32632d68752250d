"""One waveform on each of several antennas."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchlink.waveforms.base import Waveform


class Streams(Waveform):
    """``count`` copies of a waveform side by side, so that the last axis runs over all of them.

    Its ``users`` are the streams: each user of the first antenna, then each of the next.

    Args:
        single: the waveform of one antenna. Its owner moves, trains and stores it.
        count: of the antennas.
    """

    single: Waveform

    def __init__(self, single: Waveform, count: int) -> None:
        super().__init__()
        del self.anchor
        vars(self).update(single=single, grid=single.grid, cp=single.cp, blocks=single.blocks)
        self.count = count
        self.size = count * single.size
        self.symbols = count * single.symbols
        self.users = count * single.users
        self.users_share_bins = single.users_share_bins
        self.spans_blocks = single.spans_blocks
        self.per_bin = single.per_bin
        self.is_unitary = single.is_unitary
        self.symbol_energy = single.symbol_energy

    def __getattr__(self, name: str) -> Any:
        return self.single.anchor if name == "anchor" else super().__getattr__(name)

    def modulate(self, symbols: Tensor) -> Tensor:
        return self._each(self.single.modulate, symbols)

    def demodulate(self, samples: Tensor) -> Tensor:
        return self._each(self.single.demodulate, samples)

    def to_bins(self, symbols: Tensor) -> Tensor:
        return self._each(self.single.to_bins, symbols)

    def from_bins(self, bins: Tensor) -> Tensor:
        return self._each(self.single.from_bins, bins)

    def spread(self, symbols: Tensor) -> Tensor:
        return self._each(self.single.spread, symbols)

    def despread(self, samples: Tensor) -> Tensor:
        return self._each(self.single.despread, samples)

    def symbol_average(self, per_bin: Tensor) -> Tensor:
        return self._average(self.single.symbol_average, per_bin, self.single.symbols)

    def bin_average(self, per_symbol: Tensor) -> Tensor:
        return self._average(self.single.bin_average, per_symbol, self.single.size)

    def _each(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        return side_by_side(function(by_antenna(values, self.count)))

    def _average(self, function: Callable[[Tensor], Tensor], values: Tensor, width: int) -> Tensor:
        if values.shape[-1] == 1:
            alike = function(values)
            return alike if alike.shape[-1] == 1 else alike.tile(self.count)
        return side_by_side(function(by_antenna(values, self.count)), width)


def by_antenna(values: Tensor, count: int) -> Tensor:
    """``[..., blocks, count * n]`` as ``[..., count, blocks, n]``; a last axis of 1 broadcasts."""
    if values.shape[-1] == 1:
        return values.unsqueeze(-3)
    return values.unflatten(-1, (count, -1)).transpose(-3, -2)


def side_by_side(values: Tensor, width: int = -1) -> Tensor:
    """The inverse of `by_antenna`, with the last axis first broadcast to ``width``."""
    return values.expand(*values.shape[:-1], width).transpose(-3, -2).flatten(-2)
