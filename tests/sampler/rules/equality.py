"""Rule 6: equal set-ups give equal results."""

import contextlib
import inspect
import math

import numpy as np
import torch

from torchlink import OneTap, Rayleigh
from torchlink.link import Link
from torchlink.waveforms.pilot_grids import native_places

from ..building import build, without
from ..options import read_options
from ..subclasses import subclass_target
from ..trial import decibels, noise_var
from .check import check, unless
from .detection import WORSE, is_exact

FRAMES = 2
FADING_FRAMES = 512
CORRELATIONS = ("rx_correlation", "tx_correlation")
# Building is most of a small link's time, so the checks that build it anew take turns.
TURNS = 4


def has_turn(trial, turn):
    return trial.keys.get("seed", 0) % TURNS == turn


def llrs(trial, link):
    draw = link.draw(FRAMES * trial.effort.scale, "equal", trial.seed)
    return link.llr(draw, noise_var(trial.points[1]))


def differ(one, other):
    """Beyond rounding, which an iterative detector can amplify in a few LLRs."""
    if one.shape != other.shape:
        return True
    return (~torch.isclose(one, other, rtol=0.05, atol=0.02)).double().mean() > 0.05


@check(6)
def correlation_keeps_fading(trial):
    """Correlation relates the antennas; each pair of them fades as deeply as without it."""
    if not any(trial.config[key] for key in CORRELATIONS):
        return None
    independent = trial.twin(without(trial.keys, *CORRELATIONS))
    if independent is None:  # Measured taps allow a plane wave only on fully correlated antennas.
        independent = trial.twin(without(trial.keys, *CORRELATIONS, "direct_ray"))

    def fourth_moments(link):
        channel = link.draw(FADING_FRAMES * trial.effort.scale, "fading", trial.seed).channel
        return channel.frequency_response().abs().double().pow(4).flatten(1).mean(-1)

    with_it, without_it = fourth_moments(trial.link), fourth_moments(independent.link)
    return unless(
        trial.exceeds(with_it, 1.05 * without_it) or trial.exceeds(without_it, 1.05 * with_it),
        f"E|H|⁴ is {with_it.mean():.2f}, and {without_it.mean():.2f} without the correlation",
    )


@check(6, slice(2))
def full_correlation(trial, snr_db):
    """With the true model, N fully correlated antennas are one with N times the power."""
    if not (trial.config["rx_correlation"] == 1 and trial.has_true_model and is_exact(trial)):
        return None
    single = trial.twin(without(trial.keys, "rx_antennas", "rx_correlation"))
    if single is None:
        return None
    gain_db = decibels(float(trial.config["rx_antennas"]))
    several, one = trial.errors(snr_db), single.errors(snr_db + gain_db)
    return unless(
        trial.exceeds(several, WORSE * one) or trial.exceeds(one, WORSE * several),
        f"the BER is {several.mean():.2g}, and {one.mean():.2g} on one antenna {gain_db:.1f} dB up",
    )


@check(6)
def same_pilots(trial):
    """Pilots that a rule places are those of a mask that lists the same places."""
    if trial.option("pilots") not in ("scattered", "grid") or "pilots.mask" in trial.keys:
        return None
    pilots = trial.link.pilots
    native = trial.link.waveform.native
    places = np.zeros((native.blocks, native.symbols), int)
    places[tuple(native_places(trial.link.waveform))] = pilots.mask
    mask = places.tolist()
    shared = {f"pilots.{key}": trial.config["pilots"][key] for key in ("energy", "trainable")}
    listed = build(without(trial.keys, "pilots") | {"pilots": "grid", "pilots.mask": mask} | shared)
    return unless(
        differ(llrs(trial, trial.link), llrs(trial, listed)), "the same pilots as a mask differ"
    )


@check(6)
def subclassed_parts(trial):
    """A user's subclass that adds nothing is its parent."""
    if not has_turn(trial, 0):
        return None
    targets = {
        f"{group}._target_": subclass_target(trial.config[group]["_target_"])
        for group in read_options().groups
    }
    copied = build(trial.keys | {key: target for key, target in targets.items() if target})
    return unless(
        differ(llrs(trial, trial.link), llrs(trial, copied)), "empty subclasses give other LLRs"
    )


def is_same(one, other):
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-4)
    return one == other


class PlainLink(Link):
    pass


@check(6)
def subclassed_link(trial):
    """A run gives the same row for a subclass of `Link` that adds nothing."""
    # A channel that does not draw in order fills a batch of thousands for these few frames.
    if not (has_turn(trial, 1) and trial.link.channel.draws_in_order):
        return None
    link = trial.link
    names = set(inspect.signature(Link).parameters) & {*trial.config, *read_options().groups}
    parts = {name: trial.config[name] for name in names}
    parts |= {name: getattr(link, name) for name in names & set(read_options().groups)}
    if link.detector is not None:
        parts["receiver"] = None
    rows = [trial.run(trial.points[1:2], FRAMES, each)[0][0] for each in (link, PlainLink(**parts))]
    columns = (rows[0].keys() | rows[1].keys()) - {"seconds", "ms_per_frame"}
    changed = sorted(name for name in columns if not is_same(rows[0].get(name), rows[1].get(name)))
    return unless(changed, f"an empty subclass of Link changes {', '.join(changed)}")


@check(6)
def changed_link(trial):
    """Making another link from a link leaves it alone, and changing that back restores it."""
    if not has_turn(trial, 2):
        return None
    link = build(trial.keys)
    antennas = trial.config["rx_antennas"]
    detours = [
        ("channel", Rayleigh(2), link.channel),
        ("rx_antennas", 1 if antennas > 1 else 2, antennas),
        ("detector", OneTap(), link.detector),
    ]
    name, other, own = detours[trial.keys["seed"] // TURNS % len(detours)]
    with contextlib.suppress(ValueError):
        changed = link.with_parts(**{name: other})
        fresh = llrs(trial, trial.link)
        if differ(fresh, llrs(trial, link)):
            return f"with_parts({name}=...) changes the link that it is called on"
        setattr(changed, name, own)
        return unless(differ(fresh, llrs(trial, changed)), f"changing {name} and back differs")
    return None
