"""The channel interface."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.seeds import global_seed, seeded_generator
from torchlink._core.tensors import Layer, abs2
from torchlink._released.channels import adapt_channel
from torchlink._released.moved import names_moved_from
from torchlink.channels.batch import ArrayBatch, array_batch, with_antennas
from torchlink.channels.realisation import TapRealisation, covers, early_samples
from torchlink.waveforms import Grid

Forward = TypeVar("Forward", bound=Callable[..., Any])
Redraw = Callable[[], TapRealisation]
__getattr__ = names_moved_from(__name__)

SURVEY_DRAWS = 4096  # frames behind a measured covariance
SURVEY_SAMPLES = 2**16  # of the frames that are drawn at once


def has_closed_forms(forward: Forward) -> Forward:
    """Declare that the formulas of a class (power, covariance, lags) describe this ``forward``.

    The declaration sits on the method. A subclass that replaces the method does not inherit it,
    and has its draws measured.
    """
    forward.has_closed_forms = True  # type: ignore[attr-defined]
    return forward


class Channel(Layer, ABC):
    """A distribution of linear channels of unit mean power. Noise is added by the link.

    A subclass writes `forward`, most easily with `from_taps`. The other methods
    then measure what they return from draws; override them where a formula is known.

    Method args:
        grid: the timing of the frame.
        batch: the shape of the batch of frames.
        generator: the source of the random numbers; by default PyTorch's global one.

    Attributes:
        antennas: (rx, tx), for a channel that is made for certain arrays. A call then
            gives one pair of them, and `draw_pairs` all.
        common_delay: in words, a long delay that all paths of a file share.
    """

    antennas: tuple[int, int] | None = None
    common_delay: str | None = None
    # A function that has built the channel sets this, so that `Varied` can call it with changes.
    _factory: Callable[..., "Channel"] | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        adapt_channel(cls, with_antennas)

    @abstractmethod
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        """One independent realisation for each frame of the batch.

        With several antennas, ``batch`` ends in (rx, tx), and tells torchlink's channels how the
        antennas are related. Pass it on as it is to a parent class or to another channel.
        """

    def draw_pairs(
        self,
        grid: Grid,
        batch: tuple[int, ...],
        pairs: tuple[int, ...],
        generator: torch.Generator | None = None,
    ) -> TapRealisation:
        """Call `forward` for the batch ``(*batch, *pairs)``, whose last axes count antennas.

        The pairs of antennas have independent gains. They share the delays and Doppler shifts
        that are drawn for a frame.

        Args:
            pairs: (rx, tx), the numbers of antennas.
        """
        return self(grid, with_antennas(batch, pairs), generator)

    @property
    def draws_in_order(self) -> bool:
        """Whether a small batch is the start of a larger one, so that a short run may draw less.

        That holds if all random numbers come from one call, with the frames on its first axis.
        """
        return self._has_closed_forms() and self._has_one_random_call()

    def check_antennas(self, rx: int, tx: int) -> None:
        """Raise ``ValueError`` if the channel cannot serve so many antennas.

        Args:
            rx: receive antennas.
            tx: transmit antennas.
        """
        own_rx, own_tx = self.antennas or (rx, tx)
        require(
            (own_rx, own_tx) == (rx, tx),
            f"the channel is for {own_tx} transmit and {own_rx} receive antennas: "
            f"set tx_antennas={own_tx} rx_antennas={own_rx}",
        )

    def lags(self, grid: Grid) -> range:
        """The delays of the taps, in samples."""
        return survey(self, grid, 1).lags

    def keeps_blocks_apart(self, grid: Grid) -> bool:
        """Whether no block's echo reaches the next one's window."""
        return covers(grid, self.lags(grid))

    def covariance(self, grid: Grid) -> np.ndarray:
        """E[h·hᴴ] of the taps, ``[lags, lags]``: the prior of channel estimation."""
        return measured_covariance(self, grid)

    def max_doppler_hz(self, grid: Grid) -> float:
        """The largest Doppler shift, in hertz.

        Unless the channel has an attribute ``doppler_hz``, this is that of the Jakes spectrum
        with the RMS shift of its taps.
        """
        stated = getattr(self, "doppler_hz", None)
        if isinstance(stated, int | float):
            return abs(stated)
        drawn = survey(self, grid, quick_survey_frames(grid))
        if drawn.doppler is not None:
            return drawn.doppler.max_hz
        return math.sqrt(2) * rms_doppler_hz(drawn)

    def taps_before(self, drawn: TapRealisation, delay_s: float, redraw: Redraw) -> Tensor:
        """The taps ``[..., lags]`` that a draw had earlier, for a precoder with stale CSI.

        A model that does not say how it changes between frames raises ``ValueError``.

        Args:
            drawn: what `forward` has given.
            delay_s: the time before the frame's first sample, in seconds.
            redraw: gives an independent draw of the same shape, for what the frame leaves open.
        """
        raise ValueError(
            f"precoder.delay_s needs the channel's past, and {type(self).__name__} does not say "
            "how it changes between frames: use channel=tdl or paths, or precoder.delay_s=0"
        )

    def nominal_power(self, grid: Grid) -> float:
        """The mean power gain: 1, unless the channel is not normalised."""
        if self._has_closed_forms():
            return self._stated_power(grid)
        powers = survey(self, grid, quick_survey_frames(grid)).power().double()
        power = float(powers.mean())
        margin = 5 * float(powers.std(correction=0)) / powers.numel() ** 0.5
        if abs(power - 1) + margin < 0.1:
            return 1.0  # this spares the many draws behind a covariance
        # The covariance is more precise, unless it was inherited from a channel of another power.
        with contextlib.suppress(NotImplementedError, ValueError):
            trace = float(np.trace(self.covariance(grid)).real)
            if abs(trace - power) < margin + 0.05 * power:
                power = trace
        if 0.9 < power < 1.1 or power == 0:
            return 1.0
        return power

    def _advance(self, grid: Grid) -> int:
        """How many samples early a receiver opens its window."""
        return early_samples(grid, self.lags(grid))

    def _has_closed_forms(self) -> bool:
        return getattr(self.forward, "has_closed_forms", False)

    def _has_one_random_call(self) -> bool:
        return False

    def _stated_power(self, grid: Grid) -> float:
        return 1.0

    def _power_within_lags(self, grid: Grid) -> float:
        """The share of the paths' power that is left after the tails of their pulses are cut."""
        return 1.0


