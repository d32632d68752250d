"""The loop that takes the points of a curve to their precision, by counting or by splitting."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from torchlink._core.checks import require
from torchlink._core.memory import free_bytes
from torchlink._core.precision import strict_float32
from torchlink.simulation.meter import Stop
from torchlink.simulation.monte_carlo import NotFinite, measure_all, pieces_between
from torchlink.simulation.pieces import PieceCounter
from torchlink.simulation.splitting import schedule
from torchlink.simulation.splitting.descent import (
    CHAINS,
    STATES,
    Abandoned,
    Descent,
    NotANumber,
    descend,
)
from torchlink.simulation.splitting.frames import LatentLink
from torchlink.simulation.splitting.meter import SplittingMeter
from torchlink.simulation.splitting.pilot import Pilot, run_pilot
from torchlink.simulation.splitting.progress import Progress
from torchlink.simulation.splitting.schedule import Step
from torchlink.simulation.splitting.tally import Tally
from torchlink.simulation.statistics import Counts
from torchlink.simulation.workers import Workers

POPULATION_COPIES = 4  # that a descent holds at its peak


class Gained(NamedTuple):
    """The result of a `Step`.

    Attributes:
        plain: the counts of its plain frames; None if they drew numbers without a seed.
        errors: each run's `Descent.mean_errors`.
        unlinked: each run's `Descent.unlinked`.
        frames: those of the runs.
    """

    plain: Counts | None
    errors: Sequence[list[float]] = ()
    unlinked: Sequence[float] = ()
    frames: int = 0


def latent_link(meter: SplittingMeter) -> LatentLink:
    """The meter's link as splitting moves it. One that it cannot move is refused here."""
    link = LatentLink(meter.plain)
    like = meter.link.anchor
    frames = POPULATION_COPIES * schedule.runs_together(meter) * CHAINS * STATES
    needed = frames * link.width * like.element_size()
    require(
        needed < free_bytes(like.device),
        f"method=splitting holds {needed / 2**30:.1f} GiB of frames of this size, for which "
        f"{like.device} has no room: lower waveform.blocks or waveform.size, or use method=count",
    )
    return link


def measure_by_splitting(
    meters: Sequence[SplittingMeter],
    stop: Stop,
    workers: Workers,
    counts: Sequence[Counts | None],
    report: Callable[[int, Counts], None] = lambda index, counts: None,
    *,
    max_piece_frames: int | None = None,
) -> list[Counts]:
    """As `measure_all`: neither the workers nor an interruption change the result."""
    curve = _Curve(meters, stop, workers, counts, report, max_piece_frames)
    with strict_float32():
        curve.scout()
        curve.count_common_failures()
        curve.run_pilots()
        for index in curve.unfinished("found"):
            curve.split(index)
        curve.count_the_rest()
    return [point.as_counts() for point in curve.points]


