"""A table's cells under their titles."""

import cmath
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torchlink._checks import require
from torchlink._files.numbers import IMAGINARY, is_missing, is_number, to_number
from torchlink._files.readings import listed


def words_of(title: str) -> list[str]:
    """In lower case, also where only a capital parts them.

    >>> words_of("AveragePathGains [dB]"), words_of("delayNs")
    (['average', 'path', 'gains', 'db'], ['delay', 'ns'])
    """
    parted = re.sub(r"dB([mW]?)(?![a-z])", r" db\1 ", title)
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", parted)
    return re.findall(r"[^\W_]+|%", parted.casefold())


def filled_in(labels: list[str]) -> list[str]:
    """An empty label repeats the one before it, as merged cells do."""
    last = ""
    return [last := label or last for label in labels]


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
        """``Delay (ns)`` is ``delay_ns``."""
        return "_".join(self.words)

    def has(self, *words: str) -> bool:
        return any(word in self.words for word in words)

    def __str__(self) -> str:
        return self.title or f"column {self.index + 1}"


@dataclass(frozen=True)
class Table:
    """
    Attributes:
        columns: those with a title or a cell.
        rows: the cells, by the number of their line.
        sheet: its name, in a workbook that has several.
        remarks: on how it was read, for the file's line.
        comments: how many of its rows are commented out.
        scalars: single numbers that lie beside the columns, by name.
        beside: what else the file holds.
    """

    path: Path
    columns: list[Column]
    rows: dict[int, list[str]]
    delimiter: str = ""
    sheet: str = ""
    remarks: tuple[str, ...] = ()
    comments: int = 0
    scalars: dict[str, float] = field(default_factory=dict)
    beside: tuple[str, ...] = ()

    @property
    def has_header(self) -> bool:
        return any(column.title for column in self.columns)

    @property
    def found(self) -> str:
        """What it has, for a refusal."""
        if self.has_header:
            return f"the columns {listed(self.columns)}"
        first = next(iter(self.rows.values()))
        return f"no header row, and rows such as {listed(filter(None, first))}"

    def titled(self, titles: Sequence[str], key: str) -> "Table":
        """With the ``titles`` that the user has given under ``key``."""
        require(
            len(titles) == len(self.columns),
            f"{self.path}: has {self.found}, but {key} names {len(titles)} of the "
            f"{len(self.columns)}; give a name for each, and skip for one to leave out",
        )
        columns = [replace(c, title=title) for c, title in zip(self.columns, titles, strict=True)]
        return replace(self, columns=columns)

    def transposed(self) -> "Table":
        """For a table whose titles run down its first column."""
        titles, *rows = (self.texts(column) for column in self.columns)
        return replace(
            self,
            columns=[Column(*each) for each in enumerate(titles)],
            rows=dict(enumerate(rows, 2)),
            remarks=(*self.remarks, "each column taken for a row"),
        )

    def only(self, lines: Iterable[int]) -> "Table":
        return replace(self, rows={line: self.rows[line] for line in lines})

    def unused(self, used: Iterable[Column | None]) -> list[str]:
        taken = {*used}
        return [*(str(each) for each in self.columns if each not in taken), *self.beside]

    def texts(self, column: Column) -> list[str]:
        return [cells[column.index] for cells in self.rows.values()]

    def labels(self, column: Column) -> list[str]:
        return filled_in(self.texts(column))

    def is_numeric(self, column: Column) -> bool:
        """Whether any cell is a number; the others are then mistakes or gaps."""
        return any(is_number(cell) and not is_missing(cell) for cell in self.texts(column))

    def is_complex(self, column: Column) -> bool:
        return any(IMAGINARY.search(cell) and is_number(cell) for cell in self.texts(column))

    def numbers(self, column: Column, *, gaps: bool = False, silence: bool = False) -> list[float]:
        """Its real numbers; ``5%`` is 0.05.

        Args:
            gaps: give NaN for a cell that is empty or marked as missing.
            silence: let -Inf pass, which is no power in decibels.
        """
        return self._parsed(column, float, gaps, silence)

    def complex_numbers(self, column: Column) -> list[complex]:
        return self._parsed(column, (float, complex), False, False)

    def where(self, line: int, column: Column) -> str:
        return f"{self.path}, line {line}: {column} is {self.rows[line][column.index][:40]!r}"

    def _parsed(self, column: Column, kinds: Any, gaps: bool, silence: bool) -> list[Any]:
        values, doubtful = [], self._doubtful_marks(column)
        for line, cell in zip(self.rows, self.texts(column), strict=True):
            grouped = doubtful and re.fullmatch(r"[-−–+]?[1-9]\d{0,2}([.,])\d{3}", cell)
            if grouped and grouped[1] in doubtful:
                raise ValueError(
                    f"{self.where(line, column)}, which is ambiguous; write no thousands separators"
                )
            value: Any = to_number(cell.removesuffix("%"))
            if gaps and is_missing(cell):
                value = math.nan
            elif not isinstance(value, kinds) or not (
                cmath.isfinite(value) or (silence and value == -math.inf)
            ):
                raise ValueError(f"{self.where(line, column)}; write a plain finite number")
            values.append(value / 100 if cell.endswith("%") else value)
        return values

    def _doubtful_marks(self, column: Column) -> str:
        """1,234 is a thousand in one country and about one in the next; others may settle it."""
        has_points, has_commas = self._marks
        comma_is_decimal = (self.delimiter == ";" and not has_points) or re.search(
            r",(\d{1,2}|\d{4,})\b|\b0,", " ".join(self.texts(column))
        )
        return ("," * (not comma_is_decimal) + ".") * has_commas

    @cached_property
    def _marks(self) -> tuple[bool, bool]:
        """Whether any cell has a point, and whether any has a comma between digits."""
        text = " ".join(cell for row in self.rows.values() for cell in row)
        return "." in text, bool(re.search(r"\d,\d", text))
