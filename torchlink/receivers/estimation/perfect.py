"""Receivers that are told the channel."""

from typing import Literal

from torchlink._core.checks import require_choice
from torchlink._released.estimators.csi import CSI as CSI
from torchlink._released.estimators.csi import BuiltInCSI
from torchlink.channels import Realisation
from torchlink.layout import Layout
from torchlink.receivers.estimation.base import ChannelEstimate
from torchlink.receivers.receiver import Arrival


class FreshCSI(BuiltInCSI):
    """The true channel at every sample."""

    needs_truth = True

    def estimate(self, arrival: Arrival, layout: Layout) -> ChannelEstimate:
        return ChannelEstimate(true_channel(arrival))


class FrameCSI(BuiltInCSI):
    """One noiseless frequency response for the whole frame, which the detector trusts fully.

    Args:
        source: the ``mean`` over the frame, or the response of the ``first_block``.
    """

    needs_truth = True

    def __init__(self, source: Literal["mean", "first_block"] = "mean") -> None:
        super().__init__()
        require_choice("source", source, ("mean", "first_block"))
        self.source = source

    def estimate(self, arrival: Arrival, layout: Layout) -> ChannelEstimate:
        response = true_channel(arrival).frequency_response()
        if self.source == "first_block":
            response = response[..., :1, :]
        return ChannelEstimate(Realisation(response.mean(-2, keepdim=True).unsqueeze(-3)))


def true_channel(arrival: Arrival) -> Realisation:
    if arrival.truth is None:
        raise ValueError(
            "this csi needs the true channel, and the arrival has none: set needs_truth = True "
            "on the receiver or the estimator that calls it"
        )
    return arrival.truth.channel
