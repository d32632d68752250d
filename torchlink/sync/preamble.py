"""Known samples before each frame, and how a receiver finds the frame by them."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlink._core.checks import require, require_range
from torchlink._core.constants import cast
from torchlink._core.seeds import fixed_rng
from torchlink._core.settings import fix_settings
from torchlink._core.tensors import Layer, abs2, as_tensor
from torchlink.channels import Channel
from torchlink.channels.realisation import early_samples
from torchlink.sync.delays import covariance_rows, fixed_offset_hz, with_stream_pulse
from torchlink.sync.from_pilots import pilot_responses, remaining_offset
from torchlink.sync.residual import EARLY, SynchronisedChannel, doppler_spread_hz
from torchlink.sync.search import Alignment, PreambleSearch, cut, offset_bound, turned_back
from torchlink.waveforms import Grid, Waveform

DEFAULT_SPACINGS = 2.5  # the largest frequency offset, in carrier spacings
MAX_DEFAULT_OFFSET = 1 / 16  # of the sample rate
PILOT_CYCLES = 0.15  # about the most that an offset turns in a frame, once pilots have refined it


class Preamble(Layer):
    r"""Random QPSK samples before each frame, from which the receiver finds its start and offset.

    A link with a preamble delays each frame by an unknown time and shifts it by an unknown
    frequency, both uniform within the limits below. All users and antennas share the two. The
    receiver maximises the likelihood of a window r of the preamble,

    $$ r^H C (C + σ^2 I)^{−1} r $$

    where C is the preamble's covariance behind the channel. The frame's pilots then refine the
    offset. The channel estimator takes up the errors that are left.

    Args:
        waveform: that of the link.
        channel: the model that serves as the prior. Its draws are never seen.
        length: the random samples. Each antenna of each user has its own.
        prefix: the samples of their cyclic prefix.
        max_delay: the latest start in a simulation, in samples.
        max_offset_hz: the largest frequency offset, in hertz. By default it is 2.5 carrier
            spacings, and at most a sixteenth of the sample rate.
        retime: sample the frame at the estimated instants, as a receiver does whose converter
            runs faster than the sample rate. Otherwise the start is rounded to a sample.
        seed: of the random samples.
        tx_antennas: those of the link.

    Method args:
        stream: complex ``[..., rx, samples]`` at the sample rate, with one preamble and its frame
            in each row, and at the scale of ``channel``.

    Attributes:
        samples: what is sent, complex ``[users, tx, prefix + length]``.
        prior: the channel as an estimator meets it behind this synchroniser. A link hands it to
            its estimator in place of ``channel``.
        advance: how many samples early the receiver opens each block's window.

    >>> from torchlink import AWGN, OFDM
    >>> sync = Preamble(OFDM(), AWGN())
    >>> stream = torch.nn.functional.pad(sync.samples[0], (25, 100))
    >>> round(float(sync.locate(stream, 0.01).start), 1)
    25.0
    """

    samples: Tensor
    shapes: Tensor
    prior: SynchronisedChannel
    _fixed = ("length", "prefix", "max_delay", "max_offset_hz", "retime")

    def __init__(
        self,
        waveform: Waveform,
        channel: Channel,
        length: int = 128,
        prefix: int = 32,
        *,
        max_delay: int = 48,
        max_offset_hz: float | None = None,
        retime: bool = True,
        seed: int = 0,
        tx_antennas: int = 1,
    ) -> None:
        super().__init__()
        grid = waveform.grid
        rate_hz = grid.sample_rate_hz
        require_range("length", length, 48, 1024)
        require_range("prefix", prefix, 0, length)
        require_range("max_delay", max_delay, 0, 4096)
        if max_offset_hz is None:
            spacing_hz = 1e3 * waveform.native.grid.spacing_khz
            max_offset_hz = min(DEFAULT_SPACINGS * spacing_hz, MAX_DEFAULT_OFFSET * rate_hz)
        require_range("max_offset_hz", max_offset_hz, 0, rate_hz / 4)
        fix_settings(channel, "doppler_hz")
        self.length = length
        self.prefix = prefix
        self.max_delay = max_delay
        self.max_offset_hz = max_offset_hz
        self.retime = retime
        self.frame_grid = grid
        self.grid = Grid(length, prefix, 1, rate_hz / length / 1e3)
        self.grid = replace(self.grid, pulse=with_stream_pulse(grid).pulse)
        self.doppler = doppler_spread_hz(channel, grid) / rate_hz

        streams = waveform.users * tx_antennas
        power = waveform.symbols / (waveform.size - grid.padding) / streams
        sequences = math.sqrt(power) * _sequences(streams, length, prefix, seed)
        max_offset = (max_offset_hz + fixed_offset_hz(channel)) / rate_hz + self.doppler
        require(
            max_offset < 0.5,
            "the offset and the channel's shifts reach half the sample rate: lower max_offset_hz "
            "or channel.cfo_hz",
        )
        self.search = PreambleSearch(
            sequences, length, channel, with_stream_pulse(grid), max_offset
        )

        noise_offset = min(PILOT_CYCLES / grid.samples, 3 * math.sqrt(offset_bound(length)))
        prior = SynchronisedChannel(channel, noise_offset * rate_hz, retime)
        vars(self).update(prior=prior)
        self.lags = prior.lags(grid)
        self.advance = early_samples(grid, self.lags)
        by_user = sequences.reshape(waveform.users, tx_antennas, -1)
        shapes = covariance_rows(prior.covariance(grid), 0.02) + 0j
        self.store_index("samples", cast(by_user, self.anchor.device, torch.float64))
        self.store_index("shapes", cast(shapes, self.anchor.device, torch.float64))
        self.to(waveform.anchor)

    def check(self, waveform: Waveform, tx_antennas: int) -> None:
        """Raise ``ValueError`` if it was built for another link.

        Args:
            waveform: that of the link.
            tx_antennas: those of the link.
        """
        require(
            waveform.grid == self.frame_grid
            and self.samples.shape[:2] == (waveform.users, tx_antennas),
            "the preamble was built for another waveform or other antennas: build it from this "
            f"waveform, with tx_antennas={tx_antennas}",
        )

    @torch.no_grad()
    def locate(self, stream: Tensor, noise_var: Tensor | float) -> Alignment:
        """The start and the offset of the preamble alone, for starts from 0 to ``max_delay``.

        Args:
            noise_var: of a sample; a number, or ``[...]``.
        """
        search = self.search
        stream = stream.detach()
        # One sample to each side covers a start that rounds to a place beyond the limits.
        span = self.max_delay + 2 + self.length
        region = window_of(stream, search.first - 1, span)
        scores, offsets = search.scan(region)
        best = scores.argmax(-1, keepdim=True)
        offset = offsets.gather(-1, best).squeeze(-1)
        best = best.squeeze(-1)
        windows = cut(region, best, self.length)
        delay, offset = search.refine(windows, offset, as_tensor(noise_var, stream))
        return Alignment(best - 1 + delay, offset * self.grid.sample_rate_hz)

    def align(
        self,
        stream: Tensor,
        found: Alignment,
        noise_var: Tensor | float,
        pilots: Tensor | None = None,
    ) -> tuple[Tensor, Alignment]:
        """The frames ``[..., rx, samples]`` without their offsets, and where they were found.

        Each begins ``advance`` samples early. Gradients pass the samples, but not the estimates.

        Args:
            found: from `locate`.
            noise_var: of a sample; a number, or ``[...]``.
            pilots: the known part of what each antenna of each user sends, ``[streams, samples]``.
        """
        rate_hz = self.grid.sample_rate_hz
        offset = found.offset_hz / rate_hz
        first = self.grid.samples - EARLY - self.advance
        frames = self._cut(stream, found.start, first, self.frame_grid.samples)
        if pilots is not None:
            windows = self._cut(stream.detach(), found.start, self.search.first, self.length)
            variance = self.search.offset_variance(windows, as_tensor(noise_var, stream))
            variance = variance + self.doppler**2 / 2
            responses = pilot_responses(
                pilots.detach(), self.shapes, self.lags.start + self.advance
            )
            turned = turned_back(frames.detach(), offset)
            segment = self._segment()
            offset = offset + remaining_offset(turned, responses, variance, self.doppler, segment)
        return turned_back(frames, offset), Alignment(found.start, offset * rate_hz)

    @torch.no_grad()
    def levels(self, stream: Tensor, found: Alignment) -> tuple[Tensor, Tensor]:
        """The noise variance and the whole power of each preamble, both ``[...]``.

        Args:
            found: from `locate`.
        """
        windows = self._cut(stream, found.start, self.search.first, self.length)
        turned = turned_back(windows, found.offset_hz / self.grid.sample_rate_hz)
        return self.search.noise_power(turned), abs2(windows).mean((-2, -1))

    def _cut(self, stream: Tensor, start: Tensor, first: int, length: int) -> Tensor:
        """So many samples from ``first`` on, counted from the rounded start of the preamble."""
        slack = 4
        region = window_of(stream, first - slack, self.max_delay + 2 * slack + length)
        places = start.nan_to_num().round().clamp(-slack, self.max_delay + slack).long()
        return cut(region, places + slack, length)

    def _segment(self) -> int:
        """Samples over which neither the Doppler shift nor the offset that is left turns much."""
        return max(1, int(1 / (2 / self.length + 8 * self.doppler)))


def window_of(stream: Tensor, first: int, length: int) -> Tensor:
    """So many samples from ``first`` on, with silence around the stream."""
    return pad(stream, (-first, first + length - stream.shape[-1]))


def _sequences(streams: int, length: int, prefix: int, seed: int) -> np.ndarray:
    """QPSK of unit power behind a cyclic prefix, ``[streams, prefix + length]``."""
    quadrants = fixed_rng("preamble", seed).randint(4, size=(streams, length))
    symbols = np.exp(0.5j * np.pi * (quadrants + 0.5))
    return np.hstack([symbols[:, length - prefix :], symbols])
