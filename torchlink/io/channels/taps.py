"""Responses that are sampled evenly, in delay or in frequency."""

import numpy as np

from torchlink.io.arrays.variables import Variable, require_finite
from torchlink.io.channels import plausibility
from torchlink.io.channels.options import ChannelOptions
from torchlink.io.channels.response_set import ResponseSet

ROUNDING = 1e-12  # of the strongest tap's power: what an inverse DFT leaves in an empty tap


def read_taps(
    found: Variable, gains: np.ndarray, names: list[str], options: ChannelOptions
) -> ResponseSet:
    """
    Args:
        found: the file's variable.
        gains: its array in the standard order.
        names: of its axes.
    """
    require_finite(options.path, gains)
    options.require(bool(gains.any()), "all taps are zero")
    options.require(
        "paths" not in names, f"holds no delays for the paths of {found}; save them as tau"
    )
    options.refuse_keys("it holds no delays, and taps take sample_rate_hz", "delay_unit")
    options.require(
        options.domain != "time" or "frequency" not in names,
        "axes has frequency; remove domain=time",
    )
    lags = np.arange(gains.shape[-1]).reshape(1, 1, 1, -1)
    responses = ResponseSet(gains, lags, _tap_spacing_ns(options), are_taps=True)
    if options.in_frequency_domain or "frequency" in names:
        plausibility.warn_of_zero_bins(gains, options)
        _to_time_domain(responses, centred=options.domain == "frequency_centred")
    else:
        if options.domain is None:
            plausibility.check_last_axis(found, gains, options)
        if options.axes is None:
            plausibility.warn_if_transposed(found, gains, options)
    if responses.unit_ns is None:
        responses.facts.append("taps at the link's sample rate")
    else:
        rate = options.sample_rate_hz
        responses.facts.append(f"taps at {rate:g} Hz, resampled to the link's rate")
    return responses


def _tap_spacing_ns(options: ChannelOptions) -> float | None:
    """None if it is one sample of the link."""
    rate = options.sample_rate_hz
    if rate is None or (options.link_rate_hz and abs(rate / options.link_rate_hz - 1) < 1e-9):
        return None
    return 1e9 / rate


def _to_time_domain(responses: ResponseSet, centred: bool) -> None:
    """Replace frequency responses by their taps, some of which may precede lag 0."""
    spectra = responses.gains
    bins = spectra.shape[-1]
    if centred:
        spectra = np.fft.ifftshift(spectra, -1)
    taps = np.fft.ifft(spectra)
    profile = (abs(taps) ** 2).mean((0, 1, 2, 3))
    profile[profile < ROUNDING * profile.max()] = 0
    # The taps are periodic. Those behind the weakest place of the second half are precursors.
    pair_powers = profile + np.roll(profile, 1)
    precursors = int(np.argmin(pair_powers[-np.arange(bins // 2 + 1)]))
    responses.gains = np.roll(taps, precursors, -1)
    responses.delays = responses.delays - precursors
    nonzero = np.flatnonzero(np.roll(profile, precursors))
    responses.keep_taps(min(nonzero[0], precursors), max(nonzero[-1], precursors) + 1)
    place = "in the middle" if centred else "first"
    responses.facts.append(f"frequency responses of {bins} bins, with 0 Hz {place}")
