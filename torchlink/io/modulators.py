"""Reading the matrix of a linear modulator."""

from pathlib import Path

import numpy as np

from torchlink.io.matrices import MatrixInFile
from torchlink.io.wording import counted

VARIABLE_KEY = "waveform.variable="


def read_modulator(path: str | Path, variable: str | None) -> np.ndarray:
    """The matrix as complex128 ``[size, symbols]``. The reading is reported."""
    file = MatrixInFile.read(path, variable, VARIABLE_KEY)
    matrix = file.checked(file.values, "sample of a block", "symbol")
    size, symbols = matrix.shape
    file.report(
        "the waveform's matrix (size, symbols)",
        f"{counted(symbols, 'symbol')} on {counted(size, 'sample')}",
    )
    return matrix
