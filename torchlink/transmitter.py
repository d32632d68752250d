"""From the bits of a frame to the samples that leave the antenna."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchlink._core.bits import random_bits, require_bits
from torchlink._core.checks import warn
from torchlink._core.settings import Configured
from torchlink._core.tensors import widened
from torchlink._released.front_ends import stages_of
from torchlink.frontend.stages import Signal, run_stages
from torchlink.layout import Layout
from torchlink.operators.modulation import ToSamples
from torchlink.operators.sending import sending_map

PEAKY_PILOTS = (
    "these pilots add up to peaks in time, which raise the PAPR and the distortion: use "
    "pilots.values=qpsk on a comb, or pilots=scattered"
)


class Transmission(NamedTuple):
    """A batch of frames before the waveform.

    Attributes:
        symbols: data and pilots, ``[..., blocks, tx * symbols]``.
        side: what a receiver has to be told: SLM's choice for each block of each stream,
            ``[..., streams * blocks]``, unless it is blind.
        index_bits: those that the pilots carry, ``[..., blocks, bits]``.
    """

    symbols: Tensor
    side: Tensor | None
    index_bits: Tensor


class Transmitter(Configured):
    """Code, mapper, SLM, pilots, waveform and transmit stages.

    Args:
        layout: what it shares with the receiver.
        frontend: as for `Link`. The transmitter runs its transmit stages.

    Method args:
        bits: the information bits, 0 or 1, ``[..., layout.bits]``.
        symbols: data and pilots from `prepare`, complex ``[..., blocks, tx * symbols]``.

    >>> from torchlink import OFDM, QAM
    >>> transmitter = Transmitter(Layout(QAM(4), OFDM(size=64, cp=16, blocks=2)))
    >>> transmitter(transmitter.random_bits(3)).shape
    torch.Size([3, 160])
    """

    _fixed = ("layout", "frontend")

    def __init__(self, layout: Layout, frontend: nn.Module | None = None) -> None:
        super().__init__()
        self.layout = layout
        self.frontend = frontend
        self.stages = stages_of(frontend)
        # Users have transmitters of their own even where they share a channel.
        senders = replace(layout.antennas, users=layout.waveform.users)
        self._to_antennas = sending_map(ToSamples(layout.waveform), senders)
        if frontend is not None and layout.pilots is not None and layout.pilots.peaky:
            warn(PEAKY_PILOTS)

    def forward(self, bits: Tensor) -> Tensor:
        """The stream of samples, complex ``[..., samples]``, prefixes included.

        With several users or antennas it is ``[..., streams, samples]``.
        """
        require_bits(bits)
        samples = self.send(self.prepare(bits).symbols).samples
        return samples.transpose(-3, -2).flatten(-3, -2).squeeze(-2)

    def random_bits(self, frames: int, generator: torch.Generator | None = None) -> Tensor:
        """Fair bits ``[frames, layout.bits]``.

        Args:
            frames: how many frames.
            generator: the source of the bits; by default PyTorch's global one.
        """
        return random_bits((frames, self.layout.bits), self.layout.mapper.anchor, generator)

    def prepare(self, bits: Tensor) -> Transmission:
        """Everything before the waveform: the code, the mapper, SLM and the pilots."""
        layout = self.layout
        index_bits, data_bits = layout.framing.split(layout.framing(bits))

        def with_pilots(data: Tensor) -> Tensor:
            if layout.placement is not None:
                data = layout.placement.apply(data)
            if layout.stream_pilots is None:
                return data
            return data + layout.stream_pilots(index_bits)

        def modulate(candidates: Tensor) -> Tensor:
            blocks = self._to_antennas.apply(with_pilots(candidates))
            return blocks.transpose(-4, -3).flatten(-4, -3)

        data = widened(layout.prior(data_bits))
        scrambler = layout.scrambler
        if scrambler is None:
            return Transmission(with_pilots(data), None, index_bits)
        data, choice = scrambler.choose(data, modulate)
        side = None if scrambler.slm.blind else choice
        return Transmission(with_pilots(data), side, index_bits)

    def send(self, symbols: Tensor, generator: torch.Generator | None = None) -> Signal:
        """What leaves the transmit stages, with samples ``[..., users, tx, samples]``.

        Args:
            generator: for stages that draw random numbers; by default PyTorch's global one.
        """
        layout = self.layout
        grid = layout.waveform.grid
        power = layout.sample_power / (layout.waveform.users * layout.antennas.tx)
        samples = grid.add_prefix(self._to_antennas.apply(symbols))
        signal = Signal(samples, grid, power, generator=generator)
        return run_stages(self.stages.transmit, signal)

    def radiate(self, symbols: Tensor) -> Tensor:
        """The samples that `send` gives, without the prefixes.

        Returns:
            Complex ``[..., streams, blocks, size]``; for each transmit antenna, those of each user.
        """
        if self.stages.transmit:
            blocks = self.send(symbols).blocks()
        else:
            blocks = self._to_antennas.apply(symbols)
        return blocks.transpose(-4, -3).flatten(-4, -3)

    @property
    def footprint(self) -> int:
        """Working values for each sample, from which batches are sized."""
        slm = self.layout.slm
        candidates = slm.candidates * self.layout.waveform.users if slm else 1
        return max(self.layout.mapper.footprint, candidates, self.stages.footprint)
