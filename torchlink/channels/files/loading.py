"""Whether a file is a delay profile or a set of responses."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torchlink._checks import require_choice, require_range
from torchlink._files import (
    Contents,
    Table,
    Variable,
    contents_of,
    has_parts,
    holds_rows,
    listed,
    read_contents,
    read_table,
    table_of,
)
from torchlink.channels.base import Channel
from torchlink.channels.files.path_lists import resolve_path_lists
from torchlink.channels.files.profiles import profile_channel
from torchlink.channels.files.quantities import names_delay, names_link, names_power
from torchlink.channels.files.request import Domain, FileFading, PowerUnit, Request
from torchlink.channels.files.responses import response_channel
from torchlink.channels.files.selection import is_profile_header
from torchlink.channels.interpolation import SINC_MARGIN
from torchlink.channels.measured import TimeStep
from torchlink.waveforms import Waveform


def load_channel(
    path: str | Path,
    speed_kmh: float | None = None,
    carrier_ghz: float = 28.0,
    *,
    variable: str | None = None,
    normalise: bool = True,
    min_lag: int = -SINC_MARGIN,
    max_lag: int | None = None,
    doppler_hz: float | None = None,
    fading: FileFading = "jakes",
    round_delays: bool = False,
    columns: Sequence[str] | None = None,
    delay_unit: str | None = None,
    power_unit: PowerUnit | None = None,
    select: str | None = None,
    line_of_sight: bool | None = None,
    remove_delay: bool = False,
    axes: Sequence[str] | None = None,
    domain: Domain | None = None,
    sample_rate_hz: float | None = None,
    time_step_s: TimeStep | None = None,
    waveform: Waveform | None = None,
    rx_antennas: int | None = None,
    tx_antennas: int | None = None,
) -> Channel:
    """The channel in a file: a delay profile, which fades, or measured responses, which are drawn.

    How the file was read goes to the logger ``torchlink.files``, in one line. Where two readings
    are likely, it is refused, and the message names the argument that settles it.

    Args:
        path: text, a workbook, or a NumPy, MATLAB, HDF5, JSON or JSON Lines file.
        speed_kmh: the receiver's speed under a profile, in km/h; 120 by default.
        carrier_ghz: the carrier frequency under a profile, in GHz.
        variable: which array, as in ``meas.h``, or which sheet.
        normalise: scale a set of responses to unit mean power.
        min_lag: the first tap kept, in samples of the link; 0 or below.
        max_lag: the last tap kept, likewise.
        doppler_hz: a profile's largest Doppler shift in hertz, in place of those two.
        fading: ``jakes`` or ``tones``, as in `DelayProfile`; or ``none``, for fixed paths with
            their phases.
        round_delays: move each path of a profile to the nearest sample.
        columns: a title for each column of a table, in place of its header.
        delay_unit: ``ps``, ``ns``, ``us``, ``ms`` or ``s``; or a multiple such as ``100ns``, for
            normalised delays.
        power_unit: ``db``, ``linear`` or ``amplitude``.
        select: which of a file's profiles or lists of paths, by name or by its place from 1.
        line_of_sight: whether one path does not fade: the marked one, or else the first. By
            default as the table says.
        remove_delay: move the first arrival to a delay of 0.
        axes: what each axis of an array counts: ``responses``, ``rx``, ``tx``, ``time``, ``re_im``,
            and one of ``taps``, ``paths`` and ``frequency``. By default (responses, taps),
            (responses, rx, tx, taps), or Sionna's order beside delays.
        domain: ``time``; ``frequency`` with 0 Hz first; or ``frequency_centred``.
        sample_rate_hz: of the taps, which for a frequency response is its bins times their
            spacing; by default the link's.
        time_step_s: along the axis ``time``, in seconds; or ``block`` or ``sample`` of the link.
        waveform: that of the link, which a run supplies.
        rx_antennas: those of the link, which a run supplies. With one antenna at each end, each
            pair of a file's antennas is a response of its own.
        tx_antennas: those of the link, likewise.
    """
    require_choice("fading", fading, ("jakes", "tones", "none"))
    require_choice("domain", domain or "time", ("time", "frequency", "frequency_centred"))
    require_choice("power_unit", power_unit or "db", ("db", "linear", "amplitude"))
    if sample_rate_hz is not None:
        require_range("sample_rate_hz", sample_rate_hz, 1, 1e15)
    request = Request(
        path,
        speed_kmh=speed_kmh,
        carrier_ghz=carrier_ghz,
        variable=variable,
        normalise=normalise,
        min_lag=min_lag,
        max_lag=max_lag,
        doppler_hz=doppler_hz,
        fading=fading,
        round_delays=round_delays,
        columns=columns,
        delay_unit=delay_unit,
        power_unit=power_unit,
        select=select,
        line_of_sight=line_of_sight,
        remove_delay=remove_delay,
        axes=axes,
        domain=domain,
        sample_rate_hz=sample_rate_hz,
        time_step_s=time_step_s,
        link_rate_hz=waveform.grid.sample_rate_hz if isinstance(waveform, Waveform) else None,
        link_antennas=(rx_antennas, tx_antennas),
    )
    if holds_rows(path):
        return _from_table(read_table(path, is_profile_header, variable), request)
    contents, _ = read_contents(path)
    contents, request = resolve_path_lists(contents, request)
    if vectors := _profile_variables(contents, request):
        return profile_channel(table_of(contents, vectors), request)
    request.forbid("it is read as responses, whose layout is named by axes", "columns")
    return response_channel(contents, request)


def _from_table(table: Table, request: Request) -> Channel:
    """Complex numbers are responses; real ones only if the user says so."""
    named = table if request.columns is None else table.titled(request.columns, "columns")
    is_complex = any(map(named.is_complex, named.columns)) or has_parts(named)
    if not (is_complex or request.axes or request.domain):
        return profile_channel(table, request)
    delays = [column for column in named.columns if names_delay(column.words)]
    bins = [c for c in named.columns if re.match(r"f_|f$|freq|subcarrier", c.name)]
    request.require(
        not bins or (request.domain or "time") != "time",
        f"has the column {listed(bins)}; set domain=frequency_centred if that rises throughout, "
        "and sample_rate_hz to the number of rows times their spacing",
    )
    links = [c for c in named.columns if names_link(c.words) and delays and named.is_numeric(c)]
    contents = contents_of(named, delays + bins + links)
    return response_channel(contents, replace(request, variable="table"))


def _profile_variables(contents: Contents, request: Request) -> list[Variable]:
    """The variables that make a delay profile, if their names or the user's keys say so."""
    chosen = contents.arrays(request.variable) or list(contents.variables.values())
    if request.axes or request.domain or any(each.is_complex for each in chosen):
        return []
    struct = {each.name.rpartition(".")[0] for each in chosen}
    beside = [
        each for each in contents.arrays() or chosen if each.name.rpartition(".")[0] in struct
    ]
    delays = [each for each in beside if names_delay(each.words)]
    powers = [each for each in beside if names_power(each.words)]
    if any(
        p.array.squeeze().shape == (*d.array.squeeze().shape, 2) for p in powers for d in delays
    ):
        return []  # gains as real and imaginary parts
    if delays and powers and {*chosen} & {*delays, *powers}:
        other_powers = (
            [each for each in powers if each not in chosen] if {*powers} & {*chosen} else []
        )
        return [each for each in beside if each not in other_powers]
    return chosen if request.columns or request.power_unit else []
