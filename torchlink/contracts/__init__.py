"""The rules of each interface, as a check that you can run on a part of your own."""

from torchlink.contracts.checking import check

__all__ = ["check"]
