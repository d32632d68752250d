"""Differentiable link-level simulation of wireless waveforms in PyTorch."""

from torchlink.channels import AWGN, TDL, Rayleigh
from torchlink.link import Link
from torchlink.mapping import PSK, QAM, IndexMapper
from torchlink.receivers import CDMAMP, EP, LMMSE, MAMP, OAMP, OneTap, UnrolledCDMAMP
from torchlink.waveforms import AFDM, IFDM, OFDM, OTFS, OTSM, SCFDMA, WHTDM, WHTOFDM

__version__ = "0.1.0"

__all__ = [
    "AFDM",
    "AWGN",
    "CDMAMP",
    "EP",
    "IFDM",
    "LMMSE",
    "MAMP",
    "OAMP",
    "OFDM",
    "OTFS",
    "OTSM",
    "PSK",
    "QAM",
    "SCFDMA",
    "TDL",
    "WHTDM",
    "WHTOFDM",
    "IndexMapper",
    "Link",
    "OneTap",
    "Rayleigh",
    "UnrolledCDMAMP",
]
