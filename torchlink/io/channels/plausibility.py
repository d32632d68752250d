"""Signs that an array is not the impulse responses that it is taken for."""

import re

import numpy as np

from torchlink._core.checks import warn
from torchlink.io.arrays.variables import Contents, Variable
from torchlink.io.channels.axes import (
    describe_axes,
    example_axes,
    looks_ray_traced,
    ray_tracer_advice,
)
from torchlink.io.channels.options import ChannelOptions
from torchlink.io.channels.quantities import DB_WORDS, has_any, names_delay

RATE_NAME = re.compile(r"fs|sampl\w*_(rate|freq\w*)(_hz)?|(sample)?rate(_hz)?|bandwidth(_hz)?|bw")
PERIOD_NAME = re.compile(r"ts|dt|sampl\w*_(time|period|interval)(_s)?")
SPECTRUM_NAME = re.compile(r"freq|(^|_)(cfr|ctf|s21)(_|$)")
PROFILE_WORDS = {"pdp", "power", "powers", *DB_WORDS}
INSPECTED_RESPONSES = 256
SET_DOMAIN = (
    "set domain=frequency (0 Hz first) or frequency_centred (0 Hz in the middle) for a "
    "frequency response, or domain=time for taps"
)


def refuse_delay_profile(found: Variable, options: ChannelOptions) -> None:
    """Refuse real numbers that are more likely delays or decibels than taps."""
    array = found.array.squeeze()
    if found.is_complex or array.ndim not in (1, 2) or options.describes_responses:
        return
    is_named_so = names_delay(found.words) or has_any(found.words, PROFILE_WORDS)
    advice = (
        "give its units, as in delay_unit=ns power_unit=db, or its columns, as in "
        "columns=[delay_ns,power_db]"
    )
    if array.ndim == 1:
        advice = "give the spacing and the unit of its powers, as in delay_unit=100ns power_unit=db"
    options.require(
        not (is_named_so or _has_column_of_delays(array) or _is_in_decibels(array)),
        f"{found} looks like a delay profile; {advice}; for real taps, set domain=time",
    )


def check_last_axis(found: Variable, gains: np.ndarray, options: ChannelOptions) -> None:
    """Refuse, or warn of, supposed taps that look like frequency bins or like steps in time."""
    rows = gains.reshape(-1, gains.shape[-1])[:INSPECTED_RESPONSES]
    is_spectrum = SPECTRUM_NAME.search("_".join(found.words)) or _fills_its_axis(rows)
    if options.axes is not None:
        options.require(not is_spectrum, f"{found} looks like a frequency response; {SET_DOMAIN}")
        return
    if looks_ray_traced(found):
        advice = ray_tracer_advice(found, options)
        options.require(not is_spectrum, advice)
        warn(f"{options.path}: its last long axis is taken for the taps, but {advice}")
        return
    name_axes = f"name the axes, as in axes={example_axes(found)}, with time_step_s"
    options.require(
        not is_spectrum,
        f"{found} looks like a frequency response, or like taps over time; "
        f"if its last axis is time, {name_axes}; otherwise {SET_DOMAIN}",
    )
    if _varies_slowly(rows):
        warn(
            f"{options.path}: {found} changes little along its last axis, which is taken for the "
            f"taps: if it is time, {name_axes}; otherwise {SET_DOMAIN}"
        )


def check_antennas(
    found: Variable, names: list[str], gains: np.ndarray, options: ChannelOptions
) -> None:
    """With the default axes, other antennas than the link's may mean that the default is wrong."""
    rx, tx = gains.shape[1:3]
    if options.axes is not None or None in options.link_antennas or (rx, tx) == (1, 1):
        return
    options.require(
        options.link_antennas in ((1, 1), (rx, tx)),
        f"{found} is read as {describe_axes(found, names)}, for other antennas than the link's; "
        f"name its axes, as in axes={example_axes(found)}, or "
        f"set tx_antennas={tx} rx_antennas={rx}",
    )


def warn_if_transposed(found: Variable, gains: np.ndarray, options: ChannelOptions) -> None:
    """Power decays with the delay, and not from one response to the next."""
    powers = abs(gains[:, 0, 0, 0]) ** 2
    if found.array.squeeze().ndim != 2 or found.stacked or powers.shape[1] < 8:
        return
    if _centroid(powers.mean(1)) < 0.4 < _centroid(powers.mean(0)):
        warn(
            f"{options.path}: the power of {found} dies away down its columns, yet each row is "
            "taken for a response: set channel.axes=[taps,responses], or [responses,taps] if so"
        )


