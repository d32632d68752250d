"""Warnings about a measured curve that a reader should not take at face value."""

import contextlib
import math
from collections.abc import Mapping, Sequence

import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchlink._core.checks import warn
from torchlink._core.precision import strict_float32
from torchlink._core.seeds import global_seed
from torchlink._released.meters import has_own_methods
from torchlink.link import Link
from torchlink.mapping import QAM
from torchlink.receivers import EP, LMMSE, MRC, FreshCSI, OneTap
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.metrics.receiver import may_misjudge
from torchlink.simulation.statistics import Counts
from torchlink.weights import trained_snr_db

Points = Sequence[tuple[ErrorMeter, Counts]]

DIVERGED_SHARE = 0.1  # of a point's errors
TRAINED_MARGIN_DB = 1.0
GUESSING = math.log(2)  # the cross-entropy of LLRs that are all 0, in nats per bit
CALIBRATED_VARIANCE = 0.44  # the largest variance of a calibrated LLR's cross-entropy
SHORT_RUN = 2**22  # samples, beside which a probe takes noticeable time
FEW_FRAMES = 64
LONG_FRAME = 4096  # samples
HIGH_BER = 0.05
SHORT_FRAME = 512  # samples, of which a few frames cost no more than one
SUSPICIOUS_EXCESS = 0.2  # of the cross-entropy over the entropy that the LLRs claim
MISSTATED = 10**0.2  # the factor between an estimator's true error and the one that it states
NEGLIGIBLE = 10**-1.5  # times the noise: a smaller error changes no result
BY_CHANCE = 1e-3  # the probability that a true statement looks wrong


def warn_of_untrained_snrs(name: str, link: Link, snr_db: Sequence[float]) -> None:
    """A learned receiver need not work at SNRs that it has never seen."""
    if (trained := trained_snr_db(link.receiver)) is None:
        return
    low, high = trained
    covered = low - TRAINED_MARGIN_DB, high + TRAINED_MARGIN_DB
    if outside := [f"{each:.4g}" for each in snr_db if not covered[0] <= each <= covered[1]]:
        warn(
            f"the receiver of {name} was trained at SNRs from {low:.4g} to {high:.4g} dB, and is "
            f"measured beyond them, at {', '.join(outside)} dB. Its BER there may be far from "
            "what it could learn: widen train.snr_db"
        )


def warn_of_curves(sweep: Mapping[str, Points], max_piece_frames: int | None = None) -> None:
    """At most one warning of each kind for the settings of a sweep, which are given by name.

    Args:
        sweep: the measured points of each curve.
        max_piece_frames: the most frames that are worked on at once.
    """
    _warn_of_divergence(sweep)
    _warn_of_misstated_errors(sweep)
    for name, points in sweep.items():
        if rise := _rise(points):
            warn(
                f"the BER of {name} rises with the SNR, {rise}: the receiver's model or its "
                "training does not fit the link there"
            )
            break
    for name, points in sweep.items():
        if excess := _overconfidence(points, max_piece_frames):
            warn(
                f"the LLRs of {name} are overconfident: their cross-entropy is {excess}, above the "
                "0.69 (ln 2) of a guess. Their signs give the uncoded BER, but a decoder or a loss "
                "that trusts their size does worse than it could"
            )
            break


def _warn_of_divergence(sweep: Mapping[str, Points]) -> None:
    failed = [(name, where) for name, points in sweep.items() if (where := _diverged(points))]
    if not failed:
        return
    (name, where), *others = failed
    if others:
        where += f", and at {len(others)} more of its sweep's settings (see diverged_frames)"
    warn(
        f"the detector of {name} diverged in {where}: there the BER is the detector's failure, "
        "not the waveform's; compare with detector=lmmse, or damp it more"
    )


def _diverged(points: Points) -> str:
    """The SNRs at which the frames that diverged make a notable share of the errors."""
    return ", ".join(
        f"{counts.values['diverged.frames']} of {counts.frames} frames at {meter.snr_db:.4g} dB"
        for meter, counts in _by_snr(points)
        if counts.values.get("diverged.errors", 0) > DIVERGED_SHARE * counts.values["ber.errors"]
    )


def _warn_of_misstated_errors(sweep: Mapping[str, Points]) -> None:
    found = [
        (gap_db, name, meter)
        for name, points in sweep.items()
        for meter, counts in points
        if (gap_db := _understatement_db(meter, counts))
    ]
    if not found:
        return
    gap_db, name, meter = max(found, key=lambda each: abs(each[0]))
    if gap_db > 0:
        side, effect = "above", "Some frames settle on a wrong channel, and the detector trusts it"
    else:
        side, effect = "below", "The detector trusts the estimate less than it could"
    remedy = (
        "Use more pilots or more waveform.blocks, or compare with csi=iterative csi.iterations=0, "
        "which knows its error under Jakes fading"
    )
    if not getattr(meter.link.csi, "iterates", False):
        effect = "It assumes a Jakes spectrum, which this channel may not have"
        remedy = "Put pilots in more blocks"
    warn(
        f"the channel estimator of {name} misjudges its error: at {meter.snr_db:.4g} dB the true "
        f"one is {abs(gap_db):.1f} dB {side} the one that it states. {effect}, so the BER may be "
        f"the estimator's, not the waveform's. {remedy}"
    )


