"""An array as a set of responses: taps, frequency responses, or paths with their delays."""

import numpy as np

from torchlink._core.checks import warn
from torchlink.io.arrays.variables import Contents, Variable
from torchlink.io.channels import plausibility
from torchlink.io.channels.axes import describe_axes, in_standard_order, name_axes, renamed
from torchlink.io.channels.options import ChannelOptions
from torchlink.io.channels.paths import read_paths
from torchlink.io.channels.quantities import (
    SAMPLE_WORDS,
    delay_unit_of,
    has_any,
    has_common_delay,
    names_delay,
    rms_delay_spread,
)
from torchlink.io.channels.response_set import ResponseSet
from torchlink.io.channels.taps import read_taps
from torchlink.io.limits import MAX_PATHS
from torchlink.io.readings import report
from torchlink.io.wording import counted

PROFILE_KEYS = ("fading", "round_delays", "power_unit", "select", "line_of_sight")
FIRST_ARRIVAL = 1e-3  # the first tap with this share of the strongest tap's mean power


def read_responses(contents: Contents, options: ChannelOptions) -> ResponseSet:
    """The file's responses, fitted to the link. The reading is reported."""
    options.refuse_motion("measured responses stand still, or move as they were recorded")
    options.refuse_keys("it is read as responses, not as a delay profile", *PROFILE_KEYS)
    found = _find_gains(contents, options)
    delays = _find_delays(contents, found, options)
    if delays is None:
        plausibility.refuse_delay_profile(found, options)
    names = name_axes(found, delays, options)
    if options.in_frequency_domain:
        names = renamed(names, "taps", "frequency")
    gains = in_standard_order(found.array, names).astype(np.complex128)
    if delays is None:
        responses = read_taps(found, gains, names, options)
        plausibility.warn_of_sample_rate(contents, options)
    else:
        responses = read_paths(contents, found, gains, names, delays, options)

    step_rate = _set_time_step(responses, contents, found, options)
    plausibility.check_antennas(found, names, responses.gains, options)
    _fit_antennas(responses, options)
    if options.normalise == "each":
        _drop_zero_responses(responses, options)
    plausibility.warn_of_zero_responses(responses.gains, options)
    if responses.are_taps:
        _align_taps(responses, options)
    else:
        _align_paths(responses, options)
    is_truncated = _truncate(responses, options)
    report(
        options.path,
        f"{found} as {describe_axes(found, names)}",
        *contents.remarks,
        *responses.facts,
        *_statistics(responses, options),
        unused=contents.unused(found, delays, step_rate),
        revised=bool(delays or is_truncated or found.stacked or found.struct),
        corrected=responses.is_split_by_link or bool(delays and delays.struct == found.name),
    )
    return responses


def _delay_variables(contents: Contents, options: ChannelOptions) -> list[Variable]:
    return [
        each
        for each in contents.variables.values()
        if names_delay(each.words) and not each.is_complex and each.name != options.variable
    ]


def _find_gains(contents: Contents, options: ChannelOptions) -> Variable:
    delays = _delay_variables(contents, options)
    candidates = [each for each in contents.arrays(options.variable) if each not in delays]
    if delays:  # beside a ray tracer's gains lie its angles and positions, which are real
        candidates = [each for each in candidates if each.is_complex] or candidates
    return contents.choose(options.variable, candidates)


def _find_delays(contents: Contents, gains: Variable, options: ChannelOptions) -> Variable | None:
    """The delays that go with the gains; None if these are evenly spaced taps or bins."""
    # Gains that are made of a struct's fields re and im have the name of that struct.
    structs = (gains.struct, gains.name)
    candidates = [
        each
        for each in _delay_variables(contents, options)
        if each.struct in structs and (each.array.size > 1 or each.array.ndim > 2)
    ]
    if options.variable is not None and options.delay_unit is None:
        sizes = {1, *gains.array.shape}
        candidates = [each for each in candidates if sizes.issuperset(each.array.shape)]
    options.require(
        len(candidates) <= 1 or bool(options.sample_rate_hz),
        f"holds several arrays of delays, {', '.join(map(str, candidates))}; keep one, or for taps "
        "without delays set sample_rate_hz",
    )
    if not candidates or options.in_frequency_domain or "frequency" in (options.axes or ()):
        return None
    delays = candidates[0]
    if options.sample_rate_hz and not has_any(delays.words, SAMPLE_WORDS):
        return None
    if options.delay_unit is None and _are_one_sample_apart(delays, options):
        return None
    return delays


def _are_one_sample_apart(delays: Variable, options: ChannelOptions) -> bool:
    """Whether the delays are 0, 1, 2, … samples of the link, and so add nothing."""
    values = delays.array.squeeze()
    unit = delay_unit_of(delays.words, float(np.nanmax(values)), options)
    if unit is not None:
        if options.link_rate_hz is None:
            return False
        values = values * unit.nanoseconds * 1e-9 * options.link_rate_hz
    return values.ndim == 1 and np.allclose(values, np.arange(len(values)), atol=1e-3)


def _set_time_step(
    responses: ResponseSet, contents: Contents, found: Variable, options: ChannelOptions
) -> Variable | None:
    """Returns the variable that gave the step, if the user did not."""
    steps = responses.gains.shape[3]
    if steps == 1:
        options.refuse_keys(f"{found} has no axis of time (axes names one)", "time_step_s")
        return None
    step = options.time_step_s
    rate = None
    # Beside paths, Sionna's sampling_frequency can only be that of their steps in time.
    has_rate = not responses.are_taps and contents.scalars().get("sampling_frequency", 0) > 0
    if has_rate and not step:
        rate = contents.variables.get("sampling_frequency")
    if rate:
        step = 1 / rate.array.item()
    options.require(
        step is not None,
        f"{found} has {steps} steps in time, but not their distance; set time_step_s to seconds "
        "(1 / Sionna's sampling_frequency), or to block or sample for one of the link's",
    )
    responses.time_step_s = step
    distance = f"one {step}" if isinstance(step, str) else f"{step:g} s"
    fact = f"{steps} steps in time, {distance} apart"
    if rate:
        fact += f" (from {rate})"
    responses.facts.append(fact)
    return rate