class ChannelWrapper(Channel):
    """A channel that changes the draws of another, and by default has its statistics."""

    def __init__(self, channel: Channel) -> None:
        super().__init__()
        self.channel = channel
        self.antennas = channel.antennas
        self.common_delay = channel.common_delay

    def check_antennas(self, rx: int, tx: int) -> None:
        self.channel.check_antennas(rx, tx)

    def lags(self, grid: Grid) -> range:
        return self.channel.lags(grid)

    def keeps_blocks_apart(self, grid: Grid) -> bool:
        return self.channel.keeps_blocks_apart(grid)

    def covariance(self, grid: Grid) -> np.ndarray:
        return self.channel.covariance(grid)

    def max_doppler_hz(self, grid: Grid) -> float:
        return self.channel.max_doppler_hz(grid)

    def taps_before(self, drawn: TapRealisation, delay_s: float, redraw: Redraw) -> Tensor:
        if super()._has_closed_forms():
            return self.channel.taps_before(drawn, delay_s, redraw)
        return super().taps_before(drawn, delay_s, redraw)

    def nominal_power(self, grid: Grid) -> float:
        if super()._has_closed_forms():
            return self.channel.nominal_power(grid)
        return super().nominal_power(grid)

    def _has_closed_forms(self) -> bool:
        return super()._has_closed_forms() and self.channel._has_closed_forms()

    def _has_one_random_call(self) -> bool:
        return self.channel.draws_in_order

    def _power_within_lags(self, grid: Grid) -> float:
        return self.channel._power_within_lags(grid)


def draw(
    channel: Channel, grid: Grid, batch: tuple[int, ...], generator: torch.Generator | None
) -> TapRealisation:
    """Draw as a link does, through `Channel.draw_pairs` if the batch has antennas."""
    if not isinstance(batch, ArrayBatch):
        return channel(grid, batch, generator)
    pairs = array_batch((), batch.antennas, batch.correlation)
    return channel.draw_pairs(grid, batch.frames, pairs, generator)


@torch.no_grad()
def survey(
    channel: Channel, grid: Grid, batch: int | tuple[int, ...], index: int = 0
) -> TapRealisation:
    """The ``index``-th batch of draws to measure a channel by. It disturbs no random state."""
    if isinstance(batch, int):
        batch = (batch,)
    device = channel.anchor.device
    with global_seed("survey", index, device=device):
        return draw(channel, grid, batch, seeded_generator("survey", index, device=device))


def quick_survey_frames(grid: Grid) -> int:
    return max(16, min(256, 4 * SURVEY_SAMPLES // grid.samples))


def measured_covariance(channel: Channel, grid: Grid) -> np.ndarray:
    frames = max(16, SURVEY_SAMPLES // grid.samples)
    batches = max(1, min(SURVEY_DRAWS // frames, 64))
    snapshots = []
    for index in range(batches):
        taps = survey(channel, grid, frames, index).taps()
        stride = max(1, taps.shape[1] // 8)
        snapshots.append(taps[:, ::stride].flatten(0, 1))
    responses = torch.cat(snapshots).cpu().numpy().astype(complex)
    return responses.T @ responses.conj() / len(responses)


def rms_doppler_hz(drawn: TapRealisation) -> float:
    taps = drawn.taps().to(torch.complex128)
    if taps.shape[-2] == 1:
        return 0.0
    radians_per_sample = float(abs2(taps.diff(dim=-2)).mean() / abs2(taps).mean()) ** 0.5
    return radians_per_sample * drawn.grid.sample_rate_hz / (2 * math.pi)
