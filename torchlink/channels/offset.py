"""A carrier frequency offset on top of any channel."""

from collections.abc import Iterable, Sequence
from typing import Self

import torch
from torch import Tensor

from torchlink._checks import require_range
from torchlink._tensors import product
from torchlink.channels.base import Channel, ChannelWrapper
from torchlink.channels.realisation import Frames, Realisation, TapRealisation
from torchlink.channels.tones import Tones, jakes_shifts, require_resolvable, turns
from torchlink.waveforms import Grid

TOLERANCE = 1e-6


class FrequencyOffset(ChannelWrapper):
    """Turns all that ``channel`` delivers by exp(j2π·cfo_hz·t), from a phase of 0 in each frame.

    The offset is a part of the channel: a receiver with the true CSI knows it, and an estimator
    takes it for more Doppler.

    Args:
        channel: any.
        cfo_hz: how far the received carrier lies above the receiver's, in hertz.

    >>> from torchlink import AWGN
    >>> drawn = FrequencyOffset(AWGN(), 250)(Grid(size=1, cp=0, blocks=4, spacing_khz=1))
    >>> drawn.taps().real.round().int().flatten().tolist()
    [1, 0, -1, 0]
    """

    def __init__(self, channel: Channel, cfo_hz: float) -> None:
        super().__init__(channel)
        require_range("cfo_hz", cfo_hz, -1e12, 1e12)
        self.cfo_hz = cfo_hz

    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        return self._turned(self.channel(grid, batch, generator), grid)

    def draw_pairs(
        self,
        grid: Grid,
        batch: tuple[int, ...],
        pairs: tuple[int, ...],
        generator: torch.Generator | None = None,
    ) -> TapRealisation:
        return self._turned(self.channel.draw_pairs(grid, batch, pairs, generator), grid)

    def max_doppler_hz(self, grid: Grid) -> float:
        return self.channel.max_doppler_hz(grid) + abs(self.cfo_hz)

    def _turned(self, drawn: TapRealisation, grid: Grid) -> TapRealisation:
        bin_hz = 1e3 * grid.spacing_khz
        width = self.channel.max_doppler_hz(grid) / bin_hz if drawn.rank > 1 else 0.0
        require_resolvable(width + abs(self.cfo_hz) / bin_hz, grid.size, "channel.cfo_hz")
        shifts = self.cfo_hz / bin_hz + jakes_shifts(width)
        tones = Tones(grid.size, tuple(shifts.tolist()), TOLERANCE)
        return _TurnedRealisation(drawn, grid, self.cfo_hz / grid.sample_rate_hz, tones)


class _TurnedRealisation(TapRealisation):
    """``source`` times a tone of ``shift`` cycles a sample, in the basis of ``tones``."""

    def __init__(self, source: TapRealisation, grid: Grid, shift: float, tones: Tones) -> None:
        self.source, self.shift, self.grid, self.doppler = source, shift, grid, None
        self.gains, self.lags, self.advance = source.gains, source.lags, source.advance
        phases = grid.windows(self._phases())
        course = (phases[0] * phases[0, 0].conj()).roll(-self.advance)
        courses = course[None] if source.basis is None else source.basis * course
        basis = tones.basis(self.advance, course)
        mixing = product(basis / grid.size + 0j, courses.T)
        terms = (mixing @ source.terms.flatten(-2)).unflatten(-1, source.terms.shape[-2:])
        Realisation.__init__(self, terms * phases[:, :1], basis)

    @property
    def keeps_blocks_apart(self) -> bool:
        return self.source.keeps_blocks_apart

    def propagate(self, blocks: Tensor) -> Tensor:
        phases = self.grid.windows(self._phases()).roll(-self.advance, -1)
        return self.source.propagate(blocks) * phases

    def taps(self) -> Tensor:
        return self.source.taps() * self._phases().unsqueeze(-1)

    def scaled(self, factor: Tensor) -> Self:
        result = super().scaled(factor)
        result.source = self.source.scaled(factor)
        return result

    def mixed(self, left: Tensor, right: Tensor) -> Self:
        result = super().mixed(left, right)
        result.source = self.source.mixed(left, right)
        return result

    def expand(self, batch: Sequence[int]) -> Self:
        result = super().expand(batch)
        result.source = self.source.expand(batch)
        return result

    def __getitem__(self, frames: Frames) -> Self:
        part = super().__getitem__(frames)
        part.source = self.source[frames]
        return part

    def _each_tap(self) -> Iterable[Tensor]:
        phases = self._phases()
        return (tap * phases for tap in self.source._each_tap())

    def _phases(self) -> Tensor:
        """``[samples]``; the product is taken in double precision, since a frame has many turns."""
        times = torch.arange(self.grid.samples, dtype=torch.float64, device=self.gains.device)
        return turns(self.shift * (times - self.advance)).to(self.gains.dtype)
