"""The names that people give to delays and powers, and the units in them."""

import re
from collections.abc import Sequence

import numpy as np

from torchlink._checks import require, require_range
from torchlink.channels.files.request import PowerUnit, Request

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
LOSS_WORDS = {"loss", "pathloss", "attenuation"}
AMPLITUDE_WORDS = {"amplitude", "amplitudes", "amp", "magnitude", "mag"}
POWER_WORDS = {"pdp", "pdb", "pwr", "pow", "level", *LOSS_WORDS, *AMPLITUDE_WORDS}
DB_WORDS = {"db", "dbm", "dbw", "dbc", "dbr", "pdb"}
LINEAR_WORDS = {"lin", "linear", "w", "mw", "%"}


def names_delay(words: Words) -> bool:
    timed = "time" in words and bool({*words} & {"arrival", *TIME_UNITS})
    named = timed or "delay" in "".join(words) or bool({*words} & DELAY_WORDS)
    return named and not {*words} & {"spread", "rms", "profile", "power", "scale", *DB_WORDS}


def names_link(words: Words) -> bool:
    """Whether it numbers a ray tracer's receivers or transmitters, as ``rx_id`` does."""
    name = r"(rx|tx|receiver|transmitter|ue|user|bs|link|snapshot)_?(id|idx|index)?"
    return bool(re.fullmatch(name, "_".join(words)))


def names_power(words: Words) -> bool:
    named = re.search("power|gain", "".join(words)) or {*words} & POWER_WORDS
    return bool(named or (words[:1] == ["p"] and {*words} & DB_WORDS)) and not names_delay(words)


def delay_scale(words: Words, largest: float, request: Request) -> tuple[float, str] | None:
    """The nanoseconds in one unit of delays of this name, and that unit; None if it is unknown."""
    units = [word for word in words if word in TIME_UNITS]
    if request.delay_unit is not None:
        scale = _given_scale(request.delay_unit)
        request.require(
            not units or TIME_UNITS[units[-1]] == scale,
            f"its delays are in {''.join(units[-1:])}; remove delay_unit={request.delay_unit}",
        )
        return scale, request.delay_unit
    if units:
        return TIME_UNITS[units[-1]], units[-1]
    if {*words} & {"sample", "samples"} and request.sample_rate_hz:
        return 1e9 / request.sample_rate_hz, f"samples at {request.sample_rate_hz:g} Hz"
    if "".join(words) == "pathdelays" and largest < 1:
        return 1e9, "s, as in MATLAB"
    return (1e9, "s, by their size") if 0 < largest < SECONDS_BELOW else None


def power_unit_of(words: Words, request: Request) -> PowerUnit | None:
    """None if neither the name nor the user says."""
    stated: PowerUnit | None = None
    if {*words} & DB_WORDS:
        stated = "db"
    elif {*words} & LINEAR_WORDS and "gain" not in "".join(words):  # a gain may be either
        stated = "amplitude" if {*words} & AMPLITUDE_WORDS else "linear"
    request.require(
        stated is None or request.power_unit in (None, stated),
        f"its powers are marked as {stated}; remove power_unit={request.power_unit}",
    )
    from_matlab = "".join(words) in ("averagepathgains", "avgpathgains")
    return stated or request.power_unit or ("db" if from_matlab else None)


def rms_spread(delays: np.ndarray, powers: np.ndarray) -> float:
    """Along the last axis, and then the mean over those responses that have any power."""
    delays, powers = np.broadcast_arrays(delays, powers)
    delays, powers = (each[powers.sum(-1) > 0] for each in (delays, powers))
    shares = powers / powers.sum(-1, keepdims=True)
    centred = delays - (shares * delays).sum(-1, keepdims=True)
    return float(np.sqrt((shares * centred**2).sum(-1)).mean())


def is_late(first: float, last: float) -> bool:
    """Whether the first arrival's delay is a large part of the last one's."""
    return first > 0.1 * last > 0


def _given_scale(unit: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?)?\s*(\D+)", unit.strip().casefold())
    require(
        match is not None and match[2] in TIME_UNITS,
        f"delay_unit={unit} is unknown: give ps, ns, us, ms or s, or a multiple such as 100ns",
    )
    assert match is not None
    scale = float(match[1] or 1) * TIME_UNITS[match[2]]
    require_range("delay_unit", scale, 1e-9, 1e12)
    return scale
