"""What a delay profile's table says about how its paths change: Doppler shifts, or fixed phases."""

import re
from dataclasses import dataclass

import numpy as np

from torchlink._core.checks import warn
from torchlink.io.channels.options import ChannelOptions
from torchlink.io.channels.selection import Selection
from torchlink.io.tables.table import Column
from torchlink.io.wording import listed

OTHER_SPECTRUM = re.compile(r"\b(flat|gaus+\w*|rounded|bell)\b", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Motion:
    """At most one of the three quantities is given.

    Attributes:
        column: the one that gives it.
        max_doppler_hz: of the Doppler spectrum that all paths share.
        shifts_hz: the Doppler shift of each path.
        phases_rad: the phase of each path, with ``fading=none``.
    """

    column: Column | None = None
    max_doppler_hz: float | None = None
    shifts_hz: np.ndarray | None = None
    phases_rad: np.ndarray | None = None


def read_motion(profile: Selection, rows: list[int], options: ChannelOptions) -> Motion:
    """For the paths in these ``rows`` of the table."""
    if options.fading == "none":
        return _read_phases(profile, rows, options)
    _warn_of_other_spectra(profile, options)
    column = _doppler_column(profile, options)
    if column is None:
        return Motion()
    options.refuse_keys(f"{column} gives the motion", "speed_kmh", "doppler_hz")
    hertz = np.array(profile.table.numbers(column))[rows]
    if column.has("khz"):
        hertz *= 1e3
    if not column.has("max", "maximum", "spread"):
        options.refuse_keys(f"{column} gives each path its shift", "fading")
        return Motion(column, shifts_hz=hertz)
    options.require(
        len(set(hertz)) == 1,
        f"{column} differs between the paths, which share one Doppler spectrum; make it equal",
    )
    return Motion(column, max_doppler_hz=float(hertz[0]))


def _read_phases(profile: Selection, rows: list[int], options: ChannelOptions) -> Motion:
    options.refuse_motion("with fading=none the paths stand still")
    options.refuse_keys("with fading=none no path fades", "line_of_sight", "round_delays")
    column = next((each for each in profile.columns if each.has("phase")), None)
    if column is None:
        return Motion(phases_rad=np.zeros(len(rows)))
    in_degrees = column.has("deg", "degree", "degrees") or "°" in column.title
    options.require(
        in_degrees or column.has("rad", "radians"),
        f"{column} has no unit; name it phase_deg or phase_rad, in the file or in columns=[…], "
        f"which replaces the titles {listed(profile.table.columns)}",
    )
    phases = np.array(profile.table.numbers(column))[rows]
    if in_degrees:
        phases = np.deg2rad(phases)
    return Motion(column, phases_rad=phases)


def _doppler_column(profile: Selection, options: ChannelOptions) -> Column | None:
    named = [each for each in profile.columns if "doppler" in each.name or each.has("fd")]
    found = [each for each in named if profile.table.is_numeric(each)]
    options.require(
        len(found) <= 1 and all(each.has("hz", "khz") for each in found),
        f"needs at most one Doppler column, with its unit, and has {listed(found)}; "
        "name it doppler_hz, in the file or in columns=[…]",
    )
    return next(iter(found), None)


def _warn_of_other_spectra(profile: Selection, options: ChannelOptions) -> None:
    for column in profile.columns:
        if not column.has("doppler", "spectrum"):
            continue
        if others := sorted(set(filter(OTHER_SPECTRUM.search, profile.table.texts(column)))):
            warn(
                f"{options.path}: {column} asks for {listed(others)}, "
                "but the paths fade with the classical spectrum of Jakes"
            )
