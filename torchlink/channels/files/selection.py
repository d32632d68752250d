"""Which columns and rows of a table make one delay profile."""

import itertools
import math
from dataclasses import dataclass, replace

from torchlink._checks import warn
from torchlink._files import Column, Table, listed
from torchlink._files.numbers import is_missing, to_number
from torchlink.channels.files.quantities import (
    DB_COLUMNS,
    DB_WORDS,
    DELAY_COLUMNS,
    LINEAR_COLUMNS,
    names_delay,
    names_link,
    names_power,
)
from torchlink.channels.files.request import Request

MODEL_WORDS = (
    "model", "profile", "channel", "scenario", "environment", "case", "snapshot", "position",
    "location", "realisation", "realization",
)  # fmt: skip


@dataclass(frozen=True)
class Selection:
    """
    Attributes:
        table: with the profile's rows only.
        delay: None where the rows are evenly spaced.
        own: the columns that may belong to the profile.
        model: the column that it was chosen by.
        name: of the profile, in a file that has several.
    """

    table: Table
    delay: Column | None
    power: Column
    own: list[Column]
    model: Column | None = None
    name: str = ""


def is_profile_header(columns: list[Column]) -> bool:
    return any(names_delay(c.words) for c in columns) and any(names_power(c.words) for c in columns)


def select_profile(table: Table, request: Request) -> Selection:
    """The only profile, or the one that ``select`` names: they may be abreast or stacked."""
    if request.columns is not None:
        table = table.titled(request.columns, "columns")
    elif not table.has_header and len(table.columns) > 1:
        turned = table.transposed()
        table = turned if is_profile_header(turned.columns) else table
    options = [each for abreast in _abreast(table, request) for each in _stacked(abreast)]
    names = [option.name for option in options]
    if len(options) == 1 and not options[0].name:
        request.forbid("it holds one profile", "select")
        _doubt_restarts(options[0], request)
        return options[0]
    wanted = request.select or (names[0] if len(options) == 1 else "")
    found = [each for each in options if each.name.casefold() == wanted.casefold()]
    if not found and wanted.isdecimal() and not any(name.isdecimal() for name in names):
        found = options[int(wanted) - 1 : int(wanted)]
    request.require(
        len(found) == 1,
        f"needs exactly one profile, and holds {len(options)}: {listed(names)}; "
        "choose with select=, by name or by its place from 1",
    )
    return found[0]


def _abreast(table: Table, request: Request) -> list[Selection]:
    """One for each column of powers, with the nearest delays to its left."""
    columns = table.columns
    if not table.has_header and len(columns) == 2:
        return [Selection(table, columns[0], columns[1], columns)]
    delays = [column for column in columns if names_delay(column.words)]
    powers = [column for column in columns if names_power(column.words)]
    powers = powers or [column for column in columns if column.has(*DB_WORDS)]  # EVA (dB)
    if len(columns) == 1 and not delays and (request.sample_rate_hz or request.delay_unit):
        return [Selection(table, None, columns[0], columns)]
    axes = "[taps]" if len(columns) == 1 else "[responses,taps]"
    request.require(
        bool(delays and powers),
        f"has {table.found}, and needs a delay and a power column; name the columns, "
        f"as in columns=[tap,delay_ns,power_db], or for taps set axes={axes}",
    )
    own_delays = [column for column in delays if column.name in DELAY_COLUMNS]
    own_powers = [column for column in powers if column.name in (*DB_COLUMNS, *LINEAR_COLUMNS)]
    if len(own_delays) == len(own_powers) == 1 and request.select is None:
        delays, powers = own_delays, own_powers
    if len(powers) == 1:
        delays = own_delays or delays
        request.require(
            len(delays) == 1,
            f"needs exactly one delay column, and has {listed(delays)}; rename all but one with "
            "columns=[…], where skip leaves a column out",
        )
        return [Selection(table, delays[0], powers[0], columns)]
    paired = len(delays) == len(powers)
    options = []
    for place, power in enumerate(powers):
        left = [each for each in delays if each.index < power.index] or delays[:1]
        delay = delays[place] if paired else left[-1]
        start = min(delay.index, power.index)
        stop = min([each.index for each in delays if each.index > delay.index], default=None)
        own = [c for c in columns if start <= c.index and (stop is None or c.index < stop)]
        # The shorter profiles leave gaps.
        lines = [n for n, cells in table.rows.items() if not is_missing(cells[power.index])]
        gaps = [n for n, cells in table.rows.items() if is_missing(cells[delay.index])]
        kept = table.only(sorted({*table.rows} - {*gaps} | {*lines}) if paired else lines)
        name = power.group if paired and power.group else f"{power.group} {power}".strip()
        options.append(Selection(kept, delay, power, own, name=name))
    return options


def _stacked(option: Selection) -> list[Selection]:
    """One for each label of the columns that tell models apart."""
    table = option.table
    models = [column for column in table.columns if _tells_apart(option, column)]
    if not models:
        return [option]
    lines: dict[str, list[int]] = {}
    for line, *labels in zip(table.rows, *map(table.labels, models), strict=True):
        lines.setdefault(" ".join([option.name, *labels]).strip(), []).append(line)
    return [
        replace(option, table=table.only(own), model=models[0], name=name)
        for name, own in lines.items()
    ]


def _tells_apart(option: Selection, column: Column) -> bool:
    """By its title, or because the delays start anew with each of its labels."""
    if option.delay is None or names_power(column.words) or names_delay(column.words):
        return False
    labels = option.table.labels(column)
    if not 1 < len({*labels}) < len(labels) or column.has("fading", "doppler", "los"):
        return False
    if names_link(column.words):
        return True
    if column.has(*MODEL_WORDS) and not column.has("tap", "path"):
        return True
    rows = zip(labels, option.table.texts(option.delay), strict=True)
    runs = [[*run] for _, run in itertools.groupby(rows, lambda row: row[0])]
    if len(runs) > len({*labels}) or min(map(len, runs)) < 2 or column.has("cluster"):
        return False
    return all(_delay(new[0][1]) < _delay(old[-1][1]) for old, new in itertools.pairwise(runs))


def _delay(cell: str) -> float:
    """NaN for a mistake, which is named later."""
    value = to_number(cell)
    return value if isinstance(value, float) else math.nan


def _doubt_restarts(option: Selection, request: Request) -> None:
    if option.delay is None:
        return
    delays = [_delay(cell) for cell in option.table.texts(option.delay)]
    steps = zip(list(option.table.rows)[1:-1], delays, delays[1:], strict=False)
    if again := [line for line, before, now in steps if now == delays[0] == 0 != before]:
        warn(
            f"{request.path}, line {again[0]}: the delays start again at 0, and all rows are taken "
            "for one profile: if they are several, add a column model, and set channel.select"
        )
