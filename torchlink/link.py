"""A whole link: bits in, LLRs out."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlink._streams import stream
from torchlink._tensors import complex_normal
from torchlink.air import Draw, arrivals, draw_channel
from torchlink.channels import Channel
from torchlink.coding import Code
from torchlink.frontend import SLM, FrontEnd
from torchlink.joining import MAX_FOOTPRINT, Joined
from torchlink.mapping import Mapper
from torchlink.receivers import Arrival, ChannelEstimator, Detector, Receiver
from torchlink.receivers.model import Observation, as_model
from torchlink.waveforms import PilotPattern, Waveform

__all__ = ["MAX_FOOTPRINT", "Draw", "Link", "Observation"]


class Link(Joined):
    """A transmitter, a channel and a receiver. Impossible links are refused here.

    $$ y = H U x + n $$

    The mapper makes x from the bits, U is the waveform, H the channel and n white Gaussian noise.

    Args:
        channel: the distribution from which each frame's H is drawn.
        detector: finds the bits, given the channel or an estimate of it.
        csi: what the detector knows of the channel. By default it follows from the layout: the
            truth without pilots, and an estimate with them.
        frontend: the distortions at both ends, if any.
        charge_prefix: count the energy of the prefix in Eb/N0.
        receiver: one of your own, in place of ``detector``, ``csi`` and ``turbo``.
        turbo: how often, at most, the decoder's soft output goes back to the detector.
        interleave: spread the coded bits over the frame at random; by default only with ``turbo``.

    The other arguments are those of `Layout`.

    Method args:
        bits: the information bits, 0 or 1, ``[..., bits_per_frame]``.
        noise_var: linear, per complex sample: a number, or ``[...]`` with one for each frame.
        generator: the source of the random numbers; by default PyTorch's global one.
        frames: how many frames.
        draw: the bits, channels and noise of a batch, from `Link.draw`.

    Attributes:
        bits_per_frame: the information bits of a frame, of all users.
        layout: what the two ends agree on.
        transmitter: the sending half, which also works alone.
        receiver: the receiving half, which also works alone.

    >>> from torchlink import AWGN, OFDM, QAM, OneTap
    >>> link = Link(QAM(16), OFDM(), AWGN(), OneTap())
    >>> bits = link.random_bits(8)
    >>> llr = link(bits, link.noise_var(snr_db=30))
    >>> llr.shape, bool(((llr > 0) == bits).all())
    (torch.Size([8, 4096]), True)
    """

    def __init__(
        self,
        mapper: Mapper,
        waveform: Waveform,
        channel: Channel,
        detector: Detector | None = None,
        *,
        csi: ChannelEstimator | None = None,
        pilots: PilotPattern | None = None,
        slm: SLM | None = None,
        code: Code | None = None,
        frontend: FrontEnd | None = None,
        code_index_bits: bool = False,
        shared_channel: bool = False,
        charge_prefix: bool = False,
        receiver: Receiver | None = None,
        turbo: int = 0,
        interleave: bool | None = None,
        tx_antennas: int = 1,
        rx_antennas: int = 1,
    ) -> None:
        super().__init__({k: v for k, v in locals().items() if k not in ("self", "__class__")})

    def forward(
        self, bits: Tensor, noise_var: Tensor | float, generator: torch.Generator | None = None
    ) -> Tensor:
        """The LLRs of ``encode(bits)``, ``[..., layout.channel_bits]``, on fresh channels."""
        return self.llr(self._draw(bits, generator, generator), noise_var)

    def random_bits(self, frames: int, generator: torch.Generator | None = None) -> Tensor:
        """Fair bits ``[frames, bits_per_frame]``."""
        return self.transmitter.random_bits(frames, generator)

    def draw(self, frames: int, *seed: int | str) -> Draw:
        """The bits, channels and noise of the batch that ``seed`` names.

        Each of the three has a stream of its own, so links with the same frame timing and channel
        model meet the same channels and noise.

        Args:
            seed: any numbers and words.
        """
        bits, channel, noise = (
            stream(*seed, name, device=self.anchor.device) for name in ("bits", "channel", "noise")
        )
        return replace(self._draw(self.random_bits(frames, bits), channel, noise), source=seed)

    def encode(self, bits: Tensor) -> Tensor:
        """The bits that go on the air; without a code, ``bits`` themselves."""
        return self.framing(bits)

    def transmit(self, bits: Tensor) -> Tensor:
        """The samples ``[..., streams, blocks, size]`` of all senders, less the prefixes."""
        return self.transmitter.radiate(self.transmitter.prepare(bits).symbols)

    def arrival(self, draw: Draw, noise_var: Tensor | float) -> Arrival:
        """Run everything up to the receiver."""
        return next(arrivals(self.transmitter, draw, [noise_var], self.receiver.needs_truth))

    def observe(self, draw: Draw, noise_var: Tensor | float) -> Observation:
        """Run everything up to the detector."""
        return as_model(self.receiver).observe(self.arrival(draw, noise_var), self.layout)

    def llr(self, draw: Draw, noise_var: Tensor | float) -> Tensor:
        """The LLRs of ``encode(draw.bits)``."""
        return self.receiver.llr(self.arrival(draw, noise_var), self.layout)

    def decide(self, draw: Draw, noise_var: Tensor | float) -> Tensor:
        """The receiver's version of ``draw.bits``; NaN in a frame that met a NaN or an Inf."""
        return self.receiver.decide(self.arrival(draw, noise_var), self.layout)

    def noise_var(
        self, *, snr_db: Tensor | float | None = None, ebn0_db: Tensor | float | None = None
    ) -> Tensor | float:
        """The noise variance per complex sample, from exactly one of the two ratios.

        Args:
            snr_db: the nominal SNR of a sample, in dB.
            ebn0_db: the energy of an information bit over the noise density, in dB.
        """
        if snr_db is None and ebn0_db is not None:
            return self.energy_per_bit * 10 ** (-ebn0_db / 10)
        if snr_db is not None and ebn0_db is None:
            return 10 ** (-snr_db / 10)
        raise ValueError("give either snr_db or ebn0_db")

    @property
    def spectral_efficiency(self) -> float:
        """Information bits per sample, with the charges of the layout."""
        return self.layout.spectral_efficiency(self.charge_prefix)

    @property
    def energy_per_bit(self) -> float:
        """The nominal energy of a frame over its information bits."""
        return self.layout.power / self.spectral_efficiency

    def _draw(
        self, bits: Tensor, channel: torch.Generator | None, noise: torch.Generator | None
    ) -> Draw:
        grid, batch = self.waveform.grid, bits.shape[:-1]
        drawn = draw_channel(self.channel, self.layout, batch, channel)
        drawn.nominal_power = drawn.nominal_power or self.channel_power
        shape = *batch, *self.layout.antennas.receive_axes, grid.blocks, grid.size
        return Draw(bits, drawn, complex_normal(shape, self.anchor, noise), noise)

    def _first_frame(self) -> tuple[Draw, Arrival]:
        draw = self.draw(1, "check")
        return draw, self.arrival(draw, 1.0)
