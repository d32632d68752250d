"""From a line of text to its cells."""

import csv
import re

from torchlink._files.numbers import is_missing, is_number

SPACES, WIDE_SPACES = " ", "  "
DELIMITERS = (",", ";", "\t", "|", WIDE_SPACES, SPACES)
# A spreadsheet's errors, such as #DIV/0!, are cells.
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
RULE = re.compile(r"[\s|+:,;]*[-=_]{3}[-=_\s|+:,;]*|```\w*\s*|sep=.\s*")


def uncommented(line: str) -> str:
    return line[marker.end() :] if (marker := COMMENT.match(line)) else line


def split(line: str, delimiter: str) -> list[str]:
    """
    >>> split("Delay (ns)  Power [dB]", SPACES), split("1 + 2i  3 -4", SPACES)
    (['Delay (ns)', 'Power [dB]'], ['1+2i', '3', '-4'])
    """
    if delimiter == WIDE_SPACES:
        return re.split(r"\s{2,}|\t", line.strip())
    if delimiter == SPACES:
        line = re.sub(r"(?<=\d) ([-+]) (?=\S+[ij]\b)", r"\1", line)
        return [cell.strip('"') for cell in SPACED_CELL.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def is_data(cells: list[str]) -> bool:
    """Whether the cells are numbers, with at most as many labels."""
    filled = [cell for cell in cells if not is_missing(cell)]
    return 0 < len(filled) <= 2 * sum(map(is_number, filled))


def delimiter_of(line: str) -> str | None:
    """That of a row of numbers; None for any other line."""
    line = TRAILING_COMMENT.sub("", line)
    # Commas come late, since they may be decimal ones.
    for delimiter in (";", "\t", "|", ",", SPACES):
        cells = [cell for cell in split(line, delimiter) if cell]
        if len(cells) > 1 and all(is_number(cell) or is_missing(cell) for cell in cells):
            return delimiter if is_data(cells) else None
    for delimiter in ";\t|,":
        if len(cells := split(line, delimiter)) > 1 and is_data(cells):
            return delimiter
    return "," if is_number(line.strip()) else None


def records(text: str) -> dict[int, str]:
    """The lines that hold anything, by their number. A quoted cell may span several."""
    lines, number = {}, 1
    record = r'(?:(?<![^,;\t\n])"(?:[^"]|""){0,1000}+"(?![^,;\t\n])|[^\n"]++|")*+\n'
    for line in re.findall(record, text + "\n"):
        if line.strip(' \t\n,;|"\xa0') and not RULE.fullmatch(uncommented(line)):
            lines[number] = line[:-1].replace("\n", " ")
        number += line.count("\n")
    return lines
