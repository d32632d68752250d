"""Finding the table in lines of text, among titles, comments and units."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from torchlink._checks import require
from torchlink._files.lines import (
    COMMENT,
    DELIMITERS,
    SPACES,
    TRAILING_COMMENT,
    WIDE_SPACES,
    delimiter_of,
    is_data,
    records,
    split,
    uncommented,
)
from torchlink._files.numbers import is_number
from torchlink._files.readings import counted
from torchlink._files.table import Column, Table, filled_in

IsHeader = Callable[[list[Column]], bool]
Lines = dict[int, str]

MAX_LINES, MAX_CELLS = 100_000, 2**20
MAX_PREAMBLE, MAX_HEADER = 1000, 4000  # lines above a header; characters of it that are searched
MAX_SEARCHED = 2**17  # characters of all those lines
MAX_ROWS_ABOVE = 20  # of numbers, such as settings, before the search for a header ends
NUMBER_LIKE = re.compile(r"[-−+(]?(\d*[.,]\d|\d+$)")
UNIT = re.compile(r"[(\[].*[)\]]|[pnuµμm]?s(ec)?|db[mw]?|k?hz|%|-|lin(ear)?|", re.IGNORECASE)


class NoTable(ValueError):
    """The text has neither the wanted header nor any numbers."""


@dataclass(frozen=True)
class _Header:
    """Without ``titles``, ``line`` is the one above the first row."""

    line: int
    titles: list[str]
    delimiter: str


def parse_table(path: Path, text: str, is_header: IsHeader, delimiter: str | None = None) -> Table:
    """The table under a header that ``is_header`` accepts, or else from the first row of numbers.

    Args:
        delimiter: of the cells, if it is known.
    """
    require_size(path, text.count("\n"))
    lines = records(text)
    top = _top(lines)
    header = _wanted_header(top, is_header, delimiter) or _any_header(lines, top, delimiter)
    if header is None:
        raise NoTable(f"{path}: found no header row and no row of numbers")
    below = {number: line for number, line in lines.items() if number > header.line}
    titles = _with_units(header, below)
    rows, comments = _rows(path, below, titles, header.delimiter)
    groups = _groups(top, header)
    columns = [
        Column(index, titles[index] if titles else "", groups.get(index, ""))
        for index in range(len(next(iter(rows.values()))))
        if (titles and titles[index]) or any(cells[index] for cells in rows.values())
    ]
    above = sum(n < header.line + (not titles) and not COMMENT.match(x) for n, x in top.items())
    remarks = (
        f"{counted(above, 'line')} above the table skipped" * bool(above and not groups),
        f"{counted(comments, 'row')} commented out" * bool(comments),
    )
    return Table(path, columns, rows, header.delimiter, remarks=remarks, comments=comments)


def require_size(path: Path, lines: int, cells: int = 0) -> None:
    require(
        lines <= MAX_LINES and cells <= MAX_CELLS,
        f"{path}: {f'{cells:,} cells' if lines <= MAX_LINES else f'{lines:,} rows'} are past the "
        f"limit of a table, {MAX_LINES:,} rows and 2^20 cells; a profile has at most 4,096 paths, "
        "and large arrays go into .npy or .mat files",
    )


def _wanted_header(top: Lines, is_header: IsHeader, known: str | None) -> _Header | None:
    """A title or a comment may have the right words too, so the one nearest the rows counts."""
    best, rows = None, 0
    for number, line in top.items():
        commented = bool(COMMENT.match(line))
        rows += _is_row(line)
        if rows > MAX_ROWS_ABOVE or (best and not commented and delimiter_of(line)):
            break
        if commented and best and not COMMENT.match(top[best.line]):
            continue
        for delimiter in [known] if known else DELIMITERS:
            titles = split(uncommented(line), delimiter)
            if len(titles) > 1 and is_header([Column(*each) for each in enumerate(titles)]):
                header = _Header(number, titles, delimiter)
                if fitting := header if known else _fitted(header, top):
                    best = fitting
                    break
    return best


def _fitted(header: _Header, top: Lines) -> _Header | None:
    """With the delimiter of its rows, which may be another; None if it is a sentence."""
    below = [line for n, line in top.items() if n > header.line and not COMMENT.match(line)]
    row = next((line for line in below if re.search(r"\d", line)), None)
    own = header.delimiter
    spaced = own in (SPACES, WIDE_SPACES)
    if row is None or (not spaced and own in row):
        return header
    row = TRAILING_COMMENT.sub("", row)
    for delimiter in (delimiter_of(row), own, SPACES):
        cells = split(row, delimiter) if delimiter else []
        if len(cells) == len(header.titles) and any(map(is_number, cells)):
            return _Header(header.line, header.titles, delimiter or own)
    return None if spaced else header


def _any_header(lines: Lines, top: Lines, known: str | None) -> _Header | None:
    """The line above the first row of numbers, if it has a title for each of them."""
    first = next((number for number, line in top.items() if _is_row(line)), None)
    if first is None:
        return None
    delimiter = known or delimiter_of(top[first]) or ","
    width = len(_trimmed(split(TRAILING_COMMENT.sub("", lines[first]), delimiter)))
    for number in (each for each in reversed(top) if each < first):
        cells = _trimmed(split(uncommented(lines[number]), delimiter))
        if any(map(NUMBER_LIKE.match, cells)):
            if COMMENT.match(lines[number]):
                continue
            if len(cells) != width:
                break
            first = number  # a row with a mistake in it, which must not pass for a title
        elif not all(map(UNIT.fullmatch, cells)):
            # The first title may be empty, above the numbers of the rows.
            if len(cells) == width and all(cells[1:]):
                return _Header(number, cells, delimiter)
            break
    return _Header(first - 1, [], delimiter)


def _is_row(line: str) -> bool:
    """Of numbers, and no setting such as ``Year,2024``."""
    if COMMENT.match(line) or not (delimiter := delimiter_of(line)):
        return False
    cells = _trimmed(split(line, delimiter))
    return not (len(cells) == 2 and cells[0][:1].isalpha())


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _top(lines: Lines) -> Lines:
    """The part in which a header is looked for."""
    top, size = {}, 0
    for number, line in itertools.islice(lines.items(), MAX_PREAMBLE):
        top[number] = _start_of(line)
        if (size := size + len(top[number])) > MAX_SEARCHED:
            break
    return top


def _start_of(line: str) -> str:
    """Enough of a line to judge it by, with no cell cut in two."""
    if len(line) <= MAX_HEADER:
        return line
    return line[: max(line.rfind(mark, 0, MAX_HEADER) for mark in ",;\t ") + 1].rstrip(",;\t +-")


def _with_units(header: _Header, below: Lines) -> list[str]:
    """The titles, with the row of units beneath them, which then leaves ``below``."""
    titles = list(header.titles)
    if titles and below:
        number, line = next(iter(below.items()))
        units = split(uncommented(line), header.delimiter)
        if len(units) <= len(titles) and all(UNIT.fullmatch(unit) for unit in units):
            pairs = itertools.zip_longest(titles, units, fillvalue="")
            titles = [f"{title} {unit.strip('-')}".strip() for title, unit in pairs]
            del below[number]
    return _trimmed(titles)


def _groups(top: Lines, header: _Header) -> dict[int, str]:
    """By column, the names in the line above the header; each reaches up to the next."""
    above = [line for number, line in top.items() if number < header.line]
    names = split(uncommented(above[-1]), header.delimiter) if above and header.titles else []
    if header.delimiter in (SPACES, WIDE_SPACES) or sum(map(bool, names)) < 2:
        return {}
    names += [""] * (len(header.titles) - len(names))
    return dict(enumerate(filled_in(names)))


def _rows(
    path: Path, lines: Lines, titles: list[str], delimiter: str
) -> tuple[dict[int, list[str]], int]:
    """The cells by line, all rows of one width, and how many rows are commented out."""
    plain = (split(line, delimiter) for line in lines.values() if not COMMENT.match(line))
    numbered = any(is_number(cells[0]) for cells in itertools.islice(plain, 100))
    rows: dict[int, list[str]] = {}
    comments = size = 0
    for number, line in lines.items():
        # Where the first column holds names, #1 is one.
        if COMMENT.match(line) and (numbered or not re.match(rf"#\d+{re.escape(delimiter)}", line)):
            comments += len(cells := split(uncommented(line), delimiter)) > 1 and is_data(cells)
            continue
        cells = split(TRAILING_COMMENT.sub("", line), delimiter)
        cells = cells if len(cells) >= len(titles) else split(line, delimiter)
        size += max(len(cells), len(titles))
        if size > MAX_CELLS:
            require_size(path, 0, size * len(lines) // (len(rows) + 1))
        if cells[0].casefold() in ("total", "sum"):
            raise ValueError(f"{path}, line {number}: remove the row of totals")
        if titles and any(cells[len(titles) :]):
            raise ValueError(
                f"{path}, line {number}: more cells than the header has; "
                "with decimal commas, separate the cells by semicolons"
            )
        rows[number] = cells
    require(bool(rows), f"{path}: no rows under the header")
    width = len(titles) or max(map(len, rows.values()))
    require_size(path, len(rows), width * len(rows))
    for number, cells in rows.items():
        if delimiter in (SPACES, WIDE_SPACES) and len(cells) < width:
            raise ValueError(
                f"{path}, line {number}: {counted(len(cells), 'cell')} for {width} columns, and "
                "spaces do not show which is missing; write nan in the gap"
            )
    return {number: (cells + [""] * width)[:width] for number, cells in rows.items()}, comments
