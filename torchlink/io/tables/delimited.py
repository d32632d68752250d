"""From delimited text to a table."""

import itertools
import re
from pathlib import Path

from torchlink._core.checks import require
from torchlink.io.limits import MAX_TABLE_CELLS, require_table_size
from torchlink.io.numbers import is_number
from torchlink.io.tables.header import (
    Header,
    IsHeader,
    are_units,
    find_any_header,
    find_wanted_header,
    searched_lines,
)
from torchlink.io.tables.lines import (
    Lines,
    filled_lines,
    is_comment,
    is_data,
    is_spaces,
    split,
    trimmed,
    uncommented,
    without_trailing_comment,
)
from torchlink.io.tables.table import Column, Rows, Table, fill_forward
from torchlink.io.wording import counted


class NoTable(ValueError):
    """The text has neither the wanted header nor any numbers."""


def parse_table(path: Path, text: str, is_header: IsHeader, delimiter: str | None = None) -> Table:
    """The table under a header that ``is_header`` accepts, or else from the first row of numbers.

    Args:
        delimiter: of the cells, if it is known.
    """
    require_table_size(path, rows=text.count("\n"))
    lines = filled_lines(text)
    top = searched_lines(lines)
    header = find_wanted_header(top, is_header, delimiter) or find_any_header(lines, top, delimiter)
    if header is None:
        raise NoTable(f"{path}: found no header row and no row of numbers")

    body = {number: line for number, line in lines.items() if number > header.line}
    titles, body = _merge_units(header, body)
    body, commented_rows = _drop_comments(body, header.delimiter)
    rows = _split_rows(path, body, len(titles), header.delimiter)
    groups = _group_titles(top, header)

    remarks = []
    skipped = _count_lines_above(top, header)
    if skipped and not groups:
        remarks.append(f"{counted(skipped, 'line')} above the table skipped")
    if commented_rows:
        remarks.append(f"{counted(commented_rows, 'row')} commented out")
    return Table(
        path,
        _filled_columns(titles, groups, rows),
        rows,
        header.delimiter,
        remarks=tuple(remarks),
        commented_rows=commented_rows,
    )


def _merge_units(header: Header, body: Lines) -> tuple[list[str], Lines]:
    """The titles with the row of units beneath them, and the lines without that row."""
    if not header.titles or not body:
        return trimmed(header.titles), body
    first = min(body)
    units = split(uncommented(body[first]), header.delimiter)
    if len(units) > len(header.titles) or not are_units(units):
        return trimmed(header.titles), body
    pairs = itertools.zip_longest(header.titles, units, fillvalue="")
    titles = [f"{title} {unit.strip('-')}".strip() for title, unit in pairs]
    return trimmed(titles), {number: line for number, line in body.items() if number != first}


def _drop_comments(body: Lines, delimiter: str) -> tuple[Lines, int]:
    """The lines that are no comments, and how many of the comments are rows of numbers."""
    some_rows = itertools.islice(itertools.filterfalse(is_comment, body.values()), 100)
    starts_with_numbers = any(is_number(split(line, delimiter)[0]) for line in some_rows)
    kept = {}
    commented_rows = 0
    for number, line in body.items():
        # Where the first column holds names, #1 is a name.
        is_name = not starts_with_numbers and re.match(rf"#\d+{re.escape(delimiter)}", line)
        if is_name or not is_comment(line):
            kept[number] = line
            continue
        cells = split(uncommented(line), delimiter)
        if len(cells) > 1 and is_data(cells):
            commented_rows += 1
    return kept, commented_rows


def _split_rows(path: Path, body: Lines, title_count: int, delimiter: str) -> Rows:
    """The cells of each line, all rows padded to one width."""
    rows: Rows = {}
    cell_count = 0
    for number, line in body.items():
        cells = split(without_trailing_comment(line), delimiter)
        if len(cells) < title_count:  # what looked like a comment holds cells
            cells = split(line, delimiter)
        cell_count += max(len(cells), title_count)
        if cell_count > MAX_TABLE_CELLS:
            require_table_size(path, cells=cell_count * len(body) // (len(rows) + 1))
        _check_row(f"{path}, line {number}", cells, title_count)
        rows[number] = cells
    require(bool(rows), f"{path}: no rows under the header")

    width = title_count or max(map(len, rows.values()))
    require_table_size(path, len(rows), width * len(rows))
    for number, cells in rows.items():
        if is_spaces(delimiter) and len(cells) < width:
            raise ValueError(
                f"{path}, line {number}: {counted(len(cells), 'cell')} for {width} columns, and "
                "spaces do not show which is missing; write nan in the gap"
            )
    return {number: _padded(cells, width) for number, cells in rows.items()}


def _check_row(place: str, cells: list[str], title_count: int) -> None:
    if cells[0].casefold() in ("total", "sum"):
        raise ValueError(f"{place}: remove the row of totals")
    if title_count and any(cells[title_count:]):
        raise ValueError(
            f"{place}: more cells than the header has; "
            "with decimal commas, separate the cells by semicolons"
        )


def _group_titles(top: Lines, header: Header) -> list[str]:
    """For each column, the title in the line above the header. Each spans up to the next one."""
    above = [line for number, line in top.items() if number < header.line]
    if not above or not header.titles or is_spaces(header.delimiter):
        return []
    names = split(uncommented(above[-1]), header.delimiter)
    if sum(map(bool, names)) < 2:
        return []
    return fill_forward(_padded(names, len(header.titles)))


def _filled_columns(titles: list[str], groups: list[str], rows: Rows) -> list[Column]:
    """The columns that have a title or a cell."""
    width = len(next(iter(rows.values())))
    titles = _padded(titles, width)
    groups = _padded(groups, width)
    return [
        Column(index, titles[index], groups[index])
        for index in range(width)
        if titles[index] or any(cells[index] for cells in rows.values())
    ]


def _count_lines_above(top: Lines, header: Header) -> int:
    """The lines above the table that are no comments."""
    table_start = header.line if header.titles else header.line + 1
    return sum(number < table_start and not is_comment(line) for number, line in top.items())


def _padded(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * width)[:width]
