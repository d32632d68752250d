"""Receivers: what they know of the channel, and how they detect."""

from torchlink._moved import submodules_of
from torchlink.receivers.detection.base import Detector, Equaliser
from torchlink.receivers.detection.cd_mamp import CDMAMP
from torchlink.receivers.detection.ep import EP, EPState
from torchlink.receivers.detection.linear import LMMSE, OneTap
from torchlink.receivers.detection.mamp import MAMP
from torchlink.receivers.detection.oamp import OAMP
from torchlink.receivers.detection.per_user import PerUser
from torchlink.receivers.detection.unrolled import UnrolledCDMAMP
from torchlink.receivers.estimation.base import CSI, ChannelEstimate, FrameCSI, FreshCSI
from torchlink.receivers.estimation.comb import LMMSEEstimator, SplineEstimator
from torchlink.receivers.operator import Operator

__all__ = [
    "CDMAMP",
    "CSI",
    "EP",
    "LMMSE",
    "MAMP",
    "OAMP",
    "ChannelEstimate",
    "Detector",
    "EPState",
    "Equaliser",
    "FrameCSI",
    "FreshCSI",
    "LMMSEEstimator",
    "OneTap",
    "Operator",
    "PerUser",
    "SplineEstimator",
    "UnrolledCDMAMP",
]
__getattr__ = submodules_of(__name__)
