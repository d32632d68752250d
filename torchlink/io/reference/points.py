"""The points in a table, for the figures that they are to be drawn in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from torchlink._core.checks import require
from torchlink.io.readings import report
from torchlink.io.reference.columns import (
    Meaning,
    is_auxiliary,
    is_rate,
    meaning_of,
    names_source,
    own_title,
)
from torchlink.io.reference.sets import Axes, naming_columns, set_names, sets_side_by_side
from torchlink.io.tables.reader import read_tables
from torchlink.io.tables.table import Column, Table
from torchlink.io.wording import counted, listed

SNR_AXES = {"snr_db": "SNR (dB)", "ebn0_db": "Eb/N0 (dB)"}
MAX_RATE = 1.1  # a point that is read off the top of a figure may land a little above 1


@dataclass(frozen=True)
class Figures:
    """What the figures show, which says what to look for in a file.

    Attributes:
        axes: each pair of an x and a y.
        default_axes: those that columns without a known title may stand for.
        panel_keys: the columns by which figures are split into panels.
    """

    axes: Axes
    default_axes: Axes
    panel_keys: set[str]

    @property
    def quantities(self) -> set[str]:
        return {name for pair in self.axes for name in pair}


class Point(NamedTuple):
    """
    Attributes:
        name: of the set that it belongs to.
        values: its coordinates and its panel, under the names of our result columns.
    """

    name: str
    values: dict[str, float | str]


def read_points(path: str | Path, figures: Figures, titles: Sequence[str] | None) -> list[Point]:
    """The points on all sheets of a file. The reading is reported.

    Args:
        titles: one for each column, in place of the file's header.
    """

    def is_header(columns: list[Column]) -> bool:
        known = [column for column in columns if meaning_of(column, figures.quantities)]
        return len(known) > 1 or [column.name for column in columns[:2]] == ["x", "y"]

    points = []
    for table in read_tables(path, is_header):
        points += _points_of(table.with_titles(titles, "reference_columns"), figures)
    return points


def _points_of(table: Table, figures: Figures) -> list[Point]:
    meanings = _meanings(table, figures)
    sets = sets_side_by_side(meanings, figures.axes)
    if not sets:
        raise ValueError(f"{table.path}: {_explain_mismatch(table, meanings, figures.axes)}")
    used = list(dict.fromkeys(each for members in sets.values() for each in members))
    values = {each: _values(table, each) for each in used}

    panel_columns = _panel_columns(table, figures.panel_keys - {each.quantity for each in used})
    panels = {key: _panel_values(table, column) for key, column in panel_columns.items()}
    taken = [*(each.column for each in meanings), *panel_columns.values()]
    positions = list(zip(values[used[0]], *panels.values(), strict=True))
    naming = naming_columns(table, [each for each in table.columns if each not in taken], positions)
    names = [set_names(table, column) for column in naming]

    points = []
    incomplete = 0
    for row in range(len(table.rows)):
        panel = {key: column[row] for key, column in panels.items()}
        for label, members in sets.items():
            given = [each for each in members if not math.isnan(values[each][row])]
            point = {each.quantity: values[each][row] for each in given}
            if any(x in point and y in point for x, y in figures.axes):
                parts = table.sheet, *(column[row] for column in names), label
                name = ", ".join(filter(None, parts)) or table.path.stem
                points.append(Point(name, {**point, **panel}))
            elif point:
                incomplete += 1
    require(bool(points), f"{table.path}: every point lacks a number; fill in some")
    report(
        table.path,
        f"reference points with {listed(dict.fromkeys(map(str, used)))}",
        *table.remarks,
        *_statistics(points, incomplete),
        unused=table.unused([*(each.column for each in used), *naming, *panel_columns.values()]),
    )
    return points


def _meanings(table: Table, figures: Figures) -> list[Meaning]:
    """What each column holds, by its title where that is known."""
    known = [each for column in table.columns if (each := meaning_of(column, figures.quantities))]
    known_columns = [each.column for each in known]
    others = [each for each in table.columns if each not in known_columns]
    others = list(filter(table.is_numeric, others))
    x_names = {x for x, _ in figures.default_axes} | set(SNR_AXES)
    y_names = {each.quantity for each in known} - x_names
    if not y_names:
        return _default_meanings(table, known, others, figures.default_axes)
    if len(y_names) > 1:
        return known
    [y] = y_names
    return known + [Meaning(each, y, each.title) for each in others if names_source(each)]


def _default_meanings(
    table: Table, known_xs: list[Meaning], others: list[Column], default_axes: Axes
) -> list[Meaning]:
    """No title names a y, so the ``others`` have that of the figure, if there is only one."""
    x, y = default_axes[0]
    are_untitled = not known_xs and all(column.name in ("", "x", "y") for column in others)
    if not (known_xs or are_untitled or others[0].name == "x"):
        return []
    are_pairs = len(others) == 2 or (len(others) % 2 == 0 and table.has_header)
    require(
        len(default_axes) == 1 and (are_pairs or not are_untitled),
        f"{table.path}: has {table.description}, which do not say what they are; name each, "
        f"as in reference_columns=[{x},{y}]",
    )
    if are_untitled:
        return [Meaning(column, (x, y)[place % 2]) for place, column in enumerate(others)]
    if not known_xs:
        known_xs = [Meaning(others[0], x)]
        others = others[1:]
    curves = [column for column in others if column.title and not is_auxiliary(column)]
    return known_xs + [Meaning(column, y, column.title) for column in curves]


def _explain_mismatch(table: Table, meanings: list[Meaning], axes: Axes) -> str:
    present = {each.quantity for each in meanings}
    for in_file, in_figure in (("ebn0_db", "snr_db"), ("snr_db", "ebn0_db")):
        if in_file in present and any(x == in_figure and y in present for x, y in axes):
            return (
                f"its points are over {SNR_AXES[in_file]}, and the figure is over "
                f"{SNR_AXES[in_figure]}; run with {in_file}=[…], or set the figure's x to {in_file}"
            )
    return (
        f"has {table.description}, but no header row with the columns "
        f"{' or '.join(f'{x},{y}' for x, y in axes)}; name each, as in "
        f"reference_columns=[{','.join(axes[0])}]"
    )


def _values(table: Table, meaning: Meaning) -> list[float]:
    """The column in the unit of our own, with NaN for the gaps."""
    column = meaning.column
    values = table.numbers(column, allow_gaps=True)
    if column.has("%", "percent"):
        for row, cell in enumerate(table.texts(column)):
            if not cell.endswith("%"):  # a cell with its own sign is converted already
                values[row] /= 100
    if column.has("lin", "linear") and meaning.quantity.endswith("_db"):
        return [10 * math.log10(value) if value > 0 else math.nan for value in values]
    if not is_rate(meaning.quantity):
        return values
    if column.has("log10", "log", "lg"):
        values = [10 ** min(value, 1) for value in values]  # the cap avoids an overflow
    for line, value in zip(table.rows, values, strict=True):
        if value < 0 or value > MAX_RATE:
            title = f"log10({meaning.quantity})" if value < 0 else f"{meaning.quantity} (%)"
            raise ValueError(
                f"{table.describe_cell(line, column)}, but a rate lies between 0 and 1; "
                f"if the column holds {title}, give it that title"
            )
    return values


def _panel_columns(table: Table, keys: set[str]) -> dict[str, Column]:
    by_name = {column.name: column for column in table.columns}
    return {key: by_name[own_title(key)] for key in keys - {"curve"} if own_title(key) in by_name}


def _panel_values(table: Table, column: Column) -> Sequence[float | str]:
    if table.is_numeric(column):
        return table.numbers(column)
    return table.labels(column)


def _statistics(points: list[Point], incomplete: int) -> list[str]:
    names = dict.fromkeys(point.name for point in points)
    facts = [f"{counted(len(points), 'point')} in {counted(len(names), 'set')}: {listed(names)}"]
    if incomplete:
        facts.append(f"{incomplete} missing")
    if zeros := sum(map(_has_zero_rate, points)):
        facts.append(f"{zeros} at a rate of 0, which no figure shows")
    return facts


def _has_zero_rate(point: Point) -> bool:
    return any(is_rate(key) and value == 0 for key, value in point.values.items())
