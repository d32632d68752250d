"""Mappers: bits to symbols, and noisy symbols back to LLRs, bits and posteriors."""

from torchlink.mapping.apsk import APSK
from torchlink.mapping.base import Mapper
from torchlink.mapping.codebook import CodebookMapper, make_codebook
from torchlink.mapping.constellation import PSK, Constellation
from torchlink.mapping.design import Spreading
from torchlink.mapping.index import IndexMapper
from torchlink.mapping.measures import dcmc_capacity, union_bound
from torchlink.mapping.prior import SymbolPrior
from torchlink.mapping.qam import QAM
from torchlink.mapping.scma import SCMA, make_scma
from torchlink.mapping.spatial import SpatialModulation
from torchlink.mapping.spreading import (
    Dispersion,
    GramSchmidt,
    Hadamard,
    Identity,
    Learned,
    MatrixFile,
    Unbiased,
)

__all__ = [
    "APSK",
    "PSK",
    "QAM",
    "SCMA",
    "CodebookMapper",
    "Constellation",
    "Dispersion",
    "GramSchmidt",
    "Hadamard",
    "Identity",
    "IndexMapper",
    "Learned",
    "Mapper",
    "MatrixFile",
    "SpatialModulation",
    "Spreading",
    "SymbolPrior",
    "Unbiased",
    "dcmc_capacity",
    "make_codebook",
    "make_scma",
    "union_bound",
]
