"""A table as a delay profile."""

from typing import Any

import numpy as np
import torch

from torchlink._files import Column, Table, counted, report
from torchlink.channels.base import MAX_TAPS, Channel
from torchlink.channels.files.direct_ray import direct_ray, doubt_spectra
from torchlink.channels.files.quantities import (
    LOSS_WORDS,
    delay_scale,
    is_late,
    power_unit_of,
    rms_spread,
)
from torchlink.channels.files.request import Request
from torchlink.channels.files.selection import Selection, select_profile
from torchlink.channels.measured import MeasuredPaths
from torchlink.channels.profile import DEFAULT_SPEED_KMH, DelayProfile
from torchlink.channels.shifted import ShiftedProfile

POWER_UNITS = {"db": "in dB", "linear": "as linear powers", "amplitude": "as amplitudes"}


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
    # -Inf dB marks a path that is not there.
    rows = [row for row, power in enumerate(powers) if not np.isnan(power)]
    silent, shares = len(powers) - len(rows), [1.0] * len(rows)
    ray = None if request.fading == "none" else direct_ray(profile, request)
    if ray is not None:
        request.require(ray.row in rows, "its line of sight has no power; remove that row")
        rest = [row for row in rows if row != ray.row or ray.share < 1]
        rows = [ray.row, *rest]
        shares = [ray.share, *(1 - ray.share if row == ray.row else 1 for row in rest)]
    delays, powers = delays[rows], powers[rows] * shares
    first = float(delays[powers > 0].min())
    if request.remove_delay:
        delays = (delays - first).clip(0)
    request.require(
        delays.min() >= 0,
        f"{profile.delay} holds {delays.min():g} ns; start delays at 0, or set remove_delay=true",
    )
    channel, motion, column = _channel(profile, rows, delays, powers, ray is not None, request)
    if not request.remove_delay and is_late(first, delays.max()):
        channel.common_delay = f"{first:g} ns"
    report(
        request.path,
        f"delay profile {profile.name}".strip() + f" from {units}",
        *table.remarks,
        counted(len(rows), "path") + f" (and {silent} of no power)" * bool(silent),
        f"a common delay of {first:g} ns removed" * bool(request.remove_delay and first),
        f"delays {delays.min():g} to {delays.max():g} ns",
        f"RMS delay spread {rms_spread(delays, powers):.4g} ns",
        "mean power scaled to 1",
        f"line of sight with {powers[0] / powers.sum():.1%} of the power" if ray else "",
        motion,
        unused=table.unused(
            [profile.delay, profile.power, profile.model, column, ray and ray.column]
        ),
        revised=bool(ray or column) or any("commented" in each for each in table.remarks),
    )
    return channel


def _delays_and_powers(profile: Selection, request: Request) -> tuple[np.ndarray, np.ndarray, str]:
    """In nanoseconds; linear, with NaN for -Inf dB; and the columns with their units, in words."""
    table, delay, power = profile.table, profile.delay, profile.power
    delays = np.array(table.numbers(delay) if delay else range(len(table.rows)), float)
    words = _last_words(delay) if delay else ["samples"]
    scale = delay_scale(words, delays.max(), request)
    if scale is None or "sample" not in scale[1]:
        request.forbid("its delays are not counted in samples", "sample_rate_hz")
    unit = power_unit_of(_last_words(power), request)
    if unit is None and power.name in ("power", "powers") and table.delimiter:
        unit = "linear"  # our own header
    normalised = "normali" in "".join(words) or table.scalars.get("scale_delays")
    lacking = {
        "a delay column with its unit, such as delay_ns, or "
        + (
            "the delay spread, as in delay_unit=100ns" if normalised else "delay_unit=ns (us, s)"
        ): scale,
        "a power column with its unit, such as power_db, or power_unit=db (linear)": unit,
    }
    if scale is None or unit is None:
        needs = "; and ".join(need for need, known in lacking.items() if known is None)
        raise ValueError(f"{request.path}: has {table.found}; as a delay profile it needs {needs}")
    is_loss = power.has(*LOSS_WORDS)
    values = np.array(table.numbers(power, silence=unit == "db" and not is_loss))
    if unit == "db":
        request.require(np.isfinite(values).any(), f"{power} holds only -Inf")
        levels = np.where(np.isfinite(values), -values if is_loss else values, np.nan)
        powers = np.array([10 ** (level / 10) for level in (levels - np.nanmax(levels)).tolist()])
    else:
        request.require(not is_loss, f"{power} is a loss; give it in dB")
        request.require(
            values.min() >= 0 and values.max() > 0,
            f"{power} is linear but holds {values.min():g}; for dB, name it power_db, "
            "or set power_unit=db",
        )
        powers = values**2 if unit == "amplitude" else values
    meaning = "as a loss in dB" if is_loss else POWER_UNITS[unit]
    return delays * scale[0], powers, f"{delay or 'the rows'} in {scale[1]} and {power} {meaning}"


