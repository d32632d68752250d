"""A table as a power delay profile."""

from dataclasses import dataclass

import numpy as np

from torchlink.io.channels.line_of_sight import DirectRay, find_direct_ray
from torchlink.io.channels.motion import Motion, read_motion
from torchlink.io.channels.options import ChannelOptions, PowerUnit
from torchlink.io.channels.quantities import (
    LOSS_WORDS,
    SAMPLE_WORDS,
    DelayUnit,
    delay_unit_of,
    has_any,
    has_common_delay,
    power_unit_of,
    rms_delay_spread,
)
from torchlink.io.channels.selection import Selection, select_profile
from torchlink.io.limits import MAX_PATHS
from torchlink.io.readings import Summary
from torchlink.io.tables.table import Column, Table
from torchlink.io.wording import counted

POWER_UNITS = {"db": "in dB", "linear": "as linear powers", "amplitude": "as amplitudes"}
SIONNAS_FLAGS = ("los=", "scale_delays=")  # they are used, though they are no columns


@dataclass(frozen=True, eq=False)
class Profile:
    """
    Attributes:
        delays_ns: of each path.
        powers: of each path, linear and not normalised.
        line_of_sight: the first path does not fade.
        motion: what the file says about Doppler shifts or phases.
        common_delay: in words, a long delay that all paths share.
        summary: how the file was read.
    """

    delays_ns: np.ndarray
    powers: np.ndarray
    line_of_sight: bool
    motion: Motion
    common_delay: str | None
    summary: Summary


def read_profile(table: Table, options: ChannelOptions) -> Profile:
    options.refuse_keys("it is read as a delay profile", "axes", "domain", "time_step_s")
    options.require(
        bool(options.normalise), "a delay profile is always normalised; remove normalise=false"
    )
    options.require(
        options.normalise != "each" or options.fading == "none",
        "it is read as a delay profile, whose fades are not scaled one by one; remove "
        "normalise=each",
    )
    profile = select_profile(table, options)
    table = profile.table
    options.require(
        len(table.rows) <= MAX_PATHS,
        f"has {len(table.rows):,} paths, and the limit is {MAX_PATHS:,}; keep the strongest",
    )
    row_delays, row_powers, units = _delays_and_powers(profile, options)
    ray = None
    if options.fading != "none":
        ray = find_direct_ray(profile, options)
    rows, powers = _paths(row_powers, ray, options)
    delays, span, common_delay = _align(row_delays[rows], powers, options)
    options.require(
        delays.min() >= 0,
        f"{profile.delay} holds {delays.min():g} ns; start delays at 0, or set remove_delay=true",
    )
    motion = read_motion(profile, rows, options)

    paths = counted(len(rows), "path")
    if powerless := int(np.isnan(row_powers).sum()):
        paths += f" (and {powerless} of no power)"
    facts = [
        f"delay profile {profile.name} from {units}",
        *table.remarks,
        paths,
        span,
        f"RMS delay spread {rms_delay_spread(delays, powers):.4g} ns",
        "mean power scaled to 1",
    ]
    used = [profile.delay, profile.power, profile.model, motion.column]
    if ray:
        facts.append(f"line of sight with {powers[0] / powers.sum():.1%} of it")
        used.append(ray.column)
    unused = [each for each in table.unused(used) if not each.startswith(SIONNAS_FLAGS)]
    revised = bool(ray or motion.column or table.commented_rows)
    summary = Summary(options.path, facts, unused, revised)
    return Profile(delays, powers, ray is not None, motion, common_delay, summary)


def _delays_and_powers(
    profile: Selection, options: ChannelOptions
) -> tuple[np.ndarray, np.ndarray, str]:
    """Each row's delay in nanoseconds and linear power, and the units that were found, in words."""
    table = profile.table
    if profile.delay:
        delays = np.array(table.numbers(profile.delay))
    else:
        delays = np.arange(len(table.rows), dtype=float)
    delay_unit, power_unit = _units(profile, delays.max(), options)
    if "sample" not in delay_unit.name:
        options.refuse_keys("its delays are not counted in samples", "sample_rate_hz")
    meaning = POWER_UNITS[power_unit]
    if profile.power.has(*LOSS_WORDS):
        meaning = "as a loss in dB"
    units = f"{profile.delay or 'the rows'} in {delay_unit.name} and {profile.power} {meaning}"
    powers = _linear_powers(table, profile.power, power_unit, options)
    return delays * delay_unit.nanoseconds, powers, units


