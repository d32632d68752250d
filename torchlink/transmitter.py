"""From the bits of a frame to the samples that leave the antenna."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._bits import random_bits
from torchlink._checks import warn
from torchlink._settings import Configured
from torchlink._tensors import widened
from torchlink.frontend import FrontEnd
from torchlink.layout import Layout

PEAKY_PILOTS = (
    "these pilots add up to peaks in time, which raise the PAPR and the distortion: use "
    "pilots.values=qpsk on a comb, or pilots=scattered"
)


class Transmission(NamedTuple):
    """A batch of frames before the waveform.

    Attributes:
        symbols: data and pilots, ``[..., blocks, tx * symbols]``.
        side: what a receiver has to be told: SLM's choice ``[..., blocks]``, unless it is blind.
        index_bits: those that the pilots carry, ``[..., blocks, bits]``.
    """

    symbols: Tensor
    side: Tensor | None
    index_bits: Tensor


class Transmitter(Configured):
    """Code, mapper, SLM, pilots, waveform and front end.

    Args:
        layout: what it shares with the receiver.
        frontend: the distortions on the way out, if any.

    Method args:
        bits: the information bits, 0 or 1, ``[..., layout.bits]``.

    >>> from torchlink import OFDM, QAM
    >>> transmitter = Transmitter(Layout(QAM(4), OFDM(size=64, cp=16, blocks=2)))
    >>> transmitter(transmitter.random_bits(3)).shape
    torch.Size([3, 160])
    """

    def __init__(self, layout: Layout, frontend: FrontEnd | None = None) -> None:
        super().__init__()
        self.layout, self.frontend = layout, frontend
        if frontend is not None and layout.pilots is not None and layout.pilots.peaky:
            warn(PEAKY_PILOTS)

    def forward(self, bits: Tensor) -> Tensor:
        """The stream of samples, complex ``[..., samples]``, prefixes included.

        With several users or antennas it is ``[..., streams, samples]``.
        """
        blocks = self.radiate(self.prepare(bits).symbols)
        return self.layout.waveform.grid.add_prefix(blocks.squeeze(-3))

    def random_bits(self, frames: int, generator: torch.Generator | None = None) -> Tensor:
        """Fair bits ``[frames, layout.bits]``.

        Args:
            frames: how many frames.
            generator: the source of the bits; by default PyTorch's global one.
        """
        return random_bits((frames, self.layout.bits), self.layout.mapper.anchor, generator)

    def prepare(self, bits: Tensor) -> Transmission:
        """Everything before the waveform: the code, the mapper, SLM and the pilots."""
        layout, slm = self.layout, self.layout.slm
        index_bits, data_bits = layout.framing.split(layout.framing(bits))

        def with_pilots(data: Tensor) -> Tensor:
            data = data if layout.placement is None else layout.placement.apply(data)
            return data if layout.stream_pilots is None else data + layout.stream_pilots(index_bits)

        data, side = widened(layout.prior(data_bits)), None
        if slm is not None:
            data, choice = slm(data, lambda each: layout.waveform.modulate(with_pilots(each)))
            side = None if slm.blind else choice
        return Transmission(with_pilots(data), side, index_bits)

    def radiate(self, symbols: Tensor) -> Tensor:
        """The samples after the waveform and the front end, without prefixes.

        Args:
            symbols: data and pilots from `prepare`, complex ``[..., blocks, tx * symbols]``.

        Returns:
            Complex ``[..., streams, blocks, size]``; for each transmit antenna, those of each user.
        """
        layout, waveform = self.layout, self.layout.waveform
        apart = replace(layout.antennas, users=waveform.users)
        samples = waveform.modulate(apart.split(symbols, waveform))
        if self.frontend is None:
            return samples
        return self.frontend(samples, layout.power / layout.streams.users)

    @property
    def footprint(self) -> int:
        """Working values for each sample, from which batches are sized."""
        slm, frontend = self.layout.slm, self.frontend
        widths = slm.candidates if slm else 1, frontend.oversampling if frontend else 1
        return max(self.layout.mapper.footprint, *widths)
