"""Precoders: from the layers to the transmit antennas, with or without knowledge of the channel."""

from torchlink.precoding.base import Precoder
from torchlink.precoding.eigen import EigenPrecoder
from torchlink.precoding.matrix import MatrixPrecoder, make_precoder

__all__ = ["EigenPrecoder", "MatrixPrecoder", "Precoder", "make_precoder"]
