"""What a point simulates next. That follows from its counts alone, never from the workers."""

from typing import NamedTuple

from torchlink._core.tracing import kind_of
from torchlink.simulation.meter import Stop
from torchlink.simulation.splitting.descent import CHAINS, frames_of_run
from torchlink.simulation.splitting.meter import SplittingMeter
from torchlink.simulation.splitting.progress import Progress

SCOUTED_FRAMES = 4096  # plain ones, which tell whether splitting may pay
COMMON_FAILURES = 5e-4  # From this share of failing frames on, counting is cheaper.
TELLING_FAILURES = 10  # plain frames with errors, from which the cost of counting is known
RUN_FRAME_COST = 3  # in plain frames: a failing frame iterates longer, and brings a plain one
PLAIN_SHARE = 0.2  # plain frames for each frame of a run, while the runs go on
PLAIN_STEP = 2**14
MOST_TOGETHER = {"cpu": 8, "gpu": 32}  # runs


class Step(NamedTuple):
    """Some work on a point: runs and plain frames, each by their numbers."""

    runs: range
    plain: range


def scouted_frames(meter: SplittingMeter) -> int:
    return max(SCOUTED_FRAMES, meter.piece)


def failures_are_common(progress: Progress) -> bool:
    return progress.plain.values["ber.frame_errors"] > COMMON_FAILURES * progress.plain.frames


def wants_runs(meter: SplittingMeter, progress: Progress, stop: Stop) -> bool:
    """If not, plain frames alone come next."""
    if progress.status != "found" or meter.shows_floor(progress):
        return False
    if meter.runs_suffice(progress, stop):
        return False
    if not progress.runs or progress.plain.values["ber.frame_errors"] < TELLING_FAILURES:
        return True
    # Each way needs frames in proportion to those that it has had, times its squared precision.
    of_counting = progress.plain.frames * meter.precision_of_plain_frames(progress) ** 2
    of_splitting = progress.frames * meter.precision_of_runs(progress) ** 2
    return RUN_FRAME_COST * of_splitting < of_counting


def next_steps(meter: SplittingMeter, progress: Progress, stop: Stop, count: int) -> list[Step]:
    """The next step, and those that follow while `wants_runs` stays the same: ``count`` at most.

    Runs come with plain frames, which look for a floor and show whether counting is cheaper.
    """
    cost = frames_of_run(len(progress.levels)) if wants_runs(meter, progress, stop) else 0
    runs = progress.runs
    plain = progress.plain.frames
    left = stop.max_frames - progress.all_frames
    steps: list[Step] = []
    while left > 0 and len(steps) < count:
        new_runs = min(runs_together(meter), left // cost) if cost else 0
        left -= new_runs * cost
        end = plain + (int(PLAIN_SHARE * new_runs * cost) or PLAIN_STEP)
        end = min(end + -end % meter.piece, plain + left)
        left -= end - plain
        steps.append(Step(range(runs, runs + new_runs), range(plain, end)))
        runs += new_runs
        plain = end
    return steps


def runs_together(meter: SplittingMeter) -> int:
    """As many as fill half a piece with their chains, since a call of the link has a fixed cost."""
    most = MOST_TOGETHER[kind_of(meter.link.anchor.device)]
    return max(1, min(meter.piece // (2 * CHAINS), most))
