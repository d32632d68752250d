"""What the readers of a single complex matrix share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from torchlink._core.checks import require
from torchlink.io.any_format import read_contents
from torchlink.io.arrays.variables import Contents, Variable, joined_parts, require_finite
from torchlink.io.readings import report


@dataclass(frozen=True)
class MatrixInFile:
    """The chosen variable of a file, and its finite values with real and imaginary parts joined."""

    path: str | Path
    contents: Contents
    found: Variable
    values: np.ndarray

    @classmethod
    def read(cls, path: str | Path, variable: str | None, key: str) -> Self:
        """``key`` is how the user names a variable."""
        contents, variable = read_contents(path, variable, key)
        found = contents.choose(variable, key=key)
        values = found.array
        require_finite(path, values)
        if values.ndim == 3 and values.shape[-1] == 2 and not found.is_complex:
            values = joined_parts(values)
        return cls(path, contents, found, values)

    def checked(self, matrix: np.ndarray, rows: str, columns: str) -> np.ndarray:
        """The values as complex128, given what a row and a column stand for."""
        require(
            matrix.ndim == 2,
            f"{self.path}: holds {self.found}; save one matrix with a row for each {rows} and a "
            f"column for each {columns}",
        )
        if self.found.name == "table":
            _refuse_numbering(self.path, matrix)
        return matrix.astype(np.complex128)

    def report(self, meaning: str, sizes: str) -> None:
        """Tell the user how the file was read."""
        if self.values.ndim < self.found.array.ndim:
            meaning += ", with real and imaginary parts on the last axis"
        unused = self.contents.unused(self.found)
        report(
            self.path, f"{self.found} as {meaning}", sizes, *self.contents.remarks, unused=unused
        )


def _refuse_numbering(path: str | Path, matrix: np.ndarray) -> None:
    """A data frame numbers its rows and columns, which would pass for a sample or a symbol."""
    for name, line in (("row", matrix[0]), ("column", matrix[:, 0])):
        counts = any(np.array_equal(line, np.arange(len(line)) + start) for start in (0, 1))
        require(
            len(line) < 3 or not counts,
            f"{path}: its first {name} counts up, like the labels of a data frame; save the matrix "
            "without header and index, or as .npy if those are its values",
        )
