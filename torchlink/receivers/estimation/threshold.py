"""The literature's estimator for an impulse with a guard."""

import numpy as np
from torch import Tensor

from torchlink._checks import require, require_range, warn
from torchlink._tensors import abs2
from torchlink.channels import Channel, Realisation
from torchlink.channels.checks import tap_covariance
from torchlink.layout import Layout
from torchlink.receivers.estimation.base import CSI, ChannelEstimate, require_one_channel
from torchlink.receivers.estimation.expansion import MAX_TABLE, Expansion
from torchlink.receivers.estimation.from_pilots import pilot_bins
from torchlink.receivers.estimation.prior import Prior
from torchlink.waveforms import ImpulsePilots, PilotPattern, Waveform


class ThresholdEstimator(CSI):
    """Takes each symbol around the impulse that stands out of the noise for one path.

    The paths lie on whole samples of delay and whole bins of Doppler. Whatever lies between them
    or beyond the guard is missed, so a channel with fractional shifts gives an error floor.

    Args:
        waveform: that of the link.
        channel: its model gives the timing alone: which ``guard + 1`` taps hold the most power.
        pilots: the link's `ImpulsePilots`.
        threshold: the height from which a symbol counts, in standard deviations of the noise.
    """

    needs_truth = False
    waveform: Waveform
    pilots: PilotPattern
    _fixed = ("waveform", "pilots")

    def __init__(
        self, waveform: Waveform, channel: Channel, pilots: PilotPattern, threshold: float = 3.0
    ) -> None:
        super().__init__()
        if not isinstance(pilots, ImpulsePilots):
            raise ValueError("csi=threshold needs pilots=impulse: use that, or csi=iterative")
        require_range("threshold", threshold, 0, 100)
        grid = waveform.grid
        self.assume(channel, grid)
        vars(self).update(waveform=waveform, pilots=pilots)
        powers = tap_covariance(channel, grid).diagonal().real
        taps = min(pilots.guard + 1, len(powers))
        held = np.convolve(powers, np.ones(taps), "valid")
        lags = channel.lags(grid)[held.argmax() :][:taps]
        self.threshold, self.missed = threshold, max(0.0, float(powers.sum() - held.max()))
        if self.missed > 0.1 * powers.sum():
            warn(
                f"pilots.guard={pilots.guard} keeps {taps} taps clear, and "
                f"{self.missed / powers.sum():.0%} of the power lies beyond them: widen it"
            )
        tones = _tones(waveform)
        paths = Prior(tones, np.eye(taps), lags, np.ones((len(tones), taps), bool))
        self.expansion = Expansion(paths, grid, self.advance, 1e-7)
        self.systems = 1 if waveform.spans_blocks else grid.blocks
        self.footprint = len(self.expansion.basis)

    def forward(
        self,
        received: Tensor,
        truth: Realisation | None,
        noise_var: Tensor,
        index_bits: Tensor | None,
    ) -> ChannelEstimate:
        impulse = pilot_bins(self.waveform, self.pilots)
        energy = abs2(impulse).sum() / self.systems
        paths = self.expansion.correlate(impulse, received) / energy
        variance = noise_var[..., 0] / energy
        found = abs2(paths) > self.threshold**2 * variance
        error_var = (found * variance).sum(-1) / self.systems + self.missed
        return ChannelEstimate(self.expansion(paths * found), error_var)

    def check(self, layout: Layout) -> None:
        require_one_channel(layout, "threshold")


def _tones(waveform: Waveform) -> np.ndarray:
    """``[tones, samples]``: the Doppler shifts that move the impulse to a symbol of their own."""
    grid, time = waveform.native.grid, np.arange(waveform.grid.samples)
    require(
        waveform.native.spans_blocks or waveform.native is waveform,
        f"csi=threshold needs a prefix on each block of {waveform.native.title}: use csi=iterative",
    )
    require(
        grid.blocks * waveform.native.symbols_per_lag * grid.samples <= MAX_TABLE,
        f"csi=threshold cannot list the Doppler bins of {grid.blocks} blocks: use fewer",
    )
    if waveform.native.spans_blocks:
        return np.exp(
            2j * np.pi * np.outer(np.fft.fftfreq(grid.blocks), time / (grid.size + grid.cp))
        )
    shifts = np.arange(waveform.symbols_per_lag) - waveform.symbols_per_lag // 2
    tones = np.exp(2j * np.pi * np.outer(shifts, time) / grid.size)
    in_block = time // (grid.size + grid.cp) == np.arange(grid.blocks)[:, None]
    return (in_block[:, None] * tones).reshape(-1, grid.samples)
