"""Reading a parity-check matrix in MacKay's alist format.

Its lines hold the numbers of columns and of rows, the largest weight of each, the weight of each
column, that of each row, and then, counted from 1, the rows of each column and the columns of each
row. Lists may be filled up with zeros.
"""

import re
from pathlib import Path

import numpy as np

from torchlink._core.checks import require
from torchlink.io.formats.text import read_users_text
from torchlink.io.readings import report
from torchlink.io.wording import counted

MAX_LENGTH = 10_000  # the encoder is a dense matrix
COMMENT = re.compile(r"(#|%|//).*")
WHOLE_NUMBER = re.compile(r"\d{1,9}(\.0*)?", re.ASCII)


def read_alist(path: str | Path) -> np.ndarray:
    """The matrix as booleans ``[checks, n]``. The reading is reported."""
    text, remarks = read_users_text(path)
    lines = _numbers_by_line(path, text)
    require(
        len(lines) > 4 and len(lines[0]) == len(lines[1]) == 2,
        f"{path}: no alist file of a binary code, which begins with a line of two sizes and a "
        "line of two weights",
    )
    columns, rows = lines[0]
    require(
        0 < min(columns, rows) <= max(columns, rows) <= MAX_LENGTH,
        f"{path}: has {columns} columns and {rows} rows; each may be 1 to {MAX_LENGTH:,}",
    )
    numbers = np.array([number for line in lines[2:] for number in line])
    column_weights, row_weights, lists = np.split(numbers, [columns, columns + rows])
    ones = int(column_weights.sum())
    require(
        len(row_weights) == rows and ones == row_weights.sum() > 0,
        f"{path}: the weights of its {columns} columns add up to {ones}, and those of its {rows} "
        f"rows to {row_weights.sum()}; they must be equal, and above 0",
    )
    entries = lists[lists > 0]
    require(
        len(entries) in (ones, 2 * ones),
        f"{path}: lists {len(entries)} positions, and its weights call for {ones} by column and as "
        "many by row; the file is cut short, or counts from 0 and not from 1",
    )
    matrix = _from_lists(path, entries[:ones], column_weights, rows).T
    if len(entries) > ones:
        agrees = (matrix == _from_lists(path, entries[ones:], row_weights, columns)).all(1)
    else:
        agrees = matrix.sum(1) == row_weights
    require(
        bool(agrees.all()),
        f"{path}: row {agrees.argmin() + 1} differs from what the columns' lists say; the file is "
        "damaged",
    )
    if rows > columns:
        matrix = matrix.T
        remarks.append("transposed, since it has more rows than columns")
    checks, n = matrix.shape
    report(path, f"alist of {counted(checks, 'parity check')} on {counted(n, 'bit')}", *remarks)
    return np.ascontiguousarray(matrix)


def _numbers_by_line(path: str | Path, text: str) -> list[list[int]]:
    """Those of each line that has any, without comments and without a title."""
    lines: list[list[int]] = []
    for place, line in enumerate(text.split("\n"), 1):
        words = re.findall(r"""[^\s,;"']+""", COMMENT.sub("", line))
        others = [word for word in words if not WHOLE_NUMBER.fullmatch(word)]
        if others and lines:
            raise ValueError(
                f"{path}: line {place} holds {others[0][:40]}; an alist file has only whole "
                "numbers from 0 on"
            )
        if words and not others:
            lines.append([int(float(word)) for word in words])
    return lines


def _from_lists(
    path: str | Path, entries: np.ndarray, weights: np.ndarray, width: int
) -> np.ndarray:
    """Booleans ``[lists, width]``, from the lists one after the other."""
    require(
        entries.max() <= width,
        f"{path}: lists the position {entries.max()}, and its first line allows up to {width}",
    )
    matrix = np.zeros((len(weights), width), bool)
    matrix[np.repeat(np.arange(len(weights)), weights), entries - 1] = True
    require(
        matrix.sum() == len(entries),
        f"{path}: a list holds a position twice, or has another length than its weight",
    )
    return matrix
