"""Channel codes."""

from torchlink.coding.base import Code
from torchlink.coding.polar import Polar
from torchlink.coding.reed_muller import reed_muller_words

__all__ = ["Code", "Polar", "reed_muller_words"]
