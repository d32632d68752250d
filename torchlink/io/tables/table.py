"""A table's cells under their titles."""

import cmath
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torchlink._core.checks import require
from torchlink.io.numbers import IMAGINARY, is_missing, is_number, to_number
from torchlink.io.wording import listed, words_of

Rows = dict[int, list[str]]  # the cells, by the number of their line

# 1,234 is a thousand in one country and about one in the next.
MAYBE_THOUSANDS = re.compile(r"[-−–+]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")
SURELY_DECIMAL_COMMA = re.compile(r",(\d{1,2}|\d{4,})\b|\b0,")


@dataclass(frozen=True)
class Column:
    """
    Attributes:
        index: its place in a row, from 0.
        title: as the file has it; empty if it has none.
        group: the title above its own, which may span several columns.
    """

    index: int
    title: str = ""
    group: str = ""

    @cached_property
    def words(self) -> list[str]:
        return words_of(self.title)

    @property
    def name(self) -> str:
        """The title in our own style: ``Delay (ns)`` is ``delay_ns``."""
        return "_".join(self.words)

    def has(self, *words: str) -> bool:
        """Whether the title has any of the words."""
        return any(word in self.words for word in words)

    def __str__(self) -> str:
        return self.title or f"column {self.index + 1}"


@dataclass(frozen=True)
class Table:
    """
    Attributes:
        columns: those with a title or a cell.
        rows: the cells, by the number of their line.
        delimiter: empty if the table was made of arrays.
        sheet: its name, in a workbook that has several.
        remarks: on how it was read, for the file's line.
        commented_rows: how many rows of numbers are commented out.
        scalars: single numbers that the file holds beside the columns, by name.
        other_contents: in words, what else the file holds.
    """

    path: Path
    columns: list[Column]
    rows: Rows
    delimiter: str = ""
    sheet: str = ""
    remarks: tuple[str, ...] = ()
    commented_rows: int = 0
    scalars: dict[str, float] = field(default_factory=dict)
    other_contents: tuple[str, ...] = ()

    @property
    def has_header(self) -> bool:
        return any(column.title for column in self.columns)

    @property
    def description(self) -> str:
        """What it has, for an error message."""
        if self.has_header:
            return f"the columns {listed(self.columns)}"
        first_row = next(iter(self.rows.values()))
        return f"no header row, and rows such as {listed(filter(None, first_row))}"

    def with_titles(self, titles: Sequence[str] | None, key: str) -> "Table":
        """With the ``titles`` that the user has given under ``key``, if any."""
        if titles is None:
            return self
        require(
            len(titles) == len(self.columns),
            f"{self.path}: has {self.description}, but {key} names {len(titles)} of the "
            f"{len(self.columns)}; give a name for each, and skip for one to leave out",
        )
        pairs = zip(self.columns, titles, strict=True)
        return replace(self, columns=[replace(column, title=title) for column, title in pairs])

    def with_lines(self, lines: Iterable[int]) -> "Table":
        return replace(self, rows={line: self.rows[line] for line in lines})

    def transposed(self) -> "Table":
        """For a table whose titles run down its first column."""
        titles, *rows = (self.texts(column) for column in self.columns)
        return replace(
            self,
            columns=columns_titled(titles),
            rows=dict(enumerate(rows, 2)),
            remarks=(*self.remarks, "each column taken for a row"),
        )

    def unused(self, used: Iterable[Column | None]) -> list[str]:
        """In words, all that the file holds but the ``used`` columns."""
        used = set(used)
        return [*(str(each) for each in self.columns if each not in used), *self.other_contents]

    def texts(self, column: Column) -> list[str]:
        return [cells[column.index] for cells in self.rows.values()]

    def labels(self, column: Column) -> list[str]:
        return fill_forward(self.texts(column))

    def is_numeric(self, column: Column) -> bool:
        """Whether any cell is a number. The others are then mistakes or gaps."""
        return any(is_number(cell) and not is_missing(cell) for cell in self.texts(column))

    def is_complex(self, column: Column) -> bool:
        return any(IMAGINARY.search(cell) and is_number(cell) for cell in self.texts(column))

    def numbers(
        self, column: Column, *, allow_gaps: bool = False, allow_minus_inf: bool = False
    ) -> list[float]:
        """The column's real numbers; ``5%`` is 0.05.

        Args:
            allow_gaps: give NaN for a cell that is empty or marked as missing.
            allow_minus_inf: let -Inf pass, which is no power in decibels.
        """
        numbers = []
        for line, cell, value in self._parsed_cells(column):
            if allow_gaps and is_missing(cell):
                numbers.append(math.nan)
            elif isinstance(value, float) and math.isfinite(value):
                numbers.append(value)
            elif allow_minus_inf and value == -math.inf:
                numbers.append(-math.inf)
            else:
                raise self._no_number(line, column)
        return numbers

    def complex_numbers(self, column: Column) -> list[complex]:
        """The column's numbers, of which the real ones stay floats."""
        numbers = []
        for line, _, value in self._parsed_cells(column):
            if value is None or not cmath.isfinite(value):
                raise self._no_number(line, column)
            numbers.append(value)
        return numbers

    def describe_cell(self, line: int, column: Column) -> str:
        return f"{self.path}, line {line}: {column} is {self.rows[line][column.index][:40]!r}"

    def _no_number(self, line: int, column: Column) -> ValueError:
        return ValueError(f"{self.describe_cell(line, column)}; write a plain finite number")

    def _parsed_cells(self, column: Column) -> Iterator[tuple[int, str, Any]]:
        """Each cell's line, its text, and its number or None."""
        ambiguous_marks = self._ambiguous_marks(column)
        for line, cell in zip(self.rows, self.texts(column), strict=True):
            grouped = MAYBE_THOUSANDS.fullmatch(cell)
            if grouped and grouped["mark"] in ambiguous_marks:
                raise ValueError(
                    f"{self.describe_cell(line, column)}, which is ambiguous; "
                    "write no thousands separators"
                )
            value = to_number(cell.removesuffix("%"))
            if value is not None and cell.endswith("%"):
                value /= 100
            yield line, cell, value

    def _ambiguous_marks(self, column: Column) -> tuple[str, ...]:
        """The marks that may separate thousands, judging by the rest of the table."""
        if not self._has_commas_in_numbers:
            return ()
        is_continental = self.delimiter == ";" and not self._has_points
        if is_continental or SURELY_DECIMAL_COMMA.search(" ".join(self.texts(column))):
            return (".",)
        return ",", "."

    @cached_property
    def _has_points(self) -> bool:
        return any("." in " ".join(cells) for cells in self.rows.values())

    @cached_property
    def _has_commas_in_numbers(self) -> bool:
        return any(re.search(r"\d,\d", " ".join(cells)) for cells in self.rows.values())


def columns_titled(titles: Iterable[str]) -> list[Column]:
    return [Column(index, title) for index, title in enumerate(titles)]


def fill_forward(labels: list[str]) -> list[str]:
    """An empty label repeats the one before it, as merged cells do.

    >>> fill_forward(["A", "", "B", ""])
    ['A', 'A', 'B', 'B']
    """
    filled = []
    last = ""
    for label in labels:
        last = label or last
        filled.append(last)
    return filled
