"""Channels. Calling one draws a realisation: a linear operator on the blocks of a frame."""

from torchlink.channels.base import Channel
from torchlink.channels.carriers import RayleighCarriers
from torchlink.channels.files import load_channel
from torchlink.channels.kronecker import Kronecker
from torchlink.channels.measured import MeasuredPaths
from torchlink.channels.offset import FrequencyOffset
from torchlink.channels.paths import Paths
from torchlink.channels.profile import DelayProfile
from torchlink.channels.realisation import Realisation, TapRealisation
from torchlink.channels.sampled import from_taps
from torchlink.channels.shifted import ShiftedProfile
from torchlink.channels.static import AWGN, MeasuredTaps, Rayleigh
from torchlink.channels.tdl import TDL
from torchlink.channels.varied import Varied

__all__ = [
    "AWGN",
    "TDL",
    "Channel",
    "DelayProfile",
    "FrequencyOffset",
    "Kronecker",
    "MeasuredPaths",
    "MeasuredTaps",
    "Paths",
    "Rayleigh",
    "RayleighCarriers",
    "Realisation",
    "ShiftedProfile",
    "TapRealisation",
    "Varied",
    "from_taps",
    "load_channel",
]
