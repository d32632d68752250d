"""Points from elsewhere, such as a paper's figure, to draw beside ours."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path

from torchlink._checks import require, warn
from torchlink._files import Column, Table, counted, listed, read_tables, report
from torchlink.reporting.figure import FigureSpec
from torchlink.reporting.names import quantity
from torchlink.reporting.reference_columns import SOURCES, Meaning, is_aside, is_rate, meaning_of
from torchlink.simulation.monte_carlo import Row

Axes = list[tuple[str, str]]

SET_WORDS = (
    "curve", "label", "legend", "name", "scheme", "series", "method", "modulation",
    "waveform", "detector", "algorithm", "dataset", "system", "receiver", "code",
)  # fmt: skip


def read_reference(
    path: str | Path, specs: list[FigureSpec], *, columns: Sequence[str] | None = None
) -> list[Row]:
    """The points in a table, as rows whose `curve` names their set. The reading is reported.

    Args:
        path: a table with the x and y of some figure. Sets of points may lie side by side, or
            be told apart by a column or a sheet.
        specs: the figures, whose axes say which columns to look for.
        columns: a title for each column, in place of the file's header.
    """
    axes = list(dict.fromkeys((s.x_column, y) for s in specs for y in s.y_columns))
    wanted = {name for pair in axes for name in pair}
    # Nobody digitises a training loss, so it takes no part in what bare columns may be.
    losses = {(s.x_column, y) for s in specs if s.data == "training" for y in s.y_columns}
    likely = [pair for pair in axes if pair not in losses] or axes

    def is_header(titles: list[Column]) -> bool:
        known = [each for title in titles if (each := meaning_of(title, wanted))]
        return len(known) > 1 or [title.name for title in titles[:2]] == ["x", "y"]

    rows = []
    for table in read_tables(path, is_header):
        table = table if columns is None else table.titled(columns, "reference_columns")
        meanings = _meanings(table, wanted, likely)
        rows += _points(table, meanings, axes, {spec.panels for spec in specs if spec.panels})
    return rows


def _meanings(table: Table, wanted: set[str], likely: Axes) -> list[Meaning]:
    """By their titles. Columns that name no quantity have the figure's, if that leaves no doubt."""
    meanings = [each for column in table.columns if (each := meaning_of(column, wanted))]
    known, (x, y) = [each.column for each in meanings], likely[0]
    rest = [c for c in table.columns if c not in known and table.is_numeric(c)]
    xs = {name for name, _ in likely} | {"snr_db", "ebn0_db"}
    if ys := {each.quantity for each in meanings} - xs:
        beside = [c for c in rest if len(ys) == 1 and any(map(SOURCES.fullmatch, c.words))]
        return meanings + [Meaning(c, min(ys), c.title) for c in beside if not is_aside(c)]
    bare = not meanings and all(column.name in ("", "x", "y") for column in rest)
    if not (meanings or bare or rest[0].name == "x"):
        return []
    paired = len(rest) == 2 or (len(rest) % 2 == 0 and table.has_header)
    require(
        len(likely) == 1 and (paired or not bare),
        f"{table.path}: has {table.found}, which do not say what they are; name each, as in "
        f"reference_columns=[{x},{y}]",
    )
    if bare:
        return [Meaning(column, (x, y)[place % 2]) for place, column in enumerate(rest)]
    meanings = meanings or [Meaning(rest.pop(0), x)]
    return meanings + [Meaning(c, y, c.title) for c in rest if c.title and not is_aside(c)]


def _points(table: Table, meanings: list[Meaning], axes: Axes, panels: set[str]) -> list[Row]:
    sets = _abreast(table, meanings, axes)
    used = list(dict.fromkeys(each for own in sets.values() for each in own))
    values = {each: _values(table, each) for each in used}
    placing = {
        name: column
        for name in panels - {"curve", *(each.quantity for each in used)}
        for column in table.columns
        if column.name == name.replace(".", "_").lower()
    }
    places = {
        name: table.numbers(column) if table.is_numeric(column) else table.labels(column)
        for name, column in placing.items()
    }
    free = [c for c in table.columns if c not in [*(m.column for m in meanings), *placing.values()]]
    positions = list(zip(values[used[0]], *places.values(), strict=True))
    naming = _naming_columns(table, free, positions)
    names = zip(*(_names(table, column) for column in naming), [""] * len(positions), strict=True)
    rows: list[Row] = []
    missing = 0
    for index, labels in enumerate(names):
        for label, own in sets.items():
            point = {m.quantity: value for m in own if not math.isnan(value := values[m][index])}
            if not any(x in point and y in point for x, y in axes):
                missing += bool(point)
                continue
            name = ", ".join(filter(None, (table.sheet, *labels, label))) or table.path.stem
            place = {key: column[index] for key, column in places.items()}
            rows.append({"curve": f"{name} (reference)", "stopped_by": "reference"} | point | place)
    require(bool(rows), f"{table.path}: every point lacks a number; fill in some")
    curves = dict.fromkeys(row["curve"].removesuffix(" (reference)") for row in rows)
    zeros = sum(any(is_rate(key) and row[key] == 0 for key in row) for row in rows)
    report(
        table.path,
        f"reference points with {listed(dict.fromkeys(map(str, used)))}",
        *table.remarks,
        f"{counted(len(rows), 'point')} in {counted(len(curves), 'set')}: {listed(curves)}",
        f"{missing} missing" * bool(missing),
        f"{zeros} at a rate of 0, which no figure shows" * bool(zeros),
        unused=table.unused([*(each.column for each in used), *naming, *placing.values()]),
    )
    return rows


