"""The orthonormal, periodic discrete wavelet transform."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchlink._core.checks import require
from torchlink._core.constants import constant
from torchlink._core.tensors import full_precision, linear

DENSE_SIZE = 64  # up to here one matrix product does all remaining levels
TILE = 32  # outputs of one small matrix product in a filter stage
# Beyond both of these, a matrix product across the rows is faster than one along each.
LONG_ROW = 256
MANY_ROWS = 32


class DWT(nn.Module):
    """The orthonormal, periodic wavelet transform of the last axis.

    The result equals ``concatenate(pywt.wavedec(x, wavelet, "periodization", levels))``: the
    coarsest approximation, then the details from coarse to fine.

    Args:
        wavelet: an orthogonal wavelet of PyWavelets, such as ``haar``, ``db4`` or ``sym8``.
        levels: the depth; by default, as often as N can be halved.

    Method args:
        x: real or complex ``[..., N]``.

    >>> DWT("haar")(torch.tensor([3.0, 3.0, 1.0, 1.0])).round().abs()
    tensor([4., 2., 0., 0.])
    """

    def __init__(self, wavelet: str = "haar", levels: int | None = None) -> None:
        super().__init__()
        require(levels is None or levels >= 0, f"levels={levels} must not be negative")
        self.filters = _filters(wavelet)
        self.levels = levels

    def depth(self, size: int) -> int:
        """The number of levels that are used.

        Args:
            size: the length N.
        """
        most = (size & -size).bit_length() - 1
        require(
            self.levels is None or self.levels <= most,
            f"levels={self.levels} is too deep for {size} samples: use at most {most}",
        )
        if self.levels is None:
            return most
        return self.levels

    @full_precision
    def forward(self, x: Tensor) -> Tensor:
        """The coefficients, with the shape and the type of ``x``."""
        if x.is_complex():
            return torch.complex(*self(torch.stack([x.real, x.imag])))
        size = x.shape[-1]
        levels = self.depth(size)
        tiles_overlap = len(self.filters[0]) > 2
        is_large = size > LONG_ROW and x.numel() > MANY_ROWS * size
        if levels and tiles_overlap and is_large and size % TILE == 0:
            return self._across_rows(x.reshape(-1, size), levels).view(x.shape)
        return self._along_rows(x, levels)

    @full_precision
    def inverse(self, x: Tensor) -> Tensor:
        """The samples behind the coefficients ``x``."""
        if x.is_complex():
            return torch.complex(*self.inverse(torch.stack([x.real, x.imag])))
        size = x.shape[-1]
        levels = self.depth(size)
        while levels and size > DENSE_SIZE:
            size //= 2
            levels -= 1
        result = x[..., :size]
        if levels:
            result = linear(result, _dense(self.filters, size, levels, like=x).T)
        while size < x.shape[-1]:
            interleaved = torch.stack([result, x[..., size : 2 * size]], -1).flatten(-2)
            result = linear(*self._tiles(interleaved, inverse=True)).flatten(-2)
            size *= 2
        return result

    def _along_rows(self, x: Tensor, levels: int) -> Tensor:
        details: list[Tensor] = []
        while levels and x.shape[-1] > DENSE_SIZE:
            windows, kernel = self._tiles(x, inverse=False)
            x, detail = (linear(windows, kernel[band::2]).flatten(-2) for band in (0, 1))
            details.insert(0, detail)
            levels -= 1
        if levels:
            x = linear(x, _dense(self.filters, x.shape[-1], levels, like=x))
        if not details:
            return x
        return torch.cat([x, *details], -1)

    def _across_rows(self, rows: Tensor, levels: int) -> Tensor:
        """The transform of many long ``[rows, N]``, with one product for each window of all rows.

        No window is copied. The approximations keep their samples on the first axis. There
        narrow tiles are fast too, and they multiply fewer zeros.
        """
        margin = _margin(self.filters)
        count = len(rows)
        details: list[Tensor] = []
        low = _band(self.filters, 0, TILE // 2, like=rows)
        high = _band(self.filters, 1, TILE, like=rows).T.contiguous()
        x = rows.T
        while levels and len(x) > DENSE_SIZE and len(x) % TILE == 0:
            x = _wrap(x, margin, 0) if details else _wrap(rows, margin, 1).T
            wide = x.unfold(0, TILE + 2 * margin, TILE)
            narrow = x.unfold(0, TILE // 2 + 2 * margin, TILE // 2)
            details.insert(0, torch.bmm(wide, high.expand(len(wide), -1, -1)).transpose(0, 1))
            x = torch.bmm(low.expand(len(narrow), -1, -1), narrow.mT).view(-1, count)
            levels -= 1
        coarse = self._along_rows(x.T, levels).reshape(count, -1, TILE // 2)
        return torch.cat([coarse, *details], 1)

    def _tiles(self, x: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        """Overlapping windows, and the matrix of one level with the two bands interleaved."""
        tile = math.gcd(x.shape[-1], TILE)
        margin = _margin(self.filters)
        margin += margin % 2
        windows = _wrap(x, margin, -1).unfold(-1, tile + 2 * margin, tile).contiguous()
        return windows, _tile(self.filters, tile, margin, inverse, like=x)


def _wrap(x: Tensor, margin: int, dim: int) -> Tensor:
    """Extend an axis periodically at both ends."""
    if not margin:
        return x
    return torch.cat([x.narrow(dim, -margin, margin), x, x.narrow(dim, 0, margin)], dim)


Filters = tuple[tuple[float, ...], tuple[float, ...]]


def _margin(filters: Filters) -> int:
    """How many samples the filters reach beyond each end of a tile."""
    return len(filters[0]) // 2 - 1


def _filters(name: str) -> Filters:
    import pywt

    fix = "use an orthogonal wavelet of PyWavelets: haar, db2 to db38, sym2 to sym20 or coif1 up"
    require(name.lower() in pywt.wavelist(kind="discrete"), f"wavelet={name} is unknown: {fix}")
    wavelet = pywt.Wavelet(name.lower())
    filters = tuple(wavelet.dec_lo), tuple(wavelet.dec_hi)
    stage = _stage_matrix(filters, 2 * wavelet.dec_len)
    orthonormal = np.allclose(stage @ stage.T, np.eye(len(stage)), atol=1e-8)
    require(orthonormal, f"wavelet={name} is not orthonormal: {fix}")
    return filters


def _stage_matrix(filters: Filters, size: int) -> np.ndarray:
    """One periodic level; rows alternate between approximation and detail."""
    matrix = np.zeros((size, size))
    rows = np.arange(0, size, 2)
    for band, taps in enumerate(filters):
        for index, tap in enumerate(taps):
            matrix[rows + band, (rows + len(taps) // 2 - index) % size] += tap
    return matrix


@constant
def _tile(filters: Filters, tile: int, margin: int, inverse: bool) -> np.ndarray:
    stage = _stage_matrix(filters, tile + 2 * margin)
    if inverse:
        stage = stage.T
    return stage[margin : margin + tile]


@constant
def _band(filters: Filters, band: int, tile: int) -> np.ndarray:
    """One band of a tile, from the shortest window around it: ``[tile / 2, window]``."""
    margin = _margin(filters)
    # A stage starts on an even sample, so it is built with twice the margin.
    stage = _stage_matrix(filters, tile + 4 * margin)
    return stage[2 * margin + band : 2 * margin + tile : 2, margin : 3 * margin + tile]


@constant
def _dense(filters: Filters, size: int, levels: int) -> np.ndarray:
    matrix = np.eye(size)
    for level in range(levels):
        length = size >> level
        stage = _stage_matrix(filters, length)
        matrix[:length] = np.vstack([stage[::2], stage[1::2]]) @ matrix[:length]
    return matrix
