"""An estimate of a stated quality, without pilots."""

from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlink._checks import require
from torchlink._streams import PartialStream
from torchlink._tensors import complex_normal
from torchlink.channels import Channel, Realisation
from torchlink.layout import Layout
from torchlink.receivers.estimation.base import CSI, ChannelEstimate
from torchlink.waveforms import Waveform


class NoisyCSI(CSI):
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

    has_antennas = False

    def __init__(
        self, waveform: Waveform, channel: Channel, error_var: float | Literal["mmse"] = 0.05
    ) -> None:
        super().__init__()
        require(
            error_var == "mmse" if isinstance(error_var, str) else 0 <= error_var < 1,
            f"error_var={error_var} is a share of the channel's power: use 0 to below 1, or mmse",
        )
        self.channel, self.grid, self.error_var = channel, waveform.grid, error_var
        self.channel_power = channel.nominal_power(self.grid)
        self.sent_power = 1.0 if waveform.per_bin else waveform.symbols / waveform.size

    def forward(
        self,
        received: Tensor,
        truth: Realisation,
        noise_var: Tensor,
        index_bits: Tensor,
        generator: torch.Generator | None = None,
    ) -> ChannelEstimate:
        """The truth, mixed with a second draw.

        Args:
            generator: the source of that draw.
        """
        batch = truth.terms.shape[:-3]
        pairs = tuple(batch[-2:]) if self.has_antennas else ()
        frames = tuple(batch[: len(batch) - len(pairs)])
        other, phase = self._second_draw(frames, pairs, received, generator)
        share = self._share(noise_var)
        weight = share.view(*share.shape, *[1] * (truth.terms.ndim - share.ndim))
        # Channels from taps choose their rank draw by draw, from one series of polynomials.
        wider = max(truth, other, key=lambda each: each.rank)
        true, false = (pad(x.terms, (0, 0, 0, 0, 0, wider.rank - x.rank)) for x in (truth, other))
        terms = (1 - weight) * true + (weight * (1 - weight)).sqrt() * phase * false
        error_var = share * (self.channel_power * self.sent_power)
        return ChannelEstimate(Realisation(terms, wider.basis), error_var)

    def check(self, layout: Layout) -> None:
        self.has_antennas = layout.antennas.pairs > 1

    def _second_draw(
        self,
        frames: tuple[int, ...],
        pairs: tuple[int, ...],
        like: Tensor,
        generator: torch.Generator | None,
    ) -> tuple[Realisation, Tensor]:
        """h′, and a random phase: it changes no fading channel, and takes the mean off others."""
        if isinstance(generator, PartialStream):
            whole = (generator.total, *frames[1:])
            other, phase = self._second_draw(whole, pairs, like, generator.whole)
            return other[generator.frames], phase[generator.frames]
        if pairs:
            other = self.channel.draw_pairs(self.grid, frames, pairs, generator)
        else:
            other = self.channel(self.grid, frames, generator)
        return other, complex_normal((*frames, *[1] * (len(pairs) + 3)), like, generator).sgn()

    def _share(self, noise_var: Tensor) -> Tensor:
        """ε of each frame, ``[...]``."""
        noise_var = noise_var[..., 0, 0]
        if isinstance(self.error_var, str):
            return noise_var / (self.channel_power + noise_var)
        return torch.full_like(noise_var, self.error_var)
