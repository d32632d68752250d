"""One curve with its link built: what to measure on it, and the rows that gives."""

import copy
from dataclasses import replace
from typing import Any, cast

import torch

from torchlink._core.checks import require, require_choice
from torchlink._core.precision import strict_float32
from torchlink.io.readings import Reading
from torchlink.link.audit import check_measurable
from torchlink.mapping import Mapper
from torchlink.receivers import OneTap, Operator
from torchlink.simulation.errors import signal_to_noise, snr_of_ebn0
from torchlink.simulation.identity import describe_link
from torchlink.simulation.monte_carlo import Meter, Row, Stop
from torchlink.simulation.probes import PROBES
from torchlink.simulation.theory import closed_form_ber, matched_filter_decisions, union_bound_ber
from torchlink.study.catalogue import UNCORRELATED, Config
from torchlink.study.exports import Export
from torchlink.study.identity import MEASURING_KEYS, identity_of, with_former_methods
from torchlink.study.instantiate import call, checked
from torchlink.study.links import build_link
from torchlink.study.measurements import PAPR_POINT as PAPR_POINT
from torchlink.study.measurements import ErrorCurve, Measurement, measurements_of
from torchlink.study.metric_keys import metrics_identity
from torchlink.study.plan import THEORIES, Curve, points_of
from torchlink.study.transfer import Transfer
from torchlink.training.selection import Pick

FORMULAS = {"closed_form": closed_form_ber, "union_bound": union_bound_ber}
TRANSMITTER_TASKS = ("papr", "complexity", "efficiency")
# Stands in where nothing is received, so that no limit or warning of a receiver gets in the way.
IDLE_RECEIVER = {
    "channel": {"_target_": "torchlink.AWGN"},
    "detector": {"_target_": "torchlink.OneTap"},
    "receiver": {"_target_": None},
    "tracker": {"_target_": None},
    "shared_channel": True,
    "turbo": 0,
    **UNCORRELATED,
}


def _idle_keys(config: Config) -> Config:
    """What a precoder sends may depend on the channel, which then stays."""
    if config.get("precoder", {}).get("_target_") is None:
        return IDLE_RECEIVER
    of_channel = ("channel", "shared_channel", *UNCORRELATED)
    return {key: value for key, value in IDLE_RECEIVER.items() if key not in of_channel}


class IdleDetector(OneTap):
    """It is never run, so it takes any waveform."""

    def check(self, operator: Operator, mapper: Mapper) -> None:
        pass


