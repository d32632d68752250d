"""Carrying out a study: choose draws, train, measure, and keep the folder up to date."""

import contextlib
import hashlib
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from torchlink._signals import Stopped, stopping
from torchlink.audit import note_fruitless_training
from torchlink.simulation.folder import Record, claim
from torchlink.simulation.monte_carlo import NotFinite, measure_all
from torchlink.simulation.plausibility import Points, warn_of_curves, warn_of_untrained_snrs
from torchlink.simulation.statistics import Counts
from torchlink.simulation.workers import Workers
from torchlink.study.console import plain_console
from torchlink.study.outputs import Outputs
from torchlink.study.preparation import Study
from torchlink.study.series import PAPR_POINT, Series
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
        self.study, self.workers, self.leads = study, workers, workers.rank == 0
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
                with contextlib.suppress(OSError, ValueError):  # the first error is to be told
                    self._save()
                if isinstance(error, KeyboardInterrupt | Stopped):
                    by = f" by {error.name}" if isinstance(error, Stopped) else ""
                    again = f"repeat the command with output_dir={self.study.plan.folder}"
                    self.log.print(f"interrupted{by}; to go on, {again}", soft_wrap=True)
                raise
            self._save()
            if self.leads:
                self.outputs.finish(self.records)

    def _work(self) -> None:
        study = self.study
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
        total, done = sum(len(series.points) for series in study.series), 0
        with self._bar("points", total) as advance:
            for series in study.series:
                errors = [point for point in series.points if point != PAPR_POINT]
                for points in filter(None, (errors, series.points[len(errors) :])):
                    advance(done, f"{done} of {total}")
                    self._measure(series, points)
                    done += len(points)
        if self.leads:
            self._judge_curves()

    def _judge_curves(self) -> None:
        sweeps: dict[str, dict[str, Points]] = {}
        for series in self.study.series:
            stored = self._record(series).points
            sweeps.setdefault(series.curve.name, {})[series.curve.key] = [
                (series.error_meter(float(point)), counts)
                for point, counts in stored.items()
                if point != PAPR_POINT
            ]
        for sweep in sweeps.values():
            warn_of_curves(sweep, self.study.plan.config.get("max_piece_frames"))

    def _train(self, name: str) -> None:
        training, folder = self.study.trainings[name], self._training_folder(name)
        notes = self._record(next(s for s in self.study.series if s.trained_as == name)).notes
        if "training" not in notes:
            start, steps = time.monotonic(), training.recipe.steps
            with self._bar(f"training {name}", steps) as advance:

                def report(step: int) -> None:
                    advance(step, f"step {step} of {steps}")
                    self._save_if_due()  # and so notice if the folder is no longer ours

                notes["training"] = training.run(folder, self.workers, report)
            notes["training_seconds"] = round(time.monotonic() - start, 1)
            self._save()
            self.log.print(f"trained {name} in {notes['training_seconds']:.0f} s")
        load_on_all_ranks(training.link, folder / "weights.pt", self.workers)
        training.mixes[0].note_snr_range()
        if self.leads:
            self.outputs.add_training(name, training.link, notes["training"], folder)

    def _training_folder(self, name: str) -> Path:
        """The run's own folder for the first trained curve, a subfolder for any other."""
        records, folder = self.records.values(), self.study.plan.folder
        known = {n: sub for record in records for n, sub in record.notes.get("folder", {}).items()}
        own = (self._record(s).notes for s in self.study.series if s.trained_as == name)
        # The curve may have had another name when it was trained.
        if earlier := [sub for notes in own for sub in notes.get("folder", {}).values()]:
            known[name] = earlier[0]
        if name not in known:
            plain = re.sub(r"[^\w-]", "_", name)
            digest = hashlib.sha256(name.encode()).hexdigest()[:6]
            unique = plain if plain == name else f"{plain}_{digest}"
            known[name] = unique if known else "."
            first = next(series for series in self.study.series if series.trained_as == name)
            self._record(first).notes["folder"] = {name: known[name]}
            self._save()
        return folder / re.sub(r"[^\w-]", "", known[name])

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
            ranked = (
                self._record(other) for other in self.study.series if _same_draws(series, other)
            )
            ranking = next((r.notes["ranking"] for r in ranked if "ranking" in r.notes), None)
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

    def _measure(self, series: Series, points: list[str]) -> None:
        """The points advance together, but only the first unfinished one has a row yet."""
        record, stop = self._record(series), series.stop
        meters = [series.meter(point) for point in points]
        latest = [record.points.get(point) or record.ahead.get(point) for point in points]
        finished = [bool(c and m.stopped_by(c, stop)) for m, c in zip(meters, latest, strict=True)]

        def publish() -> int:
            first = finished.index(False) if False in finished else len(points) - 1
            for index, (point, counts) in enumerate(zip(points, latest, strict=True)):
                if counts is not None:
                    shown = index <= first or finished[index] or point in record.points
                    record.ahead.pop(point, None)
                    (record.points if shown else record.ahead)[point] = counts
            return first

        def report(index: int, counts: Counts) -> None:
            latest[index], finished[index] = counts, bool(meters[index].stopped_by(counts, stop))
            if index == publish():
                # The width of an interval falls with the root of the number of frames.
                precise = (stop.precision / meters[index].precision(counts)) ** 2
                detail = f"{_where(points[index])}, {counts.frames:,} frames"
                advance(max(precise, counts.frames / stop.max_frames), detail)
            self._save_if_due()

        with self._bar(series.curve.key, 1.0) as advance:
            publish()
            try:
                with self.study.naming(series.curve.key, always=True):
                    cap = self.study.plan.config.get("max_piece_frames")
                    measure_all(meters, stop, self.workers, latest, report, max_piece_frames=cap)
            except FloatingPointError as error:
                if not isinstance(cause := error.__cause__, NotFinite):
                    raise
                where = f"curve {series.curve.key} at {_where(points[cause.index])}"
                raise FloatingPointError(f"{where}: {cause}") from cause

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


def _where(point: str) -> str:
    return "PAPR" if point == PAPR_POINT else f"snr_db={float(point):g}"


def _same_draws(one: Series, other: Series) -> bool:
    def unranked(series: Series) -> dict[str, Any]:
        return {key: value for key, value in series.identity.items() if key != "pick.rank"}

    return unranked(one) == unranked(other)
