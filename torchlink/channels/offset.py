"""A carrier frequency offset on top of any channel."""

import cmath
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require_range
from torchlink._core.constants import constant
from torchlink._core.frames import own_axes
from torchlink._core.tensors import accumulate
from torchlink._core.tracing import uncompiled
from torchlink.channels.base import Channel, ChannelWrapper, Redraw, draw, has_closed_forms
from torchlink.channels.realisation import Realisation, TapRealisation
from torchlink.channels.tones import Tones, jakes_shifts, require_resolvable
from torchlink.waveforms import Grid

TOLERANCE = 1e-6


class FrequencyOffset(ChannelWrapper):
    """Multiplies the output of ``channel`` by exp(j2π·cfo_hz·t), from a phase of 0 in each frame.

    The offset is a part of the channel: a receiver with the true CSI knows it, and an estimator
    takes it for more Doppler.

    Args:
        channel: any channel.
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

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        return self._shifted(draw(self.channel, grid, batch, generator), grid)

    def max_doppler_hz(self, grid: Grid) -> float:
        return self.channel.max_doppler_hz(grid) + abs(self.cfo_hz)

    def taps_before(self, drawn: TapRealisation, delay_s: float, redraw: Redraw) -> Tensor:
        if not isinstance(drawn, _OffsetRealisation):
            return Channel.taps_before(self, drawn, delay_s, redraw)
        taps = super().taps_before(
            drawn.source, delay_s, lambda: cast(_OffsetRealisation, redraw()).source
        )
        cycles = self.cfo_hz * delay_s + drawn.shift * drawn.advance
        return taps * cmath.exp(-2j * cmath.pi * cycles)

    @uncompiled
    def _shifted(self, drawn: TapRealisation, grid: Grid) -> TapRealisation:
        bin_hz = 1e3 * grid.spacing_khz
        offset = self.cfo_hz / bin_hz
        doppler = 0.0
        if drawn.rank > 1:
            doppler = self.channel.max_doppler_hz(grid) / bin_hz
        require_resolvable(doppler + abs(offset), grid.size, "channel.cfo_hz")
        shifts = offset + jakes_shifts(doppler)
        tones = Tones(grid.size, tuple(shifts.tolist()), TOLERANCE)
        return _OffsetRealisation(drawn, grid, self.cfo_hz / grid.sample_rate_hz, tones)


class _OffsetRealisation(TapRealisation):
    """``source`` times a tone of ``shift`` cycles a sample, in the basis of ``tones``."""

    _per_frame = own_axes(**TapRealisation._per_frame, source=0)

    def __init__(self, source: TapRealisation, grid: Grid, shift: float, tones: Tones) -> None:
        self._set_taps(grid, source.gains, source.lags)
        self.advance = source.advance
        self.source = source
        self.shift = shift
        phases = grid.windows(self._phases())
        tone = (phases[0] * phases[0, 0].conj()).roll(-self.advance)
        shifted_basis = tone[None] if source.basis is None else source.basis * tone
        basis = tones.basis(self.advance, tone)
        # This is the weight of each old term in each new one, [old, new, blocks, 1].
        mixing = (shifted_basis @ (basis.T / grid.size + 0j))[..., None, None] * phases[:, :1]
        first, *others = source.terms.split(1, -3)
        terms = first * mixing[0]
        for term, weights in zip(others, mixing[1:], strict=True):
            terms = accumulate(terms, term, weights)
        Realisation.__init__(self, terms, basis)

    @property
    def keeps_blocks_apart(self) -> bool:
        return self.source.keeps_blocks_apart

    def convolve(self, stream: Tensor) -> Tensor:
        return self.source.convolve(stream) * self._phases()

    def taps(self) -> Tensor:
        return self.source.taps() * self._phases().unsqueeze(-1)

    def taps_at_start(self) -> Tensor:
        return self.source.taps_at_start() * self._phases()[0]

    def scaled(self, factor: Tensor) -> Self:
        result = super().scaled(factor)
        result.source = self.source.scaled(factor)
        return result

    def mixed(self, left: Tensor, right: Tensor) -> Self:
        result = super().mixed(left, right)
        result.source = self.source.mixed(left, right)
        return result

    def _phases(self) -> Tensor:
        return _tone(self.shift, -self.advance, self.grid.samples, like=self.gains)


@constant
def _tone(shift: float, start: int, samples: int) -> np.ndarray:
    return np.exp(2j * np.pi * shift * np.arange(start, start + samples))
