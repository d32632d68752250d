"""Channels that stand still during a frame."""

import numpy as np
import torch
from torch import Tensor

from torchlink._checks import require, require_range
from torchlink._constants import constant
from torchlink._streams import drawn_from
from torchlink._tensors import abs2, complex_normal, from_pairs, lookup, pairs
from torchlink.channels.base import MAX_TAPS, Channel
from torchlink.channels.realisation import TapRealisation
from torchlink.waveforms import Grid

SHAPES = "(responses, taps) or (responses, rx, tx, taps)"


class AWGN(Channel):
    """H = I, which leaves only the noise.

    Between arrays it is a DFT matrix: each pair has a gain of 1, and with at least as many
    antennas receiving as sending, the streams do not interfere.
    """

    doppler_hz = 0.0
    _draws_once = True

    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        return TapRealisation(grid, self.anchor.new_ones(*batch, 1, 1) + 0j, range(1))

    def draw_pairs(
        self,
        grid: Grid,
        batch: tuple[int, ...],
        pairs: tuple[int, ...],
        generator: torch.Generator | None = None,
    ) -> TapRealisation:
        gains = _beams(*pairs, like=self.anchor).expand(*batch, *pairs)
        return TapRealisation(grid, gains[..., None, None], range(1))

    def lags(self, grid: Grid) -> range:
        return range(1)

    def covariance(self, grid: Grid) -> np.ndarray:
        return np.ones((1, 1))


@constant
def _beams(rx: int, tx: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(np.arange(rx), np.arange(tx)) / max(rx, tx))


class Rayleigh(Channel):
    """Independent Gaussian taps of equal power, one sample apart.

    One tap is flat block fading. With as many taps as a block has samples, the carriers fade
    independently.

    Args:
        taps: how many, each with a mean power of 1/taps.
    """

    doppler_hz = 0.0
    _draws_once = True

    def __init__(self, taps: int = 1) -> None:
        super().__init__()
        require_range("taps", taps, 1, MAX_TAPS)
        self.taps = taps

    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        gains = complex_normal((*batch, 1, self.taps), self.anchor, generator) * self.taps**-0.5
        return TapRealisation(grid, gains, self.lags(grid))

    def lags(self, grid: Grid) -> range:
        return range(self.taps)

    def covariance(self, grid: Grid) -> np.ndarray:
        return np.eye(self.taps) / self.taps

    def extra_repr(self) -> str:
        return f"taps={self.taps}"


class MeasuredTaps(Channel):
    """Gives each frame one of a set of impulse responses, at random.

    Args:
        responses: complex ``[responses, taps]``, at the waveform's sample rate. Each pair of
            antennas takes one of its own, unless they are ``[responses, rx, tx, taps]``.
        normalise: scale the whole set to unit mean power, so that the SNR is the mean SNR.
    """

    responses: Tensor
    doppler_hz = 0.0
    _draws_once = True

    def __init__(self, responses: Tensor, *, normalise: bool = True) -> None:
        super().__init__()
        require(responses.ndim in (2, 4), f"shape {tuple(responses.shape)} is not {SHAPES}")
        require_range("taps", responses.shape[-1], 1, MAX_TAPS)
        if responses.ndim == 4:
            self.antennas = responses.shape[1], responses.shape[2]
        responses = responses.to(torch.complex128)
        power = float(abs2(responses).sum(-1).mean())
        require(power > 0, "all taps are zero")
        scaled = responses * (power**-0.5 if normalise else 1)
        self._power = 1.0 if normalise else power
        self.store_index("responses", pairs(scaled.flatten(0, -2)).to(self.anchor))

    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        rows = torch.randint(
            len(self.responses), (*batch, 1), device=self.anchor.device, **drawn_from(generator)
        )
        return TapRealisation(grid, from_pairs(lookup(self.responses, rows)), self.lags(grid))

    def draw_pairs(
        self,
        grid: Grid,
        batch: tuple[int, ...],
        pairs: tuple[int, ...],
        generator: torch.Generator | None = None,
    ) -> TapRealisation:
        if self.antennas is None:
            return super().draw_pairs(grid, batch, pairs, generator)
        sets = self.responses.unflatten(0, (-1, *pairs, 1))
        chosen = torch.randint(len(sets), batch, device=self.anchor.device, **drawn_from(generator))
        return TapRealisation(grid, from_pairs(lookup(sets, chosen)), self.lags(grid))

    def lags(self, grid: Grid) -> range:
        return range(self.responses.shape[1])

    def nominal_power(self, grid: Grid) -> float:
        return self._power

    def covariance(self, grid: Grid) -> np.ndarray:
        taps = from_pairs(self.responses.double()).cpu().numpy()
        return taps.T @ taps.conj() / len(taps)
