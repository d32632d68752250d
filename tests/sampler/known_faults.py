"""Faults that stand for now. A test expects each on one link, so its mend is noticed.

A fault explains a failed check only if the same link passes that check without the cause.
"""

from collections.abc import Callable
from dataclasses import dataclass

from .building import with_iterations, without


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


def with_lmmse(keys):
    return without(keys, "detector")


SMALL = "waveform.size=16 waveform.cp=4 waveform.blocks=4"

KNOWN_FAULTS = {
    "short_frames": KnownFault(
        "csi=iterative misjudges its error in short frames, and a short run may not warn of it",
        ("reported_error", "error_falls"),
        lambda trial: trial.estimator_iterates,
        lambda keys: with_iterations(keys, 0),
        "waveform.size=16 waveform.cp=8 waveform.blocks=4 waveform.prefix=frame mapper=codebook "
        "mapper.n=2 mapper.bits=3 channel=paths channel.delays=[0,1.4] channel.min_lag=-2 "
        "channel.max_lag=6 pilots=superimposed pilots.energy=0.25 rx_antennas=2 rx_correlation=1 "
        "snr_db=[45] seed=333",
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
