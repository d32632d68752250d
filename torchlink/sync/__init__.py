"""Synchronisation: where a frame starts, and by how much its carrier is off."""

from torchlink.sync.preamble import Preamble
from torchlink.sync.search import Alignment

__all__ = ["Alignment", "Preamble"]
