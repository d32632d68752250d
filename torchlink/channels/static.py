"""Channels that stand still during a frame."""

import numpy as np
import torch
from torch import Tensor

from torchlink._checks import require, require_range
from torchlink._tensors import abs2, complex_normal, from_pairs, lookup, pairs
from torchlink.channels.base import MAX_TAPS, Channel
from torchlink.channels.realisation import TapRealisation
from torchlink.waveforms import Grid


class AWGN(Channel):
    """H = I, which leaves only the noise."""

    doppler_hz = 0.0

    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        return TapRealisation(grid, self.anchor.new_ones(*batch, 1, 1) + 0j, range(1))

    def lags(self, grid: Grid) -> range:
        return range(1)

    def covariance(self, grid: Grid) -> np.ndarray:
        return np.ones((1, 1))


class Rayleigh(Channel):
    """Independent Gaussian taps of equal power, one sample apart.

    One tap is flat block fading. With as many taps as a block has samples, the carriers fade
    independently.
    """

    doppler_hz = 0.0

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
        responses: complex ``[responses, taps]``, at the waveform's sample rate.
        normalise: scale the whole set to unit mean power, so that the SNR is the mean SNR.
    """

    responses: Tensor
    doppler_hz = 0.0

    def __init__(self, responses: Tensor, *, normalise: bool = True) -> None:
        super().__init__()
        require(responses.ndim == 2, f"shape {tuple(responses.shape)} is not (responses, taps)")
        require_range("taps", responses.shape[1], 1, MAX_TAPS)
        responses = responses.to(torch.complex128)
        power = float(abs2(responses).sum(-1).mean())
        require(power > 0, "all taps are zero")
        scaled = responses * (power**-0.5 if normalise else 1)
        self._power = 1.0 if normalise else power
        self.store_index("responses", pairs(scaled).to(self.anchor))

    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        rows = torch.randint(
            len(self.responses), (*batch, 1), device=self.anchor.device, generator=generator
        )
        return TapRealisation(grid, from_pairs(lookup(self.responses, rows)), self.lags(grid))

    def lags(self, grid: Grid) -> range:
        return range(self.responses.shape[1])

    def nominal_power(self, grid: Grid) -> float:
        return self._power

    def covariance(self, grid: Grid) -> np.ndarray:
        taps = from_pairs(self.responses.double()).cpu().numpy()
        return taps.T @ taps.conj() / len(taps)
