"""Between the two ends: transmit stages, channel, noise and receive stages."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.seeds import seeded_generator
from torchlink._core.tensors import accumulate, as_tensor, complex_normal
from torchlink.channels import Channel, Realisation, TapRealisation
from torchlink.frontend.operating_point import OperatingPoint
from torchlink.frontend.stages import Signal, run_stages
from torchlink.layout import Layout
from torchlink.link.draw import Draw, Seed
from torchlink.operators.precoding import Precoding
from torchlink.receivers.operator import Operator
from torchlink.receivers.receiver import Arrival, Receiver, Truth
from torchlink.transforms.fourier import dft, idft
from torchlink.transmitter import Transmitter
from torchlink.waveforms.grid import Grid, join_windows

Generator = torch.Generator | None
# The bins that arrive, and the samples behind them if the link works on those.
Received = tuple[Tensor, Signal | None]
# From the noise variance to the frames that the receiver gets.
Hearing = Callable[[Tensor], Signal]


class Propagation:
    """Draws the channels and the noise, and takes what is sent through them.

    The model is the stream of samples: it passes the transmit stages, is convolved with the taps,
    gets its noise and passes the receive stages. Where no stage and no receiver looks at samples,
    and the prefix keeps the blocks apart, the same bins follow from the operator G without a
    convolution. A link takes that shortcut by itself.

    Args:
        channel: the model between the antennas.
        effective: that model behind the precoder, if there is one.
    """

    footprint = 1  # working values for each received sample

    def __init__(
        self, transmitter: Transmitter, channel: Channel, effective: Channel, receiver: Receiver
    ) -> None:
        self.transmitter = transmitter
        self.layout = transmitter.layout
        self.channel = channel
        self.receiver = receiver
        self.channel_power = channel.nominal_power(self.layout.waveform.grid)
        self.effective_power = self.channel_power
        if effective is not channel:
            self.effective_power = effective.nominal_power(self.layout.waveform.grid)

    @property
    def sees_prefixes(self) -> bool:
        """Whether anything at the receiver looks at samples, and so at those in the prefixes."""
        return self.receiver.needs_samples or len(self.transmitter.stages.receive) > 0

    def takes_shortcut(self, channel: TapRealisation) -> bool:
        """Whether the operator G gives the same as the stream of samples."""
        is_linear = not self.sees_prefixes and len(self.transmitter.stages.transmit) == 0
        return is_linear and channel.keeps_blocks_apart

    def draw(
        self, bits: Tensor, for_channel: Generator, for_noise: Generator, seed: Seed | None = None
    ) -> Draw:
        """The channels and the noise that these bits meet."""
        layout = self.layout
        batch = bits.shape[:-1]
        channel = draw_channel(self.channel, layout, batch, for_channel)
        channel.nominal_power = channel.nominal_power or self.channel_power
        shape = *batch, *layout.antennas.receive_axes, layout.waveform.blocks, layout.waveform.size
        noise = complex_normal(shape, layout.mapper.anchor, for_noise)
        draw = Draw(bits, channel, noise, for_noise if seed is None else seed)
        if (feedback := self.transmitter.feedback) is None:
            return draw
        return replace(draw, earlier_taps=feedback.earlier_taps(channel, draw.generator("past")))

    def seeded_draw(self, bits: Tensor, seed: Seed) -> Draw:
        """`draw`, with a generator for each kind of number, so that none depends on another."""
        for_channel = seeded_generator(*seed, "channel", device=bits.device)
        for_noise = seeded_generator(*seed, "noise", device=bits.device)
        draw = self.draw(bits, for_channel, for_noise, seed)
        if self.sees_prefixes:
            draw = replace(draw, prefix_noise=self._prefix_noise(draw))
        return draw

    def precoding(self, draw: Draw) -> Precoding | None:
        """That of the frames of a draw; None without a precoder."""
        if (feedback := self.transmitter.feedback) is None:
            return None
        return feedback.precoding(draw.channel, draw.earlier_taps)

    def effective_channel(self, draw: Draw, precoding: Precoding | None) -> Realisation:
        """The channel from the layers to the receive antennas."""
        if precoding is None:
            return draw.channel
        effective = precoding.effective_channel(draw.channel, self.layout.physical_antennas)
        effective.nominal_power = self.effective_power
        return effective

    def arrivals(self, draw: Draw, noise_vars: Sequence[Tensor | float]) -> Iterator[Arrival]:
        """What arrives at each noise variance. Everything before the noise is done once."""
        sent = self.transmitter.prepare(draw.bits)
        variances = [_checked_variance(each, draw.noise) for each in noise_vars]
        point = self.transmitter.operating_point()
        precoding = self.precoding(draw)
        channel = self.effective_channel(draw, precoding)
        if self.takes_shortcut(draw.channel):
            received = self._on_bins(sent.symbols, channel, draw, variances)
        else:
            received = self._on_samples(sent.symbols, precoding, point, draw, variances)
        truth = None
        if self.receiver.needs_truth:
            truth = Truth(channel, sent.index_bits)
        for (bins, signal), noise_var in zip(received, variances, strict=True):
            noise_var = self.layout.antennas.per_frame(noise_var)
            arrival = Arrival(bins, noise_var, sent.side, truth, draw.generator(), signal)
            yield arrival if point is None else arrival.behind(point, self.effective_power)

    def _on_bins(
        self, symbols: Tensor, channel: Realisation, draw: Draw, variances: list[Tensor]
    ) -> Iterator[Received]:
        antennas = self.layout.antennas
        clean = Operator(channel, self.layout.streams, antennas=antennas).arrive(symbols)
        add = accumulate if len(variances) == 1 else torch.addcmul
        for noise_var in variances:
            yield add(clean, draw.noise, antennas.per_frame(noise_var).sqrt()), None

    def _on_samples(
        self,
        symbols: Tensor,
        precoding: Precoding | None,
        point: OperatingPoint | None,
        draw: Draw,
        variances: list[Tensor],
    ) -> Iterator[Received]:
        layout = self.layout
        sent = self.transmitter.modulate(symbols, draw.generator("transmit stages"), precoding)
        hear = self._hearing(self.transmitter.run(sent, point), point, draw)
        for noise_var in variances:
            signal = hear(noise_var)
            bins = layout.antennas.without_antenna_axis(dft(signal.blocks()))
            yield bins, signal if self.receiver.needs_samples else None

    def _hearing(self, sent: Signal, point: OperatingPoint | None, draw: Draw) -> Hearing:
        """Do all that comes before the noise, and return the rest."""
        channel = draw.channel
        arrived = convolve(sent.samples, channel, self.layout)
        clean = Signal(arrived, sent.grid, advance=channel.advance)
        return partial(self._behind_stages, clean, self._sample_noise(draw), draw)

    def _behind_stages(self, clean: Signal, noise: Tensor, draw: Draw, noise_var: Tensor) -> Signal:
        """Add noise of unit variance at its level, and run the receive stages."""
        noise_var = noise_var[..., None, None]
        gain = (draw.channel.nominal_power or 1.0) * (self.effective_power / self.channel_power)
        signal = replace(
            clean,
            samples=torch.addcmul(clean.samples, noise, noise_var.sqrt()),
            power=self.layout.sample_power * gain + noise_var,
            generator=draw.generator("receive stages"),
        )
        return run_stages(self.transmitter.stages.receive, signal)

    def _sample_noise(self, draw: Draw) -> Tensor:
        """White noise ``[..., rx, samples]`` whose bins are ``draw.noise``."""
        grid = self.layout.waveform.grid
        in_windows = idft(self.layout.antennas.with_antenna_axis(draw.noise))
        if draw.prefix_noise is not None:
            in_prefixes = draw.prefix_noise
        elif self.sees_prefixes:
            in_prefixes = self._prefix_noise(draw)
        else:
            in_prefixes = in_windows.new_zeros(*in_windows.shape[:-1], grid.cp)
        return join_windows(grid, in_prefixes, in_windows, draw.channel.advance)

    def _prefix_noise(self, draw: Draw) -> Tensor:
        windows = self.layout.antennas.with_antenna_axis(draw.noise).shape[:-1]
        shape = *windows, self.layout.waveform.grid.cp
        return complex_normal(shape, draw.noise, draw.generator("prefix noise"))


def draw_channel(
    channel: Channel,
    layout: Layout,
    batch: Sequence[int],
    generator: torch.Generator | None,
    grid: Grid | None = None,
) -> TapRealisation:
    """A realisation for each frame of the batch, and for each of its users and antennas."""
    grid = grid or layout.waveform.grid
    antennas = layout.physical_antennas
    batch = (*batch, *antennas.user_axes)
    return layout.overlap.draw(channel, grid, batch, antennas, generator)


def convolve(samples: Tensor, channel: TapRealisation, layout: Layout) -> Tensor:
    """``[..., users, tx, samples]`` through the taps, and summed: ``[..., rx, samples]``."""
    antennas = layout.physical_antennas
    if antennas.users == 1:
        samples = samples.sum(-3, keepdim=True)  # Users that share a channel add up before it.
    batch = samples.shape[:-3]
    to_each_antenna = samples.unsqueeze(-3).expand(*batch, -1, antennas.rx, -1, -1)
    arrived = channel.convolve(antennas.without_channel_axes(to_each_antenna, 1))
    return antennas.with_channel_axes(arrived, 1).sum((-4, -2))


def _checked_variance(noise_var: Tensor | float, like: Tensor) -> Tensor:
    if isinstance(noise_var, (int, float)) and not torch.compiler.is_compiling():
        require(
            noise_var >= 0,
            f"noise_var={noise_var} is negative: it is linear, as link.noise_var(snr_db=...) gives",
        )
    return as_tensor(noise_var, like)
