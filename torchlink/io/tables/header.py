"""Finding a table's header among titles, comments and settings."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from torchlink.io.numbers import is_number
from torchlink.io.tables.lines import (
    DELIMITERS,
    SPACES,
    Lines,
    delimiter_of,
    is_comment,
    is_spaces,
    split,
    trimmed,
    uncommented,
    without_trailing_comment,
)
from torchlink.io.tables.table import Column, columns_titled

IsHeader = Callable[[list[Column]], bool]

# The search for a header is bounded, since it tries each delimiter on each line.
MAX_LINES = 1000
MAX_LINE_CHARACTERS = 4000
MAX_CHARACTERS = 2**17
MAX_ROWS_ABOVE = 20  # rows of numbers, such as settings, above the header

NUMBER_LIKE = re.compile(r"[-−+(]?(\d*[.,]\d|\d+$)")
UNIT = re.compile(r"[(\[].*[)\]]|[pnuµμm]?s(ec)?|db[mw]?|k?hz|%|-|lin(ear)?|", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    """
    Attributes:
        line: its number. For a table without titles, the number of the line above the first row.
        delimiter: that of the rows.
    """

    line: int
    titles: list[str]
    delimiter: str


def searched_lines(lines: Lines) -> Lines:
    """The start of the text, in which a header is looked for."""
    top = {}
    characters = 0
    for number, line in itertools.islice(lines.items(), MAX_LINES):
        top[number] = _shortened(line)
        characters += len(top[number])
        if characters > MAX_CHARACTERS:
            break
    return top


def find_wanted_header(top: Lines, is_header: IsHeader, delimiter: str | None) -> Header | None:
    """The header that ``is_header`` accepts.

    A title or a comment may have the right words too, so the line nearest to the rows counts.

    Args:
        top: the searched lines.
        delimiter: of the cells, if it is known.
    """
    header = None
    rows_passed = 0
    for number, line in top.items():
        rows_passed += _is_row(line)
        if rows_passed > MAX_ROWS_ABOVE:
            break
        if header and not is_comment(line) and delimiter_of(line):
            break  # the rows have begun
        if header and is_comment(line) and not is_comment(top[header.line]):
            continue  # a comment never replaces a plain header
        header = _as_header(number, top, is_header, delimiter) or header
    return header


def find_any_header(lines: Lines, top: Lines, delimiter: str | None) -> Header | None:
    """The line above the first row of numbers, if it has a title for each of them.

    Otherwise the header has no titles. It is None if there is no such row.
    """
    first_row = next((number for number, line in top.items() if _is_row(line)), None)
    if first_row is None:
        return None
    delimiter = delimiter or delimiter_of(top[first_row]) or ","
    width = len(trimmed(split(without_trailing_comment(lines[first_row]), delimiter)))
    for number in [each for each in reversed(top) if each < first_row]:
        cells = trimmed(split(uncommented(lines[number]), delimiter))
        has_numbers = any(map(NUMBER_LIKE.match, cells))
        if has_numbers and is_comment(lines[number]):
            continue
        if not has_numbers and are_units(cells):
            continue
        if len(cells) != width:
            break
        if has_numbers:
            first_row = number  # a row with a mistake in it, which must not pass for a header
        elif all(cells[1:]):  # the first title may be empty, above the numbers of the rows
            return Header(number, cells, delimiter)
        else:
            break
    return Header(first_row - 1, [], delimiter)


def are_units(cells: list[str]) -> bool:
    return all(map(UNIT.fullmatch, cells))


def _as_header(
    number: int, top: Lines, is_header: IsHeader, known_delimiter: str | None
) -> Header | None:
    """That line, split by the first delimiter which gives the wanted titles."""
    delimiters = [known_delimiter] if known_delimiter else DELIMITERS
    for delimiter in delimiters:
        titles = split(uncommented(top[number]), delimiter)
        if len(titles) < 2 or not is_header(columns_titled(titles)):
            continue
        header = Header(number, titles, delimiter)
        if known_delimiter:
            return header
        if row_delimiter := _delimiter_of_rows(header, top):
            return replace(header, delimiter=row_delimiter)
    return None


def _delimiter_of_rows(header: Header, top: Lines) -> str | None:
    """It may differ from the header's. None if the header is only a sentence."""
    below = (line for number, line in top.items() if number > header.line)
    row = next((line for line in below if not is_comment(line) and re.search(r"\d", line)), None)
    if row is None or (not is_spaces(header.delimiter) and header.delimiter in row):
        return header.delimiter
    row = without_trailing_comment(row)
    for delimiter in filter(None, (delimiter_of(row), header.delimiter, SPACES)):
        cells = split(row, delimiter)
        if len(cells) == len(header.titles) and any(map(is_number, cells)):
            return delimiter
    if is_spaces(header.delimiter):
        return None
    return header.delimiter


def _is_row(line: str) -> bool:
    """Whether it is a row of numbers, and not a setting such as ``Year,2024``."""
    if is_comment(line):
        return False
    delimiter = delimiter_of(line)
    if delimiter is None:
        return False
    cells = trimmed(split(line, delimiter))
    return not (len(cells) == 2 and cells[0][:1].isalpha())


def _shortened(line: str) -> str:
    """Enough of a line to judge it by, with no cell cut in two."""
    if len(line) <= MAX_LINE_CHARACTERS:
        return line
    last_delimiter = max(line.rfind(mark, 0, MAX_LINE_CHARACTERS) for mark in ",;\t ")
    return line[: last_delimiter + 1].rstrip(",;\t +-")
