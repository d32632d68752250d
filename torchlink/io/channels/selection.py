"""Which columns and rows of a table make one delay profile."""

import itertools
import math
from dataclasses import dataclass, replace

from torchlink._core.checks import warn
from torchlink.io.channels.options import ChannelOptions
from torchlink.io.channels.quantities import (
    DB_COLUMNS,
    DB_WORDS,
    DELAY_COLUMNS,
    LINEAR_COLUMNS,
    names_delay,
    names_link,
    names_power,
)
from torchlink.io.numbers import is_missing, to_number
from torchlink.io.tables.table import Column, Table
from torchlink.io.wording import listed

MODEL_WORDS = (
    "model", "profile", "channel", "scenario", "environment", "case", "snapshot", "position",
    "location", "realisation", "realization",
)  # fmt: skip


@dataclass(frozen=True)
class Selection:
    """The part of a table that holds one profile.

    Attributes:
        table: with the profile's rows only.
        delay: None if the rows are evenly spaced taps.
        columns: all that may belong to the profile.
        model: the column that tells it from the profiles above and below it.
        name: of the profile, in a file that has several.
    """

    table: Table
    delay: Column | None
    power: Column
    columns: list[Column]
    model: Column | None = None
    name: str = ""


def is_profile_header(columns: list[Column]) -> bool:
    has_delay = any(names_delay(column.words) for column in columns)
    return has_delay and any(names_power(column.words) for column in columns)


def select_profile(table: Table, options: ChannelOptions) -> Selection:
    """The only profile, or the one that ``select`` names. They may be side by side or stacked."""
    table = table.with_titles(options.columns, "columns")
    if not table.has_header and len(table.columns) > 1:
        transposed = table.transposed()
        if is_profile_header(transposed.columns):
            table = transposed
    profiles = [each for columns in _side_by_side(table, options) for each in _stacked(columns)]
    if len(profiles) == 1 and not profiles[0].name:
        options.refuse_keys("it holds one profile", "select")
        _warn_if_delays_restart(profiles[0], options)
    if len(profiles) == 1 and not options.select:
        return profiles[0]
    return _named_profile(profiles, options)


def _named_profile(profiles: list[Selection], options: ChannelOptions) -> Selection:
    wanted = options.select or ""
    names = [each.name for each in profiles]
    found = [each for each in profiles if each.name.casefold() == wanted.casefold()]
    is_position = wanted.isdecimal() and not any(name.isdecimal() for name in names)
    if not found and is_position:
        found = profiles[int(wanted) - 1 : int(wanted)]
    options.require(
        len(found) == 1,
        f"needs exactly one profile, and holds {len(profiles)}: {listed(names)}; "
        "choose with select=, by name or by its place from 1",
    )
    return found[0]


def _side_by_side(table: Table, options: ChannelOptions) -> list[Selection]:
    """One profile for each column of powers."""
    columns = table.columns
    if len(columns) == 2 and not table.has_header:
        return [Selection(table, columns[0], columns[1], columns)]
    has_tap_spacing = options.sample_rate_hz or options.delay_unit
    if len(columns) == 1 and has_tap_spacing and not names_delay(columns[0].words):
        return [Selection(table, None, columns[0], columns)]
    delays, powers = _delay_and_power_columns(table, options)
    if len(powers) > 1:
        return [_one_of_several(table, power, delays, powers) for power in powers]
    delays = [column for column in delays if column.name in DELAY_COLUMNS] or delays
    options.require(
        len(delays) == 1,
        f"needs exactly one delay column, and has {listed(delays)}; rename all but one with "
        "columns=[…], where skip leaves a column out",
    )
    return [Selection(table, delays[0], powers[0], columns)]


