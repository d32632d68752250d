"""Channels that stand still during a frame."""

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_range
from torchlink._core.constants import constant
from torchlink._core.seeds import drawn_from
from torchlink._core.tensors import abs2, as_complex, as_real, complex_normal, lookup
from torchlink.channels.base import Channel, Redraw, has_closed_forms
from torchlink.channels.batch import ArrayBatch, scattered_gains
from torchlink.channels.interpolation import MAX_TAPS
from torchlink.channels.realisation import TapRealisation
from torchlink.channels.recording import scale_of_each
from torchlink.io.channels.options import Normalisation, check_normalisation
from torchlink.waveforms import Grid

SHAPES = "(responses, taps) or (responses, rx, tx, taps)"


class AWGN(Channel):
    """H = I, which leaves only the noise.

    Between arrays it is a DFT matrix: each pair has a gain of 1, and with at least as many
    antennas receiving as sending, the layers do not interfere.
    """

    doppler_hz = 0.0

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        if isinstance(batch, ArrayBatch):
            gains = _dft_matrix(*batch.antennas, like=self.anchor).expand(*batch)
            return TapRealisation(grid, gains[..., None, None], range(1))
        return TapRealisation(grid, self.anchor.new_ones(*batch, 1, 1) + 0j, range(1))

    def lags(self, grid: Grid) -> range:
        return range(1)

    def covariance(self, grid: Grid) -> np.ndarray:
        return np.ones((1, 1))

    def taps_before(self, drawn: TapRealisation, delay_s: float, redraw: Redraw) -> Tensor:
        if self._has_closed_forms():
            return drawn.taps_at_start()
        return super().taps_before(drawn, delay_s, redraw)

    def _has_one_random_call(self) -> bool:
        return True


@constant
def _dft_matrix(rx: int, tx: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(np.arange(rx), np.arange(tx)) / max(rx, tx))


class Rayleigh(Channel):
    """Independent Gaussian taps of equal power, one sample apart.

    One tap is flat block fading. With as many taps as a block has samples, the carriers fade
    independently.

    Args:
        taps: how many, each with a mean power of 1/taps.
    """

    doppler_hz = 0.0

    def __init__(self, taps: int = 1) -> None:
        super().__init__()
        require_range("taps", taps, 1, MAX_TAPS)
        self.taps = taps

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        white = complex_normal((*batch, 1, self.taps), self.anchor, generator)
        gains = scattered_gains(white, batch) * self.taps**-0.5
        return TapRealisation(grid, gains, self.lags(grid))

    def lags(self, grid: Grid) -> range:
        return range(self.taps)

    def covariance(self, grid: Grid) -> np.ndarray:
        return np.eye(self.taps) / self.taps

    def _has_one_random_call(self) -> bool:
        return True

    def extra_repr(self) -> str:
        return f"taps={self.taps}"


class MeasuredTaps(Channel):
    """Gives each frame one of a set of impulse responses, at random.

    Args:
        responses: complex ``[responses, taps]``, at the waveform's sample rate. Each pair of
            antennas takes one of its own, unless they are ``[responses, rx, tx, taps]``.
        normalise: scale the whole set to unit mean power, so that the SNR is the mean SNR. With
            ``each``, scale every response, over its antennas.
    """

    responses: Tensor
    doppler_hz = 0.0

    def __init__(self, responses: Tensor, *, normalise: Normalisation = True) -> None:
        super().__init__()
        require(responses.ndim in (2, 4), f"shape {tuple(responses.shape)} is not {SHAPES}")
        require_range("taps", responses.shape[-1], 1, MAX_TAPS)
        if responses.ndim == 4:
            self.antennas = responses.shape[1], responses.shape[2]
        responses = responses.to(torch.complex128)
        check_normalisation(normalise)
        if normalise == "each":
            scale = scale_of_each(responses.detach().cpu().resolve_conj().numpy())
            responses = responses * torch.from_numpy(scale).to(responses.device)
        power = float(abs2(responses).sum(-1).mean())
        require(power > 0, "all taps are zero")
        if normalise:
            responses = responses * power**-0.5
            power = 1.0
        self._power = power
        self.store_index("responses", as_real(responses.flatten(0, -2)).to(self.anchor))

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        if self.antennas is not None and isinstance(batch, ArrayBatch):
            table = self.responses.unflatten(0, (-1, *batch.antennas, 1))
            shape = batch.frames
        else:
            table = self.responses
            shape = (*batch, 1)
        rows = torch.randint(len(table), shape, device=self.anchor.device, **drawn_from(generator))
        return TapRealisation(grid, as_complex(lookup(table, rows)), self.lags(grid))

    def lags(self, grid: Grid) -> range:
        return range(self.responses.shape[1])

    def covariance(self, grid: Grid) -> np.ndarray:
        taps = as_complex(self.responses.double()).cpu().numpy()
        return taps.T @ taps.conj() / len(taps)

    def _has_one_random_call(self) -> bool:
        return True

    def _stated_power(self, grid: Grid) -> float:
        return self._power
