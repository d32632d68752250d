"""Receivers: what they know of the channel, and how they detect."""

from torchlink._released.moved import old_modules_of, on_first_use
from torchlink.receivers.cancellation import CancellingReceiver
from torchlink.receivers.centroids import CentroidReceiver
from torchlink.receivers.detection.base import Detector, Equaliser
from torchlink.receivers.detection.cd_mamp import CDMAMP
from torchlink.receivers.detection.ep import EP, EPState
from torchlink.receivers.detection.graph_ep import GraphEP
from torchlink.receivers.detection.kbest import KBest
from torchlink.receivers.detection.linear import LMMSE, OneTap
from torchlink.receivers.detection.mamp import MAMP
from torchlink.receivers.detection.ml import ML
from torchlink.receivers.detection.mp import MP
from torchlink.receivers.detection.mpa import MPA
from torchlink.receivers.detection.mrc import MRC
from torchlink.receivers.detection.oamp import OAMP
from torchlink.receivers.detection.per_user import PerUser
from torchlink.receivers.detection.unrolled import UnrolledCDMAMP
from torchlink.receivers.detection.unrolled_ep import UnrolledEP
from torchlink.receivers.estimation.base import ChannelEstimate, ChannelEstimator
from torchlink.receivers.estimation.interpolating import LMMSEEstimator, SplineEstimator
from torchlink.receivers.estimation.iterative import IterativeEstimator
from torchlink.receivers.estimation.least_squares import LeastSquares, least_squares
from torchlink.receivers.estimation.ls import LSEstimator
from torchlink.receivers.estimation.noisy import NoisyCSI
from torchlink.receivers.estimation.perfect import CSI, FrameCSI, FreshCSI
from torchlink.receivers.estimation.threshold import ThresholdEstimator
from torchlink.receivers.estimation.unrolled import UnrolledEstimator
from torchlink.receivers.model import ModelReceiver
from torchlink.receivers.neural.receiver import NeuralReceiver
from torchlink.receivers.operator import Operator
from torchlink.receivers.receiver import Arrival, Findings, Receiver
from torchlink.receivers.tracking import PhaseTracker

__all__ = [
    "CDMAMP",
    "CSI",
    "EP",
    "LMMSE",
    "MAMP",
    "ML",
    "MP",
    "MPA",
    "MRC",
    "OAMP",
    "Arrival",
    "CancellingReceiver",
    "CentroidReceiver",
    "ChannelEstimate",
    "ChannelEstimator",
    "Detector",
    "EPState",
    "Equaliser",
    "Findings",
    "FrameCSI",
    "FreshCSI",
    "GraphEP",
    "IterativeEstimator",
    "KBest",
    "LMMSEEstimator",
    "LSEstimator",
    "LeastSquares",
    "ModelReceiver",
    "NeuralReceiver",
    "NoisyCSI",
    "OneTap",
    "Operator",
    "PerUser",
    "PhaseTracker",
    "Receiver",
    "SplineEstimator",
    "ThresholdEstimator",
    "UnrolledCDMAMP",
    "UnrolledEP",
    "UnrolledEstimator",
    "least_squares",
]
__path__.append(old_modules_of(__name__))
__getattr__ = on_first_use(__name__)