class Series:
    """Building it refuses whatever would fail later.

    Attributes:
        tables: the kinds of rows that it gives.
        measurements: every kind by its table, since its folder may hold points of any.
        identity: every setting that its counts depend on.
        trained_as: the curve whose training gives it its weights.
        transfer: loads those weights.
        export: writes its frames, under ``task=export``.
        readings: how the files of its study were read.
    """

    def __init__(self, curve: Curve, task: str, tables: list[str], device: torch.device) -> None:
        config = curve.config
        self.curve = curve
        self.tables = tables
        self.theory = config["theory"]
        limits = checked("stop", config["stop"], dict[str, Any])
        limits.pop("metric", None)  # The meter takes this one.
        self.stop = call("stop", Stop, limits)
        self.seed = checked("seed", config["seed"], int)
        self.pick = call("pick", Pick, config["pick"]) if config["pick"]["rank"] else None
        built = config
        # The weights of a whole link include its detector's, and ranking may need the channel.
        if {task, *tables} <= {*TRANSMITTER_TASKS} and not (self.pick or config["weights"]):
            config = config | _idle_keys(config)  # Run folders know a curve by these keys.
            built = config | {"detector": {"_target_": f"{__name__}.{IdleDetector.__name__}"}}
        if curve.link is None:
            self.link = with_former_methods(build_link(built, device), curve.variant.pinned)
            self.identity = identity_of(config, device)
        else:
            self.link = with_former_methods(copy.deepcopy(curve.link), curve.variant.pinned)
            self.link.to(device).eval()
            self.identity = describe_link(self.link, trainable_values=task != "train")
            self.identity |= {key: config[key] for key in MEASURING_KEYS}
        self.identity |= metrics_identity(config)
        self.trained_as: str | None = None
        self.transfer: Transfer | None = None
        self.readings: list[Reading] = []
        shift = snr_of_ebn0(self.link, 0.0) if curve.axis == "ebn0_db" else 0.0
        self.snr_db = [round(point + shift, 9) + 0.0 for point in points_of(curve)]
        self.measurements = measurements_of(self.link, curve.config, self.snr_db)
        self.export: Export | None = None
        if task == "export" and self.theory is None:
            self.stop = replace(self.stop, precision=0)
            self.export = Export(self.link, curve, self.snr_db, self.identity, self.stop.max_frames)
            self.measurements["ber"] = self.export
            self.identity = self.export.identity
        self._check()

    @property
    def wanted(self) -> list[Measurement]:
        """The measurements that this run makes. A formula needs none."""
        if self.theory in FORMULAS:
            return []
        return [each for table, each in self.measurements.items() if table in self.tables]

    @property
    def points(self) -> list[str]:
        """The names of the points of those measurements: SNRs in dB, and ``papr``."""
        return [point for measurement in self.wanted for point in measurement.points()]

    @property
    def counts_errors(self) -> bool:
        return self.measurements["ber"] in self.wanted

    def meter(self, point: str) -> Meter:
        [owner] = (each for each in self.measurements.values() if each.stored([point]))
        return owner.meter(point)

    @torch.no_grad()
    @strict_float32()
    def direct_rows(self, table: str) -> list[Row]:
        """The rows that need no Monte Carlo loop."""
        link = self.link
        formula = FORMULAS.get(self.theory)
        if formula is not None:
            return [
                {**signal_to_noise(link, snr), "ber": formula(link, snr), "stopped_by": "theory"}
                for snr in self.snr_db
            ]
        if table not in PROBES:
            return []
        points = self.snr_db if table == "constellation" else self.snr_db[-1:]
        return [row for snr in points for row in PROBES[table](link, snr, self.seed)]

    def labelled(self, rows: list[Row]) -> list[Row]:
        label = str(self.curve.config["label"] or self.curve.name)
        return [{**self.curve.columns, **row, "label": label} for row in rows]

    def error_columns(self) -> list[str]:
        """The columns of its simulated error rates, if it has any."""
        if not self.counts_errors:
            return []
        return list(self.labelled([self.meter("0.0").example_row()])[0])

    def audit(self) -> None:
        """Once the link has its final weights."""
        if "ber" in self.tables:
            check_measurable(self.link)

    def _check(self) -> None:
        if self.pick is not None:
            self.pick.check(self.link)
            require(
                self.curve.config["mapper"]["spreading"]["_target_"].endswith("GramSchmidt"),
                "pick ranks Gram-Schmidt draws: use spreading=gram_schmidt",
            )
        if self.theory is not None:
            require_choice("theory", self.theory, THEORIES)
            if self.theory in FORMULAS:
                FORMULAS[self.theory](self.link, self.snr_db[0])
            else:
                matched_filter_decisions(self.link, self.link.draw(1, "check"), 1.0)
        for table in {"complexity", "spectrum", "constellation", "delay_doppler"} & {*self.tables}:
            self.direct_rows(table)
        for measurement in self.wanted:
            measurement.check()
        if self.counts_errors:
            self._check_metrics()

    def _check_metrics(self) -> None:
        errors = cast(ErrorCurve, self.measurements["ber"])
        meter = errors.error_meter(errors.points()[0])
        for name in self.curve.metrics:
            require(name not in self.curve.columns, f"the metric {name} is a swept key: rename it")
        meter.check()