def _units(
    profile: Selection, largest_delay: float, options: ChannelOptions
) -> tuple[DelayUnit, PowerUnit]:
    """One refusal names all that is missing."""
    table = profile.table
    delay_words = profile.delay.words if profile.delay else ["samples"]
    delay_unit = delay_unit_of(delay_words, largest_delay, options)
    power_unit = power_unit_of(profile.power.words, options)
    if power_unit is None and profile.power.name in ("power", "powers") and table.delimiter:
        power_unit = "linear"  # as in our own format of text

    missing = []
    are_normalised = "normali" in "".join(delay_words) or table.scalars.get("scale_delays")
    has_delay_spread = options.delay_unit and options.delay_unit[0].isdigit()
    if are_normalised and not has_delay_spread:
        missing.append("the spread that scales its normalised delays, as in delay_unit=100ns")
    elif delay_unit is None and has_any(delay_words, SAMPLE_WORDS):
        missing.append("the rate of its samples, as in sample_rate_hz=30.72e6")
    elif delay_unit is None:
        missing.append("a delay column with its unit, such as delay_ns, or delay_unit=ns (us, s)")
    if power_unit is None:
        missing.append("a power column with its unit, such as power_db, or power_unit=db (linear)")
    if missing or delay_unit is None or power_unit is None:
        raise ValueError(
            f"{options.path}: has {table.description}; "
            f"as a delay profile it needs {'; and '.join(missing)}"
        )
    return delay_unit, power_unit


def _linear_powers(
    table: Table, column: Column, unit: PowerUnit, options: ChannelOptions
) -> np.ndarray:
    """NaN stands for -Inf dB, which is a row without a path."""
    is_loss = column.has(*LOSS_WORDS)
    if unit == "db":
        levels = table.numbers(column, allow_minus_inf=not is_loss)
        if is_loss:
            levels = [-level for level in levels]
        strongest = max(levels)
        options.require(strongest > -np.inf, f"{column} holds only -Inf")
        powers = np.array([10 ** ((level - strongest) / 10) for level in levels])
        powers[np.isneginf(levels)] = np.nan
        return powers
    values = np.array(table.numbers(column))
    options.require(not is_loss, f"{column} is a loss; give it in dB")
    options.require(
        values.min() >= 0 and values.max() > 0,
        f"{column} is linear but holds {values.min():g}; for dB, name it power_db, "
        "in the file or in columns=[…]",
    )
    if unit == "amplitude":
        return values**2
    return values


def _paths(
    row_powers: np.ndarray, ray: DirectRay | None, options: ChannelOptions
) -> tuple[list[int], np.ndarray]:
    """The row and the power of each path.

    A direct ray comes first. A Rice path gives two: the ray, and a part that fades.
    """
    rows = np.flatnonzero(~np.isnan(row_powers)).tolist()
    if ray is None:
        return rows, row_powers[rows]
    options.require(ray.row in rows, "its line of sight has no power; remove that row")
    fading_powers = row_powers.copy()
    fading_powers[ray.row] *= 1 - ray.share
    if ray.share == 1:
        rows.remove(ray.row)
    ray_power = row_powers[ray.row] * ray.share
    return [ray.row, *rows], np.array([ray_power, *fading_powers[rows]])


def _align(
    delays: np.ndarray, powers: np.ndarray, options: ChannelOptions
) -> tuple[np.ndarray, str, str | None]:
    """The delays after ``remove_delay``, their span in words, and a common delay that is left."""
    first = delays[powers > 0].min()
    last = delays.max()
    span = f"delays {first:g} to {last:g} ns"
    if options.remove_delay:
        return (delays - first).clip(0), f"{span}, moved to start at 0", None
    if has_common_delay(first, last):
        return delays, f"{span} (remove_delay=true starts them at 0)", f"{first:g} ns"
    return delays, span, None