def _fit_antennas(responses: ResponseSet, options: ChannelOptions) -> None:
    """For a link with one antenna at each end, each pair of antennas becomes a response."""
    count, rx, tx, steps, paths = responses.gains.shape
    if (rx, tx) == (1, 1):
        return
    if options.link_antennas != (1, 1):
        responses.facts.append(f"{rx} receive and {tx} transmit antennas")
        return
    if responses.delays.size > paths:
        delays = np.broadcast_to(responses.delays, (count, rx, tx, paths))
        responses.delays = delays.reshape(-1, 1, 1, paths)
    responses.gains = responses.gains.reshape(-1, 1, 1, steps, paths)
    responses.facts.append(
        "each pair of antennas as a response of its own, since the link has one at each end "
        f"(for the arrays, set tx_antennas={tx} rx_antennas={rx})"
    )


def _drop_zero_responses(responses: ResponseSet, options: ChannelOptions) -> None:
    """A receiver that no ray reaches has no response that could be scaled."""
    has_power = responses.gains.any((1, 2, 3, 4))
    if has_power.all():
        return
    responses.gains = responses.gains[has_power]
    if len(responses.delays) > 1:
        responses.delays = responses.delays[has_power]
    fact = f"{int((~has_power).sum())} of {has_power.size} responses are zero, and left out"
    responses.facts.append(fact)
    warn(f"{options.path}: {fact}, so the error rates hold only where there is a signal")


def _align_taps(responses: ResponseSet, options: ChannelOptions) -> None:
    """With ``remove_delay``, all responses move by the delay of the first strong tap."""
    profile = responses.mean_profile
    first_tap = int(np.argmax(profile >= FIRST_ARRIVAL * profile.max()))
    first_delay = max(0, int(responses.delays[0, 0, 0, first_tap]))
    if not options.remove_delay:
        _note_common_delay(responses, first_delay)
        return
    if first_delay == 0:  # the precursors of a tap at lag 0 stay
        first_tap = 0
    responses.keep_taps(first_tap, np.flatnonzero(profile)[-1] + 1)
    responses.delays = responses.delays - first_delay
    fact = f"a common delay of {responses.format_delay(first_delay)} removed"
    if lost := profile[:first_tap].sum() / profile.sum():
        fact += f", with the {lost:.2g} of the power that came before it"
    responses.facts.append(fact)


def _align_paths(responses: ResponseSet, options: ChannelOptions) -> None:
    """With ``remove_delay``, each response moves by its own time of flight."""
    first_delays = np.where(responses.powers > 0, responses.delays, np.inf).min((1, 2, 3))
    shortest = float(first_delays.min())
    if not options.remove_delay:
        _note_common_delay(responses, shortest)
        return
    responses.delays = (responses.delays - first_delays[:, None, None, None]).clip(0)
    responses.facts.append(
        f"each first arrival, from {responses.format_delay(shortest)}, moved to 0"
    )


def _note_common_delay(responses: ResponseSet, first_delay: float) -> None:
    if has_common_delay(first_delay, responses.delays.max()):
        responses.common_delay = responses.format_delay(first_delay)


def _truncate(responses: ResponseSet, options: ChannelOptions) -> bool:
    """Drop the taps behind ``max_lag``, and say whether there were any.

    Delays in other units than the link's samples are cut by the channel, which knows the rate.
    """
    if responses.unit_ns is not None:
        return False
    max_lag = options.max_lag
    is_truncated = False
    if max_lag is not None and 0 <= max_lag < responses.delays.max():
        is_truncated = True
        full_power = responses.powers.sum()
        responses.keep_taps(0, int((responses.delays <= max_lag).sum()))
        options.require(bool(responses.gains.any()), f"all taps are zero up to max_lag={max_lag}")
        kept = responses.powers.sum() / full_power
        responses.facts.append(f"max_lag={max_lag} keeps {kept:.2%} of the power")
    taps = responses.gains.shape[-1]
    options.require(
        taps <= MAX_PATHS,
        f"has {taps:,} taps, and the limit is {MAX_PATHS:,}; check axes and sample_rate_hz, "
        "or set max_lag",
    )
    return is_truncated


def _statistics(responses: ResponseSet, options: ChannelOptions) -> list[str]:
    if responses.are_taps:
        noun = "tap"
        spread = rms_delay_spread(responses.delays[0, 0, 0], responses.mean_profile)
    else:
        noun = "path"
        spread = rms_delay_spread(responses.delays, responses.powers)
    count, *_, paths = responses.gains.shape
    size = f"{counted(count, 'response')} of {counted(paths, noun)}"
    delay_spread = f"RMS delay spread {responses.format_delay(spread)}"
    if responses.unit_ns is None and options.link_rate_hz is not None:
        delay_spread += f" ({spread * 1e9 / options.link_rate_hz:.4g} ns)"
    power = f"mean power of the {noun}s {10 * np.log10(responses.powers.sum(-1).mean()):.2f} dB"
    if options.normalise == "each":
        levels = 10 * np.log10(responses.powers.sum(-1).mean((1, 2)).clip(1e-300))
        power += f", from {levels.min():.2f} to {levels.max():.2f} dB, each response scaled to 1"
    elif options.normalise:
        power += ", scaled to 1"
    return [size, delay_spread, power]
