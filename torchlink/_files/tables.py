"""The reader of tables."""

import collections
import csv
from dataclasses import replace
from pathlib import Path

from torchlink._checks import require, suggest
from torchlink._files import workbooks
from torchlink._files.containers import read_variables
from torchlink._files.delimited import IsHeader, NoTable, parse_table, require_size
from torchlink._files.disk import existing_file
from torchlink._files.formats import format_of
from torchlink._files.readings import listed
from torchlink._files.table import Column, Table
from torchlink._files.text import read_users_text
from torchlink._files.variables import Contents, Variable


def read_tables(path: str | Path, is_header: IsHeader, sheet: str | None = None) -> list[Table]:
    """The table of a file, or one for each sheet of a workbook that has one.

    Args:
        path: text, a workbook, or any file of arrays, whose vectors are then the columns.
        is_header: knows the wanted header by its columns. Where it accepts none, the table starts
            at the first row of numbers, with whatever titles stand above that.
        sheet: the only one to read.
    """
    path = existing_file(path)
    kind = format_of(path)
    if kind == "workbook":
        return _sheets(path, is_header, sheet)
    if kind != "text":
        return [table_of(read_variables(path, kind))]
    text, remark = read_users_text(path)
    try:
        table = parse_table(path, text, is_header)
    except csv.Error as error:
        raise ValueError(f"{path}: {error}; check its quotation marks") from None
    return [replace(table, remarks=(*table.remarks, remark))]


def read_table(
    path: str | Path, is_header: IsHeader, sheet: str | None = None, key: str = "variable="
) -> Table:
    """As `read_tables`, where there must be one."""
    tables = read_tables(path, is_header, sheet)
    require(
        len(tables) == 1,
        f"{path}: has tables on the sheets {listed(each.sheet for each in tables)}; "
        f"name one with {key}",
    )
    return tables[0]


def table_of(contents: Contents, variables: list[Variable] | None = None) -> Table:
    """The columns of one matrix, or vectors side by side; by default of all the file's."""
    path = contents.path
    variables = variables or contents.arrays() or list(contents.variables.values())
    require(bool(variables), f"{path}: holds no numeric array")
    shapes = [each.array.squeeze().shape or (1,) for each in variables]
    if len(variables) == 1 and len(shapes[0]) == 2:
        matrix = variables[0].array.squeeze()
        across = matrix.shape[0] < matrix.shape[1]
        titles, vectors = [""] * min(matrix.shape), list(matrix if across else matrix.T)
        remark = f"{variables[0]}, by {'rows' if across else 'columns'}"
    else:
        lengths = collections.Counter(shape for shape in shapes if len(shape) == 1)
        require(
            bool(lengths),
            f"{path}: holds {listed(variables)}, which make no table; "
            "save one matrix, or a vector for each column",
        )
        [(common, _)] = lengths.most_common(1)
        variables = [each for each, shape in zip(variables, shapes, strict=True) if shape == common]
        titles, vectors = [each.name for each in variables], [v.array.ravel() for v in variables]
        structs, remark = {title.rpartition(".")[0] for title in titles}, ""
        for name, labels in contents.labels.items():
            if labels.squeeze().shape == common or labels.shape == common:
                titles, vectors = [*titles, name], [*vectors, labels.ravel()]
        if len(structs) == 1 and (struct := structs.pop()):
            titles, remark = [title.removeprefix(f"{struct}.") for title in titles], f"in {struct}"
    require_size(path, len(vectors[0]), len(vectors[0]) * len(vectors))
    rows = zip(*(map(str, vector.tolist()) for vector in vectors), strict=True)
    return Table(
        path,
        [Column(*each) for each in enumerate(titles)],
        dict(enumerate(map(list, rows), 1)),
        remarks=(remark, *contents.remarks),
        scalars=contents.scalars(),
        beside=tuple(contents.unused(*variables)),
    )


def _sheets(path: Path, is_header: IsHeader, wanted: str | None) -> list[Table]:
    sheets = workbooks.read_sheets(path)
    require(
        wanted is None or wanted in sheets,
        f"{path}: no sheet {wanted}; {suggest(str(wanted), sheets)}",
    )
    tables, faults = [], []
    for name in sheets if wanted is None else [wanted]:
        try:
            table = parse_table(path, sheets[name], is_header, workbooks.DELIMITER)
        except NoTable as error:  # a sheet of notes
            faults.append(error)
            continue
        if len(sheets) > 1:
            table = replace(table, sheet=name, remarks=(f"sheet {name}", *table.remarks))
        tables.append(table)
    if not tables:
        raise faults[0]
    tables = [table for table in tables if is_header(table.columns)] or tables
    others = [f"sheet {name}" for name in sheets if name not in {each.sheet for each in tables}]
    return [replace(table, beside=tuple(others) if table.sheet else ()) for table in tables]
