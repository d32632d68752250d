"""An array as a set of responses: taps, frequency responses, or paths with their delays."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from torchlink._checks import warn
from torchlink._files import Contents, Variable, counted, listed, report
from torchlink._files.table import words_of
from torchlink.channels.base import Channel
from torchlink.channels.files import doubts
from torchlink.channels.files.axes import (
    delays_in_order,
    described,
    in_order,
    name_axes,
    with_time_last,
)
from torchlink.channels.files.quantities import (
    delay_scale,
    is_late,
    names_delay,
    names_link,
    rms_spread,
)
from torchlink.channels.files.request import Request
from torchlink.channels.interpolation import MAX_TAPS
from torchlink.channels.measured import MeasuredPaths
from torchlink.channels.static import MeasuredTaps

ONSET = 1e-3  # of the strongest tap's mean power: the first tap above it is the first arrival
ROUNDING = 1e-12  # of that power: what a transform leaves of an empty tap


@dataclass
class _Responses:
    """
    Attributes:
        gains: complex ``[responses, rx, tx, time, paths]``.
        delays: broadcasts as ``[responses, rx, tx, paths]``.
        ns: in one unit of the delays; None if that is a sample of the link.
        are_taps: the delays are 0, 1, 2, … or start below 0, and all responses share them.
        facts: for the file's line.
    """

    gains: np.ndarray
    delays: np.ndarray
    ns: float | None
    are_taps: bool
    facts: list[str] = field(default_factory=list)

    @property
    def powers(self) -> np.ndarray:
        return (abs(self.gains) ** 2).mean(3)

    def keep(self, taps: slice) -> None:
        self.gains, self.delays = self.gains[..., taps], self.delays[..., taps]

    def time(self, delay: float) -> str:
        return f"{delay:.4g} samples" if self.ns is None else f"{delay * self.ns:.4g} ns"


def response_channel(contents: Contents, request: Request) -> Channel:
    """The channel of the file's responses. The reading is reported."""
    request.forbid_motion("measured responses stand still, or move as they were recorded")
    request.forbid(
        "it is read as responses, not as a delay profile",
        *("fading", "round_delays", "power_unit", "select", "line_of_sight"),
    )
    found, delays = _variables(contents, request)
    if delays is None:
        doubts.refuse_profiles(found, request)
    names = name_axes(found, delays, request)
    if request.domain not in (None, "time"):
        names = ["frequency" if name == "taps" else name for name in names]
    gains = in_order(found.array, names).astype(np.complex128)
    if delays is None:
        responses = _taps(found, gains, names, contents, request)
    else:
        values = delays_in_order(delays, found, names, request)
        if link_numbers := _link_numbers(contents, gains):
            gains, values = _by_link(link_numbers, gains, values)
        responses = _paths(gains, values, delays, request)
        if link_numbers:
            responses.facts.append(f"one response for each {listed(link_numbers)}")
    rate = _sionnas_rate(contents, responses, request)
    request = _with_time_step(found, rate, responses, request)
    _require_links_antennas(found, names, responses, request)
    _fit_antennas(responses, request)
    doubts.doubt_silence(responses.gains, request)
    late = _align(responses, request)
    is_cut = _cut(responses, request)
    channel = _channel(responses, request)
    channel.common_delay = late
    report(
        request.path,
        f"{found} as {described(found.array.shape, names)}",
        *contents.remarks,
        *responses.facts,
        *_statistics(responses, request),
        unused=contents.unused(found, delays, rate),
        revised=bool(delays or is_cut or found.stacked or "." in found.name),
    )
    return channel


def _variables(contents: Contents, request: Request) -> tuple[Variable, Variable | None]:
    """The gains, and their delays if the file has those."""
    delays = [
        each
        for each in contents.variables.values()
        if names_delay(each.words) and not each.is_complex and each.name != request.variable
    ]
    others = [each for each in contents.arrays(request.variable) if each not in delays]
    if delays:  # beside a ray tracer's gains lie its angles and positions, which are real
        others = [each for each in others if each.is_complex] or others
    found = contents.choose(request.variable, others)
    struct = found.name.rpartition(".")[0]
    delays = [each for each in delays if each.name.rpartition(".")[0] == struct]
    delays = [each for each in delays if each.array.size > 1 or each.array.ndim > 2]
    if request.variable is not None and request.delay_unit is None:
        delays = [each for each in delays if {*each.array.shape} <= {1, *found.array.shape}]
    request.require(
        len(delays) <= 1 or bool(request.sample_rate_hz),
        f"holds several arrays of delays, {', '.join(map(str, delays))}; keep one, or for taps "
        "without delays set sample_rate_hz",
    )
    in_frequency = request.domain not in (None, "time") or "frequency" in (request.axes or ())
    if not delays or in_frequency or (request.sample_rate_hz and not _in_samples(delays[0])):
        return found, None
    if request.delay_unit is None and _is_links_own_axis(delays[0], request):
        return found, None
    return found, delays[0]


