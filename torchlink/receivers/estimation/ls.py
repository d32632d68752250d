"""The field's plain baseline: least squares at the pilots, and interpolation between them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice, warn
from torchlink._core.tensors import abs2, take
from torchlink.channels import Channel
from torchlink.channels.base import quick_survey_frames, survey
from torchlink.layout import Layout
from torchlink.receivers.estimation.base import (
    ChannelEstimate,
    ChannelEstimator,
    by_receive_antenna,
)
from torchlink.receivers.estimation.grid_interpolation import (
    GridInterpolator,
    LocalInterpolator,
    PilotGrid,
)
from torchlink.receivers.estimation.grid_wiener import WienerInterpolator
from torchlink.receivers.estimation.interpolation import block_correlation, response_factor
from torchlink.receivers.estimation.least_squares import least_squares
from torchlink.receivers.estimation.pilot_places import PilotPlaces, band_bins, band_power
from torchlink.receivers.estimation.sent_pilots import EMPTY, SentPilots, data_power_in_bins
from torchlink.receivers.receiver import Arrival
from torchlink.waveforms import Grid, PilotPattern, Waveform
from torchlink.waveforms.ofdm import add_guard

INTERPOLATORS: dict[str, Callable[[PilotGrid], GridInterpolator]] = {
    "nearest": LocalInterpolator.nearest,
    "linear": LocalInterpolator.linear,
    "lmmse": WienerInterpolator.in_better_order,
}
SURVEY_FRAMES = 256
HIGH_FLOOR = 0.25  # the NMSE without noise above which a warning is given


class LSEstimator(ChannelEstimator):
    """Least squares at the pilots, and interpolation over time and frequency.

    It uses the pilots that have a DFT bin to themselves, and takes the channel as constant within
    a block. Its stated error is that on the data's bins. It includes the noise, the bias of the
    interpolation, and the power that the channel's motion moves between the carriers.

    Args:
        waveform: that of the link.
        channel: the model from which the error is stated, and the prior of ``lmmse``. The link's
            draws are never seen.
        pilots: those of the link.
        interpolation: how the bins between the pilots are filled.

            - ``nearest``: from the pilot that is the fewest blocks plus carriers away.
            - ``linear``: straight lines over the carriers, then over the blocks. They go on beyond
              the outermost pilots.
            - ``lmmse``: an LMMSE filter over the carriers and one over the blocks, in the order
              that gives the lower error on these pilots.
        tx_antennas: those of the link.
        shared_channel: whether all users of the link see one channel.

    >>> from torchlink import OFDM, QAM, TDL, Link, OneTap
    >>> from torchlink.waveforms import GridPilots
    >>> waveform, channel = OFDM(blocks=14), TDL(speed_kmh=30)
    >>> pilots = GridPilots(waveform, blocks=[2, 11])
    >>> csi = LSEstimator(waveform, channel, pilots, "nearest")
    >>> link = Link(QAM(4), waveform, channel, OneTap(), pilots=pilots, csi=csi)
    """

    band: Tensor
    _fixed = ("interpolation",)

    def __init__(
        self,
        waveform: Waveform,
        channel: Channel,
        pilots: PilotPattern,
        interpolation: Literal["nearest", "linear", "lmmse"] = "linear",
        *,
        tx_antennas: int = 1,
        shared_channel: bool = False,
    ) -> None:
        super().__init__()
        require_choice("interpolation", interpolation, tuple(INTERPOLATORS))
        require(
            not pilots.bits,
            "least squares needs known pilots, and these carry bits: use pilots=comb, or csi=lmmse",
        )
        self.interpolation = interpolation
        self.prior = "channel" if interpolation == "lmmse" else None
        self.assume(channel, waveform.grid)
        self.sent_pilots = SentPilots(waveform, pilots, tx_antennas, shared_channel)
        time_correlation, leaking_share = _motion(channel, waveform.grid)
        factor = response_factor(waveform, channel)
        self.leakage = leaking_share * float(np.sum(abs(factor) ** 2, 0).mean())
        places = PilotPlaces.of(self.sent_pilots)
        grid = PilotGrid(
            mask=_usable_pilots(places, waveform.blocks),
            in_use=places.in_use,
            shares=_data_shares(self.sent_pilots, places.in_use),
            # What leaks to other carriers is missing from the mean response of a block.
            frequency_factor=factor * math.sqrt(max(EMPTY, 1 - leaking_share)),
            time_correlation=time_correlation,
            jakes_correlation=block_correlation(channel, waveform.grid, waveform.blocks),
        )
        self.interpolator = INTERPOLATORS[interpolation](grid)
        self.footprint = self.interpolator.footprint * len(grid.mask)
        self.store_index("band", torch.from_numpy(band_bins(waveform)))
        self.sent_power = band_power(waveform)
        self._warn_of_a_floor(grid)
        self.to(waveform.anchor)

    def estimate(self, arrival: Arrival, layout: Layout) -> ChannelEstimate:
        _, noise_var = by_receive_antenna(arrival, layout.antennas)
        at_pilots = take(least_squares(arrival, layout).response, self.band)
        response, error = self.interpolator(at_pilots, self._variances(noise_var))
        error_var = (error + self.leakage) * self.sent_power
        response = add_guard(response, layout.waveform.size)
        return ChannelEstimate.from_response(
            response, error_var.expand(response.shape[:-4]), layout
        )

    def check(self, layout: Layout) -> None:
        self.sent_pilots.check(layout)

    def _variances(self, noise_var: Tensor) -> Tensor:
        """Those of least squares, with the leakage from each block's other carriers as noise."""
        sent = self.sent_pilots
        powers = take(abs2(sent()), self.band)
        of_data = take(data_power_in_bins(sent.layers, sent.waveform, sent.antennas), self.band)
        block_powers = (powers.sum(0) + of_data).mean(-1, keepdim=True)
        disturbance = noise_var + self.leakage * block_powers
        return disturbance.unsqueeze(-3) / torch.where(powers > EMPTY, powers, 1)

    def _warn_of_a_floor(self, grid: PilotGrid) -> None:
        floor = self.interpolator.error_at(grid, 0.0)
        if floor <= HIGH_FLOOR * self.channel_power:
            return
        ones = np.ones(grid.time_correlation.shape)
        at_rest = replace(grid, time_correlation=ones, jakes_correlation=ones)
        if INTERPOLATORS[self.interpolation](at_rest).error_at(at_rest, 0.0) > floor / 2:
            cause = "frequency for the channel's delay spread"
            remedy = "on more carriers"
        else:
            cause = "time for the channel's Doppler spread"
            remedy = "in more blocks"
        warn(
            f"the pilots are too far apart in {cause}: even without noise, {self.interpolation} "
            f"interpolation has an error of {floor / self.channel_power:.0%} of the channel's "
            f"power. Expect an error floor, or put pilots {remedy}"
        )


