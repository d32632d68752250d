"""What the receiver knows of the channel."""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

from torch import Tensor

from torchlink._checks import require_choice
from torchlink._tensors import Layer
from torchlink.channels import Realisation


class ChannelEstimate(NamedTuple):
    """
    Attributes:
        channel: what the detector takes for the channel.
        error_var: its mean squared error ``[...]``, which the detector treats as noise.
        index_llr: of the bits that the pilots carry, ``[..., blocks, bits]``.
    """

    channel: Realisation
    error_var: Tensor | float = 0.0
    index_llr: Tensor | None = None


class CSI(Layer, ABC):
    """A source of channel state information."""

    reads_pilots = False

    @abstractmethod
    def forward(
        self, received: Tensor, truth: Realisation, noise_var: Tensor, index_bits: Tensor
    ) -> ChannelEstimate:
        """``received`` is ``[..., blocks, size]`` and ``noise_var`` is ``[..., 1, 1]``.

        ``truth`` and the pilots' ``index_bits`` are there for sources that model perfect knowledge.
        """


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
