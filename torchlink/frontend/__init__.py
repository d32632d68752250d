"""The analogue edge of a link: peaks, their reduction, and distortion."""

from torchlink.frontend.chain import FrontEnd
from torchlink.frontend.distortion import Clipper, Quantiser, RappAmplifier
from torchlink.frontend.measures import evm, oversample, papr_db, power_spectrum, smooth_papr_db
from torchlink.frontend.slm import SLM

__all__ = [
    "SLM",
    "Clipper",
    "FrontEnd",
    "Quantiser",
    "RappAmplifier",
    "evm",
    "oversample",
    "papr_db",
    "power_spectrum",
    "smooth_papr_db",
]
