"""Affine frequency-division multiplexing."""

import dataclasses
import math

from torch import Tensor

from torchlink._core.checks import require, require_range
from torchlink.transforms import DAFT
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.operations import COMPLEX_PRODUCT, Operations, fft_operations

WHOLE = 1e-3  # how close 2·N·c1 must come to a whole number, since c1 is typed in decimals


class AFDM(Waveform):
    r"""An inverse DAFT of each block, behind a chirp-periodic prefix.

    $$ s[n] = \frac{1}{\sqrt{N}} ∑_k x[k] e^{j2π (c_1 n^2 + kn/N + c_2 k^2)} $$

    Where 2·N·c1 is whole, that prefix is the cyclic one times $(−1)^{2 N c_1 N}$. With the minus
    sign the grid's bins lie half a spacing up, and `modulate` gives the samples before that shift.

    Args:
        alpha: the largest Doppler shift in carrier spacings, rounded up.
        c2: the second chirp rate; by default the irrational 1/(2πN).
        c1: the first chirp rate, in place of (2·alpha + 1)/2N. With a prefix it must be a
            multiple of 1/2N.

    The other arguments are those of `Waveform`.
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
        c1: float | None = None,
    ) -> None:
        super().__init__(size, cp, blocks, spacing_khz)
        require_range("alpha", alpha, 0, size)
        # Each chirp sweeps the band 2·N·c1 times in a block.
        if c1 is None:
            sweeps: float = 2 * alpha + 1
            self.max_doppler_hz = (alpha + 0.5) * spacing_khz * 1e3
        else:
            sweeps = _whole_if_near(2 * size * c1)
        require(
            cp == 0 or sweeps % 1 == 0,
            f"c1={c1} must be a multiple of 1/(2·size) for the prefix to keep the channel "
            f"circular: use {round(sweeps) / (2 * size):.8g}, or prefix=zero",
        )
        if cp and sweeps * size % 2:
            self.grid = dataclasses.replace(self.grid, shift=0.5)
        if c2 is None:
            c2 = 1 / (2 * math.pi * size)
        self.transform = DAFT(sweeps / (2 * size), c2)

    @property
    def symbols_per_lag(self) -> int:
        return abs(round(2 * self.size * self.transform.c1))

    def modulate(self, symbols: Tensor) -> Tensor:
        return self.grid.unshifted(self.transform.inverse(symbols))

    def demodulate(self, samples: Tensor) -> Tensor:
        return self.transform(self.grid.shifted(samples))

    def operations(self) -> Operations:
        return (fft_operations(self.size) + COMPLEX_PRODUCT * (2 * self.size)) * self.blocks


def _whole_if_near(value: float) -> float:
    if abs(value - round(value)) < WHOLE:
        return round(value)
    return value
