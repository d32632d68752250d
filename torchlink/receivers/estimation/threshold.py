"""The literature's estimator for an impulse with a guard."""

import numpy as np

from torchlink._core.checks import require, require_range, warn
from torchlink._core.tensors import abs2
from torchlink._released.estimators.csi import BuiltInCSI
from torchlink.channels import Channel
from torchlink.channels.checks import tap_covariance
from torchlink.layout import Layout
from torchlink.receivers.estimation.base import ChannelEstimate, by_receive_antenna
from torchlink.receivers.estimation.channel_prior import ChannelPrior
from torchlink.receivers.estimation.expansion import MAX_TABLE, Expansion
from torchlink.receivers.estimation.sent_pilots import SentPilots
from torchlink.receivers.estimation.sources import link_channel
from torchlink.receivers.receiver import Arrival
from torchlink.waveforms import PilotPattern, Waveform
from torchlink.waveforms.pilot_grids import native_places

NO_IMPULSE = (
    "csi=threshold needs pilots=impulse, since it reads each path off the empty symbols around a "
    "single pilot: use that, or csi=iterative"
)


class ThresholdEstimator(BuiltInCSI):
    """Takes each symbol around the impulse that stands out of the noise for one path.

    The paths lie on whole samples of delay and whole bins of Doppler. Whatever lies between them
    or beyond the guard is missed, so a channel with fractional shifts gives an error floor.
    The stated error counts the noise, the paths below the threshold and the taps beyond the guard.
    It leaves out the floor from paths off the grid.

    Args:
        waveform: that of the link.
        channel: its model gives the timing alone: which ``guard + 1`` taps hold the most power.
        pilots: the link's `ImpulsePilots`, or any pattern with such an impulse.
        threshold: the height from which a symbol counts, in standard deviations of the noise.
        tx_antennas: those of the link.
    """

    waveform: Waveform
    pilots: PilotPattern
    _fixed = ("waveform", "pilots")

    def __init__(
        self,
        waveform: Waveform,
        channel: Channel,
        pilots: PilotPattern,
        threshold: float = 3.0,
        *,
        tx_antennas: int = 1,
    ) -> None:
        super().__init__()
        require_range("threshold", threshold, 0, 100)
        grid = waveform.grid
        vars(self).update(waveform=waveform, pilots=pilots)
        self.threshold = threshold
        self.sent_pilots = SentPilots(waveform, pilots, tx_antennas, shared_channel=True)
        clear_taps = _clear_taps(self.sent_pilots)
        self.assume(channel, grid)
        powers = tap_covariance(channel, grid).diagonal().real
        taps = min(clear_taps, len(powers))
        window_powers = np.convolve(powers, np.ones(taps), "valid")
        lags = channel.lags(grid)[window_powers.argmax() :][:taps]
        self.missed_power = max(0.0, float(powers.sum() - window_powers.max()))
        if self.missed_power > 0.1 * powers.sum():
            warn(
                f"pilots.guard={clear_taps - 1} keeps {taps} taps clear, and "
                f"{self.missed_power / powers.sum():.0%} of the power lies beyond them: widen it"
            )
        shifts = _doppler_shifts(waveform)
        paths = ChannelPrior(shifts, np.eye(taps), lags, np.ones((len(shifts), taps), bool))
        self.expansion = Expansion(paths, grid, self.advance, 1e-7)
        self.impulses = 1 if waveform.spans_blocks else grid.blocks
        self.footprint = len(self.expansion.basis) * tx_antennas

    def estimate(self, arrival: Arrival, layout: Layout) -> ChannelEstimate:
        bins, noise_var = by_receive_antenna(arrival, layout.antennas)
        impulses = self.sent_pilots()
        energy = abs2(impulses).sum((-2, -1)).unsqueeze(-1) / self.impulses
        gains = self.expansion.correlate(impulses, bins.unsqueeze(-3)) / energy
        variance = noise_var.unsqueeze(-1) / energy
        found = abs2(gains) > self.threshold**2 * variance
        of_noise = (found * variance).sum(-1).mean((-2, -1))
        # What the symbols below the threshold hold beyond the noise is the power of missed paths.
        dropped = (~found * (abs2(gains) - variance)).sum(-1).mean((-2, -1))
        errors = of_noise + dropped.clamp(min=0)
        error_var = errors / self.impulses + self.missed_power
        return ChannelEstimate(
            link_channel(self.expansion(gains * found), layout.antennas), error_var
        )

    def check(self, layout: Layout) -> None:
        self.sent_pilots.check(layout)


def _clear_taps(sent: SentPilots) -> int:
    """How many taps of each impulse's echo meet neither data nor another impulse."""
    waveform = sent.waveform
    native = waveform.native
    require(native.symbols_per_lag > 0 and not sent.layers.bits, NO_IMPULSE)
    block, symbol = native_places(waveform)
    masks, data_masks = (
        np.split(np.broadcast_to(mask, (waveform.blocks, mask.shape[1])), sent.antennas.tx, 1)
        for mask in (sent.layers.mask, sent.layers.data_mask)
    )
    impulses = 1 if native.spans_blocks else native.blocks
    for mask in masks:
        require(mask.sum() == len(set(block[mask])) == impulses, NO_IMPULSE)
        require(len(set(symbol[mask])) == 1, NO_IMPULSE)
    centres = [symbol[mask][0] for mask in masks]
    data = np.unique(symbol[np.any(data_masks, 0)])
    distance = native.symbols
    for layer, centre in enumerate(centres):
        offsets = (np.append(data, np.delete(centres, layer)) - centre) % native.symbols
        distance = min(distance, offsets.min(), native.symbols - offsets.max())
    require(distance >= native.symbols_per_lag, NO_IMPULSE)
    return int(distance) // native.symbols_per_lag


def _doppler_shifts(waveform: Waveform) -> np.ndarray:
    """``[shifts, samples]``: the tones that move the impulse to a symbol of their own."""
    native = waveform.native
    grid = native.grid
    time = np.arange(waveform.grid.samples)
    require(
        native.spans_blocks or native is waveform,
        f"csi=threshold needs a prefix on each block of {native.title}: use csi=iterative",
    )
    require(
        grid.blocks * native.symbols_per_lag * grid.samples <= MAX_TABLE,
        f"csi=threshold cannot list the Doppler bins of {grid.blocks} blocks: use fewer",
    )
    if native.spans_blocks:
        blocks_passed = time / (grid.size + grid.cp)
        return np.exp(2j * np.pi * np.outer(np.fft.fftfreq(grid.blocks), blocks_passed))
    shifts = np.arange(waveform.symbols_per_lag) - waveform.symbols_per_lag // 2
    tones = np.exp(2j * np.pi * np.outer(shifts, time) / grid.size)
    in_block = time // (grid.size + grid.cp) == np.arange(grid.blocks)[:, None]
    return (in_block[:, None] * tones).reshape(-1, grid.samples)
