"""The pilots as a receiver sees them: in the DFT bins of each source."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.constants import constant
from torchlink._core.tensors import Layer
from torchlink._core.tracing import has_values
from torchlink.layout import Layout
from torchlink.operators.antennas import Antennas
from torchlink.receivers.estimation.sources import source_bins
from torchlink.waveforms import PilotPattern, Waveform
from torchlink.waveforms.streams import by_antenna

EMPTY = 1e-8  # a bin with less power holds only rounding errors


class SentPilots(Layer):
    """The pilots that an estimator was built for.

    Args:
        waveform, pilots: those of the link, which moves, trains and stores them.
        tx_antennas: those of the link.
        shared_channel: whether all users see one channel.

    Attributes:
        antennas: the transmitting side; it counts one receive antenna.
        layers: the pilots of all transmit antennas, side by side.
    """

    waveform: Waveform
    pattern: PilotPattern
    layers: PilotPattern

    def __init__(
        self, waveform: Waveform, pilots: PilotPattern, tx_antennas: int, shared_channel: bool
    ) -> None:
        super().__init__()
        require(
            pilots.mask.shape in ((waveform.blocks, waveform.symbols), (1, waveform.symbols)),
            "the pilots were built for another waveform: build them from this one",
        )
        require(
            waveform.is_unitary or not list(waveform.parameters()),
            "an estimator is built for one matrix, and waveform.trainable=true changes it: train "
            "with csi=fresh or noisy, then load waveform.npy with waveform.trainable=false",
        )
        users = 1 if shared_channel else waveform.users
        self.antennas = Antennas(1, tx_antennas, users)
        layers = pilots.to(waveform.anchor).for_antennas(tx_antennas)
        vars(self).update(waveform=waveform, pattern=pilots, layers=layers)
        self.own_layers = None if layers is pilots else layers
        self.to(waveform.anchor)

    def forward(self, data: Tensor | None = None) -> Tensor:
        """The bins ``[..., sources, blocks, size]``, with ``data`` among the pilots if given."""
        return pilot_bins(self.layers, self.waveform, self.antennas, data)

    def check(self, layout: Layout) -> None:
        """Refuse a layout that sends anything else."""
        antennas = layout.antennas
        require(
            replace(antennas, rx=1) == self.antennas,
            f"the estimator was built for other senders: pass it tx_antennas={antennas.tx} and "
            f"shared_channel={antennas.users == 1}",
        )
        if layout.pilots is None or layout.stream_pilots is None:
            raise ValueError("the estimator needs pilots, and the link has none: pass it those too")
        if layout.pilots is not self.pattern:
            require(
                not (layout.pilots.trainable or self.pattern.trainable),
                "the estimator must follow trainable pilots: build it from those of the link",
            )
        if has_values(self.anchor):
            sent = pilot_bins(layout.stream_pilots, layout.waveform, antennas)
            expected = self().to(sent)
            require(
                sent.shape == expected.shape and torch.allclose(sent, expected, atol=1e-3),
                "the estimator was built for another waveform or other pilots: build a new one",
            )


def pilot_bins(
    layers: PilotPattern, waveform: Waveform, antennas: Antennas, data: Tensor | None = None
) -> Tensor:
    """``[..., sources, blocks, size]``. Pilots that carry bits are given for bits of 0."""
    bits = layers.anchor.new_zeros(waveform.blocks, layers.bits)
    symbols = layers(bits).expand(waveform.blocks, -1)
    if data is not None:
        symbols = symbols + data
    return source_bins(symbols, waveform, antennas)


def data_power_in_bins(layers: PilotPattern, waveform: Waveform, antennas: Antennas) -> Tensor:
    """The mean power that the data of all sources put into each bin, ``[blocks, size]``."""
    is_data = by_antenna(data_places(layers, waveform.blocks), antennas.tx).mean(0)
    in_bins = waveform.bin_average(is_data * layers.live_data_power())
    return in_bins.expand(waveform.blocks, waveform.size)


def data_places(pilots: PilotPattern, blocks: int) -> Tensor:
    """1 for data and 0 elsewhere, ``[blocks, symbols]``."""
    mask = pilots.data_mask.astype(bool)
    return _table(mask.tobytes(), len(mask), like=pilots.anchor).expand(blocks, -1)


@constant
def _table(mask: bytes, rows: int) -> np.ndarray:
    return 1.0 * np.frombuffer(mask, bool).reshape(rows, -1)
