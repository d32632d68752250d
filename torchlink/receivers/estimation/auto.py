"""The estimator that a link takes unless it is given one."""

from torchlink.channels import Channel
from torchlink.layout import Layout
from torchlink.receivers.estimation.base import ChannelEstimator
from torchlink.receivers.estimation.interpolating import LMMSEEstimator
from torchlink.receivers.estimation.iterative import IterativeEstimator
from torchlink.receivers.estimation.perfect import FreshCSI
from torchlink.waveforms import Pilots


def default_csi(layout: Layout, channel: Channel) -> ChannelEstimator:
    """The true channel without pilots; with them, an estimator whose prior is ``channel``."""
    pilots = layout.pilots
    if pilots is None:
        return FreshCSI()
    is_plain_comb = isinstance(pilots, Pilots) and not layout.channel_axes
    kind = LMMSEEstimator if is_plain_comb or pilots.bits else IterativeEstimator
    return kind(
        layout.waveform,
        channel,
        pilots,
        tx_antennas=layout.antennas.tx,
        shared_channel=layout.antennas.users == 1,
    )
