"""Telling apart the sets of points in one table, which lie side by side or are stacked."""

import itertools
import math
from typing import Any

from torchlink._core.checks import warn
from torchlink.io.reference.columns import Meaning, is_auxiliary
from torchlink.io.tables.table import Column, Table

Axes = list[tuple[str, str]]  # the names of each figure's x and y

SET_WORDS = (
    "curve", "label", "legend", "name", "scheme", "series", "method", "modulation",
    "waveform", "detector", "algorithm", "dataset", "system", "receiver", "code",
)  # fmt: skip


def sets_side_by_side(meanings: list[Meaning], axes: Axes) -> dict[str, list[Meaning]]:
    """By its label, the columns of each set: every y that a figure has, with its x."""
    sets: dict[str, list[Meaning]] = {}
    for y in meanings:
        x_names = [x_name for x_name, y_name in axes if y_name == y.quantity]
        xs = [x for name in x_names if (x := _x_column(y, name, meanings))]
        if xs:
            sets.setdefault(_label_of(y, meanings), []).extend([*xs, y])
    return sets


def naming_columns(
    table: Table, candidates: list[Column], positions: list[tuple[Any, ...]]
) -> list[Column]:
    """The columns that tell stacked sets apart: by their titles, or since points would coincide.

    Args:
        positions: for each row, its x and its panel.
    """
    label_counts = {column: len(set(table.labels(column))) for column in candidates}
    varying = [column for column in candidates if label_counts[column] > 1]
    grouping = [column for column in varying if label_counts[column] < len(table.rows)]
    grouping.sort(key=label_counts.__getitem__)

    naming = [column for column in candidates if column.name == "curve"]
    if not naming:
        naming = [each for each in varying if each.has(*SET_WORDS) and not is_auxiliary(each)]
    if not naming:
        naming = [column for column in grouping if _is_text_in_blocks(table, column)][:1]
    duplicates = _count_duplicates(table, naming, positions)
    for column in sorted(grouping, key=table.is_numeric):  # text comes first
        remaining = _count_duplicates(table, [*naming, column], positions)
        if remaining < duplicates and not is_auxiliary(column):
            naming.append(column)
            duplicates = remaining
    if duplicates:
        warn(
            f"{table.path}: one set has several points at the same place: "
            "if they are several sets, name them in a column curve"
        )
    return naming


def set_names(table: Table, column: Column) -> list[str]:
    """For each row, the part of its set's name that a column gives. A number reads ``M=16``."""
    if table.is_numeric(column) and not column.has(*SET_WORDS):
        return [f"{column}={label}" for label in table.labels(column)]
    return table.labels(column)


def _label_of(y: Meaning, meanings: list[Meaning]) -> str:
    """Columns with equal titles are named by the titles above them, or else by their order."""
    alike = [each for each in meanings if (each.quantity, each.label) == (y.quantity, y.label)]
    if len(alike) > 1:
        if len({each.column.group for each in alike}) == len(alike):
            return f"{y.column.group} {y.label}".strip()
        return f"set {alike.index(y) + 1} {y.label}".strip()
    if not y.label and y.column.name == "y":
        return y.column.group
    return y.label


def _x_column(y: Meaning, quantity: str, meanings: list[Meaning]) -> Meaning | None:
    """The x with the label of ``y``, or else the nearest one to its left, or else the first."""
    xs = [each for each in meanings if each.quantity == quantity]
    for x in xs:
        if y.label and x.label == y.label:
            return x
    if len({x.column.name for x in xs}) > 1:  # such as the SNR beside Es/N0
        xs = [x for x in xs if x.column.name == quantity] or xs
    if to_the_left := [x for x in xs if x.column.index < y.column.index]:
        return to_the_left[-1]
    return next(iter(xs), None)


def _is_text_in_blocks(table: Table, column: Column) -> bool:
    """Whether every row has a name, and the rows of each name stand together."""
    texts = table.texts(column)
    if table.is_numeric(column) or not all(texts):
        return False
    return len(list(itertools.groupby(texts))) == len(set(texts))


def _count_duplicates(table: Table, naming: list[Column], positions: list[tuple[Any, ...]]) -> int:
    """How many rows repeat the position of an earlier row in their set."""
    keys = [
        (position, *labels)
        for position, *labels in zip(positions, *map(table.labels, naming), strict=True)
        if not math.isnan(position[0])
    ]
    return len(keys) - len(set(keys))
