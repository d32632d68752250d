"""The LDPC code of 5G NR."""

from torchlink.coding.ldpc.code import LDPC

__all__ = ["LDPC"]
