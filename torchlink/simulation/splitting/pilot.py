"""A run that chooses the levels and the step sizes of a point.

Its own estimate is not used. The runs that count take its choices as given, which makes them
independent of each other, and spares them the bias of choosing from their own frames.
"""

import math
from typing import Literal, NamedTuple

from torch import Tensor

from torchlink.simulation.splitting.descent import (
    CHAINS,
    FIRST_FRAMES,
    STATES,
    Descent,
    Level,
    fails,
    frames_of_run,
)
from torchlink.simulation.splitting.moves import TunedMoves

FIRST_RATE = 0.03  # of failing frames at the first level
KEPT = 0.2  # of a level's failures, by the next level
SLACK = 1.5  # the factor by which that share may be missed
TRIALS = 6  # SNRs that are tried for a level
TRIAL_FRAMES = 256  # with which the first level is sought
BISECTIONS = 5
FIRST_GAP_DB = 2.0
WIDEST_DB = 256.0  # between the first level and the point
DEEPEST = 1e-20  # the share of failing frames at which it gives up

MOST_BEFORE_LEVELS = TRIAL_FRAMES * (int(math.log2(WIDEST_DB)) + 1 + BISECTIONS) + FIRST_FRAMES
MOST_FOR_LEVEL = frames_of_run(2) - frames_of_run(1) + (TRIALS - 1) * CHAINS * STATES

Outcome = Literal["found", "out of reach", "cut short"]


class Pilot(NamedTuple):
    """What a pilot run has found.

    Attributes:
        outcome: whether it has reached the point, has lost the failures on the way or found them
            too rare, or has run out of frames.
        levels: the last is the point's; there are none unless it has reached that.
        frames: how many it has sent.
    """

    outcome: Outcome
    levels: list[Level]
    frames: int


def run_pilot(descent: Descent, snr_db: float, max_frames: int) -> Pilot:
    """Take the single run of ``descent`` to the point at ``snr_db``, within ``max_frames``."""
    if max_frames < MOST_BEFORE_LEVELS + MOST_FOR_LEVEL:
        return Pilot("cut short", [], 0)
    level_db = _first_level(descent, snr_db)
    descent.start(level_db)
    moves = TunedMoves(descent.link)
    levels = []
    gap_db = FIRST_GAP_DB
    while float(descent.failure_rate) > DEEPEST:
        if descent.frames + MOST_FOR_LEVEL > max_frames:
            return Pilot("cut short", [], descent.frames)
        descent.explore(moves)
        levels.append(Level(level_db, moves.step_sizes))
        if level_db == snr_db:
            return Pilot("found", levels, descent.frames)
        next_db, errors = _next_level(descent, level_db, gap_db, snr_db)
        descent.narrow(next_db, errors)
        gap_db = next_db - level_db
        level_db = next_db
    return Pilot("out of reach", [], descent.frames)


def _first_level(descent: Descent, snr_db: float) -> float:
    """The highest SNR at which independent frames find enough failures."""
    latents = descent.link.fresh(TRIAL_FRAMES, descent.generator)

    def is_enough(gap_db: float) -> bool:
        return bool(fails(descent.send(latents, snr_db - gap_db)).float().mean() > FIRST_RATE)

    narrow = 0.0
    wide = 1.0
    while not is_enough(wide) and wide < WIDEST_DB:
        narrow = wide
        wide *= 2
    for _ in range(BISECTIONS):
        middle = (narrow + wide) / 2
        if is_enough(middle):
            wide = middle
        else:
            narrow = middle
    return snr_db - wide


def _next_level(
    descent: Descent, level_db: float, gap_db: float, snr_db: float
) -> tuple[float, Tensor]:
    """An SNR at which about `KEPT` of the population still fails, and its errors there."""
    for _ in range(TRIALS):
        # A last level just behind another would cost as much as any, and gain nothing.
        next_db = snr_db if level_db + 1.25 * gap_db >= snr_db else level_db + gap_db
        errors = descent.errors_at(next_db)
        kept = float(fails(errors).float().mean())
        if next_db == snr_db and kept > KEPT / SLACK**2:
            break
        if KEPT / SLACK < kept < KEPT * SLACK:
            break
        # Over a short range, the logarithm of the rate falls linearly with the SNR in dB.
        kept = min(max(kept, KEPT**3), KEPT ** (1 / 3))
        gap_db = (next_db - level_db) * math.log(KEPT) / math.log(kept)
    return next_db, errors
