"""From the symbols of each layer to the DFT bins of its blocks."""

from torch import Tensor
from torch.nn.functional import pad

from torchlink.transforms.fourier import dft, idft
from torchlink.transforms.linear_map import LinearMap
from torchlink.waveforms import Waveform


class Modulation(LinearMap):
    """F·U: the waveform, then the unitary DFT of each block."""

    def __init__(self, waveform: Waveform) -> None:
        self.waveform = waveform

    def apply(self, symbols: Tensor) -> Tensor:
        return self.waveform.to_bins(symbols)

    def adjoint(self, bins: Tensor) -> Tensor:
        return self.waveform.from_bins(bins)


class ZeroFilledDFT(LinearMap):
    """What is left of a Zak form's `Modulation` once its symbols are spread over the blocks.

    The spread symbols are the first samples of each block, and any zero padding follows them.
    """

    def __init__(self, waveform: Waveform) -> None:
        self.symbols = waveform.symbols
        self.size = waveform.size

    def apply(self, samples: Tensor) -> Tensor:
        return dft(pad(samples, (0, self.size - self.symbols)))

    def adjoint(self, bins: Tensor) -> Tensor:
        return idft(bins)[..., : self.symbols]
