"""A whole link: bits in, LLRs out."""

from torchlink.link.assembly import MAX_FOOTPRINT
from torchlink.link.draw import Draw
from torchlink.link.link import Link
from torchlink.link.symbol_link import SymbolEstimates, SymbolLink
from torchlink.receivers.model import Observation

__all__ = ["MAX_FOOTPRINT", "Draw", "Link", "Observation", "SymbolEstimates", "SymbolLink"]
