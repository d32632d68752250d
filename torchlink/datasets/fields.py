"""The arrays that each frame of a data set has."""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlink.datasets.tap_modes import tap_modes
from torchlink.link import Draw, Link
from torchlink.operators.precoding import Precoding
from torchlink.receivers import Arrival
from torchlink.transforms.fourier import dft
from torchlink.transmitter import Transmission
from torchlink.waveforms.streams import by_antenna

PAIRS = ("user", "rx", "tx")
MISMATCH = 0.01  # in amplitude; far above the error of the shortcut on the bins


class Field(NamedTuple):
    """The names of an array's axes, and in a few words what it holds."""

    axes: tuple[str, ...]
    meaning: str


# The axis of the frames comes before these.
FIELDS = {
    "bits": Field(("bit",), "the information bits"),
    "channel_bits": Field(("channel_bit",), "the bits on the air"),
    "symbols": Field(("tx", "block", "symbol"), "data and pilots, before the waveform"),
    "pilots": Field(("tx", "block", "symbol"), "the pilots' part of the symbols"),
    "precoder": Field(("user", "tx", "layer", "bin"), "W, from the layers to the antennas"),
    "sent_samples": Field(("user", "tx", "sample"), "what leaves the antennas, with prefixes"),
    "received_samples": Field(("rx", "sample"), "what reaches the receiver, with prefixes"),
    "received_bins": Field(("rx", "block", "bin"), "the unitary DFT of each received block"),
    "frequency_response": Field((*PAIRS, "block", "bin"), "the channel's mean over each block"),
    "taps": Field((*PAIRS, "time", "lag"), "the taps at each sample, or once if they stand still"),
    "tap_modes": Field((*PAIRS, "mode", "lag"), "the taps are time_basis @ tap_modes"),
    "noise_var": Field((), "the variance of the noise in a complex sample or bin"),
}


class Frames:
    """Some frames on their way through a link. Each of the `FIELDS` is computed when it is read.

    Args:
        link: whose frames they are.
        listener: the same link, with a receiver that is given the samples.
        draw: their bits, channels and noise.
        variance: of the noise.
        basis: of ``tap_modes``.
        seeded: gives layers that use the global generator the same numbers on each pass.
    """

    def __init__(
        self,
        link: Link,
        listener: Link | None,
        draw: Draw,
        variance: float,
        basis: Tensor | None,
        seeded: Callable[[], contextlib.AbstractContextManager[None]],
    ) -> None:
        self._link = link
        self._listener = listener
        self._layout = link.layout
        self._draw = draw
        self._variance = variance
        self._basis = basis
        self._seeded = seeded

    @property
    def bits(self) -> Tensor:
        return self._draw.bits.to(torch.uint8)

    @property
    def channel_bits(self) -> Tensor:
        return self._link.encode(self._draw.bits).round().to(torch.uint8)

    @property
    def symbols(self) -> Tensor:
        return by_antenna(self._sent[0].symbols, self._layout.antennas.tx)

    @property
    def pilots(self) -> Tensor:
        prepared, _ = self._sent
        pilots = torch.zeros_like(prepared.symbols)
        if self._layout.stream_pilots is not None:
            pilots = pilots + self._layout.stream_pilots(prepared.index_bits)
        return by_antenna(pilots, self._layout.antennas.tx)

    @property
    def precoder(self) -> Tensor:
        waveform = self._link.waveform
        layers = self._layout.antennas.tx
        if self._precoding is None:
            weights = torch.eye(layers).to(self._draw.noise).unsqueeze(-1)
        else:
            weights = self._precoding.weights.squeeze(-2)
        frames = len(self._draw.bits)
        return (weights * layers**-0.5).expand(frames, waveform.users, -1, -1, waveform.size)

    @property
    def sent_samples(self) -> Tensor:
        return self._sent[1]

    @property
    def received_samples(self) -> Tensor:
        assert self._listener is not None
        signal = self._arrival_of(self._listener).signal
        bins = self.received_bins
        # A subclass of the link may change the bins alone.
        if signal is None or torch.dist(dft(signal.blocks()), bins) > MISMATCH * bins.norm():
            raise ValueError(
                f"the bins of this {type(self._link).__name__} are not those of its samples: list "
                "the fields, without received_samples"
            )
        return signal.samples

    @property
    def received_bins(self) -> Tensor:
        arrival = self._arrival
        bins = arrival.bins
        if arrival.amplifier is not None:  # The receiver's division by its gain is undone.
            bins = bins * arrival.amplifier.response
        return self._layout.antennas.with_antenna_axis(bins)

    @property
    def frequency_response(self) -> Tensor:
        grid = self._link.waveform.grid
        response = self._of_each_user(self._draw.channel.frequency_response())
        return response.expand(*response.shape[:-2], grid.blocks, grid.size)

    @property
    def taps(self) -> Tensor:
        return self._of_each_user(self._draw.channel.taps())

    @property
    def tap_modes(self) -> Tensor:
        assert self._basis is not None
        return self._of_each_user(tap_modes(self._draw.channel, self._basis))

    @property
    def noise_var(self) -> Tensor:
        return self._link.anchor.new_full((len(self._draw.bits),), self._variance)

    @cached_property
    def _sent(self) -> tuple[Transmission, Tensor]:
        transmitter = self._link.transmitter
        with self._seeded():
            prepared = transmitter.prepare(self._draw.bits)
            generator = self._draw.generator("transmit stages")
            signal = transmitter.send(prepared.symbols, generator, self._precoding)
        return prepared, signal.samples

    @cached_property
    def _precoding(self) -> Precoding | None:
        feedback = self._link.transmitter.feedback
        if feedback is None:
            return None
        return feedback.precoding(self._draw.channel, self._draw.earlier_taps)

    @cached_property
    def _arrival(self) -> Arrival:
        return self._arrival_of(self._link)

    def _arrival_of(self, link: Link) -> Arrival:
        with self._seeded():
            return link.arrival(self._draw, self._variance)

    def _of_each_user(self, values: Tensor) -> Tensor:
        """With the axes of `PAIRS`. Users who share a channel each get a copy."""
        values = self._layout.physical_antennas.with_channel_axes(values.contiguous(), 2)
        return values.expand(-1, self._link.waveform.users, -1, -1, -1, -1)
