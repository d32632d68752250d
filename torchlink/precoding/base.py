"""The precoder interface."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchlink._core.checks import require_range
from torchlink._core.tensors import Layer
from torchlink.operators.antennas import MAX_TX

MAX_DELAY_S = 1e3


class Precoder(Layer, ABC):
    """Sends the layers s of each carrier as x = W·s from the transmit antennas.

    A subclass writes `forward`. The pilots pass W too, so a receiver sees one transmit antenna for
    each layer, and the channel H·W. It is never told W itself.

    Args:
        layers: the streams of symbols that are sent at once.
        delay_s: the age of what the transmitter knows of the channel, in seconds before the
            frame's first sample.

    Attributes:
        needs_channel: if False, `forward` gets None for the response.
    """

    needs_channel = True
    _fixed: tuple[str, ...] = ("layers", "delay_s")

    def __init__(self, layers: int = 1, delay_s: float = 0.0) -> None:
        super().__init__()
        require_range("layers", layers, 1, MAX_TX)
        require_range("delay_s", delay_s, 0, MAX_DELAY_S)
        self.layers = layers
        self.delay_s = delay_s

    @abstractmethod
    def forward(self, response: Tensor | None, spectrum: Tensor) -> Tensor:
        """W for one frame, complex ``[..., size, tx, layers]``; ``size`` is 1 for the whole band.

        The sum of its squared entries is the transmit power, which must be 1 on average over the
        ``spectrum``. Batch axes may be left out if all frames share W.

        Args:
            response: H in each DFT bin, as the transmitter knows it: complex
                ``[..., size, rx, tx]``; ``size`` is 1 if the channel is flat.
            spectrum: each bin's share of the sender's power; broadcasts as ``[..., size]``.
        """

    def check(self, rx: int, tx: int) -> None:
        """Raise ``ValueError`` if the precoder cannot serve so many antennas.

        Args:
            rx: receive antennas.
            tx: transmit antennas.
        """
