"""The source of CSI that a link takes unless it is given one."""

from torchlink.channels import Channel
from torchlink.layout import Layout
from torchlink.receivers.estimation.base import CSI, FreshCSI
from torchlink.receivers.estimation.comb import LMMSEEstimator
from torchlink.receivers.estimation.iterative import IterativeEstimator
from torchlink.waveforms import Pilots


def default_csi(layout: Layout, channel: Channel) -> CSI:
    """The true channel without pilots; with them, an estimator whose prior is ``channel``."""
    if layout.pilots is None:
        return FreshCSI()
    if isinstance(layout.pilots, Pilots) and not layout.channel_axes:
        return LMMSEEstimator(layout.waveform, channel, layout.pilots)
    return IterativeEstimator(
        layout.waveform,
        channel,
        layout.pilots,
        tx_antennas=layout.antennas.tx,
        shared_channel=layout.antennas.users == 1,
    )
