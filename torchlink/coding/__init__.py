"""Channel codes."""

from torchlink.coding.base import Code, Refined
from torchlink.coding.ldpc import LDPC
from torchlink.coding.polar import Polar
from torchlink.coding.reed_muller import reed_muller_words
from torchlink.coding.sionna import SionnaCode
from torchlink.coding.soft_decoder import SoftDecoder

__all__ = ["LDPC", "Code", "Polar", "Refined", "SionnaCode", "SoftDecoder", "reed_muller_words"]
