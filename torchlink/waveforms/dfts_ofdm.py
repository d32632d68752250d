"""DFT-spread OFDM."""

from torch import Tensor

from torchlink.transforms.fourier import dft, idft
from torchlink.waveforms.ofdm import OnCarriers, add_guard, remove_guard
from torchlink.waveforms.operations import Operations, fft_operations


class DFTSOFDM(OnCarriers):
    """A DFT of each block's symbols, whose outputs go on the carriers of `OFDM`.

    Args:
        guard: carriers left empty, half at each edge of the band. Without any, the two transforms
            cancel, which leaves a single carrier with a prefix.

    The other arguments are those of `Waveform`.
    """

    def to_bins(self, symbols: Tensor) -> Tensor:
        return add_guard(dft(symbols), self.size)

    def from_bins(self, bins: Tensor) -> Tensor:
        return idft(remove_guard(bins, self.symbols))

    def operations(self) -> Operations:
        return (fft_operations(self.symbols) + fft_operations(self.size)) * self.blocks
