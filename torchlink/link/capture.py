"""Between the two ends of a link whose receiver has to find its frames."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.constants import cast
from torchlink._core.seeds import drawn_from, for_frames
from torchlink._core.tensors import complex_normal, lookup, phasor, real_dtype
from torchlink.channels import Channel, TapRealisation
from torchlink.channels.base import survey
from torchlink.frontend.operating_point import OperatingPoint
from torchlink.frontend.stages import Signal
from torchlink.link.draw import Draw
from torchlink.link.propagation import Propagation, convolve, draw_channel
from torchlink.receivers.receiver import Receiver
from torchlink.sync import Alignment, Preamble
from torchlink.sync.delays import delay_maps, delayed_lags, with_stream_pulse
from torchlink.sync.lead_in import LeadIn
from torchlink.sync.preamble import window_of
from torchlink.sync.search import cut, turned_back
from torchlink.transmitter import Transmitter
from torchlink.waveforms import Grid

FRACTIONS = 64  # of a sample, at which a frame can start
TAIL = 8  # samples that the receiver hears beyond the latest frame's end


class Unknowns(NamedTuple):
    """What the receiver has to find, ``[...]`` each.

    Attributes:
        start: whole samples before the preamble.
        fraction: which of the delays from −½ to ½ sample comes on top.
        offset: in cycles a sample.
    """

    start: Tensor
    fraction: Tensor
    offset: Tensor


class CapturePropagation(Propagation):
    """The receiver hears a stretch of noise, in which a preamble and a frame lie somewhere.

    The frame meets the channel and the noise that it would meet with perfect synchronisation. Its
    paths are sampled a fraction of a sample late. The receive stages act on the whole stretch.
    """

    def __init__(
        self, transmitter: Transmitter, channel: Channel, receiver: Receiver, sync: Preamble
    ) -> None:
        super().__init__(transmitter, channel, receiver)
        require(
            not receiver.needs_truth,
            "sync=preamble leaves a part of the delay and the offset to the channel estimator: "
            "use pilots and a csi that estimates, such as pilots=scattered",
        )
        grid = self.layout.waveform.grid
        drawn = survey(channel, grid, 1)
        require(
            grid.pulse.is_periodic or grid.guard >= grid.size or len(drawn.lags) < grid.size,
            "sync=preamble needs a channel whose echoes fit the prefix: use another channel, or "
            "a longer waveform.cp",
        )
        self.sync = sync
        stream_grid = with_stream_pulse(grid)
        self.lags = delayed_lags(channel, stream_grid, -1, 1)
        self.fractions = (np.arange(FRACTIONS) + 0.5) / FRACTIONS - 0.5
        self.maps = delay_maps(channel, grid, self.fractions, self.lags, stream_grid) + 0j
        self.lead_in = None
        if channel.max_doppler_hz(grid) or drawn.taps().shape[-2] > 1:
            self.lead_in = LeadIn(channel, grid, sync.grid.samples)
        extra = sync.grid.samples + sync.max_delay + TAIL
        self.grid = replace(grid, blocks=grid.blocks + math.ceil(extra / (grid.size + grid.cp)))
        self.footprint = self._footprint()

    @property
    def sees_prefixes(self) -> bool:
        return True

    def _footprint(self) -> int:
        antennas = self.layout.antennas
        search = self.sync.search
        scan = self.sync.max_delay * (search.coarse.shape[-1] + search.length) * antennas.rx
        taps = 0
        if self.lead_in is not None:
            taps = len(self.lags) * self.grid.samples * antennas.pairs * antennas.users
        grid = self.layout.waveform.grid
        return math.ceil(max(scan, taps) / (2 * grid.blocks * grid.size))

    def true_alignment(self, draw: Draw) -> Alignment:
        """What a faultless synchroniser would find in the frames of a seeded draw."""
        start, fraction, offset = self._unknowns(draw)
        return Alignment(
            start + self._delay_of(fraction, offset), offset * self.grid.sample_rate_hz
        )

    def _at_antennas(
        self, sent: Signal, point: OperatingPoint | None, draw: Draw
    ) -> tuple[Signal, Tensor]:
        grid = self.layout.waveform.grid
        channel = draw.channel
        frame = sent.samples
        known = self.transmitter.preamble(frame.shape[:-3], draw.generator("preamble"))
        preamble = self.transmitter.run(known, point).samples
        start, fraction, offset = self._unknowns(draw)

        # Both streams hold the frame at one place, and each frame's stretch is cut out of them.
        before = self.sync.max_delay + preamble.shape[-1] - channel.advance
        length = self.sync.max_delay + self.grid.samples
        clean = self._convolved(preamble, frame, fraction, draw, before, length)
        around = self._noise_around(draw, length - grid.samples)
        noise = torch.cat(
            [around[..., :before], self._sample_noise(draw), around[..., before:]], -1
        )
        first = self.sync.max_delay - start
        clean, noise = (
            turned_back(cut(each, first, self.grid.samples), -offset) for each in (clean, noise)
        )
        return Signal(clean, self.grid), noise

    def _frames_in(self, heard: Signal, noise_var: Tensor) -> Signal:
        frames, _ = self.sync.align(heard.samples, noise_var, self.layout.pilot_samples)
        grid = self.layout.waveform.grid
        return replace(heard, samples=frames, grid=grid, advance=self.sync.advance)

    def _unknowns(self, draw: Draw) -> Unknowns:
        like = draw.noise

        def uniform(frames: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
            options = {"dtype": real_dtype(like), "device": like.device, **drawn_from(generator)}
            return torch.rand((*frames, 3), **options)

        values = for_frames(uniform, draw.bits.shape[:-1], draw.generator("alignment"))
        start, fraction, offset = values.unbind(-1)
        max_delay = self.sync.max_delay
        return Unknowns(
            (start * (max_delay + 1)).long().clamp(max=max_delay),
            (fraction * FRACTIONS).long().clamp(max=FRACTIONS - 1),
            (2 * offset - 1) * (self.sync.max_offset_hz / self.grid.sample_rate_hz),
        )

    def _noise_around(self, draw: Draw, samples: int) -> Tensor:
        def normal(frames: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
            return complex_normal(
                (*frames, self.layout.antennas.rx, samples), draw.noise, generator
            )

        return for_frames(normal, draw.bits.shape[:-1], draw.generator("noise around the frame"))

    def _convolved(
        self,
        preamble: Tensor,
        frame: Tensor,
        fraction: Tensor,
        draw: Draw,
        before: int,
        length: int,
    ) -> Tensor:
        """``[..., rx, length]``, with sample 0 of the frame's own convolution at ``before``."""
        grid = self.layout.waveform.grid
        channel = draw.channel
        in_blocks: Tensor | float = 0.0
        if grid.pulse.is_periodic:
            delayed = _delayed_blocks(frame, self._delay_of(fraction, frame), grid)
            in_blocks = window_of(convolve(delayed, channel, self.layout), -before, length)
            frame = torch.zeros_like(frame)

        # The echoes of the burst begin so many samples before its first tap's instant.
        early = max(0, -self.lags.start - channel.advance)
        late = self.lags.stop + channel.advance
        taps = self._delayed_taps(draw, fraction, early, late)
        burst = torch.cat([preamble, frame], -1)
        if self.layout.antennas.users == 1:
            burst = burst.sum(-3, keepdim=True)
        samples = early + burst.shape[-1] + late
        arrived = burst.new_zeros(())
        for lag, tap in zip(self.lags, taps.unbind(-2), strict=True):
            echo = window_of(burst, -early - lag - channel.advance, samples)
            arrived = torch.addcmul(arrived, tap, echo.unsqueeze(-3))
        first = early + preamble.shape[-1] - before
        return window_of(arrived.sum((-4, -2)), first, length) + in_blocks

    def _delayed_taps(self, draw: Draw, fraction: Tensor, early: int, late: int) -> Tensor:
        """``[..., users, rx, tx, lags, samples]`` over the burst; ``samples`` is 1 at rest."""
        taps = draw.channel.taps()
        if self.lead_in is not None and taps.shape[-2] > 1:
            lead_grid = self.lead_in.grid

            def second(
                frames: tuple[int, ...], generator: torch.Generator | None
            ) -> TapRealisation:
                return draw_channel(self.channel, self.layout, frames, generator, lead_grid)

            other = for_frames(second, fraction.shape, draw.generator("lead-in"))
            lead = self.lead_in(taps, other)
            # The taps stand still for the few samples of echoes around the burst.
            head = [lead[..., :1, :]] * early
            tail = [taps[..., -1:, :]] * late
            taps = torch.cat([*head, lead, taps, *tail], -2)
        maps = lookup(cast(self.maps, taps.device, taps.dtype), fraction)
        taps = self.layout.antennas.with_channel_axes(taps, 2)
        return maps.mT[..., None, None, None, :, :] @ taps.mT

    def _delay_of(self, fraction: Tensor, like: Tensor) -> Tensor:
        return (fraction.to(real_dtype(like)) + 0.5) / FRACTIONS - 0.5


def _delayed_blocks(stream: Tensor, delay: Tensor, grid: Grid) -> Tensor:
    """``[..., users, tx, samples]`` with each block delayed circularly, by ``delay`` ``[...]``."""
    cycles = torch.fft.fftfreq(grid.size, dtype=delay.dtype, device=delay.device)
    cycles = cycles + grid.shift / grid.size
    ramp = phasor(-2 * math.pi * delay[..., None, None, None, None] * cycles)
    return grid.add_prefix(torch.fft.ifft(torch.fft.fft(grid.remove_prefix(stream)) * ramp))
