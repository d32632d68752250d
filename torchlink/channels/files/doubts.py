"""Signs that an array is not the impulse responses that it is taken for."""

import re

import numpy as np

from torchlink._checks import warn
from torchlink._files import Contents, Variable
from torchlink.channels.files.axes import with_time_last
from torchlink.channels.files.quantities import DB_WORDS, names_delay
from torchlink.channels.files.request import Request

RATES = re.compile(r"fs|sampl\w*_(rate|freq\w*)(_hz)?|(sample)?rate(_hz)?|bandwidth(_hz)?|bw")
PERIODS = re.compile(r"ts|dt|sampl\w*_(time|period|interval)(_s)?")
SURVEYED = 256  # responses


def refuse_profiles(found: Variable, request: Request) -> None:
    """Real numbers that are more likely delays or decibels than taps."""
    array = found.array.squeeze()
    if found.is_complex or array.ndim not in (1, 2) or request.axes or request.domain:
        return
    named = names_delay(found.words) or {*found.words} & {"pdp", "power", "powers", *DB_WORDS}
    columns = np.atleast_2d(array if array.ndim == 1 or len(array) < len(array.T) else array.T)
    rising = [each for each in columns if len(each) > 2 and (np.diff(each) >= 0).all()]
    has_delays = len(columns) in (2, 3, 4) and any(0 <= each[0] < each[-1] for each in rising)
    in_decibels = any(each.max() <= 0 and each.min() < -2 for each in columns[-2:])
    request.require(
        not (named or (has_delays and len(array.T) <= 4 < len(array)) or in_decibels),
        f"{found} looks like a delay profile; give its units, as in delay_unit=ns power_unit=db, "
        "or its columns, as in columns=[delay_ns,power_db]; for real taps, set domain=time",
    )


def refuse_spectra(found: Variable, gains: np.ndarray, request: Request) -> None:
    """A response fills its band, and little of the time that the band resolves."""
    some = gains.reshape(-1, gains.shape[-1])[:SURVEYED]
    named = re.search(r"freq|(^|_)(cfr|ctf|s21)(_|$)", "_".join(found.words))
    spread = False
    if some.shape[1] >= 16 and some.imag.any():
        here, there = _filled(some), _filled(np.fft.ifft(some))
        spread = here > 0.35 and there < here / 3
    spectrum = (
        "set domain=frequency (0 Hz first) or frequency_centred (0 Hz in the middle) for a "
        "frequency response, or domain=time for taps"
    )
    if request.axes is not None:
        request.require(
            not (named or spread), f"{found} looks like a frequency response; {spectrum}"
        )
        return
    axes = f"name the axes, as in axes={with_time_last(found)}"
    request.require(
        not (named or spread),
        f"{found} looks like a frequency response, or like taps over time; if its last axis is "
        f"time, {axes}, with time_step_s; otherwise {spectrum}",
    )
    if _is_steady(some):
        warn(
            f"{request.path}: {found} changes little along its last axis, which is taken for the "
            f"taps: if it is time, {axes}, with time_step_s; otherwise {spectrum}"
        )


def doubt_orientation(found: Variable, gains: np.ndarray, request: Request) -> None:
    """Power dies away with the delay, and not from one response to the next."""
    powers = abs(gains[:, 0, 0, 0]) ** 2
    if found.array.squeeze().ndim != 2 or found.stacked or powers.shape[1] < 8:
        return
    if _centre(powers.mean(1)) < 0.4 < _centre(powers.mean(0)):
        warn(
            f"{request.path}: the power of {found} dies away down its columns, yet each row is "
            "taken for a response: set channel.axes=[taps,responses], or [responses,taps] if so"
        )


def doubt_rate(contents: Contents, request: Request) -> None:
    """A number's name does not settle its unit or its meaning, so it is never applied."""
    for name, value in contents.scalars().items():
        if value > 0 and (RATES.fullmatch(name) or PERIODS.fullmatch(name)):
            rate, link = value if RATES.fullmatch(name) else 1 / value, request.link_rate_hz
            if link is not None and abs(rate / link - 1) > 1e-3:
                warn(
                    f"{request.path}: holds {name}={value:g}, but its taps are taken at the link's "
                    f"{link:g} Hz: set channel.sample_rate_hz to their rate, such as {rate:.0f}"
                )


def doubt_silence(gains: np.ndarray, request: Request) -> None:
    if silent := int((~gains.any((1, 2, 3, 4))).sum()):
        warn(
            f"{request.path}: {silent} of {len(gains)} responses are zero, and each frame that "
            "draws one loses half its bits: remove them, unless they stand for outages"
        )


def doubt_empty_bins(spectra: np.ndarray, request: Request) -> None:
    if empty := int((~spectra.any((0, 1, 2, 3))).sum()):
        warn(
            f"{request.path}: {empty} of {spectra.shape[-1]} bins are zero in every response, as "
            "guard carriers are, and the channel passes nothing there: fill them in, or keep the "
            "link off them"
        )


def _is_steady(rows: np.ndarray) -> bool:
    """Whether neighbours are alike and the power is level, as over time and unlike over delay."""
    if rows.shape[1] < 3 or len(rows) < 2:
        return False
    powers = (abs(rows) ** 2).mean(0)
    change = (abs(np.diff(rows)) ** 2).mean()
    return bool(change < 0.25 * powers.mean() and powers.min() > 0.5 * powers.max())


def _filled(rows: np.ndarray) -> float:
    """The share of the entries that hold the power of a row, as a mean over the rows."""
    powers = abs(rows[rows.any(1)] / abs(rows).max()) ** 2
    return float((powers.sum(1) ** 2 / (powers**2).sum(1).clip(1e-300)).mean() / rows.shape[1])


def _centre(powers: np.ndarray) -> float:
    """From 0 to 1."""
    return float(np.average(np.arange(len(powers)) + 0.5, weights=powers) / len(powers))
