"""Rules 2 to 4: floors, rising curves, calibration, and work that hurts."""

import itertools
import math

import torch

from torchlink.mapping.index import despreading_colours_noise

from ..building import with_iterations, without
from ..trial import noise_var
from .check import EACH_POINT, PASSED, check, unless

NOISELESS_DB = 70
WEAKEST_GAIN = 1e-3  # of a channel that counts as having full rank; it leaves 40 dB
LLR_BINS = (0, 1.5, 3, 4.5)
SINGULAR = 1e-7
CALIBRATION = 2
WORSE = 1.2
GUESSING = 1.15 * math.log(2)  # a short run cannot tell a smaller excess from chance

# A detector that is not named here counts as exact.
APPROXIMATE = {
    "cd_mamp": "takes a fixed number of gradient steps in place of a solve",
    "unrolled": "is cd_mamp until it is trained",
    "mamp": "needs large blocks that are spread at random",
    "mp": "keeps the strongest entries of a graph with loops",
    "mrc": "feeds back hard decisions",
    "per_user": "leaves the other users in the noise",
    "unrolled_ep": "stops its conjugate gradients early",
}


def is_exact(trial):
    """Whether the detector inverts the whole of G. Two leave out what motion spreads.

    One solve in each bin cannot part more streams than it has receive antennas, even where empty
    carriers and zero padding give G its full rank.
    """
    antennas = trial.link.layout.antennas
    if trial.option("detector") == "one_tap" and antennas.tx > antennas.rx:
        return False
    if trial.option("detector") in ("one_tap", "mpa"):
        return not trial.moves
    return trial.option("detector") not in APPROXIMATE


@check(2)
def no_floor(trial):
    """With the true model, an exact detector makes no error in frames of full rank.

    No detector helps a mapper that mistakes its own clean codewords, and there a warning will do.
    """
    if not (trial.has_true_model and is_exact(trial)):
        return None
    full_rank = trial.weakest_gains > WEAKEST_GAIN
    if not full_rank.any():
        return None
    draw = trial.batch[full_rank.nonzero().flatten()]
    wrong = trial.link.decide(draw, noise_var(NOISELESS_DB)) != draw.bits
    if wrong.any() and trial.warns([NOISELESS_DB], about="the mapper has an error floor"):
        return PASSED
    return unless(wrong.any(), f"the BER is {wrong.double().mean():.2g} at {NOISELESS_DB} dB")


@check(2)
def no_rise(trial):
    """On any link, the BER does not rise with the SNR.

    A receiver that is not told of some interference amplifies it more as the noise falls. That is
    physics, and there a warning will do.
    """
    for low, high in itertools.combinations(trial.points, 2):
        before, after = trial.errors(low), trial.errors(high)
        if trial.exceeds(after, WORSE * before):
            if not (trial.has_true_model and is_exact(trial)) and trial.warns([low, high]):
                continue
            start = f"{before.mean():.2g} at {low} dB"
            return f"the BER rises from {start} to {after.mean():.2g} at {high} dB"
    return PASSED


def claims_posteriors(trial):
    """Max-log LLRs are no posteriors. Nor are those of a detector that takes interference for
    Gaussian, where a singular G leaves it whole symbols of another stream at any SNR. Of
    EP's schedules, only the annealed one corrects the variances of its cavities.
    """
    if trial.config["detector"].get("schedule", "annealed") != "annealed":
        return False
    if not trial.has_true_model or trial.config["mapper"].get("max_log"):
        return False
    # Despreading colours the noise. In front of a decoder, the link has to warn of that.
    if despreading_colours_noise(trial.link.mapper) and trial.link.framing.code is None:
        return False
    return trial.option("detector") in ("ml", "mpa") or trial.weakest_gains.median() > SINGULAR


@check(3, EACH_POINT)
def calibration(trial, snr_db):
    """With the true model, a share 1/(1 + e^L) of the bits with an LLR near L is wrong.

    A run may instead warn that its LLRs are too confident, as a solver that the user forces does.
    """
    if not claims_posteriors(trial):
        return None
    llr = trial.llr(snr_db)
    wrong = (llr > 0) != trial.sent
    for low, high in itertools.pairwise(LLR_BINS):
        # An LLR of 0 has no sign to be wrong.
        inside = (llr.abs() > low) & (llr.abs() <= high)
        counted = (wrong & inside).sum(-1).double()
        promised = (torch.sigmoid(-llr.abs()) * inside).sum(-1)
        too_sure = trial.exceeds(counted, CALIBRATION * promised)
        # Few errors may be chance, although frames without any have no spread.
        is_telling = promised.sum() > 4 * trial.effort.sigmas**2
        if too_sure or (is_telling and trial.exceeds(promised / CALIBRATION, counted)):
            if trial.warns([snr_db], about="confident"):
                return PASSED
            return (
                f"of the bits with |LLR| from {low} to {high}, "
                f"{counted.sum() / promised.sum():.2f} times as many are wrong as the LLRs say"
            )
    return PASSED


@check(3, EACH_POINT)
def cross_entropy(trial, snr_db):
    """On any link the LLRs are better than none, or the run warns."""
    losses = torch.nn.functional.softplus((1 - 2 * trial.sent) * trial.llr(snr_db)).mean(-1)
    # A few frames with huge losses would hide in the spread that they cause.
    is_worse = trial.exceeds(losses.clamp(max=20), GUESSING)
    return unless(
        is_worse and not trial.warns([snr_db]),
        f"the cross-entropy is {losses.mean():.3g}, and nothing warns",
    )


def hurts(trial, more, less, what):
    return unless(
        trial.exceeds(more, WORSE * less),
        f"the BER is {more.mean():.2g}, and {less.mean():.2g} {what}",
    )


@check(4, EACH_POINT)
def beats_lmmse(trial, snr_db):
    """With the true model, EP and ML make no more errors than LMMSE.

    With more streams than receive antennas G is singular, and EP can swing between the codewords
    that fit. The run must then say that it diverged.
    """
    if not (trial.has_true_model and trial.option("detector") in ("ep", "ml")):
        return None
    linear = trial.twin(without(trial.keys, "detector"))
    found = linear and hurts(trial, trial.errors(snr_db), linear.errors(snr_db), "with LMMSE")
    antennas = trial.link.layout.antennas
    if found and antennas.tx > antennas.rx and trial.warns([snr_db], about="diverged"):
        return None
    return found


@check(4, EACH_POINT)
def iterations_help(trial, snr_db):
    """On a link that follows its model, an estimator's iterations cost no errors."""
    if not (trial.follows_the_model and trial.estimator_iterates):
        return None
    once = trial.twin(with_iterations(trial.keys, 0))
    return once and hurts(trial, trial.errors(snr_db), once.errors(snr_db), "without iterations")


@check(4, slice(2))
def turbo_helps(trial, snr_db):
    """On a link that follows its model, turbo passes cost no information bits."""
    if not (trial.follows_the_model and trial.link.turbo):
        return None
    interleave = trial.config["interleave"] is not False
    once = trial.twin(without(trial.keys, "turbo") | {"interleave": interleave})
    more, less = trial.decoded_errors(snr_db), once.decoded_errors(snr_db)
    return hurts(trial, more, less, "without turbo passes")
