"""Channels from users' files, which ``torchlink.io.channels`` reads."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchlink.channels.base import Channel
from torchlink.channels.interpolation import SINC_MARGIN
from torchlink.channels.measured import MeasuredPaths, TimeStep
from torchlink.channels.profile import DEFAULT_SPEED_KMH, DelayProfile
from torchlink.channels.shifted import ShiftedProfile
from torchlink.channels.static import MeasuredTaps
from torchlink.io.channels.options import (
    ChannelOptions,
    Domain,
    FileFading,
    Normalisation,
    PowerUnit,
)
from torchlink.io.channels.profiles import Profile
from torchlink.io.channels.quantities import DB_COLUMNS as DB_COLUMNS
from torchlink.io.channels.quantities import DELAY_COLUMNS as DELAY_COLUMNS
from torchlink.io.channels.quantities import LINEAR_COLUMNS as LINEAR_COLUMNS
from torchlink.io.channels.quantities import NANOSECONDS as NANOSECONDS
from torchlink.io.channels.reader import read_channel
from torchlink.io.channels.response_set import ResponseSet
from torchlink.waveforms import Waveform


def load_channel(
    path: str | Path,
    speed_kmh: float | None = None,
    carrier_ghz: float = 28.0,
    *,
    variable: str | None = None,
    normalise: Normalisation = True,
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
        normalise: scale a set of responses to unit mean power; with ``each``, every response.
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
    link_rate_hz = None
    if isinstance(waveform, Waveform):
        link_rate_hz = waveform.grid.sample_rate_hz
    options = ChannelOptions(
        path,
        speed_kmh=speed_kmh,
        variable=variable,
        normalise=normalise,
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
        link_rate_hz=link_rate_hz,
        link_antennas=(rx_antennas, tx_antennas),
    )
    content = read_channel(options)
    if isinstance(content, Profile):
        channel, motion = _profile_channel(content, options, carrier_ghz, min_lag)
        content.summary.report(motion)
    else:
        channel = _measured_channel(content, options, min_lag)
    channel.common_delay = content.common_delay
    return channel


def _profile_channel(
    profile: Profile, options: ChannelOptions, carrier_ghz: float, min_lag: int
) -> tuple[Channel, str]:
    """The channel, and in words how its paths move."""
    motion = profile.motion
    settings: dict[str, Any] = {"min_lag": min_lag, "max_lag": options.max_lag}
    if motion.phases_rad is not None:
        gains = torch.from_numpy(np.sqrt(profile.powers) * np.exp(1j * motion.phases_rad))
        fixed = MeasuredPaths(
            gains.view(1, 1, 1, 1, -1), torch.tensor(profile.delays_ns), **settings
        )
        return fixed, f"no fading, and the phases are {motion.column or 'all 0'}"

    delays_ns = profile.delays_ns.tolist()
    powers = profile.powers.tolist()
    settings |= {"line_of_sight": profile.line_of_sight, "round_delays": options.round_delays}
    if motion.shifts_hz is not None:
        shifted = ShiftedProfile(delays_ns, powers, motion.shifts_hz.tolist(), **settings)
        return shifted, f"each at its {motion.column}, up to {shifted.doppler_hz:g} Hz"

    speed_kmh = options.speed_kmh
    if speed_kmh is None:
        speed_kmh = DEFAULT_SPEED_KMH
    doppler_hz = options.doppler_hz
    if doppler_hz is None:
        doppler_hz = motion.max_doppler_hz
    settings |= {"doppler_hz": doppler_hz, "fading": options.fading}
    fading = DelayProfile(delays_ns, powers, speed_kmh, carrier_ghz, **settings)
    in_words = f"fading at up to {fading.doppler_hz:.0f} Hz"
    if doppler_hz is None:
        in_words += f" ({speed_kmh:g} km/h at {carrier_ghz:g} GHz)"
    return fading, in_words


def _measured_channel(responses: ResponseSet, options: ChannelOptions, min_lag: int) -> Channel:
    gains = torch.from_numpy(np.ascontiguousarray(responses.gains))
    _, rx, tx, steps, _ = gains.shape
    in_samples = responses.unit_ns is None
    if in_samples and steps == 1 and responses.delays.min() == 0:
        taps = gains[..., 0, :]
        if (rx, tx) == (1, 1):
            taps = taps[:, 0, 0]
        return MeasuredTaps(taps, normalise=options.normalise)
    return MeasuredPaths(
        gains,
        torch.from_numpy(responses.delays * (responses.unit_ns or 1.0)),
        unit="samples" if in_samples else "ns",
        time_step_s=responses.time_step_s,
        normalise=options.normalise,
        min_lag=min_lag,
        max_lag=options.max_lag,
    )
