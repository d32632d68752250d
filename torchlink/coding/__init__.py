"""Channel codes."""

from torchlink.coding.base import Code, Refined
from torchlink.coding.ldpc import LDPC
from torchlink.coding.polar import Polar
from torchlink.coding.reed_muller import reed_muller_words

__all__ = ["LDPC", "Code", "Polar", "Refined", "reed_muller_words"]
