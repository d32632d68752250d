"""Where the curves of a run differ in more than their methods."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from torchlink._core.tensors import abs2, complex_dtype, evaluating
from torchlink.link import Link
from torchlink.study.plan import AXES, Curve
from torchlink.study.series import Series
from torchlink.waveforms import Waveform

PROBES = 9  # symbols whose span is measured
FAINT = 1e-3  # a sample with less of a symbol's peak power is not counted
LISTED_VALUES = 4
LISTED_NAMES = 3


class Quantity(NamedTuple):
    """Something that a fair comparison holds equal.

    Attributes:
        measure: gives a positive value.
        tolerance: the ratio up to which two values count as equal.
        axes: those of the curves for which it matters.
    """

    title: str
    measure: Callable[[Link], float]
    show: Callable[[float], str]
    tolerance: float
    axes: tuple[str, ...] = tuple(AXES)


@torch.no_grad()
def symbol_span(waveform: Waveform) -> int:
    """The samples over which a typical symbol is spread, without the prefixes."""
    count = waveform.blocks * waveform.symbols
    like = waveform.anchor
    spans = []
    with evaluating(waveform):
        for probe in range(PROBES):
            symbols = torch.zeros(count, dtype=complex_dtype(like), device=like.device)
            symbols[(2 * probe + 1) * count // (2 * PROBES)] = 1
            power = abs2(waveform.modulate(symbols.view(waveform.blocks, -1))).flatten()
            used = (power >= FAINT * power.max()).nonzero().flatten()
            # A comb of samples, as OTFS has, spans one period for each of its teeth.
            period = used.diff().median() if len(used) > 1 else 1
            spans.append(int(used[-1] - used[0] + period))
    return sorted(spans)[PROBES // 2]


def _bits_a_sample(link: Link) -> float:
    return link.layout.spectral_efficiency(charge_prefix=True)


def _sent_over_charged(link: Link) -> float:
    """The prefixes count by their length."""
    return link.spectral_efficiency / _bits_a_sample(link)


def _mean_power(link: Link) -> float:
    return link.layout.power


def _decibels(ratio: float) -> str:
    return f"{round(10 * math.log10(ratio), 2) + 0.0:g} dB"


QUANTITIES = (
    Quantity("information bits a sample, prefixes included", _bits_a_sample, "{:.3g}".format, 1.01),
    Quantity(
        "the energy in prefixes that Eb/N0 does not charge",
        _sent_over_charged,
        _decibels,
        1.01,
        ("ebn0_db",),
    ),
    Quantity("the energy a sample at the same SNR", _mean_power, _decibels, 1.01, ("snr_db",)),
    Quantity("the samples that a symbol spans", lambda link: symbol_span(link.waveform), str, 1.25),
)


def differences(series: list[Series]) -> list[str]:
    """One sentence for each quantity in which the simulated error rates' links differ."""
    compared = [each for each in series if each.counts_errors and not each.curve.optional]
    sentences = []
    for quantity in QUANTITIES:
        members = [each for each in compared if each.curve.axis in quantity.axes]
        if len(members) < 2:
            continue
        curves = [each.curve for each in members]
        values = [quantity.measure(each.link) for each in members]
        if max(values) > quantity.tolerance * min(values):
            sentences.append(
                f"the curves differ in {quantity.title}: {_listing(quantity, curves, values)}"
            )
    return sentences


def _listing(quantity: Quantity, curves: list[Curve], values: list[float]) -> str:
    """Each value with its curves, or only the extremes if there are many."""
    groups: dict[str, list[Curve]] = {}
    for value, curve in sorted(zip(values, curves, strict=True), key=lambda pair: pair[0]):
        groups.setdefault(quantity.show(value), []).append(curve)
    entries = [f"{value} ({_names(group, curves)})" for value, group in groups.items()]
    if len(entries) > LISTED_VALUES:
        return f"from {entries[0]} to {entries[-1]}"
    return ", ".join(entries)


def _names(group: list[Curve], curves: list[Curve]) -> str:
    """The shortest of the ways to tell a group from the other curves."""
    members = {curve.key for curve in group}
    namings = [{curve.key: curve.name for curve in curves}]
    for key in group[0].swept:
        namings.append({curve.key: f"{key}={curve.swept.get(key)}" for curve in curves})
    namings.append({curve.key: curve.key for curve in curves})
    candidates = []
    for naming in namings:
        names = list(dict.fromkeys(naming[curve.key] for curve in group))
        if not any(name in names for key, name in naming.items() if key not in members):
            candidates.append(names)
    names = min(candidates, key=len)
    if len(names) <= LISTED_NAMES + 1:
        return ", ".join(names)
    return f"{', '.join(names[:LISTED_NAMES])} and {len(names) - LISTED_NAMES} more"
