"""The sheets of Excel and OpenDocument files, as text."""

import csv
import io
import re
import zipfile
from pathlib import Path

from torchlink._core.checks import require
from torchlink.io.limits import MAX_TEXT_BYTES, errors_reported_as, require_table_size

DELIMITER = "\t"
DAMAGED = "a damaged or encrypted workbook, or another Office file; save it as .xlsx or CSV"
# The column's letters and the row's number of a cell in a sheet's XML.
FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>')


def read_sheets(path: Path) -> dict[str, str]:
    """Each sheet that is not empty, by name. A formula gives its stored value, and never runs."""
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        _require_small(path)
    with errors_reported_as(path, DAMAGED), path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
        sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
    texts = {}
    for sheet in sheets:
        if sheet.end is None:
            continue
        rows, columns = (last + 1 for last in sheet.end)
        require_table_size(path, rows, rows * columns)
        text = io.StringIO()
        writer = csv.writer(text, delimiter=DELIMITER, lineterminator="\n")
        for row in sheet.to_python(skip_empty_area=False):
            writer.writerow(map(_cell_text, row))
        texts[sheet.name] = text.getvalue()
    require(bool(texts), f"{path}: the workbook is empty")
    return texts


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value)


def _require_small(path: Path) -> None:
    """The library fills the whole rectangle around a sheet's cells, however few they are."""
    with errors_reported_as(path, DAMAGED), zipfile.ZipFile(path) as archive:
        parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".bin"))]
    require(
        sum(part.file_size for part in parts) <= 2 * MAX_TEXT_BYTES,
        f"{path}: unpacks past the limit of 64 MiB for a workbook; keep only the table",
    )
    with errors_reported_as(path, DAMAGED), zipfile.ZipFile(path) as archive:
        sheets = [FILLED_CELL.findall(archive.read(part)) for part in parts]
    for cells in filter(None, sheets):
        rows = max(int(row) for _, row in cells)
        columns = max(map(_column_number, {letters for letters, _ in cells}))
        require_table_size(path, rows, rows * columns)


def _column_number(letters: bytes) -> int:
    """
    >>> _column_number(b"A"), _column_number(b"AB")
    (1, 28)
    """
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number
