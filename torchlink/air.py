"""Between the two ends: the random draw, the channel and the noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlink._checks import warn
from torchlink._streams import partial_stream, stream
from torchlink._tensors import accumulate, as_tensor
from torchlink.antennas import Antennas
from torchlink.channels import Channel, TapRealisation
from torchlink.channels.realisation import prefix_needed
from torchlink.layout import Layout
from torchlink.receivers.model import operator_of
from torchlink.receivers.receiver import Arrival, Truth
from torchlink.transforms.fourier import dft, idft
from torchlink.transmitter import Transmitter
from torchlink.waveforms import Waveform


@dataclass(frozen=True)
class Draw:
    """Everything random in a batch of frames; slicing it selects frames.

    Attributes:
        bits: the information bits, ``[..., bits_per_frame]``.
        channel: a realisation for each frame, and for each of its users and pairs of antennas.
        noise: of unit variance, shaped like the bins of an `Arrival`.
        source: for a receiver that draws numbers of its own: a generator, or a stream's name.
        within: for a `part`, its frames among those of the whole, and how many those are.
    """

    bits: Tensor
    channel: TapRealisation
    noise: Tensor
    source: tuple[int | str, ...] | torch.Generator | None = None
    within: tuple[slice, int] | None = None

    def __getitem__(self, frames: slice | Tensor) -> "Draw":
        source = self.source
        if isinstance(source, tuple) and isinstance(frames, slice) and frames.start:
            source = (*source, frames.start)
        return Draw(self.bits[frames], self.channel[frames], self.noise[frames], source)

    def part(self, frames: slice) -> "Draw":
        """Some frames, for which ``csi=noisy`` draws what it would for them in the whole.

        Args:
            frames: a slice of the first batch axis.
        """
        return replace(self[frames], source=self.source, within=(frames, len(self.bits)))

    def generator(self) -> torch.Generator | None:
        """The generator of the receiver's own draws; a named stream starts anew."""
        if isinstance(self.source, tuple):
            whole = stream(*self.source, "receiver", device=self.noise.device)
            return whole if self.within is None else partial_stream(whole, *self.within)
        return self.source


def arrivals(
    transmitter: Transmitter, draw: Draw, noise_vars: Sequence[Tensor | float], with_truth: bool
) -> Iterator[Arrival]:
    """What arrives at each noise variance. Everything before the noise is done once."""
    layout, frontend, channel = transmitter.layout, transmitter.frontend, draw.channel
    sent = transmitter.prepare(draw.bits)
    if frontend is None and channel.keeps_blocks_apart:
        clean = operator_of(layout, channel).arrive(sent.symbols)
    else:
        clean = dft(_convolved(transmitter.radiate(sent.symbols), channel, layout.antennas))
    truth = Truth(channel, sent.index_bits) if with_truth else None
    for each in noise_vars:
        noise_var = layout.antennas.per_frame(as_tensor(each, draw.noise))
        add = accumulate if len(noise_vars) == 1 else torch.addcmul
        bins = add(clean, draw.noise, noise_var.sqrt())
        if frontend is not None:
            power = layout.power * (channel.nominal_power or 1.0) + noise_var
            bins = dft(frontend.receive(idft(bins), power))
        yield Arrival(bins, noise_var, sent.side, truth, draw.generator())


def _convolved(samples: Tensor, channel: TapRealisation, antennas: Antennas) -> Tensor:
    """The streams ``[..., streams, blocks, size]`` through the taps, and summed at each antenna."""
    samples = samples.unflatten(-3, (antennas.tx, -1)).transpose(-4, -3)
    samples = samples if antennas.user_axes else samples.sum(-4)
    if antennas.pair_axes:
        arrived = channel.propagate(samples.unsqueeze(-4)).sum(-3)
    else:
        arrived = channel.propagate(samples.squeeze(-3))
    return arrived.sum(-3 - len(antennas.receive_axes)) if antennas.user_axes else arrived


def draw_channel(
    channel: Channel, layout: Layout, batch: Sequence[int], generator: torch.Generator | None
) -> TapRealisation:
    """A realisation for each frame of the batch, and for each of its users and antennas."""
    grid, antennas = layout.waveform.grid, layout.antennas
    batch = (*batch, *antennas.user_axes)
    if antennas.pair_axes:
        return channel.draw_pairs(grid, batch, antennas.pair_axes, generator)
    return channel(grid, batch, generator)


def check_fit(waveform: Waveform, channel: Channel) -> None:
    """Warn where the waveform is not made for the channel."""
    lags = channel.lags(waveform.grid)
    if channel.common_delay and not channel.keeps_blocks_apart(waveform.grid):
        warn(
            f"all paths share a delay of {channel.common_delay}, with which the channel needs a "
            f"prefix of {prefix_needed(lags)} samples, and the blocks interfere: set "
            "channel.remove_delay=true to take it out, as a synchronised receiver does"
        )
    elif not channel.keeps_blocks_apart(waveform.grid):
        warn(
            f"the prefix (waveform.cp={waveform.cp}) is shorter than the "
            f"{prefix_needed(lags)} samples that a channel of {len(lags)} taps needs: "
            "the blocks interfere, and the detector does not model it"
        )
    if waveform.max_doppler_hz < float("inf"):
        doppler = channel.max_doppler_hz(waveform.grid)
        if doppler > waveform.max_doppler_hz:
            spacings = doppler / (1e3 * waveform.native.grid.spacing_khz)
            warn(
                f"the Doppler shift reaches {spacings:.2g} carrier "
                f"spacings, more than {waveform.title} is tuned for: raise waveform.alpha"
            )
