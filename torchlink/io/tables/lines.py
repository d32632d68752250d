"""From text to lines, and from a line to its cells."""

import csv
import re

from torchlink.io.numbers import is_missing, is_number

Lines = dict[int, str]  # by their number in the file

SPACES = " "
WIDE_SPACES = "  "  # two or more, so that a cell may hold single ones
DELIMITERS = (",", ";", "\t", "|", WIDE_SPACES, SPACES)
# A spreadsheet's errors, such as #DIV/0!, are cells and not comments.
COMMENT = re.compile(r"\s*(?!#N/A|#[A-Z/0]+[!?])(#+|%+|//+|!|(?i:notes?|source) ?\d*:)")
TRAILING_COMMENT = re.compile(r"(?<=\d)\s+(#|%|//)\s*[^\W\d].*")
SPACED_CELL = re.compile(
    r"""
    "[^"]*"
    | [^\s(\[]\S* (?: \s(?:No\.|\#)(?=\s)      # Tap No.
                    | \s[(\[](?:%|[^\W\d])[^)\]]*[)\]]  # a unit, but no complex number in brackets
                  )?
    | \S+
    """,
    re.VERBOSE,
)
# A horizontal rule, a Markdown fence, or Excel's hint "sep=;".
DECORATION = re.compile(r"[\s|+:,;]*[-=_]{3}[-=_\s|+:,;]*|```\w*\s*|sep=.\s*")
# A line with its end. A quoted cell may hold line breaks.
LINE = re.compile(r'(?:(?<![^,;\t\n])"(?:[^"]|""){0,1000}+"(?![^,;\t\n])|[^\n"]++|")*+\n')


def filled_lines(text: str) -> Lines:
    """The lines that hold more than delimiters or decoration."""
    lines = {}
    number = 1
    for line in LINE.findall(text + "\n"):
        if line.strip(' \t\n,;|"\xa0') and not DECORATION.fullmatch(uncommented(line)):
            lines[number] = line[:-1].replace("\n", " ")
        number += line.count("\n")
    return lines


def is_comment(line: str) -> bool:
    return COMMENT.match(line) is not None


def uncommented(line: str) -> str:
    """The line without the mark that makes it a comment."""
    if mark := COMMENT.match(line):
        return line[mark.end() :]
    return line


def without_trailing_comment(line: str) -> str:
    return TRAILING_COMMENT.sub("", line)


def is_spaces(delimiter: str) -> bool:
    return delimiter in (SPACES, WIDE_SPACES)


def split(line: str, delimiter: str) -> list[str]:
    """
    >>> split("Delay (ns)  Power [dB]", SPACES), split("1 + 2i  3 -4", SPACES)
    (['Delay (ns)', 'Power [dB]'], ['1+2i', '3', '-4'])
    """
    if delimiter == WIDE_SPACES:
        return re.split(r"\s{2,}|\t", line.strip())
    if delimiter == SPACES:
        line = re.sub(r"(?<=\d) ([-+]) (?=\S+[ij]\b)", r"\1", line)  # joins a complex number
        return [cell.strip('"') for cell in SPACED_CELL.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """The cells without the empty ones at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def is_data(cells: list[str]) -> bool:
    """Whether at least half of the filled cells are numbers."""
    filled = [cell for cell in cells if not is_missing(cell)]
    return 0 < len(filled) <= 2 * sum(map(is_number, filled))


def delimiter_of(line: str) -> str | None:
    """The delimiter of a row of numbers; None for any other line."""
    line = without_trailing_comment(line)
    # Rows of nothing but numbers are tried first. Commas come late, since they may be decimal.
    for delimiter in (";", "\t", "|", ",", SPACES):
        cells = [cell for cell in split(line, delimiter) if cell]
        if len(cells) > 1 and all(is_number(cell) or is_missing(cell) for cell in cells):
            if is_data(cells):
                return delimiter
            return None
    for delimiter in (";", "\t", "|", ","):
        cells = split(line, delimiter)
        if len(cells) > 1 and is_data(cells):
            return delimiter
    if is_number(line.strip()):
        return ","
    return None
