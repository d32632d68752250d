"""The discrete Fourier transform and its affine generalisation."""

import numpy as np
import torch
from torch import Tensor, nn

from torchlink._core.constants import constant


def dft(x: Tensor) -> Tensor:
    return torch.fft.fft(x, norm="ortho")


def idft(x: Tensor) -> Tensor:
    return torch.fft.ifft(x, norm="ortho")


class DFT(nn.Module):
    r"""The unitary discrete Fourier transform of the last axis.

    $$ X[k] = \frac{1}{\sqrt{N}} ∑_n x[n] e^{−j2πkn/N} $$

    Method args:
        x: real or complex ``[..., N]``.

    >>> DFT()(torch.ones(4)).real
    tensor([2., 0., 0., 0.])
    """

    def forward(self, x: Tensor) -> Tensor:
        """The transform, complex ``[..., N]``."""
        return dft(x)

    def inverse(self, x: Tensor) -> Tensor:
        """The inverse transform, complex ``[..., N]``."""
        return idft(x)


class DAFT(nn.Module):
    r"""The unitary discrete affine Fourier transform of the last axis: a DFT between two chirps.

    $$ X[k] = \frac{1}{\sqrt{N}} ∑_n x[n] e^{−j2π (c_1 n^2 + kn/N + c_2 k^2)} $$

    Args:
        c1: the rate of the chirp before the DFT, in cycles per sample squared.
        c2: the rate of the chirp after it.

    Method args:
        x: real or complex ``[..., N]``.
    """

    def __init__(self, c1: float, c2: float) -> None:
        super().__init__()
        self.c1 = c1
        self.c2 = c2

    def forward(self, x: Tensor) -> Tensor:
        """The transform, complex ``[..., N]``."""
        size = x.shape[-1]
        return dft(x * _chirp(size, self.c1, like=x)) * _chirp(size, self.c2, like=x)

    def inverse(self, x: Tensor) -> Tensor:
        """The inverse transform, complex ``[..., N]``."""
        size = x.shape[-1]
        return idft(x * _chirp(size, -self.c2, like=x)) * _chirp(size, -self.c1, like=x)


@constant
def _chirp(size: int, rate: float) -> np.ndarray:
    return np.exp(-2j * np.pi * (rate * np.arange(size) ** 2 % 1))
