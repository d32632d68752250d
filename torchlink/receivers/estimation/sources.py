"""Estimators see one channel from each source: a transmit antenna of a user.

The axis of the sources runs over the antennas of user after user. Users who share a channel count
as one.
"""

from torch import Tensor

from torchlink.channels import Realisation
from torchlink.layout import Layout
from torchlink.operators.antennas import Antennas
from torchlink.operators.channel import ChannelMap
from torchlink.operators.modulation import ToBins
from torchlink.operators.sending import sending_map
from torchlink.waveforms import Waveform
from torchlink.waveforms.users import separate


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


def bins_of_each_channel(layout: Layout) -> Tensor:
    """The bins in which something is sent through each channel of a link.

    They are booleans ``[..., blocks, size]`` that broadcast against the link's channels.
    """
    used = layout.data_mask | layout.pilot_mask
    antennas = layout.antennas
    if antennas.users == 1:
        return used
    waveform = layout.waveform
    symbols = separate(layout.mapper.anchor.new_ones(1, waveform.symbols), waveform)
    by_user = used & (waveform.bin_average(symbols) > 1e-8)
    return by_user.view(antennas.users, *[1] * len(antennas.pair_axes), *used.shape)


def propagate(channel: Realisation, bins: Tensor, antennas: Antennas) -> Tensor:
    """The bins ``[..., sources, blocks, size]`` as they arrive, ``[..., rx, blocks, size]``."""
    return ChannelMap(channel, antennas).apply(bins.unflatten(-3, (antennas.users, antennas.tx)))
