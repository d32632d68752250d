"""What the plain frames and the runs of a point say together, and when they are enough."""

import math
from typing import Any

from torchlink.link import Draw
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.meter import Meter, Row, Stop
from torchlink.simulation.metrics.base import Sums
from torchlink.simulation.splitting.progress import Progress
from torchlink.simulation.statistics import TAIL, Counts

Rate = tuple[float, float, float]  # an estimate and the ends of its interval

FEWEST_RUNS = 16  # on which a point may stop
MOST_UNLINKED = 0.25
UNSEEN = -math.log(TAIL)  # events that are expected, at most, where none is seen
USUAL_FLOOR = 1e-6
LIGHT_FRAME = 256  # working values; millions of such frames take seconds

# The marks of the column ``caution``.
FEW_RUNS = "few runs"
FLOOR = "floor"
WEAK_OVERLAP = "weak overlap"


class SplittingMeter(Meter):
    """The error rates at one SNR, from plain frames or from splitting, whichever says more.

    Its counts are a `Progress`, which `measure_by_splitting` advances.

    Args:
        plain: counts the plain frames, and gives every column that is not an error rate.
    """

    def __init__(self, plain: ErrorMeter) -> None:
        self.plain = plain
        super().__init__(plain.link, plain.seed)
        self.metrics = plain.metrics
        self.stop_metrics = plain.stop_metrics
        self.trials = plain.error_rates.trials
        self._main_rates = [name for name in ("ber", "bler") if name in self.trials]

    def footprint(self) -> int:
        return self.plain.footprint()

    def draw(self, batch: int) -> Draw:
        return self.plain.draw(batch)

    def count(self, drawn: Any) -> Sums:
        return self.plain.count(drawn)

    def rows(self, counts: Counts, stop: Stop) -> list[Row]:
        progress = Progress.of(counts)
        is_split = self.reports_runs(progress)
        own: Row = {
            "frames": counts.frames,
            "stopped_by": self.stopped_by(counts, stop) or "unfinished",
            "ms_per_frame": 1e3 * counts.seconds / counts.frames,
            "method": "splitting" if is_split else "count",
            "caution": self.caution(progress),
            "excluded_floor": self._counted("ber", progress)[2],
            "plain_frames": progress.plain.frames,
            "runs": progress.runs,
            "effective_runs": progress.tallies["ber"].effective_runs if progress.runs else 0.0,
        }
        if is_split:
            for name in self.trials:
                own[name], own[f"{name}_low"], own[f"{name}_high"] = self._split(name, progress)
            own |= self.plain.error_rates.of_worst_user(own)
        return [row | own for row in self.plain.rows(progress.plain, stop)]

    def precision(self, counts: Counts) -> float:
        progress = Progress.of(counts)
        if self.reports_runs(progress):
            return self.precision_of_runs(progress)
        return self.plain.precision(progress.plain)

    def stopped_by(self, counts: Counts, stop: Stop) -> str | None:
        progress = Progress.of(counts)
        if self.plain.stopped_by(progress.plain, stop) == "precision":
            return "precision"
        is_spent = counts.frames >= stop.max_frames
        has_looked = is_spent or progress.plain.frames >= self.frames_against_floor(progress, stop)
        is_settled = self.runs_suffice(progress, stop) and not self.shows_floor(progress)
        if has_looked and is_settled and self._precision_of_metrics(progress) <= stop.precision:
            return "precision"
        return "max_frames" if is_spent else None

    def runs_suffice(self, progress: Progress, stop: Stop) -> bool:
        if progress.runs < FEWEST_RUNS or self._rests_on_few(progress):
            return False
        return self.precision_of_runs(progress) <= stop.precision

    def precision_of_runs(self, progress: Progress) -> float:
        """Of the BER and the block error rate, without what further runs would not narrow."""
        tallies = [progress.tallies.get(name) for name in self._main_rates]
        worst = 0.0
        for tally in tallies:
            if tally is None or not tally.total:
                return math.inf
            worst = max(worst, _half_width((tally.mean, *tally.interval())))
        return worst

    def precision_of_plain_frames(self, progress: Progress) -> float:
        """Of the BER, on however few errors."""
        return _half_width(self._counted("ber", progress))

    def frames_against_floor(self, progress: Progress, stop: Stop) -> int:
        """The plain frames that exclude the floor of ``stop``, and as many as splitting took."""
        floor = stop.floor
        if floor is None:
            floor = USUAL_FLOOR if self.plain.whole_footprint() <= LIGHT_FRAME else 1.0
        return max(math.ceil(UNSEEN / floor), progress.frames)

    def shows_floor(self, progress: Progress) -> bool:
        """Whether the plain frames have more errors than the runs can account for."""
        if not _has_errors(progress):
            return False
        return any(
            self._counted(name, progress)[1] > self._split(name, progress)[2]
            for name in self._main_rates
        )

    def reports_runs(self, progress: Progress) -> bool:
        """Whether the row gives the runs' estimate, and not the count of the plain frames."""
        if not _has_errors(progress) or self.shows_floor(progress):
            return False
        of_runs = self._split("ber", progress)
        counted = self._counted("ber", progress)
        return not counted[0] or _half_width(of_runs) < _half_width(counted)

    def caution(self, progress: Progress) -> str:
        """Why the row's interval should not be taken at its word; empty if it should."""
        if self.shows_floor(progress):
            return "" if math.isfinite(self.plain.precision(progress.plain)) else FLOOR
        if not self.reports_runs(progress):
            return ""
        if self._rests_on_few(progress):
            return FEW_RUNS
        return WEAK_OVERLAP if _unlinked(progress) > MOST_UNLINKED else ""

    def _precision_of_metrics(self, progress: Progress) -> float:
        """The worst of the further metrics that the point waits for; plain frames give those."""
        awaited = [each for each in self.plain.further_metrics if each.name in self.stop_metrics]
        return max((each.precision(progress.plain) or 0.0 for each in awaited), default=0.0)

    def _rests_on_few(self, progress: Progress) -> bool:
        tallies = [progress.tallies[name] for name in self._main_rates]
        return any(tally.total and tally.rests_on_few for tally in tallies)

    def _counted(self, name: str, progress: Progress) -> Rate:
        return self.plain.error_rates.rate(name, progress.plain)

    def _split(self, name: str, progress: Progress) -> Rate:
        tally = progress.tallies[name]
        counted_high = self._counted(name, progress)[2]
        if not tally.total:
            # Errors of this kind are a share of all errors that is too small for any run to meet.
            of_all = self._split("ber", progress)[2] * self.trials["ber"] / self.trials[name]
            share = min(1.0, UNSEEN / progress.tallies["ber"].effective_runs)
            return 0.0, 0.0, min(of_all * share, counted_high)
        low, high = tally.interval()
        high *= 1 + _unlinked(progress)
        if tally.rests_on_few and tally.mean < counted_high:
            high = min(high, counted_high)  # The plain frames may then give the better bound.
        return tally.mean, low, min(high, 1.0)


def _has_errors(progress: Progress) -> bool:
    return progress.runs > 0 and progress.tallies["ber"].total > 0


def _unlinked(progress: Progress) -> float:
    return progress.unlinked / progress.tallies["ber"].total


def _half_width(rate: Rate) -> float:
    estimate, low, high = rate
    return (high - low) / (2 * estimate) if estimate else math.inf
