"""What happens to the samples at both ends: stages, distortion, peaks and their reduction."""

from torchlink.frontend.amplifier import PowerAmplifier
from torchlink.frontend.chain import FrontEnd
from torchlink.frontend.clock import ClockOffset
from torchlink.frontend.distortion import Clipper, Quantiser, RappAmplifier
from torchlink.frontend.filters import InBandFilter
from torchlink.frontend.iq import IQCorrection, IQImbalance
from torchlink.frontend.measures import evm, oversample, papr_db, power_spectrum, smooth_papr_db
from torchlink.frontend.phase_noise import PoleZeroPhaseNoise, WienerPhaseNoise
from torchlink.frontend.polynomial import MemoryPolynomial
from torchlink.frontend.predistorters import (
    ClipAndFilter,
    NeuralPredistorter,
    SuccessivePredistorter,
)
from torchlink.frontend.radio import Radio
from torchlink.frontend.slm import SLM
from torchlink.frontend.stages import Chain, ReceiveStage, Signal, TransmitStage

__all__ = [
    "SLM",
    "Chain",
    "ClipAndFilter",
    "Clipper",
    "ClockOffset",
    "FrontEnd",
    "IQCorrection",
    "IQImbalance",
    "InBandFilter",
    "MemoryPolynomial",
    "NeuralPredistorter",
    "PoleZeroPhaseNoise",
    "PowerAmplifier",
    "Quantiser",
    "Radio",
    "RappAmplifier",
    "ReceiveStage",
    "Signal",
    "SuccessivePredistorter",
    "TransmitStage",
    "WienerPhaseNoise",
    "evm",
    "oversample",
    "papr_db",
    "power_spectrum",
    "smooth_papr_db",
]
