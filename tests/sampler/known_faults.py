"""Faults that stand for now. A test expects each on one link, so its mend is noticed.

A fault explains a failed check only if the same link passes that check without the cause.
"""

from collections.abc import Callable
from dataclasses import dataclass

from torchlink.receivers import IterativeEstimator

from .building import config_of, uncoded, with_iterations, without


@dataclass(frozen=True)
class KnownFault:
    """One cause of failed checks.

    Attributes:
        checks: those that it can fail. Its link fails the first.
        reaches: whether a trial has the cause in it.
        cure: from a link's keys to those without the cause.
        link: the keys of a link that shows it, as on the command line.
    """

    cause: str
    checks: tuple[str, ...]
    reaches: Callable
    cure: Callable
    link: str


def detector_is(name):
    return lambda trial: trial.option("detector") == name


def is_iterative(trial):
    return isinstance(trial.link.csi, IterativeEstimator)


def with_lmmse(keys):
    return without(keys, "detector")


def has_coloured_interference(trial):
    """Whether the data reach the pilots' bins, where they are no white noise."""
    shares_bins = not trial.link.waveform.per_bin or trial.option("pilots") == "superimposed"
    uses_all_bins = trial.option("csi") in ("auto", "lmmse", "iterative", "unrolled")
    return shares_bins and uses_all_bins and trial.link.pilots is not None


def with_pilots_in_own_bins(keys):
    """Plain OFDM in a frame of the same size, and the estimate from the pilots alone."""
    waveform = config_of(keys)["waveform"]
    timing = {f"waveform.{key}": waveform.get(key, 1) for key in ("size", "cp", "blocks")}
    plain = without(uncoded(keys), "waveform", "pilots", "mapper", "detector", "csi") | timing
    return with_iterations(plain | {"pilots": "scattered", "pilots.spacing": 2}, 0)


SMALL = "waveform.size=16 waveform.cp=4 waveform.blocks=4"

KNOWN_FAULTS = {
    "iterations": KnownFault(
        "csi=iterative trusts its soft symbols too far, and steps by an approximate Gram matrix",
        ("reported_error", "error_falls", "iterations_help", "no_rise"),
        lambda trial: trial.estimator_iterates,
        lambda keys: with_iterations(keys, 0),
        f"{SMALL} channel=rayleigh pilots=scattered pilots.spacing=4 snr_db=[-5]",
    ),
    "pilot_stage": KnownFault(
        "the estimate from the pilots alone takes the data among them for uncorrelated noise",
        ("reported_error", "error_falls"),
        has_coloured_interference,
        with_pilots_in_own_bins,
        f"{SMALL} waveform=afdm channel=rayleigh pilots=grid pilots.symbols=[0,2,4,6,8,10,12,14] "
        "csi=iterative csi.iterations=0 snr_db=[35]",
    ),
    "guard_bins": KnownFault(
        "csi=iterative reports its mean error over all bins, the empty guard carriers included",
        ("reported_error",),
        lambda trial: is_iterative(trial) and trial.config["waveform"].get("guard", 0) > 0,
        lambda keys: with_iterations(without(uncoded(keys), "waveform.guard"), 0),
        "waveform.size=32 waveform.cp=4 waveform.blocks=1 waveform.guard=16 channel=paths "
        "pilots=comb csi=iterative csi.iterations=0 snr_db=[18]",
    ),
    "cd_mamp": KnownFault(
        "cd_mamp and its unrolled form guess their variance from the residual of a whole block",
        ("calibration",),
        lambda trial: trial.option("detector") in ("cd_mamp", "unrolled"),
        with_lmmse,
        f"{SMALL} channel=paths detector=cd_mamp tx_antennas=2 rx_antennas=2 "
        "mapper.order=16 snr_db=[12]",
    ),
    "mp": KnownFault(
        "mp counts the same evidence many times over, where its graph has short loops",
        ("calibration",),
        detector_is("mp"),
        with_lmmse,
        f"{SMALL} waveform=whtdm channel=paths detector=mp detector.iterations=10 mapper.order=16 "
        "rx_antennas=4 rx_correlation=1 snr_db=[12]",
    ),
}
