"""The tables in a file of any format."""

import csv
from dataclasses import replace
from pathlib import Path

from torchlink._core.checks import require, suggest
from torchlink.io.arrays.reader import read_variables
from torchlink.io.disk import existing_file
from torchlink.io.formats import workbooks
from torchlink.io.formats.detection import format_of
from torchlink.io.formats.text import read_users_text
from torchlink.io.tables.conversion import table_of
from torchlink.io.tables.delimited import NoTable, parse_table
from torchlink.io.tables.header import IsHeader
from torchlink.io.tables.table import Table
from torchlink.io.wording import listed


def read_tables(path: str | Path, is_header: IsHeader, sheet: str | None = None) -> list[Table]:
    """The table of a file, or one for each sheet of a workbook that has one.

    Args:
        path: text, a workbook, or any file of arrays, whose vectors are then the columns.
        is_header: knows the wanted header by its columns. Where it accepts none, the table starts
            at the first row of numbers, with whatever titles stand above that.
        sheet: the only one to read.
    """
    path = existing_file(path)
    file_format = format_of(path)
    if file_format == "workbook":
        return _read_workbook(path, is_header, sheet)
    if file_format == "text":
        return [_read_text(path, is_header)]
    return [table_of(read_variables(path, file_format))]


def read_table(
    path: str | Path,
    is_header: IsHeader = lambda columns: False,
    sheet: str | None = None,
    key: str = "variable=",
) -> Table:
    """As `read_tables`, for a file that must have exactly one.

    Args:
        key: how the user names a sheet, for the advice when there are several.
    """
    tables = read_tables(path, is_header, sheet)
    require(
        len(tables) == 1,
        f"{path}: has tables on the sheets {listed(each.sheet for each in tables)}; "
        f"name one with {key}",
    )
    return tables[0]


def _read_text(path: Path, is_header: IsHeader) -> Table:
    text, remarks = read_users_text(path)
    try:
        table = parse_table(path, text, is_header)
    except csv.Error as error:
        raise ValueError(f"{path}: {error}; check its quotation marks") from None
    return replace(table, remarks=(*table.remarks, *remarks))


def _read_workbook(path: Path, is_header: IsHeader, wanted: str | None) -> list[Table]:
    sheets = workbooks.read_sheets(path)
    names = list(sheets)
    if wanted is not None:
        require(wanted in sheets, f"{path}: no sheet {wanted}; {suggest(wanted, sheets)}")
        names = [wanted]
    tables = {}
    errors = []
    for name in names:
        try:
            tables[name] = parse_table(path, sheets[name], is_header, workbooks.DELIMITER)
        except NoTable as error:  # a sheet of notes
            errors.append(error)
    if not tables:
        raise errors[0]
    if len(sheets) == 1:
        return list(tables.values())
    tables = {name: table for name, table in tables.items() if is_header(table.columns)} or tables
    others = tuple(f"sheet {name}" for name in sheets if name not in tables)
    return [
        replace(table, sheet=name, remarks=(f"sheet {name}", *table.remarks), other_contents=others)
        for name, table in tables.items()
    ]