def _abreast(table: Table, meanings: list[Meaning], axes: Axes) -> dict[str, list[Meaning]]:
    """The sets of points side by side, by label: each y with the nearest x to its left."""
    sets: dict[str, list[Meaning]] = {}
    for y in meanings:
        xs = [_x_for(y, name, meanings) for name, own in axes if own == y.quantity]
        if not any(xs):
            continue
        alike = [each for each in meanings if (each.quantity, each.label) == (y.quantity, y.label)]
        label = y.label
        if len(alike) > 1:
            groups = {each.column.group for each in alike}
            own = y.column.group if len(groups) == len(alike) else f"set {alike.index(y) + 1}"
            label = f"{own} {label}".strip()
        elif not label and y.column.name == "y":
            label = y.column.group
        sets[label] = [*sets.get(label, []), *filter(None, xs), y]
    if not sets:
        raise ValueError(f"{table.path}: {_mismatch(table, meanings, axes)}")
    return sets


def _x_for(y: Meaning, name: str, meanings: list[Meaning]) -> Meaning | None:
    xs = [each for each in meanings if each.quantity == name]
    if own := [each for each in xs if y.label and each.label == y.label]:
        return own[0]
    if len({each.column.name for each in xs}) > 1:  # such as the SNR beside Es/N0
        xs = [each for each in xs if each.column.name == name] or xs
    return next((each for each in xs[::-1] if each.column.index < y.column.index), [*xs, None][0])


def _mismatch(table: Table, meanings: list[Meaning], axes: Axes) -> str:
    has = {each.quantity for each in meanings}
    for own, other in (("ebn0_db", "snr_db"), ("snr_db", "ebn0_db")):
        if own in has and any(x == other and y in has for x, y in axes):
            return (
                f"its points are over {quantity(own)}, and the figure is over {quantity(other)}; "
                f"run with {own}=[…], or set the figure's x to {own}"
            )
    return (
        f"has {table.found}, but no header row with the columns "
        f"{' or '.join(f'{x},{y}' for x, y in axes)}; name each, as in "
        f"reference_columns=[{','.join(axes[0])}]"
    )


def _values(table: Table, meaning: Meaning) -> list[float]:
    """In the unit of our own column, with NaN for the gaps."""
    column = meaning.column
    values = table.numbers(column, gaps=True)
    if column.has("%", "percent"):
        cells = table.texts(column)
        values = [
            v if cell.endswith("%") else v / 100 for v, cell in zip(values, cells, strict=True)
        ]
    if column.has("log10", "log", "lg") and is_rate(meaning.quantity):
        values = [10 ** min(value, 1) if not math.isnan(value) else value for value in values]
    if column.has("lin", "linear") and meaning.quantity.endswith("_db"):
        values = [10 * math.log10(value) if value > 0 else math.nan for value in values]
    for line, value in zip(table.rows, values, strict=True):
        # A point that is read off the top of a figure may land a little above 1.
        if is_rate(meaning.quantity) and (value < 0 or value > 1.1):
            title = f"log10({meaning.quantity})" if value < 0 else f"{meaning.quantity} (%)"
            raise ValueError(
                f"{table.where(line, column)}, but a rate lies between 0 and 1; "
                f"if the column holds {title}, give it that title"
            )
    return values


def _naming_columns(
    table: Table, free: list[Column], positions: list[tuple[object, ...]]
) -> list[Column]:
    """Those that tell stacked sets apart: by their titles, or since without them points clash."""

    def clashes(columns: list[Column]) -> int:
        keys = zip(positions, *map(table.labels, columns), strict=True)
        known = [key for key in keys if not math.isnan(key[0][0])]
        return len(known) - len({*known})

    groups = {column: len({*table.labels(column)}) for column in free}
    grouping = sorted((c for c in free if 1 < groups[c] < len(positions)), key=groups.__getitem__)
    naming = [column for column in free if column.name == "curve"]
    if not naming:
        naming = [c for c in free if c.has(*SET_WORDS) and groups[c] > 1 and not is_aside(c)]
    if not naming:  # text that is the same for several rows in a run
        texts = (c for c in grouping if not table.is_numeric(c) and all(table.texts(c)))
        naming = [c for c in texts if len([*itertools.groupby(table.texts(c))]) == groups[c]][:1]
    for column in sorted(grouping, key=table.is_numeric):
        if not is_aside(column) and clashes([*naming, column]) < clashes(naming):
            naming.append(column)
    if clashes(naming):
        warn(
            f"{table.path}: one set has several points at the same place: "
            "if they are several sets, name them in a column curve"
        )
    return naming


def _names(table: Table, column: Column) -> list[str]:
    """A number needs its title, as in `M=16`."""
    if column.name == "curve":
        return table.labels(column)
    prefix = f"{column}=" if table.is_numeric(column) and not column.has(*SET_WORDS) else ""
    return [prefix + label for label in table.labels(column)]
