"""The quantities that are measured on a link's frames. Each is a `Metric`."""

from torchlink.simulation.metrics.base import Metric, Outcome
from torchlink.simulation.metrics.emission import Emission
from torchlink.simulation.metrics.error_rates import ErrorRates
from torchlink.simulation.metrics.means import FrameMean, MutualInformation
from torchlink.simulation.metrics.receiver import ChannelError, Divergence
from torchlink.simulation.metrics.throughput import Throughput
from torchlink.simulation.metrics.transmitter import PeakPower, TransmitPower

__all__ = [
    "ChannelError",
    "Divergence",
    "Emission",
    "ErrorRates",
    "FrameMean",
    "Metric",
    "MutualInformation",
    "Outcome",
    "PeakPower",
    "Throughput",
    "TransmitPower",
]
