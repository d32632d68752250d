"""Least-squares estimates at the pilots, from which most estimators start."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import abs2
from torchlink.layout import Layout
from torchlink.receivers.estimation.base import by_receive_antenna
from torchlink.receivers.estimation.sent_pilots import EMPTY, data_power_in_bins, pilot_bins
from torchlink.receivers.receiver import Arrival


class LeastSquares(NamedTuple):
    """What `least_squares` gives. Each is ``[..., rx, tx, blocks, size]``, and 0 off the pilots.

    Attributes:
        response: each received bin over the pilot that was sent in it, complex.
        error_var: the variance of each such estimate. Besides the noise, it counts the data and
            other antennas' pilots in that bin, for a channel of unit power.
        mask: booleans, true where that transmit antenna has a pilot.
    """

    response: Tensor
    error_var: Tensor
    mask: Tensor


def least_squares(arrival: Arrival, layout: Layout) -> LeastSquares:
    """The least-squares estimate of the channel in each DFT bin that holds a pilot.

    $$ ĥ = y / p $$

    The axes rx and tx are there even for one antenna. If users have channels of their own, tx
    runs over the antennas of user after user.

    Args:
        arrival: the received bins of a batch of frames, with their noise variance.
        layout: what the transmitter and the receiver agree on.

    >>> from torchlink import AWGN, OFDM, QAM, Link, OneTap
    >>> from torchlink.waveforms import Pilots
    >>> waveform = OFDM(size=4, cp=0, blocks=1)
    >>> link = Link(QAM(4), waveform, AWGN(), OneTap(), pilots=Pilots(waveform, spacing=2))
    >>> least_squares(link.arrival(link.draw(1, 0), 0.0), link.layout).response.abs()
    tensor([[[[[0., 1., 0., 1.]]]]])
    """
    layers = layout.stream_pilots
    if layers is None:
        raise ValueError("least squares needs pilots: choose some, such as pilots=comb")
    require(
        not layers.bits,
        "least squares needs known pilots, and these carry bits: use pilots=comb, or csi=lmmse",
    )
    bins, noise_var = by_receive_antenna(arrival, layout.antennas)
    pilots = pilot_bins(layers, layout.waveform, layout.antennas)
    power = abs2(pilots)
    mask = power > EMPTY
    inverse_power = mask / torch.where(mask, power, 1)
    response = bins.unsqueeze(-3) * (pilots.conj() * inverse_power)
    interference = power.sum(0) - power
    interference = interference + data_power_in_bins(layers, layout.waveform, layout.antennas)
    error_var = (noise_var[..., None, None] + interference) * inverse_power
    return LeastSquares(response, error_var.expand(response.shape), mask.expand(response.shape))
