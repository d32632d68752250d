"""From what a transmitter knows of its channel to the precoding of each frame."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import complex_dtype
from torchlink.channels import Channel, TapRealisation
from torchlink.channels.realisation import bin_spectra
from torchlink.operators.antennas import Antennas
from torchlink.operators.overlap import Overlap
from torchlink.operators.precoding import Precoding
from torchlink.precoding.base import Precoder
from torchlink.waveforms import Waveform
from torchlink.waveforms.users import separate


@dataclass(frozen=True)
class Feedback:
    """Tells a precoder the channel as it was some time before each frame, without any error.

    Attributes:
        channel: the model between the antennas. A precoder that needs no channel does without.
        antennas: the physical ones.
        overlap: the users among them. Each has a W of its own, and knows only its own channel.
    """

    precoder: Precoder
    channel: Channel | None
    waveform: Waveform
    antennas: Antennas
    overlap: Overlap = field(default_factory=Overlap)

    def earlier_taps(
        self, drawn: TapRealisation, generator: torch.Generator | None
    ) -> Tensor | None:
        """The taps ``[..., lags]`` that the precoder is told; None if it has no delay."""
        if not (self.precoder.needs_channel and self.precoder.delay_s):
            return None
        batch = drawn.terms.shape[: -3 - len(self.antennas.axes)]
        redraw = partial(self.draw, batch, generator)
        return self._model.taps_before(drawn, self.precoder.delay_s, redraw)

    def precoding(self, drawn: TapRealisation, earlier_taps: Tensor | None) -> Precoding:
        """That of the frames which meet these channels."""
        if not self.precoder.needs_channel:
            return self._choose(None)
        if earlier_taps is None:
            require(
                not self.precoder.delay_s,
                "precoder.delay_s needs the channel's past, which this draw lacks: draw the frames "
                "with this link",
            )
            earlier_taps = drawn.taps_at_start()
        response = bin_spectra(earlier_taps, drawn.lags, drawn.grid).contiguous()
        response = self.antennas.with_channel_axes(response, 1).movedim(-1, -3)
        return self._choose(response.unflatten(-1, (self.overlap.users, -1)).movedim(-2, -4))

    def typical_precoding(self, batch: Sequence[int]) -> Precoding:
        """For frames that meet no channel. Theirs are drawn here, with the global generator."""
        if not self.precoder.needs_channel:
            return self._choose(None)
        drawn = self.draw(batch, None)
        return self.precoding(drawn, drawn.taps_at_start())  # The past has the same distribution.

    def draw(self, batch: Sequence[int], generator: torch.Generator | None) -> TapRealisation:
        """Channels between the physical antennas."""
        batch = (*batch, *self.antennas.user_axes)
        return self.overlap.draw(self._model, self.waveform.grid, batch, self.antennas, generator)

    @property
    def ports(self) -> Antennas:
        """The antennas as the receiver sees them: it takes each layer for one."""
        return replace(self.antennas, tx=self.overlap.users * self.precoder.layers)

    @property
    def _model(self) -> Channel:
        if self.channel is None:
            raise ValueError(
                f"{type(self.precoder).__name__} follows the channel: pass Transmitter a channel"
            )
        return self.channel

    def _choose(self, response: Tensor | None) -> Precoding:
        """``response`` is ``[..., users, overlapping users, size, rx, tx]``."""
        grid = self.waveform.grid
        matrices = self.precoder(response, self._spectrum().unsqueeze(-2))
        tx = self.overlap.of_one_user(self.antennas).tx
        layers = self.precoder.layers
        require(
            matrices.shape[-3:] in ((1, tx, layers), (grid.size, tx, layers)),
            f"the precoder gives {list(matrices.shape)}: give [..., {grid.size}, {tx}, {layers}] "
            "for the axes size, tx and layers, with a size of 1 for the whole band",
        )
        matrices = matrices.to(complex_dtype(self.waveform.anchor))
        precoding = Precoding(_block_diagonal(matrices, self.overlap.users))
        require(
            not (precoding.per_carrier and grid.padding),
            "a precoder for each carrier would fill the zeros of waveform.prefix=zero: use "
            "precoder.per_carrier=false, or a cyclic prefix",
        )
        return precoding

    @torch.no_grad()
    def _spectrum(self) -> Tensor:
        """Each bin's share of the power that goes through a channel, ``[users, size]``."""
        waveform = self.waveform
        symbols = waveform.anchor.new_ones(1, waveform.symbols)
        by_user = separate(symbols, waveform) if self.antennas.users > 1 else symbols.unsqueeze(0)
        powers = waveform.bin_average(by_user).mean(-2).expand(-1, waveform.size).clamp(min=0)
        return powers / powers.sum(-1, keepdim=True)


def _block_diagonal(matrices: Tensor, users: int) -> Tensor:
    """Each user's W ``[..., users, size, tx, layers]``, as one matrix with a total power of 1."""
    owners = torch.eye(users, dtype=matrices.dtype, device=matrices.device) * users**-0.5
    blocks = matrices.unsqueeze(-2) * owners[:, None, None, :, None]
    return blocks.transpose(-5, -4).flatten(-2).flatten(-3, -2)
