"""Result tables as CSV."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchlink.io.disk import write_atomically
from torchlink.io.formats.text import read_text
from torchlink.simulation.statistics import Row

TEXT_COLUMNS = ("curve", "label", "reference", "figure")
# A spreadsheet would run text that starts like a formula; an apostrophe keeps it text.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def columns_of(rows: Iterable[Row]) -> list[str]:
    """All columns, keeping the order in which each row has them."""
    columns: list[str] = []
    for names in dict.fromkeys(tuple(row) for row in rows):
        position = len(columns)
        for name in reversed(names):
            if name not in columns:
                columns.insert(position, name)
            position = columns.index(name)
    return columns


def write_rows(path: Path, rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, columns_of(rows), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    write_atomically(path, text.getvalue())


def read_rows(path: Path) -> list[Row]:
    """The rows that `write_rows` wrote, without their empty cells."""
    return [
        {name: _value(name, cell) for name, cell in row.items() if name and cell}
        for row in csv.DictReader(io.StringIO(read_text(path)))
    ]


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, str) and value.startswith(FORMULA_STARTS):
        return f"'{value}"
    return value


def _value(name: str, cell: str) -> Any:
    if name not in TEXT_COLUMNS:
        for kind in (int, float):
            try:
                return kind(cell)
            except ValueError:
                continue
    return cell.removeprefix("'")