def warn_of_sample_rate(contents: Contents, options: ChannelOptions) -> None:
    """Warn of a band that is narrower than the link's, or of a rate in the file that differs."""
    link_rate = options.link_rate_hz
    if link_rate is None:
        return
    if options.sample_rate_hz is not None:
        if options.sample_rate_hz < 0.999 * link_rate:
            warn(
                f"{options.path}: covers {options.sample_rate_hz:g} Hz of the link's "
                f"{link_rate:g} Hz, and repeats beyond that band: check channel.sample_rate_hz, "
                "or lower waveform.spacing_khz"
            )
        return
    # A number's name does not settle its unit or its meaning, so it is never applied.
    for name, value in contents.scalars().items():
        rate = _as_sample_rate(name, value)
        if rate is not None and abs(rate / link_rate - 1) > 1e-3:
            warn(
                f"{options.path}: holds {name}={value:g}, but its taps are taken at the link's "
                f"{link_rate:g} Hz: set channel.sample_rate_hz to their rate, such as {rate:.0f}"
            )


def warn_of_zero_responses(gains: np.ndarray, options: ChannelOptions) -> None:
    if count := int((~gains.any((1, 2, 3, 4))).sum()):
        warn(
            f"{options.path}: {count} of {len(gains)} responses are zero, and each frame that "
            "draws one loses half its bits: remove them, unless they stand for outages"
        )


def warn_of_zero_bins(spectra: np.ndarray, options: ChannelOptions) -> None:
    if count := int((~spectra.any((0, 1, 2, 3))).sum()):
        warn(
            f"{options.path}: {count} of {spectra.shape[-1]} bins are zero in every response, as "
            "guard carriers are, and the channel passes nothing there: fill them in, or keep the "
            "link off them"
        )


def _has_column_of_delays(array: np.ndarray) -> bool:
    """Whether it is a tall, narrow table with a column that rises from 0 or more."""
    if array.ndim != 2 or not array.shape[1] <= 4 < array.shape[0]:
        return False
    return any((np.diff(column) >= 0).all() and 0 <= column[0] < column[-1] for column in array.T)


def _is_in_decibels(array: np.ndarray) -> bool:
    """Whether one of the last two vectors along the longer axis falls from 0 to below -2."""
    vectors = np.atleast_2d(array)
    if vectors.shape[0] >= vectors.shape[1]:
        vectors = vectors.T
    return any(vector.max() <= 0 and vector.min() < -2 for vector in vectors[-2:])


def _fills_its_axis(rows: np.ndarray) -> bool:
    """A frequency response has power in most bins, and its inverse DFT has it in a few taps."""
    if rows.shape[1] < 16 or not rows.imag.any():
        return False
    occupancy = _occupancy(rows)
    return occupancy > 0.35 and _occupancy(np.fft.ifft(rows)) < occupancy / 3


def _varies_slowly(rows: np.ndarray) -> bool:
    """Whether neighbours are alike and the power is level, as over time and unlike over delay."""
    if rows.shape[1] < 3 or len(rows) < 2:
        return False
    powers = (abs(rows) ** 2).mean(0)
    change = (abs(np.diff(rows)) ** 2).mean()
    return bool(change < 0.25 * powers.mean() and powers.min() > 0.5 * powers.max())


def _occupancy(rows: np.ndarray) -> float:
    """The share of the entries that hold the power of a row, as a mean over the rows."""
    powers = abs(rows[rows.any(1)] / abs(rows).max()) ** 2
    effective_entries = powers.sum(1) ** 2 / (powers**2).sum(1).clip(1e-300)
    return float(effective_entries.mean() / rows.shape[1])


def _centroid(powers: np.ndarray) -> float:
    """Where the power lies along the axis, from 0 to 1."""
    return float(np.average(np.arange(len(powers)) + 0.5, weights=powers) / len(powers))


def _as_sample_rate(name: str, value: float) -> float | None:
    if value > 0 and RATE_NAME.fullmatch(name):
        return value
    if value > 0 and PERIOD_NAME.fullmatch(name):
        return 1 / value
    return None
