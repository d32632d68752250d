"""Any linear modulator, as its matrix."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import MAX_DENSE, require, warn
from torchlink._core.tensors import abs2, as_complex, as_real, complex_dtype
from torchlink.io.modulators import read_modulator
from torchlink.waveforms.base import Waveform
from torchlink.waveforms.operations import COMPLEX_PRODUCT, COMPLEX_SUM, Operations

UNITARY_TOLERANCE = 1e-5  # on the entries of AᴴA
SINGULAR = 1e-10  # an eigenvalue of AᴴA, over their mean


class MatrixWaveform(Waveform):
    r"""Sends each block as x = A·s, for a matrix of any shape that need not be unitary.

    A is scaled to a mean sample power of 1, also while it is trained:

    $$ ‖A‖_F^2 = \text{size} $$

    Args:
        matrix: A, real or complex ``[size, symbols]``: a column for each symbol, and a row for each
            sample of a block. Neither axis may be longer than 4096.
        trainable: make the entries a parameter, ``entries``.

    The other arguments are those of `Waveform`.

    >>> MatrixWaveform([[3, 0], [0, 3], [3, 3]], cp=0, blocks=1).matrix().real
    tensor([[0.8660, 0.0000],
            [0.0000, 0.8660],
            [0.8660, 0.8660]])
    """

    entries: Tensor
    _fixed = (*Waveform._fixed, "trainable")

    def __init__(
        self,
        matrix: Tensor | np.ndarray,
        cp: int = 32,
        blocks: int = 16,
        spacing_khz: float = 120.0,
        *,
        trainable: bool = False,
    ) -> None:
        entries = _checked_entries(matrix)
        size, symbols = entries.shape
        super().__init__(size, cp, blocks, spacing_khz)
        self.symbols = symbols
        self.symbol_energy = size / symbols
        self.trainable = trainable
        self.is_unitary = not trainable and _is_unitary(entries / symbols**0.5)
        if trainable:
            self.store("entries", as_real(entries), trainable=True)
        else:
            self.store_index("entries", as_real(entries).to(self.anchor))
        if not self.is_unitary:
            warn_of_dependent_symbols("the waveform's matrix", _rank(entries), symbols)

    def matrix(self) -> Tensor:
        """A as it is sent, complex ``[size, symbols]``."""
        gain = (self.size / self.entries.square().sum()).sqrt()
        return as_complex(self.entries * gain)

    def modulate(self, symbols: Tensor) -> Tensor:
        return _times(symbols, self.matrix().T)

    def demodulate(self, samples: Tensor) -> Tensor:
        return _times(samples, self.matrix().conj().resolve_conj())

    def operations(self) -> Operations:
        of_sample = COMPLEX_PRODUCT * self.symbols + COMPLEX_SUM * (self.symbols - 1)
        return of_sample * (self.size * self.blocks)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, symbols={self.symbols}"


def load_waveform(
    path: str | Path,
    size: int | None = None,
    cp: int = 32,
    blocks: int = 16,
    spacing_khz: float = 120.0,
    *,
    variable: str | None = None,
    trainable: bool = False,
) -> MatrixWaveform:
    """The `MatrixWaveform` whose matrix is in a file.

    Args:
        path: NumPy, MATLAB, HDF5, JSON, a workbook or text, with an array ``[size, symbols]``.
        size: the samples in a block. It follows from the file, and is only checked if given.
        variable: the array or the sheet, if the file has several.

    The other arguments are those of `MatrixWaveform`.
    """
    matrix = read_modulator(path, variable)
    rows, columns = matrix.shape
    advice = "transpose it" if size == columns else "set waveform.size=null"
    require(
        size in (None, rows),
        f"size={size}, but {path} has {rows} rows, one for each sample of a block: {advice}",
    )
    try:
        return MatrixWaveform(matrix, cp, blocks, spacing_khz, trainable=trainable)
    except ValueError as error:
        if not str(error).startswith("the matrix"):
            raise
        raise ValueError(f"{path}: {error}") from error


def warn_of_dependent_symbols(subject: str, rank: int, symbols: int) -> None:
    if rank < symbols:
        warn(
            f"{subject} puts {symbols} symbols into {rank} dimensions, so a linear detector has an "
            "error floor even without noise: compare with detector=ep, kbest or ml"
        )


def _checked_entries(matrix: Tensor | np.ndarray) -> Tensor:
    """Complex and on the CPU, at a mean square of 1, so that one learning rate suits any size."""
    if not isinstance(matrix, Tensor):
        matrix = torch.from_numpy(np.array(matrix, complex))
    entries = matrix.detach().to("cpu", torch.complex128).contiguous()
    require(
        entries.ndim == 2 and 0 < min(entries.shape) <= max(entries.shape) <= MAX_DENSE,
        f"the matrix has shape {list(entries.shape)}: give [size, symbols], each 1 to {MAX_DENSE}",
    )
    return at_unit_power(entries, "symbol", "remove the columns of empty carriers")


def at_unit_power(entries: Tensor, column: str, advice: str) -> Tensor:
    """A matrix whose entries have a mean power of 1. It must be finite, with no empty column.

    Args:
        column, advice: for the error: what a column sends, and what to do about an empty one.
    """
    require(bool(entries.isfinite().all()), "the matrix holds NaN or Inf: remove those entries")
    peaks = entries.abs().amax(0)
    require(
        bool((peaks > 0).all()),
        f"the matrix has only zeros in column {int(peaks.argmin())} (counted from 0), so that "
        f"{column} would never be sent: {advice}",
    )
    entries = entries / peaks.max()
    return entries / abs2(entries).mean().sqrt()


def _is_unitary(matrix: Tensor) -> bool:
    size, symbols = matrix.shape
    if size != symbols:
        return False
    return bool((matrix.mH @ matrix - torch.eye(size)).abs().max() < UNITARY_TOLERANCE)


def _rank(matrix: Tensor) -> int:
    gains = torch.linalg.svdvals(matrix).square()
    return int((gains > SINGULAR * gains.mean()).sum())


def _times(values: Tensor, matrix: Tensor) -> Tensor:
    dtype = torch.promote_types(complex_dtype(values), matrix.dtype)
    return values.to(dtype) @ matrix.to(dtype)
