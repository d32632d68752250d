"""Carrying out a study: choose draws, train, measure, and keep the folder up to date."""

import contextlib
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from torchlink._core.signals import Stopped, stopping
from torchlink.link.audit import note_fruitless_training
from torchlink.simulation.folder import Record, claim
from torchlink.simulation.monte_carlo import NotFinite
from torchlink.simulation.plausibility import Points, warn_of_curves, warn_of_untrained_snrs
from torchlink.simulation.statistics import Counts
from torchlink.simulation.workers import Workers
from torchlink.study.console import plain_console
from torchlink.study.exports import require_space
from torchlink.study.measurements import ErrorCurve, Measurement
from torchlink.study.naming import file_name
from torchlink.study.outputs import Outputs
from torchlink.study.preparation import Study
from torchlink.study.series import Series
from torchlink.training.selection import Pick, best_first, use_draw
from torchlink.training.sharing import load_on_all_ranks

SAVE_SECONDS = 2.0
LOG_SECONDS = 60.0  # between lines of progress where there is no terminal for the bars


class Run:
    """Every process does the same; only that of rank 0 writes and prints.

    Args:
        study: what to train and measure.
        workers: who shares the work.
        quiet: print neither progress nor tables.
    """

    def __init__(self, study: Study, workers: Workers, quiet: bool = False) -> None:
        self.study = study
        self.workers = workers
        self.leads = workers.rank == 0
        self.outputs = Outputs(study, quiet)
        self.records: dict[str, Record] = {}
        self.saved_at = self.logged_at = time.monotonic()
        self.log = plain_console(quiet or not self.leads, stderr=True)
        self.confirm_claim: Callable[[], None] = lambda: None
        self.progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[detail]}"),
            TimeElapsedColumn(),
            console=self.log,
            transient=True,
            disable=quiet or not self.log.is_terminal,
        )

    def execute(self) -> None:
        """Whatever ends it early, what has been counted is saved first."""
        # The default folder is named by the clock, on which separately started ranks may differ.
        self.study.plan.folder = self.workers.share(self.study.plan.folder)
        with stopping(), contextlib.ExitStack() as stack:
            if self.leads:
                self.confirm_claim = stack.enter_context(claim(self.study.plan.folder))
                self.records = self.outputs.open(self.workers)
            self.records = self.workers.share(self.records)
            try:
                # Even switched off, older versions of the bars leave an empty line.
                with contextlib.nullcontext() if self.progress.disable else self.progress:
                    self._work()
            except BaseException as error:
                with contextlib.suppress(OSError, ValueError):  # The first error matters more.
                    self._save()
                if isinstance(error, KeyboardInterrupt | Stopped):
                    self._say_how_to_go_on(error)
                raise
            self._save()
            if self.leads:
                self.outputs.finish(self.records)

    def _say_how_to_go_on(self, interruption: BaseException) -> None:
        cause = f" by {interruption.name}" if isinstance(interruption, Stopped) else ""
        again = f"repeat the command with output_dir={self.study.plan.folder}"
        self.log.print(f"interrupted{cause}; to go on, {again}", soft_wrap=True)

    def _work(self) -> None:
        study = self.study
        self._check_exports()
        for name in study.trainings:
            with study.naming(name, always=True):
                self._train(name)
        for series in study.series:
            with study.naming(series.curve.key):
                self._complete(series)
                if self.leads:
                    self.outputs.add_direct(series)
                    if series.counts_errors:
                        warn_of_untrained_snrs(series.curve.name, series.link, series.snr_db)
        total = sum(len(series.points) for series in study.series)
        done = 0
        with self._bar("points", total) as advance:
            for series in study.series:
                self._export(series)
                for measurement in series.wanted:
                    advance(done, f"{done} of {total}")
                    self._measure(series, measurement)
                    done += len(measurement.points())
        if self.leads:
            self._judge_curves()

    def _check_exports(self) -> None:
        folder = self.study.plan.folder
        sizes = [
            series.export.missing_bytes(folder, self._record(series))
            for series in self.study.series
            if series.export is not None
        ]
        if any(sizes):
            require_space(folder, sum(sizes))
            self.log.print(f"exporting {sum(sizes) / 1e6:,.1f} MB to {folder}", soft_wrap=True)

    def _export(self, series: Series) -> None:
        if series.export is None:
            return
        title = f"exporting {series.curve.key}"
        with self._bar(title, 1.0) as advance, self.study.naming(series.curve.key):

            def report(share: float, detail: str) -> None:
                advance(share, detail)
                self._save_if_due()  # This notices if another run has taken the folder.

            series.export.write(self.study.plan.folder, self._record(series), report)

    def _judge_curves(self) -> None:
        sweeps: dict[str, dict[str, Points]] = {}
        for series in self.study.series:
            counts = self._record(series).points
            errors = cast(ErrorCurve, series.measurements["ber"])
            sweeps.setdefault(series.curve.name, {})[series.curve.key] = [
                (errors.error_meter(point), errors.plain_counts(counts[point]))
                for point in errors.stored(counts)
            ]
            if series.counts_errors:
                errors.warn_of_method(series.curve.key, counts, series.stop)
        for sweep in sweeps.values():
            warn_of_curves(sweep, self._max_piece_frames)

    def _train(self, name: str) -> None:
        training = self.study.trainings[name]
        folder = self._training_folder(name)
        notes = self._records_trained_as(name)[0].notes
        if "training" not in notes:
            start = time.monotonic()
            cpu_start = time.process_time()
            steps = training.recipe.steps
            with self._bar(f"training {name}", steps) as advance:

                def report(step: int) -> None:
                    advance(step, f"step {step} of {steps}")
                    self._save_if_due()  # This also notices if another run has taken the folder.

                notes["training"] = training.run(folder, self.workers, report)
            notes["training_seconds"] = round(time.monotonic() - start, 1)
            notes["training_cpu_seconds"] = round(time.process_time() - cpu_start, 1)
            self._save()
            self.log.print(f"trained {name} in {notes['training_seconds']:.0f} s")
        load_on_all_ranks(training.link, folder / "weights.pt", self.workers)
        training.mixes[0].note_snr_range()
        if self.leads:
            self.outputs.add_training(name, training.link, notes["training"], folder)
            self.outputs.add_cost(name, training, notes)
            training.mixes[0].warn_of_missed_limits(training.seed, name)

    def _training_folder(self, name: str) -> Path:
        """The run's own folder for the first trained curve, a subfolder for any other."""
        subfolders: dict[str, str] = {}
        for record in self.records.values():
            subfolders |= record.notes.get("folder", {})
        own = self._records_trained_as(name)
        # The curve may have had another name when it was trained.
        if earlier := [each for record in own for each in record.notes.get("folder", {}).values()]:
            subfolders[name] = earlier[0]
        if name not in subfolders:
            subfolders[name] = file_name(name) if subfolders else "."
            own[0].notes["folder"] = {name: subfolders[name]}
            self._save()
        # A stored name must not lead out of the folder; "." becomes the folder itself.
        return self.study.plan.folder / re.sub(r"[^\w-]", "", subfolders[name])

    def _records_trained_as(self, name: str) -> list[Record]:
        return [self._record(each) for each in self.study.series if each.trained_as == name]

    def _complete(self, series: Series) -> None:
        """Give the link the weights or the matrices that it has been waiting for."""
        if series.transfer is not None:
            series.transfer.load()
            if not series.transfer.untrained:
                note_fruitless_training(series.link, str(series.trained_as))
            series.audit()
        if series.pick is None:
            return
        notes = self._record(series).notes
        if "ranking" not in notes:
            alike = [self._record(each) for each in self.study.series if _same_draws(series, each)]
            ranking = next(
                (each.notes["ranking"] for each in alike if "ranking" in each.notes), None
            )
            if ranking is None and self.leads:
                ranking = self._rank_draws(series, series.pick)
            notes["ranking"] = self.workers.share(ranking)
            notes.pop("scores", None)
        notes["spreading.seed"] = series.pick.choose(notes["ranking"])
        use_draw(series.link, notes["spreading.seed"])

    def _rank_draws(self, series: Series, pick: Pick) -> list[int]:
        """The scores so far are kept with the counts, so that a stopped ranking goes on."""
        scores = self._record(series).notes.setdefault("scores", [])
        with self._bar(f"ranking draws for {series.curve.key}", pick.draws) as advance:
            for score in pick.scores(series.link, series.seed, len(scores)):
                scores.append(score)
                advance(len(scores), f"{len(scores)} of {pick.draws}")
                self._save_if_due()
        return best_first(scores)

    def _measure(self, series: Series, measurement: Measurement) -> None:
        """The points advance together, but only the first unfinished one has a row yet."""
        record = self._record(series)
        stop = series.stop
        points = measurement.points()
        meters = [measurement.meter(point) for point in points]
        latest = [record.points.get(point) or record.ahead.get(point) for point in points]
        finished = [
            bool(counts and meter.stopped_by(counts, stop))
            for meter, counts in zip(meters, latest, strict=True)
        ]

        def store() -> int:
            """Put the latest counts into the record; return the point that is in progress."""
            current = finished.index(False) if False in finished else len(points) - 1
            for index, (point, counts) in enumerate(zip(points, latest, strict=True)):
                if counts is None:
                    continue
                if index <= current or finished[index] or point in record.points:
                    record.ahead.pop(point, None)
                    record.points[point] = counts
                else:
                    record.ahead[point] = counts
            return current

        def report(index: int, counts: Counts) -> None:
            latest[index] = counts
            finished[index] = bool(meters[index].stopped_by(counts, stop))
            if index == store():
                # The width of an interval falls with the root of the number of frames.
                by_precision = (stop.precision / meters[index].precision(counts)) ** 2
                detail = f"{measurement.describe(points[index])}, {counts.frames:,} frames"
                advance(max(by_precision, counts.frames / stop.max_frames), detail)
            self._save_if_due()

        with self._bar(series.curve.key, 1.0) as advance:
            store()
            try:
                with self.study.naming(series.curve.key, always=True):
                    cap = self._max_piece_frames
                    measurement.advance(meters, stop, self.workers, latest, report, cap)
            except FloatingPointError as error:
                if not isinstance(cause := error.__cause__, NotFinite):
                    raise
                where = f"curve {series.curve.key} at {measurement.describe(points[cause.index])}"
                raise FloatingPointError(f"{where}: {cause}") from cause

    @property
    def _max_piece_frames(self) -> int | None:
        return self.study.plan.config.get("max_piece_frames")

    def _record(self, series: Series) -> Record:
        return self.records[series.curve.key]

    def _save_if_due(self) -> None:
        if time.monotonic() - self.saved_at > SAVE_SECONDS:
            self._save()

    def _save(self) -> None:
        if self.leads:
            self.confirm_claim()
            self.outputs.save(self.records)
        self.saved_at = time.monotonic()

    @contextlib.contextmanager
    def _bar(self, title: str, total: float | None) -> Iterator[Callable[[float, str], None]]:
        task = self.progress.add_task(title, total=total, detail="")

        def advance(done: float, detail: str) -> None:
            self.progress.update(task, completed=done, detail=detail)
            if self.progress.disable and time.monotonic() - self.logged_at > LOG_SECONDS:
                self.log.print(f"{title}: {detail}", soft_wrap=True)
                self.logged_at = time.monotonic()

        try:
            yield advance
        finally:
            self.progress.remove_task(task)


def _same_draws(one: Series, other: Series) -> bool:
    def unranked(series: Series) -> dict[str, Any]:
        return {key: value for key, value in series.identity.items() if key != "pick.rank"}

    return unranked(one) == unranked(other)
