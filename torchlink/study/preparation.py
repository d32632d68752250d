"""A plan with its links built and checked, before anything long begins."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchlink._core.checks import require, require_choice, require_range, suggest, warn
from torchlink.io.readings import collected_readings
from torchlink.link import Link
from torchlink.reporting.figure import FigureSpec
from torchlink.reporting.spec import EACH_USER
from torchlink.study.instantiate import checked
from torchlink.study.plan import Curve, Plan
from torchlink.study.series import Series
from torchlink.study.trainings import Training, prepare_training
from torchlink.study.transfer import Transfer


class Study:
    """Builds every link, so that a mistake in the last curve shows before the first one runs."""

    def __init__(self, plan: Plan, device: torch.device) -> None:
        self.plan = plan
        self.device = device
        self.task = plan.config["task"]
        self.trainings: dict[str, Training] = {}
        self.sources: dict[str, Curve] = {}
        self.series: list[Series] = []
        with collected_readings() as self.readings:
            self._build()
        for series in self.series:
            series.readings = self.readings
        self._check_sweeps()
        if plan.config["only"]:
            return  # What follows holds for the experiment as a whole.
        require(
            self.task != "train" or bool(self.trainings),
            "task=train has nothing to train: use detector=unrolled, spreading=learned, "
            "mapper.trainable=true or slm.trainable=true; with weights, train.fine_tune=true",
        )
        for name, spec in plan.figures.items():
            self._check_columns(name, spec)

    @contextlib.contextmanager
    def naming(self, what: str, always: bool = False) -> Iterator[None]:
        """Put the curve's name before an error."""
        try:
            yield
        except (ValueError, FloatingPointError) as error:
            if len(self.plan.curves) == 1 and not always:
                raise
            kind = ValueError if isinstance(error, ValueError) else FloatingPointError
            raise kind(f"curve {what}: {error}") from error

    def _build(self) -> None:
        """An overlay is dropped from the curves that it does not hold for, but not from all."""
        refusals = {}
        for curve in self.plan.curves:
            try:
                with self.naming(curve.key):
                    series = Series(curve, self.task, self.plan.tables(curve), self.device)
                    self.series += self._assign_training(series)
            except ValueError as error:
                if not curve.optional:
                    raise
                refusals[curve.config["theory"]] = error
        overlaid = {series.theory for series in self.series if series.curve.optional}
        for theory, refusal in refusals.items():
            if theory not in overlaid:
                raise refusal

    def _assign_training(self, series: Series) -> list[Series]:
        """The series, and a copy of it for each further seed of its training."""
        curve = series.curve
        other = curve.config["weights_from"]
        if other is None and not self._trains(series):
            series.audit()
            return [series]
        require(not curve.optional, "a trained link has no overlay: add a curve with weights_from")
        require(self.task == "train", "weights_from needs task=train")
        name = curve.name if other is None else str(other)
        require_choice("weights_from", name, self.plan.unswept)
        source = self.plan.unswept[name]
        seeds = checked("train.seeds", source.config["train"]["seeds"], int)
        require_range("train.seeds", seeds, 1, 1000)
        every = [series] + [
            Series(replace(curve), self.task, series.tables, self.device) for _ in range(1, seeds)
        ]
        for repeat, each in enumerate(every):
            if seeds > 1:
                each.curve.repeat = repeat
            each.trained_as = f"{name} seed {repeat}" if repeat else name
            if each.trained_as not in self.trainings:
                self.trainings[each.trained_as] = prepare_training(source, self.device, repeat)
                self.sources[each.trained_as] = replace(source, repeat=each.curve.repeat)
            each.identity |= self.trainings[each.trained_as].identity
            each.transfer = self._transfer(each, name)
        return every

    def _transfer(self, series: Series, name: str) -> Transfer:
        """Of the weights that the curve of this name learns."""
        curve = series.curve
        if name != curve.name:
            advice = f"give it the sizes of {name}, or leave out weights_from"
        elif curve.swept:
            advice = "training comes before the sweep, so give this link a curve of its own"
        else:
            advice = "train.link must keep the trainable parts"
        trained = self.trainings[str(series.trained_as)].link
        transfer = Transfer(trained, series.link, series.identity, advice)
        require(
            bool(transfer.loaded),
            f"it has none of the parts that {name} trains ({', '.join(transfer.left_out)}): "
            f"{advice.replace('sizes', 'parts')}",
        )
        require(
            name != curve.name or not transfer.untrained,
            f"the link in training lacks its {' and its '.join(transfer.untrained)}: {advice}",
        )
        if transfer.left_out and not curve.repeat:
            warn(
                f"{curve.name} loads the {' and the '.join(transfer.loaded)} trained as {name}, "
                f"and has no use for the trained {' and '.join(transfer.left_out)}"
            )
        return transfer

    def _trains(self, series: Series) -> bool:
        """Beside other curves, one that loads weights is a baseline unless it says otherwise."""
        loaded = any(
            key.rpartition(".")[2] == "weights" and v for key, v in series.identity.items()
        )
        tunes = checked("train.fine_tune", series.curve.config["train"]["fine_tune"], bool | None)
        if tunes is None:
            tunes = len(self.plan.unswept) == 1
        return self.task == "train" and _has_parameters(series.link) and (tunes or not loaded)

    def _check_sweeps(self) -> None:
        """Equal links under different names would pass for a finding."""
        seen: dict[str, str] = {}
        for series in self.series:
            learns_mapper = series.transfer is not None and "mapper" in series.transfer.loaded
            settings = series.identity
            if series.pick or learns_mapper:
                replaced = "mapper.spreading"
                settings = {k: v for k, v in settings.items() if not k.startswith(replaced)}
            fingerprint = json.dumps(
                [series.curve.name, settings, vars(series.stop)], sort_keys=True
            )
            require(
                fingerprint not in seen,
                f"{series.curve.key} is the same link as {seen.get(fingerprint)}; sweep a key "
                "that it uses, or for training and pick, write a curve for each value",
            )
            seen[fingerprint] = series.curve.key

    def _check_columns(self, name: str, spec: FigureSpec) -> None:
        """A mistyped column must not wait for the end of a long run to be noticed."""
        shown = [series for series in self.series if spec.shows(series.curve.name)]
        columns = dict.fromkeys(column for series in shown for column in series.error_columns())
        if spec.data != "ber" or not columns:
            return
        if spec.y == EACH_USER and "user0_ber" in columns:
            columns[EACH_USER] = None
        for column in (spec.x_column, *spec.y_columns, *spec.where, *filter(None, [spec.panels])):
            require(
                column in columns, f"figures.{name}: no column {column}; {suggest(column, columns)}"
            )


def _has_parameters(link: Link) -> bool:
    return any(parameter.requires_grad for parameter in link.parameters())
