"""The reader of arrays."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from torchlink._checks import require
from torchlink._files.containers import read_variables
from torchlink._files.disk import existing_file
from torchlink._files.formats import format_of
from torchlink._files.numbers import is_missing
from torchlink._files.readings import listed, report
from torchlink._files.table import Column, Table
from torchlink._files.tables import read_table
from torchlink._files.variables import Contents, Variable, partners_of

COUNTERS = ("", "index", "idx", "n", "k", "no", "id", "row", "tap", "sample", "response", "path")


def read_contents(
    path: str | Path, variable: str | None = None, key: str = "variable="
) -> tuple[Contents, str | None]:
    """The arrays of a file of any format, and what is left of ``variable`` to choose among them.

    Text is one matrix. So is a workbook, where ``variable`` names the sheet. A refusal
    advises the user to set ``key``.
    """
    path = existing_file(path)
    kind = format_of(path)
    if kind not in ("text", "workbook"):
        return read_variables(path, kind), variable
    sheet, variable = (variable, None) if kind == "workbook" else (None, variable)
    return contents_of(read_table(path, lambda _: False, sheet, key)), variable


def read_array(
    path: str | Path,
    variable: str | None = None,
    arrange: Callable[[Variable], tuple[np.ndarray, str]] = lambda found: (found.array, ""),
    key: str = "variable=",
) -> np.ndarray:
    """One finite array of a file, as complex128. The reading is reported.

    Args:
        variable: its name, if the file has several.
        arrange: gives the array as it is wanted, and in words what it has been taken for.
        key: how the user sets ``variable``.
    """
    contents, variable = read_contents(path, variable, key)
    found = contents.choose(variable, key=key)
    require_finite(path, found.array)
    array, meaning = arrange(found)
    report(path, f"{found} {meaning}", *contents.remarks, unused=contents.unused(found))
    return np.ascontiguousarray(array, dtype=np.complex128)


def require_finite(path: str | Path, array: np.ndarray) -> None:
    require(bool(np.isfinite(array).all()), f"{path}: holds NaN or Inf; remove those entries")


def joined_parts(array: np.ndarray, axis: int = -1) -> np.ndarray:
    """The complex array whose real and imaginary parts lie along ``axis``."""
    real, imaginary = np.moveaxis(array, axis, 0)
    return real + 1j * imaginary


def has_parts(table: Table) -> bool:
    """Whether two of its columns are named as the real and imaginary part of one."""
    titles = {column.title.casefold() for column in table.columns}
    others = (other for column in table.columns for _, other in partners_of(column.title))
    return any(other.casefold() in titles for other in others)


def contents_of(table: Table, apart: Sequence[Column] = ()) -> Contents:
    """The table as the matrix ``table``, without labels; the columns ``apart`` keep their names."""
    labels = [c for c in table.columns if c not in apart and _names_rows(table, c)]
    columns = Contents(table.path)
    for column in table.columns:
        if column not in labels and column not in apart:
            name = str(column) if str(column) not in columns.variables else str(column.index)
            columns.variables[name] = Variable(name, np.array(table.complex_numbers(column)))
    require(bool(columns.variables), f"{table.path}: has {table.found}, and no numbers in them")
    columns.join_parts()
    whole = [each for name, each in columns.variables.items() if name not in columns.parts]
    real = [each for each in whole if not each.is_complex]
    strays = [each.name for each in real if columns.parts or _rises(each.array)]
    require(
        not strays or len(real) == len(whole),
        f"{table.path}: has the real {listed(strays)} beside complex numbers; remove that, "
        "or give it the title skip, or one such as delay_ns",
    )
    remark = whole[0].remark + ", …" * (len(whole) > 1) if columns.parts else ""
    matrix = Variable("table", np.stack([each.array for each in whole], -1), remark=remark)
    variables = [matrix, *(Variable(str(c), np.array(table.numbers(c))) for c in apart)]
    return Contents(
        table.path,
        {each.name: each for each in variables},
        unread={str(column): "a column of labels" for column in labels},
        remarks=(*table.remarks, *(f"not read: {each}" for each in table.beside)),
    )


def _names_rows(table: Table, column: Column) -> bool:
    cells = table.texts(column)
    if column.name == "skip":
        return True
    if not table.is_numeric(column):
        return (bool(column.title) or column.index == 0) and not all(map(is_missing, cells))
    counts = ([str(row + start) for row in range(len(cells))] for start in (0, 1))
    return table.has_header and column.name in COUNTERS and cells in counts


def _rises(values: np.ndarray) -> bool:
    """As an axis does, of delays or of frequencies."""
    return len(values) > 2 and bool((np.diff(values) > 0).all())