def _delay_and_power_columns(
    table: Table, options: ChannelOptions
) -> tuple[list[Column], list[Column]]:
    delays = [column for column in table.columns if names_delay(column.words)]
    powers = [column for column in table.columns if names_power(column.words)]
    if not powers:  # such as "EVA (dB)"
        powers = [column for column in table.columns if column.has(*DB_WORDS)]
    axes = "[taps]" if len(table.columns) == 1 else "[responses,taps]"
    options.require(
        bool(delays and powers),
        f"has {table.description}, and needs a delay and a power column; name the columns, "
        f"as in columns=[tap,delay_ns,power_db], or for taps set axes={axes}",
    )
    standard_delays = [column for column in delays if column.name in DELAY_COLUMNS]
    standard_powers = [column for column in powers if column.name in DB_COLUMNS + LINEAR_COLUMNS]
    if len(standard_delays) == len(standard_powers) == 1 and options.select is None:
        return standard_delays, standard_powers
    return delays, powers


def _one_of_several(
    table: Table, power: Column, delays: list[Column], powers: list[Column]
) -> Selection:
    """The profile of one column of powers. A shorter profile leaves gaps in its columns."""
    lines = _filled_lines(table, power)
    name = f"{power.group} {power}".strip()
    if len(delays) == len(powers):  # each profile has its own delays
        delay = delays[powers.index(power)]
        lines |= _filled_lines(table, delay)
        name = power.group or name
    else:
        to_the_left = [column for column in delays if column.index < power.index]
        delay = (to_the_left or delays[:1])[-1]
    start = min(delay.index, power.index)
    stop = min((column.index for column in delays if column.index > delay.index), default=math.inf)
    columns = [column for column in table.columns if start <= column.index < stop]
    return Selection(table.with_lines(sorted(lines)), delay, power, columns, name=name)


def _filled_lines(table: Table, column: Column) -> set[int]:
    return {line for line, cells in table.rows.items() if not is_missing(cells[column.index])}


def _stacked(profile: Selection) -> list[Selection]:
    """One profile for each label in the columns that tell models apart."""
    table = profile.table
    models = [column for column in table.columns if _separates_models(profile, column)]
    if not models:
        return [profile]
    lines_by_name: dict[str, list[int]] = {}
    for line, *labels in zip(table.rows, *map(table.labels, models), strict=True):
        name = " ".join([profile.name, *labels]).strip()
        lines_by_name.setdefault(name, []).append(line)
    return [
        replace(profile, table=table.with_lines(lines), model=models[0], name=name)
        for name, lines in lines_by_name.items()
    ]


def _separates_models(profile: Selection, column: Column) -> bool:
    """By its title, or because the delays start anew with each of its labels."""
    if profile.delay is None or names_power(column.words) or names_delay(column.words):
        return False
    labels = profile.table.labels(column)
    if len(set(labels)) > 1 and names_link(column.words):
        return True
    if not 1 < len(set(labels)) < len(labels) or column.has("fading", "doppler", "los"):
        return False
    if column.has(*MODEL_WORDS) and not column.has("tap", "path"):
        return True
    if column.has("cluster"):
        return False
    return _restart_with_each_label(_delays(profile.table, profile.delay), labels)


def _restart_with_each_label(delays: list[float], labels: list[str]) -> bool:
    run_lengths = [len(list(run)) for _, run in itertools.groupby(labels)]
    if len(run_lengths) > len(set(labels)) or min(run_lengths) < 2:
        return False
    starts = itertools.accumulate(run_lengths[:-1])
    return all(delays[start] < delays[start - 1] for start in starts)


def _delays(table: Table, column: Column) -> list[float]:
    """NaN stands for a mistake, which is reported later."""
    values = map(to_number, table.texts(column))
    return [value if isinstance(value, float) else math.nan for value in values]


def _warn_if_delays_restart(profile: Selection, options: ChannelOptions) -> None:
    if profile.delay is None:
        return
    delays = _delays(profile.table, profile.delay)
    lines = list(profile.table.rows)
    for row in range(1, len(lines) - 1):
        if delays[0] == delays[row] == 0 and delays[row - 1] != 0:
            warn(
                f"{options.path}, line {lines[row]}: the delays start again at 0, and all rows are "
                "taken for one profile: if they are several, add a column model, and set "
                "channel.select"
            )
            return
