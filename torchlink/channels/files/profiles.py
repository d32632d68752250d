"""A table as a delay profile."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from torchlink._files import Column, Table, counted, report
from torchlink.channels.base import Channel
from torchlink.channels.files.direct_ray import DirectRay, direct_ray, doubt_spectra
from torchlink.channels.files.quantities import (
    LOSS_WORDS,
    delay_scale,
    is_late,
    power_unit_of,
    rms_spread,
)
from torchlink.channels.files.request import PowerUnit, Request
from torchlink.channels.files.selection import Selection, select_profile
from torchlink.channels.interpolation import MAX_TAPS
from torchlink.channels.measured import MeasuredPaths
from torchlink.channels.profile import DEFAULT_SPEED_KMH, DelayProfile
from torchlink.channels.shifted import ShiftedProfile

POWER_UNITS = {"db": "in dB", "linear": "as linear powers", "amplitude": "as amplitudes"}
SIONNAS_FLAGS = ("los=", "scale_delays=")


@dataclass
class _Paths:
    """
    Attributes:
        rows: of the table, from 0; a line of sight comes first.
        delays_ns, powers: one for each of those; the powers are linear.
    """

    rows: list[int]
    delays_ns: np.ndarray
    powers: np.ndarray
    ray: DirectRay | None

    def of(self, table: Table, column: Column) -> np.ndarray:
        return np.array(table.numbers(column))[self.rows]


class _Built(NamedTuple):
    channel: Channel
    motion: str  # in words
    column: Column | None  # that the motion comes from


def profile_channel(table: Table, request: Request) -> Channel:
    """The channel of the table's paths. The reading is reported."""
    request.forbid("it is read as a delay profile", "axes", "domain", "time_step_s")
    request.require(
        request.normalise, "a delay profile is always normalised; remove normalise=false"
    )
    profile = select_profile(table, request)
    table = profile.table
    request.require(
        len(table.rows) <= MAX_TAPS,
        f"has {len(table.rows):,} paths, and the limit is {MAX_TAPS:,}; keep the strongest",
    )
    delays, powers, units = _delays_and_powers(profile, request)
    paths = _present(profile, delays, powers, request)
    first, last = paths.delays_ns[paths.powers > 0].min(), paths.delays_ns.max()
    if request.remove_delay:
        paths.delays_ns = (paths.delays_ns - first).clip(0)
    request.require(
        paths.delays_ns.min() >= 0,
        f"{profile.delay} holds {delays.min():g} ns; start delays at 0, or set remove_delay=true",
    )
    build = _fixed if request.fading == "none" else _fading
    channel, motion, column = build(profile, paths, request)
    span = f"delays {first:g} to {last:g} ns"
    if request.remove_delay:
        span += ", moved to start at 0"
    elif is_late(first, last):
        channel.common_delay = f"{first:g} ns"
        span += " (remove_delay=true starts them at 0)"
    silent, ray = int(np.isnan(powers).sum()), paths.ray
    used = profile.delay, profile.power, profile.model, column, ray.column if ray else None
    report(
        request.path,
        f"delay profile {profile.name} from {units}",
        *table.remarks,
        counted(len(paths.rows), "path") + f" (and {silent} of no power)" * bool(silent),
        span,
        f"RMS delay spread {rms_spread(paths.delays_ns, paths.powers):.4g} ns",
        "mean power scaled to 1",
        f"line of sight with {paths.powers[0] / paths.powers.sum():.1%} of it" * bool(ray),
        motion,
        unused=[each for each in table.unused(used) if not each.startswith(SIONNAS_FLAGS)],
        revised=bool(ray or column or table.comments),
    )
    return channel


def _delays_and_powers(profile: Selection, request: Request) -> tuple[np.ndarray, np.ndarray, str]:
    """In nanoseconds; linear, with NaN for -Inf dB; and the columns with their units, in words."""
    table, delay, power = profile.table, profile.delay, profile.power
    delays = np.array(table.numbers(delay) if delay else range(len(table.rows)), float)
    words = delay.words if delay else ["samples"]
    scale, unit = delay_scale(words, delays.max(), request), power_unit_of(power.words, request)
    if unit is None and power.name in ("power", "powers") and table.delimiter:
        unit = "linear"  # our own header
    needs = []
    if "normali" in "".join(words) or table.scalars.get("scale_delays"):
        if not (request.delay_unit or " ")[0].isdigit():
            needs.append("the spread that scales its normalised delays, as in delay_unit=100ns")
    elif scale is None:
        needs.append("a delay column with its unit, such as delay_ns, or delay_unit=ns (us, s)")
    if unit is None:
        needs.append("a power column with its unit, such as power_db, or power_unit=db (linear)")
    if needs or scale is None or unit is None:
        raise ValueError(
            f"{request.path}: has {table.found}; as a delay profile it needs {'; and '.join(needs)}"
        )
    if "sample" not in scale[1]:
        request.forbid("its delays are not counted in samples", "sample_rate_hz")
    meaning = "as a loss in dB" if power.has(*LOSS_WORDS) else POWER_UNITS[unit]
    units = f"{delay or 'the rows'} in {scale[1]} and {power} {meaning}"
    return delays * scale[0], _linear(table, power, unit, request), units


