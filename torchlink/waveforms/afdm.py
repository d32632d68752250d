"""Affine frequency-division multiplexing."""

import math

from torch import Tensor

from torchlink._checks import require, require_range
from torchlink.transforms import DAFT
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.operations import COMPLEX_PRODUCT, Operations, fft_operations


class AFDM(Waveform):
    """An inverse DAFT of each block, with c1 = (2·alpha + 1)/2N.

    For such a c1 and an even N, the chirp-periodic prefix equals the cyclic one.

    Args:
        alpha: the largest Doppler shift in carrier spacings, rounded up.
        c2: the second chirp rate; by default the irrational 1/(2πN).
    """

    def __init__(
        self,
        size: int = 64,
        cp: int = 32,
        blocks: int = 16,
        spacing_khz: float = 120.0,
        *,
        alpha: int = 1,
        c2: float | None = None,
    ) -> None:
        super().__init__(size, cp, blocks, spacing_khz)
        require(size % 2 == 0, f"size={size}: the prefix of AFDM is built for an even size")
        require_range("alpha", alpha, 0, size)
        c2 = 1 / (2 * math.pi * size) if c2 is None else c2
        self.max_doppler_hz = (alpha + 0.5) * spacing_khz * 1e3
        self.transform = DAFT((2 * alpha + 1) / (2 * size), c2)

    @property
    def symbols_per_lag(self) -> int:
        return round(2 * self.size * self.transform.c1)

    def modulate(self, symbols: Tensor) -> Tensor:
        return self.transform.inverse(symbols)

    def demodulate(self, samples: Tensor) -> Tensor:
        return self.transform(samples)

    def operations(self) -> Operations:
        return (fft_operations(self.size) + COMPLEX_PRODUCT * (2 * self.size)) * self.blocks
