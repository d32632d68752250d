"""From the bits of a frame to the samples that leave the antenna."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchlink._core.bits import random_bits, require_bits
from torchlink._core.checks import require, warn
from torchlink._core.constants import cast
from torchlink._core.seeds import fixed_rng, global_seed
from torchlink._core.settings import Configured
from torchlink._core.snapshots import Snapshot
from torchlink._core.tensors import abs2, evaluating, widened
from torchlink._core.tracing import has_values, is_plain, uncompiled
from torchlink._released.front_ends import stages_of
from torchlink.channels import Channel
from torchlink.frontend.amplifier import PowerAmplifier
from torchlink.frontend.emission import MIN_SAMPLES, Bands, aclr_db
from torchlink.frontend.measures import resample
from torchlink.frontend.operating_point import KnownData, OperatingPoint, operating_point
from torchlink.frontend.shaping import shape
from torchlink.frontend.stages import Signal, run_stages
from torchlink.layout import Layout
from torchlink.mapping.gaussian import GaussianSymbols
from torchlink.operators.modulation import ToSamples
from torchlink.operators.precoding import Precoding
from torchlink.operators.sending import sending_map
from torchlink.precoding.feedback import Feedback
from torchlink.transforms.fourier import idft

KNOWN_SAMPLES = 2**17  # of each sender; they give a back-off to about 0.05 dB
TRAINING_SAMPLES = 2**15  # in their place, in each step of a training
MIN_OWN_SAMPLES = 2**12  # of a batch that calibrates the amplifier itself
MAX_KNOWN_SAMPLES = 2**19  # of all senders together
MIN_KNOWN_FRAMES = 3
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
    """Code, mapper, SLM, pilots, waveform, precoder and transmit stages.

    Args:
        layout: what it shares with the receiver.
        frontend: as for `Link`. The transmitter runs its transmit stages.
        channel: the model that a precoder follows. Frames that are sent outside a link draw
            channels of their own from it, with PyTorch's global generator.

    Method args:
        bits: the information bits, 0 or 1, ``[..., layout.bits]``.
        symbols: data and pilots from `prepare`, complex ``[..., blocks, layers * symbols]``.
        precoding: that of these frames; by default it follows from ``channel``.

    >>> from torchlink import OFDM, QAM
    >>> transmitter = Transmitter(Layout(QAM(4), OFDM(size=64, cp=16, blocks=2)))
    >>> transmitter(transmitter.random_bits(3)).shape
    torch.Size([3, 160])
    """

    _fixed = ("layout", "frontend", "channel")

    def __init__(
        self, layout: Layout, frontend: nn.Module | None = None, channel: Channel | None = None
    ) -> None:
        super().__init__()
        self.layout = layout
        self.frontend = frontend
        self.stages = stages_of(frontend)
        # Users have transmitters of their own even where they share a channel.
        senders = replace(layout.antennas, users=layout.waveform.users)
        self._to_layers = sending_map(ToSamples(layout.waveform), senders)
        self.feedback = None
        if layout.precoder is not None:
            self.feedback = Feedback(
                layout.precoder, channel, layout.waveform, layout.physical_antennas, layout.overlap
            )
        self._calibration: tuple[Snapshot, OperatingPoint] | None = None
        self._held: OperatingPoint | None = None
        if frontend is not None and layout.pilots is not None and layout.pilots.peaky:
            warn(PEAKY_PILOTS)

    def forward(self, bits: Tensor) -> Tensor:
        """The stream of samples, complex ``[..., samples]``, prefixes included.

        With several users or antennas it is ``[..., streams, samples]``. A preamble comes first.
        """
        require_bits(bits)
        point = self.operating_point()
        precoding = self._typical_precoding(bits.shape[:-1])
        signal = self.modulate(self.prepare(bits).symbols, precoding=precoding)
        samples = self.run(signal, point).samples
        if self.layout.sync is not None:
            preamble = self.run(self.preamble(bits.shape[:-1], precoding=precoding), point)
            samples = torch.cat([preamble.samples, samples], -1)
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
        sent = self._prepare(bits)
        slm = self.layout.slm
        return sent._replace(side=None) if slm is not None and slm.blind else sent

    def _prepare(self, bits: Tensor) -> Transmission:
        """`prepare`, with SLM's choices even if they are not sent."""
        layout = self.layout
        index_bits, data_bits = layout.framing.split(layout.framing(bits))

        def with_pilots(data: Tensor) -> Tensor:
            if layout.placement is not None:
                data = layout.placement.apply(data)
            if layout.stream_pilots is None:
                return data
            return data + layout.stream_pilots(index_bits)

        def modulate(candidates: Tensor) -> Tensor:
            blocks = self._to_layers.apply(with_pilots(candidates))
            grid = layout.waveform.grid
            if grid.has_pulse and not grid.pulse.is_periodic:  # The peaks are those of the pulse.
                blocks = grid.pulse.shape(blocks, grid, 2)
            return blocks.transpose(-4, -3).flatten(-4, -3)

        data = widened(layout.prior(data_bits))
        scrambler = layout.scrambler
        if scrambler is None:
            return Transmission(with_pilots(data), None, index_bits)
        data, choice = scrambler.choose(data, modulate)
        return Transmission(with_pilots(data), choice, index_bits)

    def send(
        self,
        symbols: Tensor,
        generator: torch.Generator | None = None,
        precoding: Precoding | None = None,
    ) -> Signal:
        """What leaves the transmit stages, with samples ``[..., users, tx, samples]``.

        Args:
            generator: for stages that draw random numbers; by default PyTorch's global one.
        """
        return self.run(self.modulate(symbols, generator, precoding), self.operating_point())

    def modulate(
        self,
        symbols: Tensor,
        generator: torch.Generator | None = None,
        precoding: Precoding | None = None,
    ) -> Signal:
        """What enters the transmit stages.

        The arguments are those of `send`.
        """
        grid = self.layout.waveform.grid
        samples = grid.add_prefix(self._to_antennas(symbols, precoding))
        return Signal(samples, grid, self._stream_power, generator=generator)

    def preamble(
        self,
        batch: Sequence[int],
        generator: torch.Generator | None = None,
        precoding: Precoding | None = None,
    ) -> Signal:
        """The layout's preamble as it enters the transmit stages, as a frame of one block.

        Args:
            batch: the shape of the batch of frames.
            generator: as for `send`.
        """
        sync = self.layout.sync
        if sync is None:
            raise ValueError("this link sends no preamble: set sync=preamble")
        samples = sync.samples.expand(*batch, -1, -1, -1)
        if precoding := precoding or self._typical_precoding(batch):
            require(
                not precoding.per_carrier,
                "sync=preamble sends its preamble through the precoder, and it has other carriers "
                "than the frame: use precoder.per_carrier=false, or sync=perfect",
            )
            samples = precoding.apply(samples.unsqueeze(-2)).squeeze(-2)
        return Signal(samples, sync.grid, self._stream_power, generator=generator)

    def run(self, signal: Signal, point: OperatingPoint | None) -> Signal:
        """Any signal behind the transmit stages.

        Args:
            signal: with samples ``[..., users, tx, samples]``.
            point: the result of `operating_point`.
        """
        stages = [*self.stages.transmit]
        if point is not None:
            stages[: len(point.steps)] = point.steps
        return run_stages(stages, signal)

    def emit(self, symbols: Tensor, oversampling: int | None = None) -> Signal:
        """What leaves the amplifier, or else the pulse, with all that lies outside the band.

        Args:
            oversampling: the rate of the result over the sample rate. By default it is the
                amplifier's, or the least that shows the neighbouring channels.
        """
        point = self.operating_point()
        if point is None:
            fine = max(oversampling or 0, self._bands.oversampling)
            signal = shape(self.send(symbols), fine)
        else:
            signal = point.drive.emit(run_stages(point.steps[:-1], self.modulate(symbols)))
        rate = oversampling or signal.oversampling
        return signal.with_samples(resample(signal.samples, signal.oversampling, rate), rate)

    def emitted_blocks(self, symbols: Tensor, oversampling: int) -> Tensor:
        """`emit` without the prefixes, ``[..., streams, blocks, oversampling * size]``.

        The other arguments are those of `emit`.
        """
        grid = self.layout.waveform.grid
        streams = self.emit(symbols, oversampling).samples.transpose(-3, -2).flatten(-3, -2)
        return streams.unflatten(-1, (grid.blocks, -1))[..., oversampling * grid.cp :]

    def aclr_db(self, symbols: Tensor) -> Tensor:
        """The adjacent channel leakage ratio of these frames in dB, for the worst sender."""
        require(
            self.has_aclr,
            f"the ACLR needs frames of {MIN_SAMPLES} samples or more, and either frontend=radio, "
            "or a pulse without another front end",
        )
        return aclr_db(self.emit(symbols), self._bands)

    @property
    def is_shaped(self) -> bool:
        """Whether it has a pulse or an amplifier, which define the signal between the samples."""
        return self.layout.waveform.grid.has_pulse or self._amplifier is not None

    @property
    def has_aclr(self) -> bool:
        """Whether `emit` shows all that is sent. Other front ends filter their regrowth away."""
        has_bands = hasattr(self._amplifier or self.frontend, "bands")
        is_complete = self.is_shaped and (has_bands or not self.stages.transmit)
        return is_complete and self.layout.waveform.grid.samples >= MIN_SAMPLES

    def operating_point(self) -> OperatingPoint | None:
        """The levels, the gain and the distortion of the `PowerAmplifier`, if there is one.

        They are measured on fixed frames, and again whenever a part has changed. They have a
        gradient where the transmitter has parameters.
        """
        amplifier = self._amplifier
        if amplifier is None:
            return None
        return self._held or self._calibrated(amplifier)

    @contextlib.contextmanager
    def calibrated_on(self, bits: Tensor) -> Iterator[None]:
        """Calibrate the amplifier once, for all losses of one step of a training.

        If the transmitter is in training and these frames hold 4,096 samples or more, they are the
        ones that calibrate it. That is faster than the fixed frames, and a network cannot learn
        them by heart.
        """
        outer = self._held
        amplifier = self._amplifier
        waveform = self.layout.waveform
        frames = bits.reshape(-1, bits.shape[-1])
        samples = len(frames) * waveform.blocks * waveform.size
        are_enough = len(frames) >= MIN_KNOWN_FRAMES and samples >= MIN_OWN_SAMPLES
        is_trained = any(each.requires_grad for each in self.parameters())
        if amplifier is not None and are_enough and is_trained:
            self._held = self._calibrate(amplifier, frames)
        else:
            self._held = self.operating_point()
        try:
            yield
        finally:
            self._held = outer

    def known_symbols(self, samples: int = KNOWN_SAMPLES) -> Tensor:
        """The symbols of some frames that are the same in each call and on each device.

        Args:
            samples: about how many each sender's blocks should hold in all.
        """
        return self.prepare(self._known_bits(samples)).symbols

    def _known_bits(self, samples: int) -> Tensor:
        layout = self.layout
        like = layout.mapper.anchor
        samples = min(samples, MAX_KNOWN_SAMPLES // layout.streams.users)
        frames = math.ceil(samples / (layout.waveform.blocks * layout.waveform.size))
        size = max(frames, MIN_KNOWN_FRAMES), layout.bits
        rng = fixed_rng("known")
        bits: np.ndarray
        if isinstance(layout.mapper, GaussianSymbols):  # Its bits are the symbols' two parts.
            bits = rng.normal(0, math.sqrt(0.5), size)
        else:
            bits = rng.randint(2, size=size, dtype=bool)
        return cast(bits, like.device, like.dtype).to(like.dtype)

    def radiate(self, symbols: Tensor) -> Tensor:
        """The samples that `send` gives, without the prefixes.

        Returns:
            Complex ``[..., streams, blocks, size]``; for each transmit antenna, those of each user.
        """
        blocks = self.send(symbols).blocks() if self.stages.transmit else self._to_antennas(symbols)
        return blocks.transpose(-4, -3).flatten(-4, -3)

    @property
    def footprint(self) -> int:
        """Working values for each sample, from which batches are sized."""
        slm = self.layout.slm
        candidates = slm.candidates * self.layout.waveform.users if slm else 1
        return max(self.layout.mapper.footprint, candidates, self.stages.footprint)

    @property
    def _stream_power(self) -> float:
        senders = self.layout.waveform.users * self.layout.physical_antennas.tx
        return self.layout.sample_power / senders

    def _to_antennas(self, symbols: Tensor, precoding: Precoding | None = None) -> Tensor:
        """The blocks ``[..., users, tx, blocks, size]``."""
        blocks = self._to_layers.apply(symbols)
        precoding = precoding or self._typical_precoding(symbols.shape[:-2])
        return blocks if precoding is None else precoding.on_samples(blocks)

    def _typical_precoding(self, batch: Sequence[int]) -> Precoding | None:
        return None if self.feedback is None else self.feedback.typical_precoding(batch)

    @property
    def _amplifier(self) -> PowerAmplifier | None:
        found = [each for each in self.stages.transmit if isinstance(each, PowerAmplifier)]
        require(
            len(found) <= 1,
            "a transmitter takes one PowerAmplifier: give it both models in an nn.Sequential",
        )
        return next(iter(found), None)

    @property
    def _bands(self) -> Bands:
        return getattr(self._amplifier or self.frontend, "bands", Bands())

    @uncompiled
    def _calibrated(self, amplifier: PowerAmplifier) -> OperatingPoint:
        parameters = list(self.parameters())
        is_trained = torch.is_grad_enabled() and any(each.requires_grad for each in parameters)
        is_traced = not has_values(self.layout.mapper.anchor) or not all(map(is_plain, parameters))
        if is_trained or is_traced:
            return self._calibrate(amplifier, self._known_bits(TRAINING_SAMPLES))
        kept = self._calibration
        if kept is not None and kept[0].describes(self):
            return kept[1]
        # A kept inference tensor would break a later backward pass.
        with torch.inference_mode(False), torch.no_grad():
            point = self._calibrate(amplifier, self._known_bits(KNOWN_SAMPLES))
            with self._repeatable():
                _ = point.sensitivity  # It is measured now, before several threads can ask.
            if is_plain(point.response):
                self._calibration = Snapshot(self), point
        return point

    @uncompiled
    def _calibrate(self, amplifier: PowerAmplifier, bits: Tensor) -> OperatingPoint:
        stages = [*self.stages.transmit]
        before = stages[: stages.index(amplifier)]
        with self._repeatable():
            sent = self._prepare(bits)
            precoding = self._typical_precoding(bits.shape[:-1])
            clean = self.modulate(sent.symbols, precoding=precoding)
            point = operating_point(before, amplifier, clean, self.layout.waveform)
            return replace(point, data=self._known_data(point, bits, sent, precoding))

    def _known_data(
        self, point: OperatingPoint, bits: Tensor, sent: Transmission, precoding: Precoding | None
    ) -> KnownData:
        """Take the distortion back through the precoder, the waveform, the pilots and SLM."""
        layout = self.layout
        gain = abs2(point.sent).sum() / abs2(sent.symbols).sum()
        rest = point.rest if precoding is None else precoding.adjoint(point.rest)
        errors = self._to_layers.adjoint(idft(rest)) / gain
        if layout.placement is not None:
            errors = layout.placement.adjoint(errors)
        if layout.scrambler is not None and sent.side is not None:
            errors = layout.scrambler.placement(sent.side).adjoint(errors)
        _, data_bits = layout.framing.split(layout.framing(bits))
        return KnownData(
            data_bits, *layout.symbol_prior.for_mapper(errors, point.noise_gain / gain)
        )

    @contextlib.contextmanager
    def _repeatable(self) -> Iterator[None]:
        """Without dropout, and with the same random numbers in each call."""
        like = self.layout.mapper.anchor
        device = like.device if has_values(like) else "cpu"
        with evaluating(self), global_seed("amplifier", device=device):
            yield
