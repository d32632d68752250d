"""Reading the matrix of a linear modulator."""

from pathlib import Path

import numpy as np

from torchlink._core.checks import require
from torchlink.io.any_format import read_contents
from torchlink.io.arrays.variables import joined_parts, require_finite
from torchlink.io.readings import report
from torchlink.io.wording import counted

VARIABLE_KEY = "waveform.variable="


def read_modulator(path: str | Path, variable: str | None) -> np.ndarray:
    """The matrix as complex128 ``[size, symbols]``. The reading is reported."""
    contents, variable = read_contents(path, variable, VARIABLE_KEY)
    found = contents.choose(variable, key=VARIABLE_KEY)
    matrix = found.array
    require_finite(path, matrix)
    layout = "(size, symbols)"
    if matrix.ndim == 3 and matrix.shape[-1] == 2 and not found.is_complex:
        matrix = joined_parts(matrix)
        layout += ", with real and imaginary parts on the last axis"
    require(
        matrix.ndim == 2,
        f"{path}: holds {found}; save one matrix with a row for each sample of a block and a "
        "column for each symbol",
    )
    if found.name == "table":
        refuse_numbering(path, matrix)
    size, symbols = matrix.shape
    report(
        path,
        f"{found} as the waveform's matrix {layout}",
        f"{counted(symbols, 'symbol')} on {counted(size, 'sample')}",
        *contents.remarks,
        unused=contents.unused(found),
    )
    return matrix.astype(np.complex128)


def refuse_numbering(path: str | Path, matrix: np.ndarray) -> None:
    """A data frame numbers its rows and columns, which would pass for a sample or a symbol."""
    for name, line in (("row", matrix[0]), ("column", matrix[:, 0])):
        counts = any(np.array_equal(line, np.arange(len(line)) + start) for start in (0, 1))
        require(
            len(line) < 3 or not counts,
            f"{path}: its first {name} counts up, like the labels of a data frame; save the matrix "
            "without header and index, or as .npy if those are its values",
        )
