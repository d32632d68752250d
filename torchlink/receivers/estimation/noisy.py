"""An estimate of a stated quality, without pilots."""

from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlink._core.checks import require
from torchlink._core.seeds import PartialGenerator
from torchlink._core.tensors import complex_normal
from torchlink._released.estimators.csi import BuiltInCSIWithGenerator
from torchlink.channels import Channel, Realisation
from torchlink.layout import Layout
from torchlink.receivers.estimation.base import ChannelEstimate, by_receive_antenna
from torchlink.receivers.estimation.perfect import true_channel
from torchlink.receivers.estimation.pilot_places import band_power
from torchlink.receivers.receiver import Arrival
from torchlink.waveforms import Waveform


class NoisyCSI(BuiltInCSIWithGenerator):
    r"""The truth is ĥ + e, where e is uncorrelated with ĥ and has a share ε of the power.

    $$ ĥ = (1 − ε) h + \sqrt{ε (1 − ε)} h′ $$

    Here h′ is a second draw of the channel. For a Gaussian channel, e is independent of ĥ. The
    detector counts e as noise.

    Args:
        waveform: that of the link.
        channel: that of the link, from which h′ is drawn.
        error_var: ε, from 0 to below 1; or ``mmse`` for σ²/(1 + σ²), which one pilot of unit power
            for each gain would leave.
    """

    needs_truth = True

    def __init__(
        self, waveform: Waveform, channel: Channel, error_var: float | Literal["mmse"] = 0.05
    ) -> None:
        super().__init__()
        require(
            error_var == "mmse" if isinstance(error_var, str) else 0 <= error_var < 1,
            f"error_var={error_var} is a share of the channel's power: use 0 to below 1, or mmse",
        )
        self.channel = channel
        self.grid = waveform.grid
        self.error_var = error_var
        self.channel_power = channel.nominal_power(self.grid)
        self.sent_power = 1.0 if waveform.per_bin else waveform.symbols / waveform.size
        if not waveform.is_unitary:
            self.sent_power = band_power(waveform)

    def estimate(self, arrival: Arrival, layout: Layout) -> ChannelEstimate:
        truth = true_channel(arrival)
        antennas = layout.antennas
        bins, noise_var = by_receive_antenna(arrival, antennas)
        frames = truth.terms.shape[: -3 - len(antennas.pair_axes)]
        other, phase = self._second_draw(tuple(frames), layout, bins, arrival.generator)
        share = self._error_share(noise_var[..., 0, 0])
        weight = share.view(*share.shape, *[1] * (truth.terms.ndim - share.ndim))
        # Channels from taps choose their rank draw by draw, from one series of polynomials.
        wider = max(truth, other, key=lambda each: each.rank)
        signal = (1 - weight) * _terms_of_rank(truth, wider.rank)
        noise = (weight * (1 - weight)).sqrt() * phase * _terms_of_rank(other, wider.rank)
        error_var = share * (self.channel_power * self.sent_power)
        return ChannelEstimate(Realisation(signal + noise, wider.basis), error_var)

    def _second_draw(
        self,
        frames: tuple[int, ...],
        layout: Layout,
        like: Tensor,
        generator: torch.Generator | None,
    ) -> tuple[Realisation, Tensor]:
        """h′, and a random phase: it changes no fading channel, and takes the mean off others."""
        if isinstance(generator, PartialGenerator):
            whole = (generator.total, *frames[1:])
            other, phase = self._second_draw(whole, layout, like, generator.whole)
            return other[generator.frames], phase[generator.frames]
        other = layout.overlap.draw(self.channel, self.grid, frames, layout.antennas, generator)
        shape = *frames, *[1] * (other.terms.ndim - len(frames))
        return other, complex_normal(shape, like, generator).sgn()

    def _error_share(self, noise_var: Tensor) -> Tensor:
        """ε of each frame, ``[...]``."""
        if isinstance(self.error_var, str):
            return noise_var / (self.channel_power + noise_var)
        return torch.full_like(noise_var, self.error_var)


def _terms_of_rank(channel: Realisation, rank: int) -> Tensor:
    return pad(channel.terms, (0, 0, 0, 0, 0, rank - channel.rank))
