"""Orthogonal chirp-division multiplexing."""

import numpy as np
from torch import Tensor

from torchlink._core.constants import constant
from torchlink.transforms.fourier import dft, idft
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.operations import COMPLEX_PRODUCT, Operations, fft_operations


class OCDM(Waveform):
    r"""An inverse discrete Fresnel transform of each block: symbol k is a chirp delayed by k.

    $$ s[n] = \frac{e^{jπ/4}}{\sqrt{N}} ∑_k x[k] e^{−jπ (k − n)^2/N} $$

    If N is odd, the chirp has k + ½ for k. The matrix is circulant, so each DFT bin is only rotated
    in phase.

    The arguments are those of `Waveform`.

    >>> import torch
    >>> OCDM(size=4, cp=0, blocks=1)(torch.eye(4)[:1] + 0j).abs()
    tensor([0.5000, 0.5000, 0.5000, 0.5000])
    """

    def modulate(self, symbols: Tensor) -> Tensor:
        return idft(dft(symbols) * _chirp_spectrum(self.size, like=symbols))

    def demodulate(self, samples: Tensor) -> Tensor:
        return idft(dft(samples) * _chirp_spectrum(self.size, like=samples).conj())

    def operations(self) -> Operations:
        """Counted for the form that has one FFT between two chirps."""
        return (fft_operations(self.size) + COMPLEX_PRODUCT * (2 * self.size)) * self.blocks


@constant
def _chirp_spectrum(size: int) -> np.ndarray:
    distance = size % 2 / 2 - np.arange(size)
    return np.fft.fft(np.exp(1j * np.pi * (0.25 - distance**2 / size)), norm="ortho")
