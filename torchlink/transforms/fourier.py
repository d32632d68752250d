"""The discrete Fourier transform and its affine generalisation."""

import numpy as np
import torch
from torch import Tensor, nn

from torchlink._tensors import constant


def dft(x: Tensor) -> Tensor:
    return torch.fft.fft(x, norm="ortho")


def idft(x: Tensor) -> Tensor:
    return torch.fft.ifft(x, norm="ortho")


class DFT(nn.Module):
    """X[k] = Σₙ x[n]·exp(−j2πkn/N) / √N, on ``[..., N]``.

    >>> DFT()(torch.ones(4)).real
    tensor([2., 0., 0., 0.])
    """

    def forward(self, x: Tensor) -> Tensor:
        return dft(x)

    def inverse(self, x: Tensor) -> Tensor:
        return idft(x)


class DAFT(nn.Module):
    """The discrete affine Fourier transform Λ(c2)·F·Λ(c1), on ``[..., N]``.

    Λ(c) is the diagonal chirp exp(−j2πc·n²), and F the unitary DFT.
    """

    def __init__(self, c1: float, c2: float) -> None:
        super().__init__()
        self.c1, self.c2 = c1, c2

    def forward(self, x: Tensor) -> Tensor:
        size = x.shape[-1]
        return dft(x * _chirp(size, self.c1, like=x)) * _chirp(size, self.c2, like=x)

    def inverse(self, x: Tensor) -> Tensor:
        size = x.shape[-1]
        return idft(x * _chirp(size, -self.c2, like=x)) * _chirp(size, -self.c1, like=x)


@constant
def _chirp(size: int, rate: float) -> np.ndarray:
    return np.exp(-2j * np.pi * (rate * np.arange(size) ** 2 % 1))
