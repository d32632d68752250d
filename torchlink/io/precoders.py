"""Reading a precoding matrix."""

from pathlib import Path

import numpy as np

from torchlink._core.checks import require
from torchlink.io.any_format import read_contents
from torchlink.io.arrays.variables import joined_parts, require_finite
from torchlink.io.modulators import refuse_numbering
from torchlink.io.readings import report
from torchlink.io.wording import counted

VARIABLE_KEY = "precoder.variable="


def read_precoder(path: str | Path, variable: str | None, tx: int) -> np.ndarray:
    """The matrix as complex128 ``[tx, layers]``. The reading is reported."""
    contents, variable = read_contents(path, variable, VARIABLE_KEY)
    found = contents.choose(variable, key=VARIABLE_KEY)
    matrix = found.array
    require_finite(path, matrix)
    layout = "(tx, layers)"
    if matrix.ndim == 3 and matrix.shape[-1] == 2 and not found.is_complex:
        matrix = joined_parts(matrix)
        layout += ", with real and imaginary parts on the last axis"
    if matrix.ndim < 2 or matrix.shape == (1, tx):  # MATLAB stores a vector as a row.
        matrix = matrix.reshape(-1, 1)
    require(
        matrix.ndim == 2,
        f"{path}: holds {found}; save one matrix with a row for each transmit antenna and a "
        "column for each layer",
    )
    if found.name == "table":
        refuse_numbering(path, matrix)
    rows, layers = matrix.shape
    advice = "transpose it" if layers == tx > 1 else f"set tx_antennas={rows}"
    require(
        rows == tx,
        f"{path}: has {counted(rows, 'row')}, one for each transmit antenna, and "
        f"tx_antennas={tx}: {advice}",
    )
    report(
        path,
        f"{found} as the precoder's matrix {layout}",
        f"{counted(layers, 'layer')} on {counted(rows, 'antenna')}",
        *contents.remarks,
        unused=contents.unused(found),
    )
    return matrix.astype(np.complex128)