def _linear(table: Table, power: Column, unit: PowerUnit, request: Request) -> np.ndarray:
    is_loss = power.has(*LOSS_WORDS)
    if unit == "db":
        levels = [-v if is_loss else v for v in table.numbers(power, silence=not is_loss)]
        top = max(levels)
        request.require(top > -np.inf, f"{power} holds only -Inf")
        return np.array([10 ** ((v - top) / 10) if v > -np.inf else np.nan for v in levels])
    values = np.array(table.numbers(power))
    request.require(not is_loss, f"{power} is a loss; give it in dB")
    request.require(
        values.min() >= 0 and values.max() > 0,
        f"{power} is linear but holds {values.min():g}; for dB, name it power_db, "
        "or set power_unit=db",
    )
    return values**2 if unit == "amplitude" else values


def _present(
    profile: Selection, delays: np.ndarray, powers: np.ndarray, request: Request
) -> _Paths:
    """Without the paths at -Inf dB, and with a Rice path parted into a ray and what fades."""
    rows = np.flatnonzero(~np.isnan(powers)).tolist()
    ray = None if request.fading == "none" else direct_ray(profile, request)
    if ray is None:
        return _Paths(rows, delays[rows], powers[rows], None)
    request.require(ray.row in rows, "its line of sight has no power; remove that row")
    rest = [row for row in rows if row != ray.row or ray.share < 1]
    shares = [ray.share, *(1 - ray.share if row == ray.row else 1 for row in rest)]
    rows = [ray.row, *rest]
    return _Paths(rows, delays[rows], powers[rows] * shares, ray)


def _fading(profile: Selection, paths: _Paths, request: Request) -> _Built:
    doubt_spectra(profile, request)
    delays, powers, largest = paths.delays_ns.tolist(), paths.powers.tolist(), request.doppler_hz
    options: dict[str, Any] = {
        "line_of_sight": paths.ray is not None,
        "min_lag": request.min_lag,
        "max_lag": request.max_lag,
        "round_delays": request.round_delays,
    }
    if column := _doppler_column(profile, request):
        request.forbid(f"{column} gives the motion", "speed_kmh", "doppler_hz")
        shifts = paths.of(profile.table, column) * (1e3 if column.has("khz") else 1)
        if not column.has("max", "maximum", "spread"):
            request.forbid(f"{column} gives each path its shift", "fading")
            shifted = ShiftedProfile(delays, powers, shifts.tolist(), **options)
            return _Built(shifted, f"each at its {column}, up to {shifted.doppler_hz:g} Hz", column)
        request.require(
            len({*shifts}) == 1,
            f"{column} differs between the paths, which share one Doppler spectrum; make it equal",
        )
        largest = float(shifts[0])
    speed = DEFAULT_SPEED_KMH if request.speed_kmh is None else request.speed_kmh
    options |= {"doppler_hz": largest, "fading": request.fading}
    channel = DelayProfile(delays, powers, speed, request.carrier_ghz, **options)
    cause = f" ({speed:g} km/h at {request.carrier_ghz:g} GHz)" * (largest is None)
    return _Built(channel, f"fading at up to {channel.doppler_hz:.0f} Hz{cause}", column)


def _fixed(profile: Selection, paths: _Paths, request: Request) -> _Built:
    """A ray tracer's list is one response."""
    request.forbid_motion("with fading=none the paths stand still")
    request.forbid("with fading=none no path fades", "line_of_sight", "round_delays")
    gains = np.sqrt(paths.powers) + 0j
    if column := next((each for each in profile.own if each.has("phase")), None):
        in_degrees = column.has("deg", "degree", "degrees") or "°" in column.title
        request.require(
            in_degrees or column.has("rad", "radians"),
            f"{column} has no unit; name it phase_deg or phase_rad",
        )
        gains *= np.exp(1j * paths.of(profile.table, column) * (np.pi / 180 if in_degrees else 1))
    channel = MeasuredPaths(
        torch.from_numpy(gains).view(1, 1, 1, 1, -1),
        torch.from_numpy(paths.delays_ns),
        min_lag=request.min_lag,
        max_lag=request.max_lag,
    )
    return _Built(channel, f"no fading, and the phases are {column or 'all 0'}", column)


def _doppler_column(profile: Selection, request: Request) -> Column | None:
    named = [each for each in profile.own if "doppler" in each.name or each.has("fd")]
    found = [each for each in named if profile.table.is_numeric(each)]
    request.require(
        len(found) <= 1 and all(each.has("hz", "khz") for each in found),
        f"needs at most one Doppler column, with its unit, and has {', '.join(map(str, found))}; "
        "name it doppler_hz, in the file or in columns=[…]",
    )
    return found[0] if found else None
