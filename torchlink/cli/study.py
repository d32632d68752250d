"""A plan with its links built and checked, before anything long begins."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from torchlink._checks import require, require_choice, suggest
from torchlink.cli.build import build_link, identity_of
from torchlink.cli.catalogue import Config
from torchlink.cli.construct import call, checked
from torchlink.cli.overrides import flattened
from torchlink.cli.plan import THEORIES, Curve, Plan, points_of
from torchlink.link import Link
from torchlink.reporting.figure import FigureSpec
from torchlink.simulation.errors import ErrorMeter, signal_to_noise, snr_of_ebn0
from torchlink.simulation.monte_carlo import Meter, Row, Stop
from torchlink.simulation.peaks import PeakMeter
from torchlink.simulation.probes import PROBES
from torchlink.simulation.statistics import Counts
from torchlink.simulation.theory import closed_form_ber, matched_filter_decisions, union_bound_ber
from torchlink.training import Recipe
from torchlink.training.selection import Pick

FORMULAS = {"closed_form": closed_form_ber, "union_bound": union_bound_ber}
PAPR_POINT = "papr"
TRANSMITTER_TABLES = {"papr", "complexity", "efficiency", "spectrum"}
# Stands in where nothing is received, so that no limit or warning of a receiver gets in the way.
IDLE_RECEIVER = {
    "channel": {"_target_": "torchlink.AWGN"},
    "detector": {"_target_": "torchlink.OneTap"},
    "shared_channel": True,
}


@dataclass
class Series:
    """A curve that is ready to run.

    Attributes:
        points: the names of its Monte Carlo measurements: SNRs in dB, and ``papr``.
        trained_as: the curve whose training gives it its weights.
    """

    curve: Curve
    link: Link
    stop: Stop
    snr_db: list[float]
    tables: list[str]
    pick: Pick | None
    trained_as: str | None
    identity: dict[str, Any]

    @property
    def points(self) -> list[str]:
        simulated = "ber" in self.tables and self.curve.config["theory"] not in FORMULAS
        names = [repr(value) for value in self.snr_db if simulated]
        return names + [PAPR_POINT] * ("papr" in self.tables)

    def meter(self, point: str) -> Meter:
        config, seed = self.curve.config, int(self.curve.config["seed"])
        if point == PAPR_POINT:
            oversampling = checked("oversampling", config["oversampling"], int)
            prefix = checked("include_prefix", config["include_prefix"], bool)
            return PeakMeter(self.link, oversampling, prefix, seed)
        receiver = matched_filter_decisions if config["theory"] == "matched_filter" else None
        return ErrorMeter(self.link, float(point), seed, receiver)

    def direct_rows(self, table: str) -> list[Row]:
        """The rows that need no Monte Carlo loop."""
        if formula := FORMULAS.get(self.curve.config["theory"]):
            return [
                {
                    **signal_to_noise(self.link, snr),
                    "ber": formula(self.link, snr),
                    "stopped_by": "theory",
                }
                for snr in self.snr_db
            ]
        if table not in PROBES:
            return []
        with torch.inference_mode():
            points = self.snr_db if table == "constellation" else self.snr_db[-1:]
            return [
                r
                for snr in points
                for r in PROBES[table](self.link, snr, self.curve.config["seed"])
            ]

    def labelled(self, rows: list[Row]) -> list[Row]:
        label = str(self.curve.config["label"] or self.curve.name)
        return [{**self.curve.columns, **row, "label": label} for row in rows]


@dataclass
class Training:
    link: Link
    recipe: Recipe
    seed: int
    identity: dict[str, Any]


class Study:
    """Builds every link, so that a mistake in the last curve shows before the first one runs."""

    def __init__(self, plan: Plan, device: torch.device) -> None:
        self.plan, self.device = plan, device
        self.trainings: dict[str, Training] = {}
        self.series: list[Series] = []
        refusals = {}
        for curve in plan.curves:
            try:
                with self.naming(curve.key):
                    self.series.append(self._prepare(curve))
            except ValueError as error:
                if not curve.optional:
                    raise
                refusals[curve.config["theory"]] = error
        for theory, refusal in refusals.items():
            if not any(
                s.curve.optional and s.curve.config["theory"] == theory for s in self.series
            ):
                raise refusal
        require(
            plan.config["task"] != "train" or bool(self.trainings) or bool(plan.config["only"]),
            "task=train has nothing to train: use detector=unrolled, spreading=learned, "
            "mapper.trainable=true or slm.trainable=true, without weights",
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

    def _prepare(self, curve: Curve) -> Series:
        config = curve.config
        tables = self.plan.tables(curve)
        if (
            self.plan.main != "ber"
            and {*tables} <= TRANSMITTER_TABLES
            and not _needs_receiver(config)
        ):
            config = config | IDLE_RECEIVER
        link, points = build_link(config, self.device), points_of(curve)
        snr_db = points if curve.axis == "snr_db" else [snr_of_ebn0(link, each) for each in points]
        pick = call("pick", Pick, config["pick"]) if config["pick"]["rank"] is not None else None
        if pick is not None:
            pick.check(link)
            require(
                config["mapper"]["spreading"]["_target_"].endswith("GramSchmidt"),
                "pick ranks Gram-Schmidt draws: use spreading=gram_schmidt",
            )
        identity, trained_as = identity_of(config, self.device), self._trainer_of(curve, link)
        if trained_as is not None:
            identity |= self.trainings[trained_as].identity
        series = Series(
            curve, link, call("stop", Stop, config["stop"]), [round(v, 9) + 0.0 for v in snr_db],
            tables, pick, trained_as, identity,
        )  # fmt: skip
        if config["theory"] is not None:
            require_choice("theory", config["theory"], THEORIES)
            if config["theory"] in FORMULAS:
                FORMULAS[config["theory"]](link, snr_db[0])
            else:
                matched_filter_decisions(link, link.draw(1, "check"), 1.0)
        for table in {"complexity", "spectrum", "constellation"} & {*series.tables}:
            series.direct_rows(table)
        for point in series.points[-1:]:
            series.meter(point)
        return series

    def _trainer_of(self, curve: Curve, link: Link) -> str | None:
        config, name = curve.config, curve.config["weights_from"]
        trainable = any(True for _ in link.parameters()) and not _has_weights(config)
        if curve.optional and trainable and self.plan.config["task"] == "train":
            raise ValueError("a trained link has no overlay: give it a curve with weights_from")
        if name is None and (self.plan.config["task"] != "train" or not trainable):
            return None
        name = curve.name if name is None else str(name)
        require(self.plan.config["task"] == "train", "weights_from needs task=train")
        require_choice("weights_from", name, self.plan.unswept)
        if name not in self.trainings:
            self.trainings[name] = self._training(self.plan.unswept[name])
        shapes = [
            {k: v.shape for k, v in each.state_dict().items()}
            for each in (link, self.trainings[name].link)
        ]
        for key in shapes[0] | shapes[1]:
            require(
                shapes[0].get(key) == shapes[1].get(key),
                f"{key} differs in shape from that of the link trained as {name}: training comes "
                "before the sweep, so give this link a curve of its own",
            )
        return name

    def _training(self, curve: Curve) -> Training:
        values = dict(curve.config["train"])
        config = curve.variant.changed(values.pop("link") or {}).resolved()
        link, recipe = build_link(config, self.device).train(), call("train", Recipe, values)
        recipe.check(link)
        identity = {"train": {**values, "link": identity_of(config, self.device)}}
        return Training(link, recipe, int(config["seed"]), dict(flattened(identity)))

    def _check_columns(self, name: str, spec: FigureSpec) -> None:
        """A mistyped column must not wait for the end of a long run to be noticed."""
        shown = [s for s in self.series if s.curve.name in (spec.named_curves or [s.curve.name])]
        simulated = [
            series
            for series in shown
            if spec.data == "ber" and series.points[:1] not in ([], [PAPR_POINT])
        ]
        if not simulated:
            return
        columns: dict[str, Any] = {}
        for series in simulated:
            meter = series.meter(series.points[0])
            assert isinstance(meter, ErrorMeter)
            columns |= series.labelled(meter.rows(Counts(1, 0.0, meter.no_errors()), series.stop))[
                0
            ]
        for column in (spec.x_column, *spec.y_columns, *spec.where, *filter(None, [spec.panels])):
            require(
                column in columns or bool(self.plan.config["only"]),
                f"figures.{name}: no column {column}; {suggest(column, columns)}",
            )


def _has_weights(config: Config) -> bool:
    return any(key.rpartition(".")[2] == "weights" and value for key, value in flattened(config))


def _needs_receiver(config: Config) -> bool:
    """Weights of a whole link include its detector's, and ranking by BER needs the channel."""
    return config["weights"] is not None or config["pick"]["rank"] is not None