def _usable_pilots(places: PilotPlaces, blocks: int) -> np.ndarray:
    """Booleans ``[sources, blocks, carriers]``. They are refused unless each source has some."""
    sources, carriers = places.in_use.shape
    mask = np.zeros((sources, places.frame_blocks, carriers), bool)
    row, column = np.nonzero(places.sources >= 0)
    mask[places.sources[row, column], places.blocks[row], places.carriers[row, column]] = True
    unheard = int(np.sum(~mask.any((1, 2))))
    require(
        not unheard or places.shared_with is None,
        f"the pilots share their DFT bins with {places.shared_with}, so least squares sees only "
        "a sum: use csi=lmmse or csi=iterative, or pilots=comb on OFDM",
    )
    require(
        not unheard,
        f"{unheard} of {sources} antennas and users send no pilot, so nothing shows their "
        "channels: put pilots among the symbols of each",
    )
    return np.repeat(mask, blocks // places.frame_blocks, 1)


@torch.no_grad()
def _data_shares(sent: SentPilots, in_use: np.ndarray) -> np.ndarray:
    """Each bin's share of the data's energy, ``[sources, blocks, carriers]``."""
    powers = data_power_in_bins(sent.layers, sent.waveform, sent.antennas).double().cpu().numpy()
    by_source = powers[:, band_bins(sent.waveform)] * in_use[:, None]
    return by_source / by_source.sum()


def _motion(channel: Channel, grid: Grid) -> tuple[np.ndarray, float]:
    """The blocks' correlation, and the share of the power that leaks between the carriers.

    Both are measured on draws of the model. A direct ray or a frequency offset has no Jakes
    spectrum, and assuming one would misstate the error by up to 6 dB.
    """
    frames = quick_survey_frames(grid)
    covariance = np.zeros((grid.blocks, grid.blocks), complex)
    leaked = 0.0
    for index in range(math.ceil(SURVEY_FRAMES / frames)):
        drawn = survey(channel, grid, frames, index)
        response = drawn.frequency_response().expand(frames, grid.blocks, -1).to(torch.cdouble)
        covariance += (response @ response.mH).mean(0).cpu().numpy() / response.shape[-1]
        leaked += float(drawn.leakage().mean())
    kept = float(covariance.diagonal().real.mean())
    return covariance / kept, leaked / (kept + leaked)
