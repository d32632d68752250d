"""Variables as a table, and a table as variables."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchlink._core.checks import require
from torchlink.io.arrays.variables import Contents, Variable, complex_names
from torchlink.io.limits import require_table_size
from torchlink.io.numbers import is_missing
from torchlink.io.tables.table import Column, Table, columns_titled
from torchlink.io.wording import listed

# The titles of a column that only numbers the rows.
COUNTERS = ("", "index", "idx", "n", "k", "no", "id", "row", "tap", "sample", "response", "path")


class _Columns(NamedTuple):
    titles: list[str]
    vectors: list[np.ndarray]
    used: list[Variable]
    remarks: list[str]


def table_of(contents: Contents, variables: list[Variable] | None = None) -> Table:
    """The columns of one matrix, or vectors side by side; by default of all the file's."""
    variables = variables or contents.arrays() or list(contents.variables.values())
    require(bool(variables), f"{contents.path}: holds no numeric array")
    if len(variables) == 1 and variables[0].array.squeeze().ndim == 2:
        titles, vectors, used, remarks = _columns_of_matrix(variables[0])
    else:
        titles, vectors, used, remarks = _columns_of_vectors(contents, variables)
    row_count = len(vectors[0])
    require_table_size(contents.path, row_count, row_count * len(vectors))
    rows = zip(*(map(str, vector.tolist()) for vector in vectors), strict=True)
    return Table(
        contents.path,
        columns_titled(titles),
        dict(enumerate(map(list, rows), 1)),
        remarks=(*remarks, *contents.remarks),
        scalars=contents.scalars(),
        other_contents=tuple(contents.unused(*used)),
    )


def contents_of(table: Table, separate: Sequence[Column] = ()) -> Contents:
    """The table's numbers as the matrix ``table``. The ``separate`` columns keep their names."""
    others = [column for column in table.columns if column not in separate]
    labels = [column for column in others if _names_rows(table, column)]
    matrix = _matrix_of(table, [column for column in others if column not in labels])
    variables = {matrix.name: matrix}
    for column in separate:
        variables[str(column)] = Variable(str(column), np.array(table.numbers(column)))
    return Contents(
        table.path,
        variables,
        unreadable={str(column): "a column of labels" for column in labels},
        remarks=(*table.remarks, *(f"not read: {each}" for each in table.other_contents)),
    )


def has_complex_numbers(table: Table) -> bool:
    """Whether a cell is complex, or two columns are named as a real and an imaginary part."""
    titles = {column.title.casefold() for column in table.columns}
    for column in table.columns:
        if any(imaginary.casefold() in titles for _, imaginary in complex_names(column.title)):
            return True
    return any(map(table.is_complex, table.columns))


def _columns_of_matrix(variable: Variable) -> _Columns:
    """The longer axis runs down the table."""
    matrix = variable.array.squeeze()
    titles = [""] * min(matrix.shape)
    if matrix.shape[0] < matrix.shape[1]:
        return _Columns(titles, list(matrix), [variable], [f"{variable}, by rows"])
    return _Columns(titles, list(matrix.T), [variable], [f"{variable}, by columns"])


def _columns_of_vectors(contents: Contents, variables: list[Variable]) -> _Columns:
    """The vectors of the commonest length, and the labels of that length."""
    candidates = [each for each in variables if each.array.squeeze().ndim <= 1]
    require(
        bool(candidates),
        f"{contents.path}: holds {listed(variables)}, which make no table; "
        "save one matrix, or a vector for each column",
    )
    [(length, _)] = collections.Counter(each.array.size for each in candidates).most_common(1)
    used = [each for each in candidates if each.array.size == length]
    vectors = {each.name: each.array.ravel() for each in used}
    for name, labels in contents.labels.items():
        if labels.size == length:
            vectors[name] = labels.ravel()
    titles = list(vectors)
    remarks = []
    struct = used[0].struct
    if struct and all(each.struct == struct for each in used):
        titles = [title.removeprefix(f"{struct}.") for title in titles]
        remarks.append(f"in {struct}")
    return _Columns(titles, list(vectors.values()), used, remarks)


def _matrix_of(table: Table, columns: list[Column]) -> Variable:
    """The columns side by side, with each pair of real and imaginary parts as one."""
    require(bool(columns), f"{table.path}: has {table.description}, and no numbers in them")
    contents = Contents(table.path)
    for column in columns:
        name = str(column)
        if name in contents.variables:
            name = str(column.index)
        contents.variables[name] = Variable(name, np.array(table.complex_numbers(column)))
    contents.join_parts()
    vectors = contents.without_parts()
    if any(each.is_complex for each in vectors):
        real = [each for each in vectors if not each.is_complex]
        not_gains = [each.name for each in real if contents.parts or _is_rising(each.array)]
        require(
            not not_gains,
            f"{table.path}: has the real {listed(not_gains)} beside complex numbers; remove that, "
            "or give it the title skip, or one such as delay_ns",
        )
    remark = vectors[0].remark
    if remark and len(vectors) > 1:
        remark += ", …"
    return Variable("table", np.stack([each.array for each in vectors], -1), remark=remark)


def _names_rows(table: Table, column: Column) -> bool:
    """Whether the column holds the rows' names or numbers, or is to be skipped."""
    if column.name == "skip":
        return True
    cells = table.texts(column)
    if not table.is_numeric(column):
        return (bool(column.title) or column.index == 0) and not all(map(is_missing, cells))
    numberings = ([str(row + start) for row in range(len(cells))] for start in (0, 1))
    return table.has_header and column.name in COUNTERS and cells in numberings


def _is_rising(values: np.ndarray) -> bool:
    """An axis of delays or of frequencies rises, and gains do not."""
    return len(values) > 2 and bool((np.diff(values) > 0).all())
