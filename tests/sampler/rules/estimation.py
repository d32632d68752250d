"""Rule 5: an estimator knows its error."""

import itertools

import numpy as np

from torchlink.receivers import FrameCSI, FreshCSI, IterativeEstimator, ThresholdEstimator

from ..trial import decibels, noise_var
from .check import EACH_POINT, PASSED, check, unless

TOLERANCE_DB = 2
RISE_DB = 0.5
# An error this far under the noise changes no result, whatever is reported of it.
NEGLIGIBLE_DB = 15


def has_right_prior(trial):
    """Whether the estimator takes its statistics from the link's channel, and sees nothing else."""
    has_prior = not isinstance(trial.link.csi, FreshCSI | FrameCSI | ThresholdEstimator)
    is_own = trial.config["csi"].get("prior", "channel") == "channel"
    is_own = is_own and not trial.config["csi"].get("phase_noise_hz")
    return trial.follows_the_model and has_prior and is_own and not guesses_an_offset(trial)


def guesses_an_offset(trial):
    """Whether a carrier offset turns the channel by over half a cycle between blocks with pilots.

    The pilots then alias it, and only the prior says what lies between them. That of the iterative
    estimator is a Jakes spectrum, whereas an offset is a single line.
    """
    link = trial.link
    if not isinstance(link.csi, IterativeEstimator) or link.waveform.spans_blocks:
        return False
    grid = link.waveform.grid
    gap = np.diff(np.flatnonzero(link.pilots.mask.any(1))).max(initial=0)
    seconds = gap * grid.samples / grid.blocks / grid.sample_rate_hz
    return abs(trial.config["channel"].get("cfo_hz") or 0) * seconds > 0.5


def share_of_stated_bins(trial):
    """An interpolator states its error on the data's bins; the NMSE also counts the pilots'."""
    if trial.option("csi") not in ("ls", "spline"):
        return 1.0
    return float(trial.link.pilots.data_mask.mean())


def chance_db(trial):
    """The margin for a mean of squared errors, which vary by about their mean in each frame."""
    return decibels(1 + trial.effort.sigmas / trial.frames**0.5)


@check(5, EACH_POINT)
def reported_error(trial, snr_db):
    """Under the right prior, the error that is added to the detector's noise is the true one.

    An estimator that iterates may miss it, if the run says so.
    """
    if not has_right_prior(trial):
        return None
    seen = trial.link.observe(trial.batch, noise_var(snr_db))
    added = (seen.noise_var.double() - noise_var(snr_db)).mean().clamp(min=1e-30)
    reported = decibels(added)
    if trial.link.precoder is not None:  # The NMSE refers to the power behind the precoder.
        reported -= decibels(trial.link.effective_channel(trial.batch).power().mean())
    true = trial.row(snr_db)["nmse_db"]
    if max(reported, true) < -snr_db - NEGLIGIBLE_DB:
        return PASSED
    # Where bins are empty, the error per bin lies between the NMSE and that times their filling.
    filling = decibels(trial.link.layout.power)
    margin = TOLERANCE_DB + chance_db(trial)
    # A prior with timing slack expects more error than a channel gives that needs none.
    has_slack = getattr(trial.link.csi, "widens_prior", False)
    highest = true + margin - decibels(share_of_stated_bins(trial))
    if true + filling - margin <= reported and (has_slack or reported <= highest):
        return PASSED
    return unless(
        not (trial.estimator_iterates and trial.warns([snr_db], about="misjudges its error")),
        f"the NMSE is {true:.1f} dB, and the estimator reports {reported:.1f} dB",
    )


@check(5)
def error_falls(trial):
    """Under the right prior, the NMSE does not rise with the SNR."""
    if not has_right_prior(trial):
        return None
    for low, high in itertools.pairwise(trial.points):
        before, after = trial.row(low)["nmse_db"], trial.row(high)["nmse_db"]
        if after > before + RISE_DB + chance_db(trial):
            return f"the NMSE rises from {before:.1f} dB at {low} dB to {after:.1f} dB at {high}"
    return PASSED
