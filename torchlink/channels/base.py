"""The channel interface."""

from abc import ABC, abstractmethod

import numpy as np
import torch

from torchlink._tensors import Layer
from torchlink.channels.realisation import TapRealisation
from torchlink.waveforms import Grid

MAX_TAPS = 4096


class Channel(Layer, ABC):
    """A distribution of linear channels of unit mean power. Noise is added by the link."""

    @abstractmethod
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        """One independent realisation for each frame of a ``batch`` of this shape."""

    @abstractmethod
    def lags(self, grid: Grid) -> range:
        """The delays of the taps, in samples."""

    @abstractmethod
    def covariance(self, grid: Grid) -> np.ndarray:
        """E[h·hᴴ] of the taps, the prior of LMMSE estimation."""
