"""The names that people give to delays and powers, and the units in those names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchlink._core.checks import require_range
from torchlink.io.channels.options import ChannelOptions, PowerUnit

Words = Sequence[str]

# "μs" is the case-folded form of both the micro sign and the Greek letter.
NANOSECONDS = {"ps": 1e-3, "ns": 1.0, "us": 1e3, "μs": 1e3, "ms": 1e6, "s": 1e9}
SPELLED_UNITS = {
    word: NANOSECONDS[f"{letter}s"]
    for letter, prefix in {"p": "pico", "n": "nano", "u": "micro", "m": "milli", "": ""}.items()
    for word in (f"{letter}sec", f"{prefix}sec", f"{prefix}second", f"{prefix}seconds")
}
TIME_UNITS = NANOSECONDS | SPELLED_UNITS | {"μsec": 1e3}
SECONDS_BELOW = 1e-4  # in any other unit, delays this small would make no channel

# Our own names, which win over any other column.
DELAY_COLUMNS = {
    f"{name}_{unit}": scale for name in ("delay", "delays") for unit, scale in NANOSECONDS.items()
}
DB_COLUMNS = ("power_db", "power_dbm", "powers_db")
LINEAR_COLUMNS = ("power", "powers", "power_linear", "power_lin", "linear_power")

DELAY_WORDS = {"tau", "taus", "τ", "toa", "lag", "lags"}
SAMPLE_WORDS = {"sample", "samples"}
LOSS_WORDS = {"loss", "pathloss", "attenuation"}
AMPLITUDE_WORDS = {"amplitude", "amplitudes", "amp", "magnitude", "mag"}
POWER_WORDS = {"pdp", "pdb", "pwr", "pow", "level", *LOSS_WORDS, *AMPLITUDE_WORDS}
DB_WORDS = {"db", "dbm", "dbw", "dbc", "dbr", "pdb"}
LINEAR_WORDS = {"lin", "linear", "w", "mw", "%"}
# "RMS delay spread" and "power delay profile" are no delays.
NOT_DELAY_WORDS = {"spread", "rms", "profile", "power", "scale", *DB_WORDS}
LINK_NAME = re.compile(r"(rx|tx|receiver|transmitter|ue|user|bs|link|snapshot)_?(id|idx|index)?")


class DelayUnit(NamedTuple):
    nanoseconds: float
    name: str


def has_any(words: Words, wanted: set[str]) -> bool:
    return not wanted.isdisjoint(words)


def names_delay(words: Words) -> bool:
    if has_any(words, NOT_DELAY_WORDS):
        return False
    is_arrival_time = "time" in words and has_any(words, {"arrival", *TIME_UNITS})
    return is_arrival_time or "delay" in "".join(words) or has_any(words, DELAY_WORDS)


def names_power(words: Words) -> bool:
    if names_delay(words):
        return False
    is_p_in_db = has_any(words[:1], {"p"}) and has_any(words, DB_WORDS)
    name = "".join(words)
    return is_p_in_db or "power" in name or "gain" in name or has_any(words, POWER_WORDS)


def names_link(words: Words) -> bool:
    """Whether it numbers a ray tracer's receivers or transmitters, as ``rx_id`` does."""
    return bool(LINK_NAME.fullmatch("_".join(words)))


def delay_unit_of(words: Words, largest: float, options: ChannelOptions) -> DelayUnit | None:
    """The unit of delays of this name, of which the longest is ``largest``; None if unknown."""
    stated = next((word for word in reversed(words) if word in TIME_UNITS), None)
    if options.delay_unit is not None:
        given = _parse_delay_unit(options.delay_unit)
        options.require(
            stated is None or TIME_UNITS[stated] == given.nanoseconds,
            f"its delays are in {stated}; remove delay_unit={given.name}",
        )
        return given
    if stated:
        return DelayUnit(TIME_UNITS[stated], stated)
    if has_any(words, SAMPLE_WORDS) and options.sample_rate_hz:
        return DelayUnit(1e9 / options.sample_rate_hz, f"samples at {options.sample_rate_hz:g} Hz")
    if "".join(words) == "pathdelays" and largest < 1:
        return DelayUnit(1e9, "s, as in MATLAB")
    if 0 < largest < SECONDS_BELOW:
        return DelayUnit(1e9, "s, by their size")
    return None


def power_unit_of(words: Words, options: ChannelOptions) -> PowerUnit | None:
    """None if neither the name nor the user says."""
    stated = _stated_power_unit(words)
    options.require(
        stated is None or options.power_unit in (None, stated),
        f"its powers are marked as {stated}; remove power_unit={options.power_unit}",
    )
    if stated or options.power_unit:
        return stated or options.power_unit
    if "".join(words) in ("averagepathgains", "avgpathgains"):  # MATLAB's names
        return "db"
    return None


def rms_delay_spread(delays: np.ndarray, powers: np.ndarray) -> float:
    """Along the last axis, averaged over the responses that have any power."""
    delays, powers = np.broadcast_arrays(delays, powers)
    has_power = powers.sum(-1) > 0
    delays = delays[has_power]
    weights = powers[has_power] / powers[has_power].sum(-1, keepdims=True)
    mean_delay = (weights * delays).sum(-1, keepdims=True)
    return float(np.sqrt((weights * (delays - mean_delay) ** 2).sum(-1)).mean())


def has_common_delay(first: float, last: float) -> bool:
    """Whether the first arrival's delay is a large part of the last one's."""
    return first > 0.1 * last > 0


def _stated_power_unit(words: Words) -> PowerUnit | None:
    if has_any(words, DB_WORDS):
        return "db"
    # A linear gain may be a power or an amplitude.
    if not has_any(words, LINEAR_WORDS) or "gain" in "".join(words):
        return None
    if has_any(words, AMPLITUDE_WORDS):
        return "amplitude"
    return "linear"


def _parse_delay_unit(text: str) -> DelayUnit:
    match = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?)?\s*(\D+)", text.strip().casefold())
    if match is None or match[2] not in TIME_UNITS:
        raise ValueError(
            f"delay_unit={text} is unknown: give ps, ns, us, ms or s, or a multiple such as 100ns"
        )
    multiple, unit = match.groups()
    nanoseconds = float(multiple or 1) * TIME_UNITS[unit]
    require_range("delay_unit", nanoseconds, 1e-9, 1e12)
    return DelayUnit(nanoseconds, text)
