"""Differentiable link-level simulation of wireless waveforms in PyTorch."""

from typing import TYPE_CHECKING

from torchlink._released.moved import old_modules_of, on_first_use

if TYPE_CHECKING:
    from torchlink.channels import AWGN, TDL, Paths, Rayleigh
    from torchlink.contracts import check
    from torchlink.layout import Layout
    from torchlink.link import Link, SymbolLink
    from torchlink.mapping import APSK, PSK, QAM, SCMA, IndexMapper
    from torchlink.receivers import (
        CDMAMP,
        EP,
        LMMSE,
        MAMP,
        ML,
        MP,
        MPA,
        MRC,
        OAMP,
        GraphEP,
        KBest,
        OneTap,
        UnrolledCDMAMP,
        UnrolledEP,
    )
    from torchlink.transmitter import Transmitter
    from torchlink.waveforms import (
        AFDM,
        DFTSOFDM,
        GFDM,
        IFDM,
        OCDM,
        OFDM,
        OTFS,
        OTSM,
        SCFDMA,
        WHTDM,
        WHTOFDM,
    )

__version__ = "0.3.0"

__all__ = [
    "AFDM",
    "APSK",
    "AWGN",
    "CDMAMP",
    "DFTSOFDM",
    "EP",
    "GFDM",
    "IFDM",
    "LMMSE",
    "MAMP",
    "ML",
    "MP",
    "MPA",
    "MRC",
    "OAMP",
    "OCDM",
    "OFDM",
    "OTFS",
    "OTSM",
    "PSK",
    "QAM",
    "SCFDMA",
    "SCMA",
    "TDL",
    "WHTDM",
    "WHTOFDM",
    "GraphEP",
    "IndexMapper",
    "KBest",
    "Layout",
    "Link",
    "OneTap",
    "Paths",
    "Rayleigh",
    "SymbolLink",
    "Transmitter",
    "UnrolledCDMAMP",
    "UnrolledEP",
    "check",
]
__path__.append(old_modules_of(__name__))
# PyTorch takes a second to load, and ``torchlink --help`` does without it.
__getattr__ = on_first_use(
    __name__,
    {
        "channels": ("AWGN", "TDL", "Paths", "Rayleigh"),
        "contracts": ("check",),
        "layout": ("Layout",),
        "link": ("Link", "SymbolLink"),
        "mapping": ("APSK", "PSK", "QAM", "SCMA", "IndexMapper"),
        "receivers": (
            "CDMAMP",
            "EP",
            "LMMSE",
            "MAMP",
            "ML",
            "MP",
            "MPA",
            "MRC",
            "OAMP",
            "GraphEP",
            "KBest",
            "OneTap",
            "UnrolledCDMAMP",
            "UnrolledEP",
        ),
        "transmitter": ("Transmitter",),
        "waveforms": (
            "AFDM",
            "DFTSOFDM",
            "GFDM",
            "IFDM",
            "OCDM",
            "OFDM",
            "OTFS",
            "OTSM",
            "SCFDMA",
            "WHTDM",
            "WHTOFDM",
        ),
    },
)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
