"""Carriers that fade independently."""

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import complex_normal
from torchlink.channels.base import Channel, has_closed_forms
from torchlink.channels.batch import scattered_gains
from torchlink.channels.interpolation import MAX_TAPS
from torchlink.channels.realisation import TapRealisation
from torchlink.waveforms import Grid


class RayleighCarriers(Channel):
    """Each DFT bin has a Gaussian gain of its own, which lasts for the frame.

    Papers on OFDM-IM use this model for carriers that are interleaved over a much wider
    band. It has as many taps as a block has samples, and acts on each block as a circular
    convolution, however short the prefix is.

    >>> RayleighCarriers()(Grid(size=8, cp=0)).frequency_response().shape
    torch.Size([1, 8])
    """

    doppler_hz = 0.0

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        lags = self.lags(grid)
        white = complex_normal((*batch, 1, grid.size), self.anchor, generator)
        gains = scattered_gains(white, batch) * grid.size**-0.5
        return _CircularRealisation(grid, gains, lags)

    def lags(self, grid: Grid) -> range:
        require(
            grid.padding == 0 and grid.parts == 1,
            "channel=carriers is defined on the carriers of a block: use waveform.prefix=cyclic",
        )
        require(
            grid.size <= MAX_TAPS,
            f"channel=carriers takes {MAX_TAPS} carriers: use a smaller waveform.size",
        )
        return range(grid.size)

    def keeps_blocks_apart(self, grid: Grid) -> bool:
        return True

    def covariance(self, grid: Grid) -> np.ndarray:
        return np.eye(grid.size) / grid.size

    def _has_one_random_call(self) -> bool:
        return True


class _CircularRealisation(TapRealisation):
    @property
    def keeps_blocks_apart(self) -> bool:
        return True

    def convolve(self, stream: Tensor) -> Tensor:
        return self._convolve_blocks(stream)