def _understatement_db(meter: ErrorMeter, counts: Counts) -> float | None:
    """The estimator's true error over the stated one, if they are too far apart for chance.

    If the statements hold, a frame's error scatters at most as an exponential variable does. The
    sum over the frames then has about a gamma distribution.
    """
    values = counts.values
    if not (values.get("stated.squares") and _estimator_has_true_model(meter.link)):
        return None
    true, stated = values["stated.true"], values["stated.sum"]
    if max(true, stated) < NEGLIGIBLE * meter.noise_var * values["stated.frames"]:
        return None
    shape = stated**2 / values["stated.squares"]
    low, high = special.gammaincinv(shape, [BY_CHANCE, 1 - BY_CHANCE]) / shape
    if getattr(meter.link.csi, "widens_prior", False):
        low = 0  # A prior with slack expects more error than this channel gives.
    if low / MISSTATED <= true / stated <= high * MISSTATED:
        return None
    return 10 * math.log10(max(true / stated, 1e-30))


def _estimator_has_true_model(link: Link) -> bool:
    """A trained estimator is left out, since it states whatever serves its loss."""
    estimator = link.csi
    return (
        estimator is not None
        and may_misjudge(estimator)
        and estimator.prior == "channel"
        and not any(weights.any() for weights in estimator.parameters())
        and _follows_the_model(link)
    )


def _follows_the_model(link: Link) -> bool:
    """Whether each block arrives as y = G·x + n."""
    stages = link.frontend, link.sync, link.tracker
    has_stages = any(each is not None for each in stages)
    return not has_stages and link.channel.keeps_blocks_apart(link.waveform.grid)


def _rise(points: Points) -> str | None:
    """The first point whose interval lies above that of a point at a lower SNR."""
    lowest_end = math.inf
    start = ""
    for meter, counts in _by_snr(points):
        rate, low, high = meter.error_rates.rate("ber", counts)
        here = f"{rate:.2g} at {meter.snr_db:.4g} dB"
        if low > lowest_end:
            return f"from {start} to {here}"
        if high < lowest_end:
            lowest_end = high
            start = here
    return None


def _overconfidence(points: Points, max_piece_frames: int | None) -> str | None:
    """The highest SNR at which the LLRs are worse than guessing, with their cross-entropy."""
    for meter, counts in reversed(_by_snr(points)):
        # A bound has no LLRs, and LLRs without a wrong sign are better than a guess.
        if meter.receiver is None and counts.values["ber.errors"]:
            # Some links give decisions alone, as index modulation with very many patterns does.
            with contextlib.suppress(ValueError, NotImplementedError):
                level = _excessive_cross_entropy(meter, counts, max_piece_frames)
                if level is not None:
                    return f"{level:.3g} nats per bit at {meter.snr_db:.4g} dB"
    return None


def _excessive_cross_entropy(meter: ErrorMeter, counts: Counts, cap: int | None) -> float | None:
    """The cross-entropy, if it is above ln 2 beyond chance.

    A few frames clear most links. The others get a larger probe, still small beside the run.
    """
    if _probe_is_spared(meter.link, counts):
        return None
    counted = counts.frames
    grid = meter.link.waveform.grid
    few = min(max(counted // 256, 4), math.ceil(counted / 64), 64)
    if grid.blocks * grid.size <= SHORT_FRAME:
        # A handful of very short frames can miss all those that fail.
        few = max(few, 4, min(4 * SHORT_FRAME // (grid.blocks * grid.size), counted, FEW_FRAMES))
    first, claimed = _probe(meter, few, cap, "first")
    if first.mean() <= min(GUESSING, claimed + SUSPICIOUS_EXCESS):
        return None
    more = min(max(counted // 32, 32), 2 * counted, 256)
    by_frame = torch.cat([first, _probe(meter, more, cap, "second")[0]])
    # One very bad frame inflates the sample variance far beyond what chance could give.
    variance = min(float(by_frame.var()), CALIBRATED_VARIANCE)
    margin = 0.01 * GUESSING + 4 * math.sqrt(variance / len(by_frame))
    level = float(by_frame.mean())
    if level > GUESSING + margin:
        return level
    return None


def _probe_is_spared(link: Link, counts: Counts) -> bool:
    """Whether it would slow the run noticeably, and is unlikely to find anything."""
    if counts.values["ber.errors"] >= HIGH_BER * counts.frames * link.bits_per_frame:
        return False
    grid = link.waveform.grid
    samples = grid.blocks * grid.size
    if counts.frames < FEW_FRAMES and samples > LONG_FRAME:
        return True
    return counts.frames * samples <= SHORT_RUN and _knows_its_errors(link)


def _knows_its_errors(link: Link) -> bool:
    """Under the true model, these detectors know the variance of their errors."""
    is_annealed = isinstance(link.detector, EP) and link.detector.schedule == "annealed"
    return (
        (is_annealed or isinstance(link.detector, LMMSE | OneTap | MRC))
        and isinstance(link.csi, FreshCSI)
        and isinstance(link.mapper, QAM)
        and link.slm is None
        and _follows_the_model(link)
        and not any(map(has_own_methods, (link, link.detector, link.csi, link.mapper)))
    )


@torch.no_grad()
@strict_float32()
def _probe(meter: ErrorMeter, frames: int, cap: int | None, name: str) -> tuple[Tensor, float]:
    """The cross-entropy of each of some fresh frames, and the mean entropy that the LLRs claim."""
    link = meter.link
    piece = min(meter.piece, cap or meter.piece)
    actual = []
    claimed = []
    for start in range(0, frames, piece):
        seed = meter.seed, "cross-entropy", name, start
        with global_seed(*seed, device=link.anchor.device):
            draw = link.draw(min(piece, frames - start), *seed)
            llr = link.llr(draw, meter.noise_var)
            sent = link.encode(draw.bits)
        actual.append(binary_cross_entropy_with_logits(llr, sent, reduction="none").mean(-1))
        claimed.append(binary_cross_entropy_with_logits(llr, llr.sigmoid()))
    return torch.cat(actual), float(torch.stack(claimed).mean())


def _by_snr(points: Points) -> Points:
    return sorted(points, key=lambda point: point[0].snr_db)