class _Curve:
    """The stages of `measure_by_splitting`, which has the arguments."""

    def __init__(
        self,
        meters: Sequence[SplittingMeter],
        stop: Stop,
        workers: Workers,
        counts: Sequence[Counts | None],
        report: Callable[[int, Counts], None],
        max_piece_frames: int | None,
    ) -> None:
        self.meters = meters
        self.stop = stop
        self.workers = workers
        self.report = report
        self.max_piece_frames = max_piece_frames
        self.points = [Progress.of(each) for each in counts]
        self.link = latent_link(meters[0])
        self.counter = PieceCounter(meters[0].plain, stop.max_frames, max_piece_frames)
        self.link.part = min(self.link.part, self.counter.part)

    def unfinished(self, *statuses: str) -> list[int]:
        return [
            index
            for index, point in enumerate(self.points)
            if point.status in statuses and not self._is_finished(index)
        ]

    def scout(self) -> None:
        frames = min(self.stop.max_frames, schedule.scouted_frames(self.meters[0]))
        self._count(self.unfinished("undecided"), frames)

    def count_common_failures(self) -> None:
        for index in self.unfinished("undecided", "cut short"):
            point = self.points[index]
            if point.frames == 0 and schedule.failures_are_common(point):
                self._update(index, replace(point, status="counted"))
        self._count(self.unfinished("counted"), self.stop.max_frames)

    def run_pilots(self) -> None:
        waiting = self.unfinished("undecided", "cut short")
        waiting = [each for each in waiting if self.points[each].tried_with < self.stop.max_frames]
        clock = time.perf_counter()
        with contextlib.closing(self.workers.map(self._pilot, iter(waiting))) as pilots:
            for index, pilot in zip(waiting, pilots, strict=True):
                point = self.points[index]
                if pilot is None:
                    raise NotFinite(index, point.all_frames)
                seconds = time.perf_counter() - clock
                clock += seconds
                piloted = replace(
                    point,
                    plain=point.plain.merged(Counts(seconds=seconds)),
                    status=pilot.outcome,
                    tried_with=self.stop.max_frames,
                    levels=pilot.levels,
                    frames=point.frames + pilot.frames,
                )
                self._update(index, piloted)

    def split(self, index: int) -> None:
        """Each worker takes a step at a time. Those that turn out not to be next are dropped."""
        meter = self.meters[index]
        workers = self.workers
        at_once = workers.share(workers.threads * workers.processes)
        clock = time.perf_counter()
        while not self._is_finished(index):
            steps = schedule.next_steps(meter, self.points[index], self.stop, at_once)
            results = workers.map(lambda step: self._take(index, step), iter(steps))
            with contextlib.closing(results):
                for step, gained in zip(steps, results, strict=True):
                    if gained is None:
                        raise NotFinite(index, self.points[index].all_frames)
                    if gained.plain is None:
                        results.close()
                        self.counter.seed_globally()
                        break
                    if [step] != schedule.next_steps(meter, self.points[index], self.stop, 1):
                        break
                    gained.plain.seconds = time.perf_counter() - clock
                    clock += gained.plain.seconds
                    self._update(index, _with(self.points[index], gained, meter.trials))
                    if self._is_finished(index):
                        break

    def count_the_rest(self) -> None:
        """Where no run can be had, the frames that are left go to counting."""
        by_cap: dict[int, list[int]] = {}
        for index in self.unfinished("cut short", "out of reach"):
            by_cap.setdefault(self.stop.max_frames - self.points[index].frames, []).append(index)
        for cap, indices in by_cap.items():
            self._count(indices, cap)

    def _count(self, indices: list[int], max_frames: int) -> None:
        """Plain frames alone, which the points share as they do under ``method=count``."""

        def report(place: int, plain: Counts) -> None:
            index = indices[place]
            self._update(index, replace(self.points[index], plain=plain))

        try:
            measure_all(
                [self.meters[index].plain for index in indices],
                replace(self.stop, max_frames=max_frames),
                self.workers,
                [self.points[index].plain for index in indices],
                report,
                max_piece_frames=self.max_piece_frames,
            )
        except NotFinite as error:
            raise NotFinite(indices[error.index], error.frames) from None

    def _pilot(self, index: int) -> Pilot | None:
        """None after a NaN or an Inf, which all processes must hear of."""
        # It leaves half of the frames, since otherwise no run would fit behind it.
        budget = (self.stop.max_frames - self.points[index].all_frames) // 2
        with self._descent(index, 1, "pilot") as descent:
            return run_pilot(descent, self.meters[index].plain.snr_db, budget)
        return None

    def _take(self, index: int, step: Step) -> Gained | None:
        """None after a NaN or an Inf."""
        plain = Counts()
        meter = self.meters[index].plain
        for frames in pieces_between(step.plain.start, step.plain.stop, meter.piece):
            counted = None
            if not self.workers.abandoned.is_set():
                counted = self.counter.count({index: meter}, frames)
            if counted is None:
                return Gained(None)
            if counted[index].values.pop("invalid", 0):
                return None
            plain = plain.merged(counted[index])
        if not step.runs:
            return Gained(plain)
        with self._descent(index, len(step.runs), step.runs.start) as descent:
            descend(descent, self.points[index].levels)
            errors = descent.mean_errors().tolist()
            return Gained(plain, errors, descent.unlinked.tolist(), descent.frames)
        return None

    @contextlib.contextmanager
    def _descent(self, index: int, runs: int, name: int | str) -> Iterator[Descent]:
        """A NaN, or being abandoned, ends the block without an error."""
        meter = self.meters[index].plain
        seed = meter.seed, "splitting", repr(meter.snr_db), name
        with self.counter.room, self.counter.modes(), contextlib.suppress(Abandoned, NotANumber):
            yield Descent(self.link, runs, seed, self.workers.abandoned)

    def _is_finished(self, index: int) -> bool:
        return bool(self.meters[index].stopped_by(self.points[index].as_counts(), self.stop))

    def _update(self, index: int, point: Progress) -> None:
        self.points[index] = point
        self.report(index, point.as_counts())


def _with(point: Progress, gained: Gained, trials: dict[str, int]) -> Progress:
    assert gained.plain is not None
    point = replace(point, plain=point.plain.merged(gained.plain))
    if not gained.errors:
        return point
    by_rate = {
        name: [errors[column] / trials[name] for errors in gained.errors]
        for column, name in enumerate(trials)
    }
    unlinked = sum(ber * share for ber, share in zip(by_rate["ber"], gained.unlinked, strict=True))
    return replace(
        point,
        frames=point.frames + gained.frames,
        tallies={name: point.tallies.get(name, Tally()).plus(by_rate[name]) for name in trials},
        unlinked=point.unlinked + unlinked,
    )
