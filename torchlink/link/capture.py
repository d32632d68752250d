"""Between the two ends of a link whose receiver has to find its frames."""

import math
from dataclasses import replace
from functools import partial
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
from torchlink.link.propagation import Hearing, Propagation, convolve, draw_channel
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
        delay: the fraction of a sample on top of those, from −½ to ½.
        offset: in cycles a sample.
    """

    start: Tensor
    delay: Tensor
    offset: Tensor


class CapturePropagation(Propagation):
    """The receiver hears a stretch of noise, in which a preamble and a frame lie somewhere.

    The frame meets the channel and the noise that it would meet with perfect synchronisation. Its
    paths are sampled a fraction of a sample late. The receive stages act on the whole stretch.
    A receiver that retimes hears it again, sampled at the instants that it has estimated.
    """

    def __init__(
        self,
        transmitter: Transmitter,
        channel: Channel,
        effective: Channel,
        receiver: Receiver,
        sync: Preamble,
    ) -> None:
        super().__init__(transmitter, channel, effective, receiver)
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
        delays = np.linspace(-1, 1, 2 * FRACTIONS + 1)
        self.maps = delay_maps(channel, grid, delays, self.lags, stream_grid) + 0j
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
        antennas = self.layout.physical_antennas
        search = self.sync.search
        scan = self.sync.max_delay * (search.coarse.shape[-1] + search.length) * antennas.rx
        taps = 0
        if self.lead_in is not None:
            taps = len(self.lags) * self.grid.samples * antennas.pairs * antennas.users
        grid = self.layout.waveform.grid
        return math.ceil(max(scan, taps) / (2 * grid.blocks * grid.size))

    def true_alignment(self, draw: Draw) -> Alignment:
        """What a faultless synchroniser would find in the frames of a seeded draw."""
        start, delay, offset = self._unknowns(draw)
        return Alignment(start + delay, offset * self.grid.sample_rate_hz)

    def _hearing(self, sent: Signal, point: OperatingPoint | None, draw: Draw) -> Hearing:
        sync = self.sync
        batch = sent.samples.shape[:-3]
        known = self.transmitter.preamble(batch, draw.generator("preamble"), self.precoding(draw))
        burst = torch.cat([self.transmitter.run(known, point).samples, sent.samples], -1)
        taps = self._burst_taps(draw)
        start, delay, offset = self._unknowns(draw)

        # Signal and noise hold the frame at one place, and each frame's stretch is cut out of them.
        before = sync.max_delay + sync.grid.samples - draw.channel.advance
        length = sync.max_delay + self.grid.samples

        def stretch_of(stream: Tensor) -> Tensor:
            return turned_back(cut(stream, sync.max_delay - start, self.grid.samples), -offset)

        def sampled_at(delay: Tensor) -> Signal:
            arrived = self._convolved(burst, taps, delay, draw.channel, before, length)
            return Signal(stretch_of(arrived), self.grid)

        around = self._noise_around(draw, length - sent.grid.samples)
        parts = [around[..., :before], self._sample_noise(draw), around[..., before:]]
        noise = stretch_of(torch.cat(parts, -1))
        clean = sampled_at(delay)
        pilots = self.layout.pilot_samples

        def hear(noise_var: Tensor) -> Signal:
            heard = self._behind_stages(clean, noise, draw, noise_var)
            found = sync.locate(heard.samples, noise_var)
            if sync.retime:
                fraction = (found.start - found.start.round()).nan_to_num()
                heard = self._behind_stages(sampled_at(delay - fraction), noise, draw, noise_var)
            frames, _ = sync.align(heard.samples, found, noise_var, pilots)
            return replace(heard, samples=frames, grid=sent.grid, advance=sync.advance)

        return hear

    def _unknowns(self, draw: Draw) -> Unknowns:
        like = draw.noise

        def uniform(frames: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
            options = {"dtype": real_dtype(like), "device": like.device, **drawn_from(generator)}
            return torch.rand((*frames, 3), **options)

        values = for_frames(uniform, draw.bits.shape[:-1], draw.generator("alignment"))
        start, delay, offset = values.unbind(-1)
        max_delay = self.sync.max_delay
        return Unknowns(
            (start * (max_delay + 1)).long().clamp(max=max_delay),
            (delay * FRACTIONS).round() / FRACTIONS - 0.5,
            (2 * offset - 1) * (self.sync.max_offset_hz / self.grid.sample_rate_hz),
        )

    def _noise_around(self, draw: Draw, samples: int) -> Tensor:
        def normal(frames: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
            return complex_normal(
                (*frames, self.layout.antennas.rx, samples), draw.noise, generator
            )

        return for_frames(normal, draw.bits.shape[:-1], draw.generator("noise around the frame"))

    def _burst_taps(self, draw: Draw) -> Tensor:
        """``[..., users, rx, tx, lags, samples]`` during the burst; ``samples`` is 1 at rest."""
        taps = draw.channel.taps()
        if self.lead_in is not None and taps.shape[-2] > 1:
            second = partial(draw_channel, self.channel, self.layout, grid=self.lead_in.grid)
            other = for_frames(second, draw.bits.shape[:-1], draw.generator("lead-in"))
            lead = self.lead_in(taps, other)
            # The taps stand still for the few samples of echoes around the burst.
            early, late = self._echoes(draw.channel)
            head = [lead[..., :1, :]] * early
            tail = [taps[..., -1:, :]] * late
            taps = torch.cat([*head, lead, taps, *tail], -2)
        return self.layout.physical_antennas.with_channel_axes(taps, 2).mT

    def _convolved(
        self,
        burst: Tensor,
        taps: Tensor,
        delay: Tensor,
        channel: TapRealisation,
        before: int,
        length: int,
    ) -> Tensor:
        """``[..., rx, length]``, with sample 0 of the frame's own convolution at ``before``.

        Args:
            delay: of the paths, from −1 to 1 sample, ``[...]``.
        """
        grid = self.layout.waveform.grid
        preamble = self.sync.grid.samples
        in_blocks: Tensor | float = 0.0
        if grid.pulse.is_periodic:
            delayed = _delayed_blocks(burst[..., preamble:], delay, grid)
            in_blocks = window_of(convolve(delayed, channel, self.layout), -before, length)
            burst = window_of(burst[..., :preamble], 0, burst.shape[-1])
        if self.layout.antennas.users == 1:
            burst = burst.sum(-3, keepdim=True)  # Users that share a channel add up before it.

        maps = cast(self.maps, taps.device, taps.dtype)
        maps = lookup(maps, ((delay + 1) * FRACTIONS).round().long())
        taps = maps.mT[..., None, None, None, :, :] @ taps
        early, late = self._echoes(channel)
        samples = early + burst.shape[-1] + late
        last = self.lags[-1]
        padded = window_of(burst, -early - last - channel.advance, samples + len(self.lags))
        arrived = burst.new_zeros(())
        for lag, tap in zip(self.lags, taps.unbind(-2), strict=True):
            echo = padded.narrow(-1, last - lag, samples).unsqueeze(-3)
            arrived = torch.addcmul(arrived, tap, echo)
        return window_of(arrived.sum((-4, -2)), early + preamble - before, length) + in_blocks

    def _echoes(self, channel: TapRealisation) -> tuple[int, int]:
        """The samples by which what arrives is longer than the burst, before and after it."""
        return max(0, -self.lags.start - channel.advance), self.lags.stop + channel.advance


def _delayed_blocks(stream: Tensor, delay: Tensor, grid: Grid) -> Tensor:
    """``[..., users, tx, samples]`` with each block delayed circularly, by ``delay`` ``[...]``."""
    cycles = torch.fft.fftfreq(grid.size, dtype=delay.dtype, device=delay.device)
    cycles = cycles + grid.shift / grid.size
    ramp = phasor(-2 * math.pi * delay[..., None, None, None, None] * cycles)
    return grid.add_prefix(torch.fft.ifft(torch.fft.fft(grid.remove_prefix(stream)) * ramp))
