"""The receiver interface."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import Layer, abs2, widened
from torchlink.channels import Realisation
from torchlink.frontend.operating_point import OperatingPoint
from torchlink.frontend.stages import Signal
from torchlink.layout import Layout
from torchlink.receivers.detection.base import nan_flag
from torchlink.receivers.recordings import amplitude_scale, checked_noise, found_frames, frames_of
from torchlink.sync import Alignment
from torchlink.transforms.fourier import dft


class Truth(NamedTuple):
    """What only a simulation knows: the channel, and the bits that the pilots carry."""

    channel: Realisation
    index_bits: Tensor


@dataclass(frozen=True)
class Arrival:
    """A batch of frames at the receiver.

    Attributes:
        bins: the unitary DFT of each block, complex ``[..., blocks, size]``, with pilots, guard
            carriers and noise. Bin 0 is the carrier; the negative frequencies come last.
            With several antennas at either end it is ``[..., rx, blocks, size]``.
        noise_var: of each bin; real, one for all frames or for each, and broadcasts against it.
        side: what the transmitter tells the receiver apart from the signal, if anything.
        truth: only for a receiver that declares ``needs_truth``.
        generator: for whatever the receiver draws at random.
        signal: the samples ``[..., rx, samples]`` behind the bins, prefixes included; only for a
            receiver that declares ``needs_samples``.
        amplifier: what is known of the transmitter's `PowerAmplifier`, if it has one. The bins have
            then been divided by its linear gain.
        distortion_var: the part of ``noise_var`` that stands for that amplifier's distortion, at
            the channel's mean power.
        alignment: where `Receiver.listen` has found these frames by their preambles.
    """

    bins: Tensor
    noise_var: Tensor
    side: Tensor | None = None
    truth: Truth | None = None
    generator: torch.Generator | None = None
    signal: Signal | None = None
    amplifier: OperatingPoint | None = None
    distortion_var: Tensor | float = 0.0
    alignment: Alignment | None = None

    def behind(self, amplifier: OperatingPoint, channel_power: float) -> "Arrival":
        """The arrival of a receiver that undoes an amplifier's gain, and takes the rest for noise.

        Args:
            amplifier: its operating point.
            channel_power: the mean power gain of the channel.
        """
        distortion_var = amplifier.distortion_var * channel_power
        return replace(
            self,
            bins=self.bins / amplifier.response,
            noise_var=self.noise_var * amplifier.noise_gain + distortion_var,
            amplifier=amplifier,
            distortion_var=distortion_var,
        )

    def __getitem__(self, frames: slice | Tensor) -> "Arrival":
        """The ``frames`` of the first batch axis."""
        noise_var = self.noise_var
        if noise_var.ndim == self.bins.ndim and len(noise_var) > 1:
            noise_var = noise_var[frames]
        side = None if self.side is None else self.side[frames]
        truth = self.truth and Truth(self.truth.channel[frames], self.truth.index_bits[frames])
        signal = None if self.signal is None else self.signal[frames]
        bins = self.bins[frames]
        found = self.alignment and Alignment(*(each[frames] for each in self.alignment))
        sliced = replace(self, bins=bins, noise_var=noise_var, side=side, truth=truth)
        return replace(sliced, signal=signal, alignment=found)


class Findings(NamedTuple):
    """What a receiver makes of an arrival.

    Attributes:
        bits: the information bits ``[..., layout.bits]``.
        channel: the receiver's estimate, if it makes one. A run reports its ``nmse_db``.
        diverged: booleans ``[...]``: the frames in which an iteration ran away.
    """

    bits: Tensor
    channel: Realisation | None = None
    diverged: Tensor | None = None


class Receiver(Layer, ABC):
    """From what arrived to LLRs and bits. A subclass writes `forward`.

    Method args:
        arrival: the received bins of a batch of frames, with their noise variance.
        layout: what the transmitter and the receiver agree on.

    Attributes:
        needs_truth: ask for ``arrival.truth``. Such a receiver cannot run on a recording.
        needs_samples: ask for ``arrival.signal``. The link then works on samples throughout.
        advance: how many samples early it opens each block's window on a recording, inside the
            prefix, to catch the taps before lag 0.
        channel_power: the mean power gain that it expects; a recording is scaled to that.
    """

    needs_truth = False
    needs_samples = False
    advance = 0
    channel_power = 1.0

    @abstractmethod
    def forward(self, arrival: Arrival, layout: Layout) -> Tensor:
        """ln P(1)/P(0) of the bits on the air, ``[..., layout.channel_bits]``."""

    def llr(self, arrival: Arrival, layout: Layout) -> Tensor:
        """`forward`, with its shape checked and in full precision."""
        batch = arrival.bins.shape[: -2 - len(layout.antennas.receive_axes)]
        llr = self(arrival, layout)
        shape = [*batch, layout.channel_bits]
        require(
            list(llr.shape) == shape and not llr.is_complex(),
            f"{type(self).__name__} gave LLRs of shape {list(llr.shape)}: give real {shape}, "
            "one for each bit of a frame on the air",
        )
        return widened(llr)

    def decide(self, arrival: Arrival, layout: Layout) -> Tensor:
        """The information bits ``[..., layout.bits]``; NaN in a frame that met a NaN or an Inf."""
        llr = self.llr(arrival, layout)
        return layout.framing.decode(llr) + nan_flag(llr, 1)

    def examine(self, arrival: Arrival, layout: Layout) -> Findings:
        """`decide`, and what else a run should know."""
        return Findings(self.decide(arrival, layout))

    def check(self, arrival: Arrival, layout: Layout) -> None:
        """Raise ``ValueError`` if the receiver cannot work on frames such as this one."""

    def footprint(self, arrival: Arrival, layout: Layout) -> int:
        """Working values for each received sample, from which batches are sized."""
        return 8

    def listen(
        self,
        stream: Tensor,
        noise_var: Tensor | float | None,
        layout: Layout,
        *,
        start: int = 0,
        gain: float | None = None,
        side: Tensor | None = None,
    ) -> Arrival:
        """Recorded samples as an arrival, for `forward` or `decide`.

        A recording has passed a real front end, so no receive stage of a link acts on it. If the
        layout has a preamble, the stream may have any length and a frequency offset. The arrival
        then holds all whole frames of all its rows, along one batch axis.

        Args:
            stream: complex ``[..., samples]``, a tensor or an array: one frame in each row, at
                the waveform's sample rate and free of a frequency offset. With several antennas
                at either end it is ``[..., rx, samples]``.
            noise_var: of a sample, linear and in the stream's units; a number, or ``[...]``. With
                None, it is estimated from the preambles.
            layout: that of the transmitter.
            start: the sample at which the frame's first prefix begins, as it arrives by lag 0.
                With a preamble, the search begins there.
            gain: the amplitude that stands for 1. By default it follows from the mean power of
                all rows, less the noise.
            side: the transmitter's side information, if the layout has any.
        """
        require(
            not self.needs_truth,
            "this receiver needs the true channel or bits, which a recording lacks: "
            "use pilots and a csi that estimates",
        )
        grid = layout.waveform.grid
        found = None
        if layout.sync is None:
            advance = self.advance
            samples = frames_of(stream, layout, start, advance)
        else:
            advance = layout.sync.advance
            samples, found, measured_noise = found_frames(stream, layout, layout.sync, start)
            noise_var = measured_noise if noise_var is None else noise_var
        if noise_var is None:
            raise ValueError("noise_var is needed: give it, or let sync=preamble estimate it")
        power = abs2(grid.windows(samples)).mean((-3, -2, -1))
        noise_var = checked_noise(noise_var, power, grid.blocks * grid.size)
        scale = amplitude_scale(gain, power, noise_var, layout.power * self.channel_power)
        noise_var = noise_var * scale**2
        signal = Signal(
            samples * scale,
            grid,
            power=layout.sample_power * self.channel_power + noise_var[..., None, None],
            advance=advance,
        )
        return Arrival(
            layout.antennas.without_antenna_axis(dft(signal.blocks())),
            layout.antennas.per_frame(noise_var),
            side,
            signal=signal if self.needs_samples else None,
            alignment=found,
        )
