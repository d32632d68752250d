"""Reading a precoding matrix."""

from pathlib import Path

import numpy as np

from torchlink._core.checks import require
from torchlink.io.matrices import MatrixInFile
from torchlink.io.wording import counted

VARIABLE_KEY = "precoder.variable="


def read_precoder(path: str | Path, variable: str | None, tx: int) -> np.ndarray:
    """The matrix as complex128 ``[tx, layers]``. The reading is reported."""
    file = MatrixInFile.read(path, variable, VARIABLE_KEY)
    matrix = file.values
    if matrix.ndim < 2 or matrix.shape == (1, tx):  # MATLAB stores a vector as a row.
        matrix = matrix.reshape(-1, 1)
    matrix = file.checked(matrix, "transmit antenna", "layer")
    rows, layers = matrix.shape
    advice = "transpose it" if layers == tx > 1 else f"set tx_antennas={rows}"
    require(
        rows == tx,
        f"{path}: has {counted(rows, 'row')}, one for each transmit antenna, and "
        f"tx_antennas={tx}: {advice}",
    )
    file.report(
        "the precoder's matrix (tx, layers)",
        f"{counted(layers, 'layer')} on {counted(rows, 'antenna')}",
    )
    return matrix
