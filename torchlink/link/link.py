"""A transmitter, a channel and a receiver, as one layer."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchlink._core.bits import require_bits
from torchlink._core.seeds import seeded_generator
from torchlink._core.tensors import Layer
from torchlink.channels import Channel, Realisation
from torchlink.coding import Code
from torchlink.frontend import SLM
from torchlink.frontend.iq import iq_corrected
from torchlink.layout import Layout
from torchlink.layout.framing import Framing
from torchlink.link.assembly import Assembly, assemble
from torchlink.link.draw import Draw
from torchlink.link.parts import PART_NAMES, Parts
from torchlink.mapping import Mapper
from torchlink.precoding import Precoder
from torchlink.receivers import Arrival, ChannelEstimator, Detector, PhaseTracker, Receiver
from torchlink.receivers.model import Observation, as_model
from torchlink.receivers.recordings import complex_stream
from torchlink.sync import Preamble
from torchlink.transmitter import Transmitter
from torchlink.waveforms import PilotPattern, Waveform


class Link(Layer):
    """A transmitter, a channel and a receiver. Impossible links are refused here.

    $$ y = H U x + n $$

    The mapper makes x from the bits, U is the waveform, H the channel and n white Gaussian noise.
    Each argument can be read as an attribute. Assigning to one gives the link that the constructor
    would have given.

    Args:
        channel: the distribution from which each frame's H is drawn.
        detector: finds the bits, given the channel or an estimate of it.
        csi: what the detector knows of the channel. By default it follows from the layout: the
            truth without pilots, and an estimate with them.
        frontend: what happens to the samples at both ends, if anything: a `FrontEnd`, a
            `TransmitStage`, a `ReceiveStage`, or a `Chain` of stages.
        charge_prefix: count the energy of the prefix in Eb/N0.
        receiver: one of your own, in place of ``detector``, ``csi`` and ``turbo``.
        turbo: how often, at most, the decoder's soft output goes back to the detector.
        interleave: spread the coded bits over the frame at random; by default only with ``turbo``.
        tracker: follows the oscillator's phase, and takes it off before the receiver.

    The other arguments are those of `Layout`.

    Method args:
        bits: the information bits, 0 or 1, ``[..., bits_per_frame]``.
        noise_var: linear, per complex sample: a number, or ``[...]`` with one for each frame.
        generator: the source of the random numbers; by default PyTorch's global one.
        frames: how many frames.
        draw: the bits, channels and noise of a batch, from `Link.draw`.

    >>> from torchlink import AWGN, OFDM, QAM, OneTap
    >>> link = Link(QAM(16), OFDM(), AWGN(), OneTap())
    >>> bits = link.random_bits(8)
    >>> llr = link(bits, link.noise_var(snr_db=30))
    >>> llr.shape, bool(((llr > 0) == bits).all())
    (torch.Size([8, 4096]), True)
    """

    mapper: Mapper
    waveform: Waveform
    channel: Channel
    detector: Detector | None
    csi: ChannelEstimator | None
    pilots: PilotPattern | None
    slm: SLM | None
    frontend: nn.Module | None
    framing: Framing
    charge_prefix: bool
    turbo: int
    sync: Preamble | None
    tracker: PhaseTracker | None
    precoder: Precoder | None
    _assembly: Assembly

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
        frontend: nn.Module | None = None,
        code_index_bits: bool = False,
        shared_channel: bool = False,
        charge_prefix: bool = False,
        receiver: Receiver | None = None,
        turbo: int = 0,
        interleave: bool | None = None,
        tx_antennas: int = 1,
        rx_antennas: int = 1,
        sync: Preamble | None = None,
        tracker: PhaseTracker | None = None,
        overlapping_users: int | None = None,
        user_powers_db: Sequence[float] | None = None,
        precoder: Precoder | None = None,
    ) -> None:
        super().__init__()
        parts = Parts(
            mapper=mapper,
            waveform=waveform,
            channel=channel,
            detector=detector,
            csi=csi,
            pilots=pilots,
            slm=slm,
            code=code,
            frontend=frontend,
            code_index_bits=code_index_bits,
            shared_channel=shared_channel,
            charge_prefix=charge_prefix,
            receiver=receiver,
            turbo=turbo,
            interleave=interleave,
            tx_antennas=tx_antennas,
            rx_antennas=rx_antennas,
            sync=sync,
            tracker=tracker,
            overlapping_users=overlapping_users,
            user_powers_db=user_powers_db,
            precoder=precoder,
        )
        self.to(mapper.anchor)
        self._assembly = assemble(parts, self.anchor)
        self._modules.update(self._assembly.layers)

    def forward(
        self, bits: Tensor, noise_var: Tensor | float, generator: torch.Generator | None = None
    ) -> Tensor:
        """The LLRs of ``encode(bits)``, ``[..., layout.channel_bits]``, on fresh channels."""
        require_bits(bits)
        return self.llr(self._draw(bits, generator, generator), noise_var)

    def random_bits(self, frames: int, generator: torch.Generator | None = None) -> Tensor:
        """Fair bits ``[frames, bits_per_frame]``."""
        return self.transmitter.random_bits(frames, generator)

    def draw(self, frames: int, *seed: int | str) -> Draw:
        """The bits, channels and noise of the batch that ``seed`` names.

        Each of the three has a generator of its own, so links with the same frame timing and
        channel model meet the same channels and noise.

        Args:
            seed: any numbers and words.
        """
        bits = self.random_bits(frames, seeded_generator(*seed, "bits", device=self.anchor.device))
        return self._assembly.propagation.seeded_draw(bits, seed)

    def encode(self, bits: Tensor) -> Tensor:
        """The bits that go on the air; without a code, ``bits`` themselves."""
        require_bits(bits)
        return self.framing(bits)

    def transmit(self, bits: Tensor) -> Tensor:
        """The samples ``[..., streams, blocks, size]`` of all senders, less the prefixes."""
        require_bits(bits)
        return self.transmitter.radiate(self.transmitter.prepare(bits).symbols)

    def effective_channel(self, draw: Draw) -> Realisation:
        """What a receiver has to estimate: ``draw.channel``, times the precoder if there is one.

        Its last batch axes are ``layout.antennas.axes``, with a transmit antenna for each layer.
        """
        propagation = self._assembly.propagation
        return propagation.effective_channel(draw, propagation.precoding(draw))

    def arrival(self, draw: Draw, noise_var: Tensor | float) -> Arrival:
        """Run everything up to the receiver."""
        return next(self.arrivals(draw, [noise_var]))

    def arrivals(self, draw: Draw, noise_vars: Sequence[Tensor | float]) -> Iterator[Arrival]:
        """`arrival` at several noise variances. Everything before the noise is done once.

        Args:
            noise_vars: each as ``noise_var``.
        """
        return map(self._assembly.tracked, self._assembly.propagation.arrivals(draw, noise_vars))

    def listen(self, stream: Tensor, noise_var: Tensor | float | None = None) -> Arrival:
        """`Receiver.listen` to a recording, behind the link's IQ correction and its tracker.

        With a preamble, nothing but the samples is needed.

        Args:
            stream: complex ``[samples]`` or ``[rx, samples]``, a tensor or an array, at the
                waveform's sample rate.
            noise_var: of a sample, in the stream's units. By default the preambles tell it.
        """
        corrected = iq_corrected(complex_stream(stream, self.anchor), self.frontend)
        return self._assembly.tracked(self.receiver.listen(corrected, noise_var, self.layout))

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

    def with_parts(self, **changes: Any) -> Self:
        """Another link, with these arguments changed. It shares its other parts with this one.

        Args:
            changes: new values for arguments of the constructor.
        """
        other = copy.copy(self)
        other._buffers = dict(self._buffers)
        other._reassemble(changes)
        return other

    def compile_kernels(self) -> None:
        """Apply ``torch.compile`` in each layer where it pays. It needs a compiler."""
        for module in self.modules():
            if module is not self and hasattr(module, "compile_kernels"):
                module.compile_kernels()  # type: ignore[operator]

    @property
    def layout(self) -> Layout:
        """What the two ends agree on."""
        return self._assembly.transmitter.layout

    @property
    def transmitter(self) -> Transmitter:
        """The sending half, which also works alone."""
        return self._assembly.transmitter

    @property
    def receiver(self) -> Receiver:
        """The receiving half, which also works alone."""
        return self._assembly.receiver

    @property
    def bits_per_frame(self) -> int:
        """The information bits of a frame, of all users."""
        return self.layout.bits

    @property
    def data_symbols(self) -> int:
        """The data symbols of a block; of the whole frame, if pilots make its blocks unequal."""
        return self.layout.data_symbols

    @property
    def channel_axes(self) -> tuple[int, ...]:
        """The last batch axes of a drawn channel: users, then rx and tx, if there are several."""
        return self.layout.physical_antennas.axes

    @property
    def channel_power(self) -> float:
        """The channel's mean power gain."""
        return self._assembly.propagation.channel_power

    @property
    def spectral_efficiency(self) -> float:
        """Information bits per sample, with the charges of the layout."""
        return self.layout.spectral_efficiency(self.charge_prefix)

    @property
    def energy_per_bit(self) -> float:
        """The nominal energy of a frame over its information bits."""
        energy = self.layout.power / self.spectral_efficiency
        if not self.charge_prefix:
            return energy
        return energy * self._assembly.prefix_energy.ratio()

    @property
    def footprint(self) -> int:
        """The working values that one frame needs."""
        return self._assembly.footprint

    @property
    def channel_footprint(self) -> int:
        """The values that the channels of one frame hold."""
        return self._assembly.channel_footprint

    def __getattr__(self, name: str) -> Any:
        if name in PART_NAMES and name not in self._modules:
            return getattr(self._assembly.parts, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in PART_NAMES and hasattr(self, "_assembly"):
            self._reassemble({name: value})
        else:
            super().__setattr__(name, value)

    def _reassemble(self, changes: dict[str, Any]) -> None:
        """Change some parts. If they are refused, the link stays as it was."""
        old = self._assembly
        new = assemble(old.parts.changed(changes), self.anchor)
        of_subclass = {k: layer for k, layer in self._modules.items() if k not in old.layers}
        self._assembly = new
        self._modules = new.layers | of_subclass

    def _draw(
        self, bits: Tensor, channel: torch.Generator | None, noise: torch.Generator | None
    ) -> Draw:
        return self._assembly.propagation.draw(bits, channel, noise)
