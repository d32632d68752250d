"""One precoding matrix for all frames."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_range, warn
from torchlink._core.tensors import as_complex, as_real
from torchlink.io.precoders import read_precoder
from torchlink.precoding.base import Precoder
from torchlink.waveforms.matrix import at_unit_power


class MatrixPrecoder(Precoder):
    """The same W for every frame and carrier. It needs no knowledge of the channel.

    Args:
        matrix: W, real or complex ``[tx, layers]``, or a vector for one layer. It is scaled as a
            whole to a power of 1, also while it is trained, so the layers keep their shares.
        trainable: make the entries a parameter, ``entries``.

    >>> MatrixPrecoder([3, 4j]).matrix().abs()
    tensor([[0.6000],
            [0.8000]])
    """

    entries: Tensor
    needs_channel = False
    _fixed = (*Precoder._fixed, "trainable")

    def __init__(self, matrix: Tensor | np.ndarray, *, trainable: bool = False) -> None:
        entries = _checked_entries(matrix)
        super().__init__(entries.shape[1])
        self.trainable = trainable
        self.store("entries", as_real(entries), trainable)
        rank = int(torch.linalg.matrix_rank(entries, rtol=1e-5))
        if rank < self.layers:
            warn(
                f"the precoder's {self.layers} layers span only {rank} directions, so a linear "
                "detector has an error floor even without noise: compare with detector=ep or ml"
            )

    def matrix(self) -> Tensor:
        """W as it is sent, complex ``[tx, layers]``."""
        return as_complex(self.entries * self.entries.square().sum().rsqrt())

    def forward(self, response: Tensor | None, spectrum: Tensor) -> Tensor:
        return self.matrix().unsqueeze(0)

    def check(self, rx: int, tx: int) -> None:
        rows = len(self.entries)
        advice = "transpose it" if self.layers == tx > 1 else f"set tx_antennas={rows}"
        require(
            rows == tx,
            f"the precoder's matrix has {rows} rows, one for each transmit antenna, and "
            f"tx_antennas={tx}: {advice}",
        )

    def extra_repr(self) -> str:
        return f"tx={len(self.entries)}, layers={self.layers}"


def make_precoder(
    path: str | Path | None = None,
    layers: int | None = None,
    *,
    variable: str | None = None,
    trainable: bool = False,
    tx_antennas: int = 1,
) -> MatrixPrecoder:
    """A `MatrixPrecoder` from a file or, as the start of a training, of the first DFT beams.

    Args:
        path: NumPy, MATLAB, HDF5, JSON, a workbook or text, with an array ``[tx, layers]``.
        layers: how many DFT beams; 1 by default. With a file it is only checked.
        variable: the array or the sheet, if the file has several.
        tx_antennas: those of the link.

    The other arguments are those of `MatrixPrecoder`.
    """
    if path is None:
        require(variable is None, "variable names an array of a file: give path too")
        layers = 1 if layers is None else layers
        require_range("layers", layers, 1, tx_antennas)
        return MatrixPrecoder(np.fft.fft(np.eye(tx_antennas))[:, :layers], trainable=trainable)
    matrix = read_precoder(path, variable, tx_antennas)
    require(
        layers in (None, matrix.shape[1]),
        f"layers={layers}, but {path} has {matrix.shape[1]} columns, one for each layer: set "
        "precoder.layers=null",
    )
    try:
        return MatrixPrecoder(matrix, trainable=trainable)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _checked_entries(matrix: Tensor | np.ndarray) -> Tensor:
    """Complex and on the CPU, at a mean square of 1, so that one learning rate suits any size."""
    if not isinstance(matrix, Tensor):
        matrix = torch.from_numpy(np.array(matrix, complex))
    entries = matrix.detach().to("cpu", torch.complex128)
    if entries.ndim == 1:
        entries = entries.unsqueeze(-1)
    require(
        entries.ndim == 2 and entries.numel() > 0,
        f"the matrix has shape {list(entries.shape)}: give [tx, layers]",
    )
    return at_unit_power(entries, "layer", "remove it")
