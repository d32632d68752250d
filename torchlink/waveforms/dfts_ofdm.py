"""DFT-spread OFDM."""

from torch import Tensor

from torchlink._checks import require_range
from torchlink.transforms.fourier import dft, idft
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.ofdm import add_guard, remove_guard
from torchlink.waveforms.operations import Operations, fft_operations


class DFTSOFDM(Waveform):
    """A DFT of each block's symbols, whose outputs ride on the carriers of `OFDM`.

    Args:
        guard: carriers left empty, half at each edge of the band. Without any, the two transforms
            cancel, which leaves a single carrier with a prefix.

    The other arguments are those of `Waveform`.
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

    def to_bins(self, symbols: Tensor) -> Tensor:
        return add_guard(dft(symbols), self.size)

    def from_bins(self, bins: Tensor) -> Tensor:
        return idft(remove_guard(bins, self.symbols))

    def operations(self) -> Operations:
        return (fft_operations(self.symbols) + fft_operations(self.size)) * self.blocks