def _link_numbers(contents: Contents, gains: np.ndarray) -> dict[str, np.ndarray]:
    """Beside one long list of paths, the vectors that say to which link each path belongs."""
    paths = gains.shape[-1]
    if gains.size != paths:
        return {}
    arrays = {name: each.array for name, each in contents.variables.items()} | contents.labels
    return {
        name: array.ravel()
        for name, array in arrays.items()
        if names_link(words_of(name.rpartition(".")[2]))
        and array.size == paths
        and len(np.unique(array)) > 1
    }


def _by_link(
    link_numbers: dict[str, np.ndarray], gains: np.ndarray, delays: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A response for each link. The shorter ones are filled up with paths of no gain."""
    paths_of: dict[tuple[object, ...], list[int]] = {}
    for path, link in enumerate(zip(*link_numbers.values(), strict=True)):
        paths_of.setdefault(link, []).append(path)
    shape = len(paths_of), max(map(len, paths_of.values()))
    link_gains = np.zeros(shape, complex)
    link_delays = np.zeros(shape)
    for row, paths in enumerate(paths_of.values()):
        link_gains[row, : len(paths)] = gains.ravel()[paths]
        link_delays[row, : len(paths)] = delays.ravel()[paths]
    return link_gains[:, None, None, None], link_delays[:, None, None]


def _in_samples(delays: Variable) -> bool:
    return bool({*delays.words} & {"sample", "samples"})


def _is_links_own_axis(delays: Variable, request: Request) -> bool:
    """Whether they say no more than that the taps are one sample apart."""
    values = delays.array.squeeze()
    scale = delay_scale(delays.words, float(np.nanmax(values)), request)
    if scale is not None and request.link_rate_hz is not None:
        values = values * scale[0] * 1e-9 * request.link_rate_hz
    elif scale is not None:
        return False
    return values.ndim == 1 and np.allclose(values, np.arange(len(values)), atol=1e-3)


def _taps(
    found: Variable, gains: np.ndarray, names: list[str], contents: Contents, request: Request
) -> _Responses:
    request.require(bool(np.isfinite(gains).all()), "holds NaN or Inf; remove those entries")
    request.require(bool(gains.any()), "all taps are zero")
    request.require(
        "paths" not in names, f"holds no delays for the paths of {found}; save them as tau"
    )
    request.forbid("it holds no delays, and taps take sample_rate_hz", "delay_unit")
    domain = request.domain or ("frequency" if "frequency" in names else None)
    request.require(
        domain != "time" or "frequency" not in names, "axes has frequency; remove domain=time"
    )
    if domain is None:
        doubts.refuse_spectra(found, gains, request)
    if request.axes is None and domain in (None, "time"):
        doubts.doubt_orientation(found, gains, request)
    rate, link = request.sample_rate_hz, request.link_rate_hz
    if rate is None:
        doubts.doubt_rate(contents, request)
    elif link is not None and rate < 0.999 * link:
        warn(
            f"{request.path}: covers {rate:g} Hz of the link's {link:g} Hz, and repeats beyond "
            "that band: check channel.sample_rate_hz, or lower waveform.spacing_khz"
        )
    same = rate is None or (link is not None and abs(rate / link - 1) < 1e-9)
    ns = None if same or rate is None else 1e9 / rate
    responses = _Responses(gains, np.arange(gains.shape[-1]).reshape(1, 1, 1, -1), ns, True)
    if domain not in (None, "time"):
        doubts.doubt_empty_bins(gains, request)
        _to_time(responses, centred=domain == "frequency_centred")
    at = "the link's sample rate" if same else f"{rate:g} Hz, resampled to the link's rate"
    responses.facts.append(f"taps at {at}")
    return responses


def _to_time(responses: _Responses, centred: bool) -> None:
    spectra, bins = responses.gains, responses.gains.shape[-1]
    taps = np.fft.ifft(np.fft.ifftshift(spectra, -1) if centred else spectra)
    profile = (abs(taps) ** 2).mean((0, 1, 2, 3))
    profile[profile < ROUNDING * profile.max()] = 0
    # The taps lie on a circle. Those after the quietest place of its second half come before 0.
    around = profile + np.roll(profile, 1)
    early = int(np.argmin(around[-np.arange(bins // 2 + 1)]))
    filled = np.flatnonzero(np.roll(profile, early))
    responses.gains, responses.delays = np.roll(taps, early, -1), responses.delays - early
    responses.keep(slice(min(filled[0], early), max(filled[-1], early) + 1))
    responses.facts.append(
        f"frequency responses of {bins} bins, with 0 Hz {'in the middle' if centred else 'first'}"
    )


def _paths(gains: np.ndarray, values: np.ndarray, delays: Variable, request: Request) -> _Responses:
    # Ray tracers fill up their arrays with paths of no gain, at a delay of -1 or NaN.
    absent = np.isnan(gains).all(3) & np.isnan(values)
    gains = np.where(absent[..., None, :], 0, gains)
    present = gains.any(3)
    request.require(bool(present.any()), "all taps are zero")
    shared = tuple(axis for axis in range(4) if values.shape[axis] == 1)
    values = np.where(np.any(present, shared, keepdims=True), values, 0)
    request.require(
        bool(np.isfinite(gains).all() and np.isfinite(values).all()),
        "holds NaN or Inf; remove those entries",
    )
    request.require(
        values.min() >= 0 or request.remove_delay,
        f"{delays.name} holds {values.min():g}; start delays at 0, or set remove_delay=true",
    )
    scale = delay_scale(delays.words, values.max(), request) if values.any() else (1.0, "ns")
    if scale is None:
        raise ValueError(f"{request.path}: {delays} has no unit; set delay_unit=ns (us, s)")
    return _Responses(gains, values, scale[0], False, [f"delays from {delays} in {scale[1]}"])


def _sionnas_rate(contents: Contents, responses: _Responses, request: Request) -> Variable | None:
    """Beside paths, ``sampling_frequency`` can only be that of their steps in time."""
    rate = contents.variables.get("sampling_frequency")
    needed = responses.gains.shape[3] > 1 and not responses.are_taps and not request.time_step_s
    return rate if needed and contents.scalars().get("sampling_frequency", 0) > 0 else None


def _with_time_step(
    found: Variable, rate: Variable | None, responses: _Responses, request: Request
) -> Request:
    steps = responses.gains.shape[3]
    if steps == 1:
        request.forbid(f"{found} has no axis of time (axes names one)", "time_step_s")
        return request
    step = 1 / rate.array.item() if rate else request.time_step_s
    request.require(
        step is not None,
        f"{found} has {steps} steps in time, but not their distance; set time_step_s to seconds "
        "(1 / Sionna's sampling_frequency), or to block or sample for one of the link's",
    )
    apart = f"one {step}" if isinstance(step, str) else f"{step:g} s"
    source = f" (from {rate})" if rate else ""
    responses.facts.append(f"{steps} steps in time, {apart} apart{source}")
    return replace(request, time_step_s=step)


def _require_links_antennas(
    found: Variable, names: list[str], responses: _Responses, request: Request
) -> None:
    """Where the axes were guessed, other antennas than the link's may mean a wrong guess."""
    _, rx, tx = responses.gains.shape[:3]
    if request.axes is not None or None in request.link_antennas or (rx, tx) == (1, 1):
        return
    request.require(
        request.link_antennas in ((1, 1), (rx, tx)),
        f"{found} is read as {described(found.array.shape, names)}, for other antennas than the "
        f"link's; name its axes, as in axes={with_time_last(found)}, or "
        f"set tx_antennas={tx} rx_antennas={rx}",
    )


def _fit_antennas(responses: _Responses, request: Request) -> None:
    count, rx, tx, _, paths = responses.gains.shape
    if (rx, tx) == (1, 1):
        return
    if request.link_antennas != (1, 1):
        responses.facts.append(f"{rx} receive and {tx} transmit antennas")
        return
    if responses.delays.size > paths:
        delays = np.broadcast_to(responses.delays, (count, rx, tx, paths))
        responses.delays = delays.reshape(-1, 1, 1, paths)
    responses.gains = responses.gains.reshape(-1, 1, 1, *responses.gains.shape[3:])
    responses.facts.append(
        f"each pair of antennas as a response of its own, since the link has one at each end "
        f"(for the arrays, set tx_antennas={tx} rx_antennas={rx})"
    )


def _align(responses: _Responses, request: Request) -> str | None:
    """Remove the delay of the first arrival if that is asked for; or else give it, if long."""
    powers, delays = responses.powers, responses.delays
    if responses.are_taps:
        profile = powers.mean((0, 1, 2))
        start = int(np.argmax(profile >= ONSET * profile.max()))
        first = np.array([delays[0, 0, 0, start].clip(0)])
    else:  # each response has its own, as each place has its distance
        first = np.where(powers > 0, delays, np.inf).min((1, 2, 3))
    least = float(first.min())
    if not request.remove_delay:
        return responses.time(least) if is_late(least, delays.max()) else None
    if responses.are_taps:
        responses.keep(slice(start if least else 0, np.flatnonzero(profile)[-1] + 1))
        responses.delays = responses.delays - int(least)
        lost = profile[:start].sum() / profile.sum() if least else 0
        before = f", with the {lost:.2g} of the power that came before it" * bool(lost)
        responses.facts.append(f"a common delay of {responses.time(least)} removed{before}")
    else:
        responses.delays = (delays - first[:, None, None, None]).clip(0)
        responses.facts.append(f"each first arrival, from {responses.time(least)}, moved to 0")
    return None


def _cut(responses: _Responses, request: Request) -> bool:
    """Drop the taps behind ``max_lag``. Other delays are cut once the link's rate is known."""
    last = request.max_lag
    if last is None or responses.ns is not None or not 0 <= last < responses.delays.max():
        return False
    before = responses.powers.sum()
    responses.keep(slice(int((responses.delays <= last).sum())))
    request.require(bool(responses.gains.any()), f"all taps are zero up to max_lag={last}")
    responses.facts.append(
        f"max_lag={last} keeps {responses.powers.sum() / before:.2%} of the power"
    )
    return True


def _channel(responses: _Responses, request: Request) -> Channel:
    gains = torch.from_numpy(np.ascontiguousarray(responses.gains))
    _, rx, tx, steps, taps = gains.shape
    if responses.ns is None:
        request.require(
            taps <= MAX_TAPS,
            f"has {taps:,} taps, and the limit is {MAX_TAPS:,}; check axes and sample_rate_hz, "
            "or set max_lag",
        )
        if steps == 1 and responses.delays.min() == 0:
            still = gains[:, 0, 0, 0] if (rx, tx) == (1, 1) else gains[..., 0, :]
            return MeasuredTaps(still, normalise=request.normalise)
    return MeasuredPaths(
        gains,
        torch.from_numpy(responses.delays * (responses.ns or 1.0)),
        unit="samples" if responses.ns is None else "ns",
        time_step_s=request.time_step_s,
        normalise=request.normalise,
        min_lag=request.min_lag,
        max_lag=request.max_lag,
    )


def _statistics(responses: _Responses, request: Request) -> list[str]:
    powers, (count, *_, paths) = responses.powers, responses.gains.shape
    if responses.are_taps:
        spread = rms_spread(responses.delays[0, 0, 0], powers.mean((0, 1, 2)))
    else:
        spread = rms_spread(responses.delays, powers)
    in_ns = ""
    if responses.ns is None and request.link_rate_hz is not None:
        in_ns = f" ({spread * 1e9 / request.link_rate_hz:.4g} ns)"
    level = 10 * np.log10(powers.sum(-1).mean())
    noun = "tap" if responses.are_taps else "path"
    return [
        f"{counted(count, 'response')} of {counted(paths, noun)}",
        f"RMS delay spread {responses.time(spread)}{in_ns}",
        f"mean power of the {noun}s {level:.2f} dB" + ", scaled to 1" * request.normalise,
    ]
