"""The channel interface."""

import contextlib
import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from torchlink._checks import require
from torchlink._settings import is_built_in
from torchlink._streams import global_seed, stream
from torchlink._tensors import Layer, abs2
from torchlink.channels.realisation import TapRealisation, covers
from torchlink.waveforms import Grid

MAX_TAPS = 4096
SURVEY_DRAWS, SURVEY_SAMPLES = 4096, 2**16  # in all; and at once


class Channel(Layer, ABC):
    """A distribution of linear channels of unit mean power. Noise is added by the link.

    A subclass writes `forward`, most easily with `from_taps`. The other methods
    then measure what they return from draws; override them where a formula is known.

    Method args:
        grid: the timing of the frame.
        batch: the shape of the batch of frames.
        generator: the source of the random numbers; by default PyTorch's global one.

    Attributes:
        antennas: (rx, tx), for a channel that is made for certain arrays. `forward` then
            gives one pair of them, and `draw_pairs` all.
        common_delay: in words, a long delay that all paths of a file share.
    """

    antennas: tuple[int, int] | None = None
    common_delay: str | None = None
    _draws_once = False

    @abstractmethod
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        """One independent realisation for each frame of the batch."""

    def draw_pairs(
        self,
        grid: Grid,
        batch: tuple[int, ...],
        pairs: tuple[int, ...],
        generator: torch.Generator | None = None,
    ) -> TapRealisation:
        """Realisations of the batch ``(*batch, *pairs)``, for pairs of antennas.

        Their gains are independent. Delays and Doppler shifts that are drawn for each frame are
        shared by its pairs.

        Args:
            pairs: (rx, tx), the numbers of antennas.
        """
        return self(grid, (*batch, *pairs), generator)

    @property
    def draws_in_order(self) -> bool:
        """Whether a small batch is the start of a larger one, so that a short run may draw less.

        That holds if all random numbers come from one call, with the frames on its first axis.
        """
        return self._draws_once and is_built_in(self)

    def check_antennas(self, rx: int, tx: int) -> None:
        """Raise ``ValueError`` if the channel cannot serve so many antennas.

        Args:
            rx: receive antennas.
            tx: transmit antennas.
        """
        own = self.antennas or (rx, tx)
        require(
            own == (rx, tx),
            f"the channel is for {own[1]} transmit and {own[0]} receive antennas: "
            f"set tx_antennas={own[1]} rx_antennas={own[0]}",
        )

    def lags(self, grid: Grid) -> range:
        """The delays of the taps, in samples."""
        return self._survey(grid, 1).lags

    def keeps_blocks_apart(self, grid: Grid) -> bool:
        """Whether no block's echo reaches the next one's window."""
        return covers(grid, self.lags(grid))

    def covariance(self, grid: Grid) -> np.ndarray:
        """E[h·hᴴ] of the taps, ``[lags, lags]``: the prior of channel estimation."""
        frames = max(16, SURVEY_SAMPLES // grid.samples)
        batches = range(max(1, min(SURVEY_DRAWS // frames, 64)))
        samples = [_some_instants(self._survey(grid, frames, batch).taps()) for batch in batches]
        taps = torch.cat(samples).cpu().numpy().astype(complex)
        return taps.T @ taps.conj() / len(taps)

    def max_doppler_hz(self, grid: Grid) -> float:
        """The largest Doppler shift, in hertz.

        Unless the channel has an attribute ``doppler_hz``, this is that of the Jakes spectrum
        with the RMS shift of its taps.
        """
        if isinstance(stated := getattr(self, "doppler_hz", None), int | float):
            return abs(stated)
        drawn = self._survey(grid, max(16, min(256, 4 * SURVEY_SAMPLES // grid.samples)))
        if drawn.doppler is not None:
            return drawn.doppler.max_hz
        taps = drawn.taps().to(torch.complex128)
        if taps.shape[-2] == 1:
            return 0.0
        turn = float(abs2(taps.diff(dim=-2)).mean() / abs2(taps).mean()) ** 0.5
        return math.sqrt(2) * turn * grid.sample_rate_hz / (2 * math.pi)

    def nominal_power(self, grid: Grid) -> float:
        """The mean power gain: 1, unless the channel is not normalised."""
        if is_built_in(self):
            return 1.0
        drawn = self._survey(grid, max(16, min(256, 4 * SURVEY_SAMPLES // grid.samples)))
        powers = drawn.power().double()
        power = float(powers.mean())
        if abs(power - 1) + 5 * float(powers.std(correction=0)) / powers.numel() ** 0.5 < 0.1:
            return 1.0  # beyond doubt, which spares the many draws behind a covariance
        with contextlib.suppress(NotImplementedError, ValueError):
            stated = float(np.trace(self.covariance(grid)).real)
            power = stated if 0.5 * power < stated < 2 * power else power
        return 1.0 if 0.9 < power < 1.1 or power == 0 else power

    @torch.no_grad()
    def _survey(self, grid: Grid, frames: int, batch: int = 0) -> TapRealisation:
        device = self.anchor.device
        with global_seed("survey", batch, device=device):
            return self(grid, (frames,), stream("survey", batch, device=device))


class ChannelWrapper(Channel):
    """A channel that changes the draws of another, and by default has its statistics."""

    def __init__(self, channel: Channel) -> None:
        super().__init__()
        self.channel, self.antennas = channel, channel.antennas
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

    def nominal_power(self, grid: Grid) -> float:
        return self.channel.nominal_power(grid)


def _some_instants(taps: Tensor) -> Tensor:
    return taps[:, :: max(1, taps.shape[1] // 8)].flatten(0, 1)
