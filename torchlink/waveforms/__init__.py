"""Waveforms: linear maps from symbols to the samples of a frame."""

from torchlink.waveforms.afdm import AFDM
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.dfts_ofdm import DFTSOFDM
from torchlink.waveforms.flat import Flat
from torchlink.waveforms.gfdm import GFDM
from torchlink.waveforms.grid import Grid
from torchlink.waveforms.ifdm import IFDM
from torchlink.waveforms.matrix import MatrixWaveform, load_waveform
from torchlink.waveforms.ocdm import OCDM
from torchlink.waveforms.ofdm import OFDM
from torchlink.waveforms.otfs import OTFS
from torchlink.waveforms.otsm import OTSM
from torchlink.waveforms.pilot_grids import (
    GridPilots,
    ImpulsePilots,
    ScatteredPilots,
    SuperimposedPilots,
)
from torchlink.waveforms.pilot_pattern import PilotPattern
from torchlink.waveforms.pilots import PilotCodes, Pilots
from torchlink.waveforms.prefixes import FramePrefixed, ZeroPadded
from torchlink.waveforms.pulses import RRC, WOLA, Pulse
from torchlink.waveforms.sc_fdma import SCFDMA
from torchlink.waveforms.wht_ofdm import WHTOFDM
from torchlink.waveforms.whtdm import WHTDM

__all__ = [
    "AFDM",
    "DFTSOFDM",
    "GFDM",
    "IFDM",
    "OCDM",
    "OFDM",
    "OTFS",
    "OTSM",
    "RRC",
    "SCFDMA",
    "WHTDM",
    "WHTOFDM",
    "WOLA",
    "Flat",
    "FramePrefixed",
    "Grid",
    "GridPilots",
    "ImpulsePilots",
    "MatrixWaveform",
    "PilotCodes",
    "PilotPattern",
    "Pilots",
    "Pulse",
    "ScatteredPilots",
    "SuperimposedPilots",
    "Waveform",
    "ZeroPadded",
    "load_waveform",
]
