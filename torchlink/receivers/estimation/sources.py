"""Estimators see one channel from each source: a transmit antenna of a user.

The axis of the sources runs over the antennas of user after user. Users who share a channel count
as one.
"""

from torch import Tensor

from torchlink.channels import Realisation
from torchlink.operators.antennas import Antennas
from torchlink.operators.channel import ChannelMap
from torchlink.operators.modulation import ToBins
from torchlink.operators.sending import sending_map
from torchlink.waveforms import Waveform


def source_count(antennas: Antennas) -> int:
    return antennas.users * antennas.tx


def source_bins(symbols: Tensor, waveform: Waveform, antennas: Antennas) -> Tensor:
    """The symbols ``[..., blocks, tx * symbols]`` as bins ``[..., sources, blocks, size]``."""
    transmitter = sending_map(ToBins(waveform), antennas)
    return transmitter.apply(symbols).flatten(-4, -3)


def link_channel(by_source: Realisation, antennas: Antennas) -> Realisation:
    """Channels of the batch ``[..., rx, sources]``, with the batch axes of a link's channels."""
    terms = by_source.terms.unflatten(-4, (antennas.users, antennas.tx)).transpose(-6, -5)
    return Realisation(antennas.without_channel_axes(terms, 3), by_source.basis)


def propagate(channel: Realisation, bins: Tensor, antennas: Antennas) -> Tensor:
    """The bins ``[..., sources, blocks, size]`` as they arrive, ``[..., rx, blocks, size]``."""
    return ChannelMap(channel, antennas).apply(bins.unflatten(-3, (antennas.users, antennas.tx)))
