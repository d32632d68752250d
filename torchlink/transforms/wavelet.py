"""The orthonormal, periodic discrete wavelet transform."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchlink._checks import require
from torchlink._tensors import constant, full_precision, linear

DENSE_SIZE = 64  # up to here one matrix product does all remaining levels
TILE = 32  # outputs of one small matrix product in a filter stage
SHORT = 256  # up to here, padding each row by a whole tile costs more than copying the windows
ONEDNN_VALUES = 2**18  # from here on a convolution makes up for its slow start


class DWT(nn.Module):
    """The wavelet transform of real or complex ``[..., N]``.

    The result equals ``concatenate(pywt.wavedec(x, wavelet, "periodization", levels))``: the
    coarsest approximation, then the details from coarse to fine.

    Args:
        wavelet: an orthogonal wavelet of PyWavelets, such as ``haar``, ``db4`` or ``sym8``.
        levels: the depth; by default, as often as N can be halved.

    >>> DWT("haar")(torch.tensor([3.0, 3.0, 1.0, 1.0])).round().abs()
    tensor([4., 2., 0., 0.])
    """

    def __init__(self, wavelet: str = "haar", levels: int | None = None) -> None:
        super().__init__()
        require(levels is None or levels >= 0, f"levels={levels} must not be negative")
        self.filters = _filters(wavelet)
        self.levels = levels

    def depth(self, size: int) -> int:
        """The number of levels used for ``size`` samples."""
        most = (size & -size).bit_length() - 1
        require(
            self.levels is None or self.levels <= most,
            f"levels={self.levels} is too deep for {size} samples: use at most {most}",
        )
        return most if self.levels is None else self.levels

    @full_precision
    def forward(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(*self(torch.stack([x.real, x.imag])))
        levels = self.depth(x.shape[-1])
        details: list[Tensor] = []
        long = x.shape[-1] > SHORT
        while levels and x.shape[-1] > (2 * DENSE_SIZE if long else DENSE_SIZE):
            x, detail = self._long_level(x) if long and x.shape[-1] % TILE == 0 else self._level(x)
            details.insert(0, detail)
            levels -= 1
        if levels:
            x = linear(x, _dense(self.filters, x.shape[-1], levels, like=x))
        return torch.cat([x, *details], -1) if details else x

    @full_precision
    def inverse(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(*self.inverse(torch.stack([x.real, x.imag])))
        size, levels = x.shape[-1], self.depth(x.shape[-1])
        while levels and size > DENSE_SIZE:
            size, levels = size // 2, levels - 1
        result = x[..., :size]
        if levels:
            result = linear(result, _dense(self.filters, size, levels, like=x).T)
        while size < x.shape[-1]:
            interleaved = torch.stack([result, x[..., size : 2 * size]], -1).flatten(-2)
            result, size = linear(*self._tiles(interleaved, inverse=True)).flatten(-2), 2 * size
        return result

    @property
    def _margin(self) -> int:
        """How far a filter reaches beyond a tile, as an even number."""
        return len(self.filters[0]) // 4 * 2

    def _level(self, x: Tensor) -> list[Tensor]:
        """The approximation and the detail."""
        windows, kernel = self._tiles(x, inverse=False)
        return [linear(windows, kernel[band::2]).flatten(-2) for band in (0, 1)]

    def _long_level(self, x: Tensor) -> list[Tensor]:
        """:meth:`_level` without a copy of the windows."""
        size, margin = x.shape[-1], self._margin
        padding = -(-2 * margin // TILE) * TILE
        if margin:
            x = torch.cat([x[..., -margin:], x, x[..., : padding - margin]], -1)
        large = x.is_cpu and x.dtype == torch.float32 and x.numel() >= ONEDNN_VALUES
        slide = _convolve if large else _multiply_tiles
        kernels = _bands(self.filters, margin, like=x).unbind()
        return [slide(x, kernel)[..., : size // 2] for kernel in kernels]

    def _tiles(self, x: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        """Overlapping windows, and the matrix of one level with the two bands interleaved."""
        size = x.shape[-1]
        tile, margin = math.gcd(size, TILE), self._margin
        if margin:
            x = torch.cat([x[..., -margin:], x, x[..., :margin]], -1)
        windows = x.unfold(-1, tile + 2 * margin, tile).contiguous()
        return windows, _tile(self.filters, tile, margin, inverse, like=x)


def _multiply_tiles(x: Tensor, kernel: Tensor) -> Tensor:
    """``window @ kernel`` for a window at each tile; the last ones run into the next row."""
    tiles, (first, *others) = x.reshape(-1, TILE), kernel.split(TILE)
    result = tiles @ first
    for shift, other in enumerate(others, 1):
        result[:-shift].addmm_(tiles[shift:, : len(other)], other)
    return result.view(*x.shape[:-1], x.shape[-1] // 2)


def _convolve(x: Tensor, kernel: Tensor) -> Tensor:
    """``window @ kernel`` for each window that fits, on images whose pixels are four samples."""
    images = math.gcd(x.numel() // x.shape[-1], 16)  # one thread uses oneDNN from 16 images on
    image = x.reshape(images, -1, x.shape[-1] // 4, 4).permute(0, 3, 1, 2)
    weight = kernel.T.contiguous().view(TILE // 2, 1, -1, 4).permute(0, 3, 1, 2)
    result = nn.functional.conv2d(image, weight, stride=(1, TILE // 4))
    return result.permute(0, 2, 3, 1).reshape(*x.shape[:-1], -1)


Filters = tuple[tuple[float, ...], tuple[float, ...]]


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
    return (stage.T if inverse else stage)[margin : margin + tile]


@constant
def _bands(filters: Filters, margin: int) -> np.ndarray:
    """From a window to the approximation and to the detail of its tile, ``[2, window, TILE/2]``."""
    stage = _stage_matrix(filters, TILE + 2 * margin)[margin : margin + TILE]
    return np.stack([stage[::2].T, stage[1::2].T])


@constant
def _dense(filters: Filters, size: int, levels: int) -> np.ndarray:
    matrix = np.eye(size)
    for level in range(levels):
        length = size >> level
        stage = _stage_matrix(filters, length)
        matrix[:length] = np.vstack([stage[::2], stage[1::2]]) @ matrix[:length]
    return matrix