def _channel(
    profile: Selection,
    rows: list[int],
    delays: np.ndarray,
    powers: np.ndarray,
    line_of_sight: bool,
    request: Request,
) -> tuple[Channel, str, Column | None]:
    """The channel, its motion in words, and the column that this comes from."""
    table, lags = profile.table, {"min_lag": request.min_lag, "max_lag": request.max_lag}
    if request.fading == "none":
        return _fixed_paths(profile, rows, delays, powers, lags, request)
    doubt_spectra(profile, request)
    paths = delays.tolist(), powers.tolist()
    shared: dict[str, Any] = {"line_of_sight": line_of_sight, "round_delays": request.round_delays}
    largest, shared = request.doppler_hz, shared | lags
    if column := _doppler_column(profile, request):
        request.forbid(f"{column} gives the motion", "speed_kmh", "doppler_hz")
        shifts = np.array(table.numbers(column))[rows] * (1e3 if column.has("khz") else 1)
        if not column.has("max", "maximum", "spread"):
            request.forbid(f"{column} gives each path its shift", "fading")
            channel = ShiftedProfile(*paths, shifts.tolist(), **shared)
            return channel, f"each at its {column}, up to {channel.doppler_hz:g} Hz", column
        request.require(
            len({*shifts}) == 1,
            f"{column} differs between the paths, which share one Doppler spectrum; make it equal",
        )
        largest = float(shifts[0])
    speed = DEFAULT_SPEED_KMH if request.speed_kmh is None else request.speed_kmh
    fading = DelayProfile(
        *paths, speed, request.carrier_ghz, doppler_hz=largest, fading=request.fading, **shared
    )
    cause = f" ({speed:g} km/h at {request.carrier_ghz:g} GHz)" * (largest is None)
    return fading, f"fading at up to {fading.doppler_hz:.0f} Hz{cause}", column


def _fixed_paths(
    profile: Selection,
    rows: list[int],
    delays: np.ndarray,
    powers: np.ndarray,
    lags: dict[str, Any],
    request: Request,
) -> tuple[Channel, str, Column | None]:
    """A ray tracer's list is one response."""
    request.forbid_motion("with fading=none the paths stand still")
    request.forbid("with fading=none no path fades", "line_of_sight", "round_delays")
    column = next((each for each in profile.own if each.has("phase")), None)
    phases = np.zeros(len(rows))
    if column is not None:
        in_degrees = column.has("deg", "degree", "degrees") or "°" in column.title
        request.require(
            in_degrees or column.has("rad", "radians"),
            f"{column} has no unit; name it phase_deg or phase_rad",
        )
        phases = np.array(profile.table.numbers(column))[rows] * (np.pi / 180 if in_degrees else 1)
    gains = torch.from_numpy(np.sqrt(powers) * np.exp(1j * phases)).view(1, 1, 1, 1, -1)
    channel = MeasuredPaths(gains, torch.from_numpy(delays), **lags)
    return channel, f"no fading, with the phases {f'of {column}' if column else 'all 0'}", column


def _doppler_column(profile: Selection, request: Request) -> Column | None:
    named = [each for each in profile.own if "doppler" in each.name or each.has("fd")]
    found = [each for each in named if profile.table.is_numeric(each)]
    request.require(
        len(found) <= 1 and all(each.has("hz", "khz") for each in found),
        f"needs at most one Doppler column, with its unit, and has {', '.join(map(str, found))}; "
        "name it doppler_hz, in the file or in columns=[…]",
    )
    return found[0] if found else None


def _last_words(column: Column) -> list[str]:
    """Without the struct that a variable lies in."""
    inner = column.title.rpartition(".")[2]
    return Column(0, inner).words if column.title.replace(".", "_").isidentifier() else column.words
