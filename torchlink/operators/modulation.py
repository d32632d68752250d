"""From the symbols of each layer to the samples or the DFT bins of its blocks."""

from torch import Tensor
from torch.nn.functional import pad

from torchlink.transforms.fourier import dft, idft
from torchlink.transforms.linear_map import LinearMap
from torchlink.waveforms import Waveform


class WaveformMap(LinearMap):
    """A map from ``[..., blocks, symbols]`` to ``[..., blocks, size]`` for one waveform."""

    def __init__(self, waveform: Waveform) -> None:
        self.waveform = waveform


class ToSamples(WaveformMap):
    """U: the waveform."""

    def apply(self, symbols: Tensor) -> Tensor:
        return self.waveform.modulate(symbols)

    def adjoint(self, samples: Tensor) -> Tensor:
        return self.waveform.demodulate(samples)


class ToBins(WaveformMap):
    """F·U: the waveform, then the unitary DFT of each block."""

    def apply(self, symbols: Tensor) -> Tensor:
        return self.waveform.to_bins(symbols)

    def adjoint(self, bins: Tensor) -> Tensor:
        return self.waveform.from_bins(bins)


class ZeroFilledDFT(WaveformMap):
    """What is left of `ToBins` for a Zak form, once its symbols are spread over the blocks.

    The spread symbols are the first samples of each block, and any zero padding follows them.
    """

    def apply(self, samples: Tensor) -> Tensor:
        return dft(pad(samples, (0, self.waveform.size - self.waveform.symbols)))

    def adjoint(self, bins: Tensor) -> Tensor:
        return idft(bins)[..., : self.waveform.symbols]
