"""Orthogonal frequency-division multiplexing."""

import torch
from torch import Tensor

from torchlink._core.checks import require_range
from torchlink.transforms.fourier import dft, idft
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.operations import Operations, fft_operations


class OnCarriers(Waveform):
    """A waveform on the DFT bins between two guard bands.

    A subclass writes `to_bins` and `from_bins`.

    Args:
        guard: carriers left empty, half at each edge of the band.
    """

    def __init__(
        self,
        size: int = 64,
        cp: int = 32,
        blocks: int = 16,
        spacing_khz: float = 120.0,
        *,
        guard: int = 0,
    ) -> None:
        super().__init__(size, cp, blocks, spacing_khz)
        require_range("guard", guard, 0, size - 1)
        self.symbols = size - guard

    def modulate(self, symbols: Tensor) -> Tensor:
        return idft(self.to_bins(symbols))

    def demodulate(self, samples: Tensor) -> Tensor:
        return self.from_bins(dft(samples))


class OFDM(OnCarriers):
    r"""An inverse DFT of each block; symbol k goes on bin k.

    $$ s[n] = \frac{1}{\sqrt{N}} ∑_k x[k] e^{j2πkn/N} $$

    Args:
        guard: carriers left empty, half at each edge of the band. With guard carriers, the symbols
            are in order of frequency, from the most negative up.

    The other arguments are those of `Waveform`.

    >>> OFDM(size=4, cp=1, blocks=1)(torch.ones(1, 4)).real
    tensor([0., 2., 0., 0., 0.])
    """

    per_bin = True

    def to_bins(self, symbols: Tensor) -> Tensor:
        return add_guard(symbols, self.size)

    def from_bins(self, bins: Tensor) -> Tensor:
        return remove_guard(bins, self.symbols)

    def symbol_average(self, per_bin: Tensor) -> Tensor:
        if per_bin.shape[-1] == 1:
            return per_bin
        return self.from_bins(per_bin)

    def bin_average(self, per_symbol: Tensor) -> Tensor:
        if per_symbol.shape[-1] == 1:
            return per_symbol
        return self.to_bins(per_symbol)

    def operations(self) -> Operations:
        return fft_operations(self.size) * self.blocks


def add_guard(symbols: Tensor, size: int) -> Tensor:
    """Centre the last axis on bin 0 of ``size`` bins."""
    count = symbols.shape[-1]
    if count == size:
        return symbols
    empty = symbols.new_zeros(*symbols.shape[:-1], size - count)
    return torch.cat([symbols[..., count // 2 :], empty, symbols[..., : count // 2]], -1)


def remove_guard(bins: Tensor, count: int) -> Tensor:
    """The ``count`` bins around bin 0, in order of frequency: the adjoint of `add_guard`."""
    size = bins.shape[-1]
    if count == size:
        return bins
    return torch.cat([bins[..., size - count // 2 :], bins[..., : count - count // 2]], -1)
