"""How much of a signal's power falls into the neighbouring channels."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_range
from torchlink._core.constants import constant
from torchlink._core.tensors import abs2, product
from torchlink.frontend.stages import Signal

MIN_SAMPLES = 32  # of a frame, whose DFT must resolve the edges of the bands
MIN_LEAKAGE = 1e-12  # keeps the ratio finite behind an ideal filter


@dataclass(frozen=True)
class Bands:
    """The rectangular bands of the ACLR, in units of the sample rate.

    Attributes:
        offset: from the carrier to the centre of each neighbour.
        width: of the own band, and of each neighbour.
    """

    offset: float = 1.22
    width: float = 1.0

    def __post_init__(self) -> None:
        require_range("aclr_width", self.width, 0.1, 30)
        require(
            self.width <= self.offset <= 30,
            f"aclr_offset={self.offset:g} must be from aclr_width={self.width:g} to 30, so that "
            "the neighbour lies beside the own band",
        )

    @property
    def oversampling(self) -> int:
        """The least that holds both neighbours."""
        return math.ceil(2 * self.offset + self.width - 1e-9)


def aclr_db(signal: Signal, bands: Bands) -> Tensor:
    """The adjacent channel leakage ratio of the worst sender and neighbour, over all frames.

    Each frame is one period, as `Pulse.shape` makes it, so its DFT needs no window.
    """
    samples = signal.samples
    weights = _weights(bands, samples.shape[-1], signal.oversampling, like=samples)
    spectra = abs2(torch.fft.fft(samples, norm="forward")).reshape(-1, *samples.shape[-3:])
    own, below, above = product(spectra.mean(0), weights).unbind(-1)
    # An antenna that never sends leaks nothing.
    leakage = torch.maximum(below, above) / own.clamp(min=MIN_LEAKAGE * own.detach().amax())
    return -10 * leakage.amax().clamp(min=MIN_LEAKAGE).log10()


@constant
def _weights(bands: Bands, length: int, oversampling: int) -> np.ndarray:
    """``[length, 3]``: the share of each bin in the own band, and in the two neighbours."""
    samples = length // oversampling
    bins = np.rint(np.fft.fftfreq(length, 1 / length))
    half = bands.width * samples / 2
    # Whole bins, so that an ideal filter leaks nothing into a neighbour that touches its band.
    own = (-half <= bins) & (bins < half)
    centres = np.array([-1, 1]) * bands.offset * samples
    shares = (half + 0.5 - abs(bins[:, None] - centres)).clip(0, 1)
    return np.column_stack([own, shares * ~own[:, None]]).astype(float)
