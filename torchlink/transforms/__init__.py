"""Unitary transforms of the last axis. Each has ``forward`` and ``inverse``."""

from torchlink.transforms.fourier import DAFT, DFT
from torchlink.transforms.hadamard import FWHT
from torchlink.transforms.wavelet import DWT

__all__ = ["DAFT", "DFT", "DWT", "FWHT"]
