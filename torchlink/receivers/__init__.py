"""Receivers: what they know of the channel, and how they detect."""

from torchlink.receivers.base import Detector, Equaliser
from torchlink.receivers.cd_mamp import CDMAMP
from torchlink.receivers.csi import CSI, ChannelEstimate, FrameCSI, FreshCSI
from torchlink.receivers.ep import EP
from torchlink.receivers.estimators import LMMSEEstimator, SplineEstimator
from torchlink.receivers.linear import LMMSE, OneTap
from torchlink.receivers.mamp import MAMP
from torchlink.receivers.oamp import OAMP
from torchlink.receivers.operator import Operator
from torchlink.receivers.per_user import PerUser
from torchlink.receivers.unrolled import UnrolledCDMAMP

__all__ = [
    "CDMAMP",
    "CSI",
    "EP",
    "LMMSE",
    "MAMP",
    "OAMP",
    "ChannelEstimate",
    "Detector",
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
