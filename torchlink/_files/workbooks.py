"""The sheets of Excel and OpenDocument files, as text."""

import csv
import io
import re
import zipfile
from pathlib import Path

from torchlink._checks import require
from torchlink._files.delimited import require_size
from torchlink._files.disk import blaming
from torchlink._files.text import MAX_TEXT_BYTES

DELIMITER = "\t"
DAMAGED = "a damaged or encrypted workbook, or another Office file; save it as .xlsx or CSV"
FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>')


def read_sheets(path: Path) -> dict[str, str]:
    """Each sheet that is not empty, by name. A formula gives its stored value, and never runs."""
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        _require_small(path)
    with blaming(path, DAMAGED), path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
        sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
    texts = {}
    for sheet in sheets:
        if sheet.end is not None:
            rows, columns = (last + 1 for last in sheet.end)
            require_size(path, rows, rows * columns)
            text = io.StringIO()
            writer = csv.writer(text, delimiter=DELIMITER, lineterminator="\n")
            writer.writerows(map(_cell, row) for row in sheet.to_python(skip_empty_area=False))
            texts[sheet.name] = text.getvalue()
    require(bool(texts), f"{path}: the workbook is empty")
    return texts


def _cell(value: object) -> str:
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _require_small(path: Path) -> None:
    """The library fills the whole rectangle around a sheet's cells, however few they are."""
    with blaming(path, DAMAGED), zipfile.ZipFile(path) as archive:
        parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".bin"))]
        small = sum(part.file_size for part in parts) <= 2 * MAX_TEXT_BYTES
        sheets = [FILLED_CELL.findall(archive.read(part)) for part in parts if small]
    require(small, f"{path}: unpacks past the limit of 64 MiB for a workbook; keep only the table")
    for cells in filter(None, sheets):
        rows = max(int(row) for _, row in cells)
        letters = max({letters for letters, _ in cells}, key=lambda each: (len(each), each))
        columns = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
        require_size(path, rows, rows * columns)
