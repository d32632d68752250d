"""Sionna's encoders and decoders as a `Code`. Sionna is imported only when one is built."""

from torchlink.coding.sionna.code import SionnaCode

__all__ = ["SionnaCode"]
