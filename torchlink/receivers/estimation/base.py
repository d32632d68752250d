"""What the receiver knows of the channel."""

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

from torch import Tensor

from torchlink._checks import require, require_choice
from torchlink._settings import fix_settings, signature_of
from torchlink._tensors import Layer
from torchlink.channels import Channel, Realisation
from torchlink.channels.realisation import early_samples
from torchlink.layout import Layout
from torchlink.waveforms import Grid


class ChannelEstimate(NamedTuple):
    """What a `CSI` tells the detector.

    Attributes:
        channel: what the detector takes for the channel.
        error_var: its mean squared error ``[...]``, which the detector treats as noise.
        index_llr: of the bits that the pilots carry, ``[..., blocks, bits]``.
    """

    channel: Realisation
    error_var: Tensor | float = 0.0
    index_llr: Tensor | None = None


class CSI(Layer, ABC):
    """A source of channel state information. A subclass writes `forward`.

    Method args:
        layout: what the transmitter and the receiver agree on.

    Attributes:
        needs_truth: if False, ``truth`` is None and ``index_bits`` are 0, as on a recording.
        reads_pilots: whether it finds the bits that pilots carry.
        uses_data: whether a ``mapper`` that knows more of the bits gives a better estimate.
        advance: how many samples early the receiver opens each block's window on a recording.
        channel_power: the mean power gain that it expects.
        footprint: working values for each received sample.
        prior: what an estimator assumes of the channel; results show it as ``csi_prior``.
    """

    needs_truth = True
    reads_pilots = False
    uses_data = False
    advance = 0
    channel_power = 1.0
    footprint = 1
    prior: str | None = None

    @abstractmethod
    def forward(
        self, received: Tensor, truth: Realisation, noise_var: Tensor, index_bits: Tensor
    ) -> ChannelEstimate:
        """The channel that the detector is to assume.

        With a further argument ``generator``, it gets the batch's own stream of random numbers;
        with ``mapper``, the prior of the symbols.

        Args:
            received: the DFT of each received block, complex ``[..., blocks, rx * size]``.
            truth: the true channel, for sources that model perfect knowledge.
            noise_var: linear, real ``[..., 1, 1]``.
            index_bits: the true bits of the pilots, ``[..., blocks, bits]``, for such sources too.
        """

    def check(self, layout: Layout) -> None:
        """Raise ``ValueError`` if the source cannot work with this layout."""

    def wanted(self, **offers: Any) -> dict[str, Any]:
        """The offers that `forward` has arguments for.

        Args:
            offers: further arguments, by name.
        """
        names = signature_of(type(self).forward).parameters
        return {name: value for name, value in offers.items() if name in names}

    def assume(self, channel: Channel, grid: Grid) -> None:
        """Take the timing and the power from the channel model that serves as a prior.

        Args:
            channel: the model. Its settings can no longer change.
            grid: the timing of the frame.
        """
        fix_settings(channel)
        self.advance = early_samples(grid, channel.lags(grid))
        self.channel_power = channel.nominal_power(grid)


def require_one_channel(layout: Layout, name: str) -> None:
    require(
        not layout.channel_axes,
        f"csi={name} estimates one channel, and this link has one for each user or pair of "
        "antennas: use csi=iterative",
    )


class FreshCSI(CSI):
    """The true channel at every sample."""

    def forward(
        self, received: Tensor, truth: Realisation, noise_var: Tensor, index_bits: Tensor
    ) -> ChannelEstimate:
        return ChannelEstimate(truth)


class FrameCSI(CSI):
    """One noiseless frequency response for the whole frame, which the detector trusts fully.

    Args:
        source: the ``mean`` over the frame, or the response of the ``first_block``.
    """

    def __init__(self, source: Literal["mean", "first_block"] = "mean") -> None:
        super().__init__()
        require_choice("source", source, ("mean", "first_block"))
        self.source = source

    def forward(
        self, received: Tensor, truth: Realisation, noise_var: Tensor, index_bits: Tensor
    ) -> ChannelEstimate:
        response = truth.frequency_response()
        held = response.mean(-2, keepdim=True) if self.source == "mean" else response[..., :1, :]
        return ChannelEstimate(Realisation(held.unsqueeze(-3)))
