"""The files of a run, and what it prints."""

import dataclasses
import importlib.metadata
import io
import platform
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import OmegaConf
from rich.console import Console

from torchlink import __version__
from torchlink._core.checks import require
from torchlink.io.disk import write_atomically
from torchlink.io.readings import Reading, collected_readings
from torchlink.link import Link
from torchlink.mapping import IndexMapper
from torchlink.precoding import MatrixPrecoder
from torchlink.reporting.figure import FigureSpec, draw_figure, save_figure
from torchlink.reporting.gains import gain_rows, mean_gain_rows
from torchlink.reporting.reference import read_reference
from torchlink.reporting.slopes import slope_rows
from torchlink.reporting.summaries import front_rows, rows_over_seeds
from torchlink.reporting.terminal import print_table
from torchlink.simulation.folder import Record, read_records, write_description, write_records
from torchlink.simulation.monte_carlo import Row
from torchlink.simulation.tables import write_rows
from torchlink.simulation.workers import Workers
from torchlink.study.console import plain_console
from torchlink.study.corrections import apply_corrections
from torchlink.study.fairness import differences
from torchlink.study.identity import difference
from torchlink.study.instantiate import checked
from torchlink.study.naming import as_printed
from torchlink.study.plan import AXES, SEED
from torchlink.study.preparation import Study
from torchlink.study.series import Series
from torchlink.study.trainings import Training
from torchlink.waveforms import MatrixWaveform

Tables = dict[str, list[Row]]

FILES = (
    "results.csv", "config.yaml", "weights.pt", "last.ckpt", "matrices.npy", "waveform.npy",
    "precoder.npy",
)  # fmt: skip
PACKAGES = ("torch", "numpy", "scipy", "hydra-core", "lightning", "PyWavelets")


class Outputs:
    """Writes the folder.

    Attributes:
        tables, figures: all of them by name, once the run has finished.
    """

    def __init__(self, study: Study, quiet: bool = False) -> None:
        self.quiet = quiet
        self.tables: Tables = {}
        self.figures: dict[str, Any] = {}
        self.study = study
        self.plan = study.plan
        self.folder = study.plan.folder
        self.direct: dict[str, Tables] = defaultdict(dict)
        self.trained: list[Row] = []
        self.costs: list[Row] = []
        self._known_rows: dict[tuple[str, str], tuple[int, list[Row]]] = {}
        self.reference, readings = reference_points(self.plan.config, self.plan.figures)
        self.readings = study.readings + readings

    def open(self, workers: Workers) -> dict[str, Record]:
        """The counts that the folder has. Nothing is written unless they belong to this run."""
        plan = self.plan
        wanted = {series.curve.key: series.identity for series in self.study.series}
        figures = [f"{name}.{suffix}" for name in plan.figures for suffix in ("png", "pdf")]
        records = read_records(self.folder, wanted, plan.main, [*FILES, *figures], difference)
        apply_corrections(self.folder, records, self.study.series)
        write_records(self.folder, plan.main, records)
        if not any(record.points for record in records.values()):
            (self.folder / "results.csv").unlink(missing_ok=True)  # it may hold withdrawn counts
        versions = {name: importlib.metadata.version(name) for name in PACKAGES}
        notes = differences(self.study.series)
        description = {
            "versions": {"torchlink": __version__, "python": platform.python_version(), **versions},
            "seed": plan.config["seed"],
            "device": str(workers.device),
            "float32_products": "full precision, no TF32",
            "workers": workers.processes,
            "results": plan.main,
            "swept": plan.swept,
            "files": [reading.line for reading in self.readings],
            "differences": notes,
            "figures": {name: dataclasses.asdict(spec) for name, spec in plan.figures.items()},
        }
        write_description(self.folder, description)
        write_atomically(self.folder / "config.yaml", OmegaConf.to_yaml(plan.config))
        console = plain_console(self.quiet)
        print_readings(console, self.readings)
        for note in notes:
            console.print(f"note: {note}", soft_wrap=True, emoji=False)
        return records

    def add_direct(self, series: Series) -> None:
        self.direct[series.curve.key] = {
            table: series.direct_rows(table) for table in series.tables
        }

    def add_training(self, name: str, link: Link, log: list[Row], folder: Path) -> None:
        curve = self.study.sources[name]
        label = str(curve.config["label"] or curve.name)
        self.trained += [{**curve.columns, "label": label, **row} for row in log]
        if isinstance(link.mapper, IndexMapper) and link.mapper.matrices is not None:
            _save_array(folder / "matrices.npy", link.mapper.matrices())
        if link.mapper.overlapping_users is not None:
            _save_array(folder / "codebooks.npy", link.mapper.user_codebooks())
        for waveform in link.waveform.modules():
            if isinstance(waveform, MatrixWaveform) and waveform.trainable:
                _save_array(folder / "waveform.npy", waveform.matrix())
        if isinstance(link.precoder, MatrixPrecoder) and link.precoder.trainable:
            _save_array(folder / "precoder.npy", link.precoder.matrix())

    def add_cost(self, name: str, training: Training, notes: dict[str, Any]) -> None:
        """The times are those of the command that finished the training."""
        with training.recipe.freezing(training.link):
            trained = [each for each in training.link.parameters() if each.requires_grad]
        row = self.study.sources[name].columns
        row["parameters"] = sum(each.numel() * (2 if each.is_complex() else 1) for each in trained)
        for column in ("seconds", "cpu_seconds"):
            if f"training_{column}" in notes:
                row[column] = notes[f"training_{column}"]
        self.costs.append(row)

    def save(self, records: dict[str, Record]) -> Tables:
        write_records(self.folder, self.plan.main, records)
        tables: Tables = defaultdict(list)
        for series in self.study.series:
            for table, rows in self.direct[series.curve.key].items():
                tables[table] += series.labelled(rows)
            record = records[series.curve.key]
            # Points of earlier runs stay in the table, whether or not this run asks for them.
            for table, measurement in series.measurements.items():
                for point in measurement.stored(record.points):
                    tables[table] += self._rows(series, record, point)
        for table, rows in tables.items():
            if rows:
                write_rows(self.folder / table_file(table, self.plan.main), rows)
        return tables

    def finish(self, records: dict[str, Record]) -> None:
        plan = self.plan
        console = plain_console(self.quiet)
        tables = self.save(records)
        if self.trained:
            tables["training"] = self.trained
            write_rows(self.folder / table_file("training", plan.main), self.trained)
            write_rows(self.folder / "cost.csv", self.costs)
        if any(spec.data == "front" for spec in plan.figures.values()):
            tables["front"] = front_rows(tables["ber"], tables["papr"], plan.swept)
        tables["spread"] = rows_over_seeds(tables["ber"], plan.swept, SEED)
        tables["gains"], tables["mean_gains"] = self._gains(tables, records)
        tables["slopes"] = self._slopes(tables["ber"])
        for table in ("front", "spread", "gains", "mean_gains", "slopes"):
            if tables[table]:
                write_rows(self.folder / f"{table}.csv", tables[table])
        axes = [axis for axis in AXES if any(curve.axis == axis for curve in plan.curves)]
        keys = ["figure", *plan.swept, *axes]
        metrics = list(dict.fromkeys(name for curve in plan.curves for name in curve.metrics))
        for table, rows in tables.items():
            print_table(console, table, list(map(as_printed, rows)), keys, metrics)
        self.tables = {table: rows for table, rows in tables.items() if rows}
        self.figures = save_figures(
            plan.figures, tables, plan.swept, self.reference, self.folder, console
        )

    def _gains(self, tables: Tables, records: dict[str, Record]) -> tuple[list[Row], list[Row]]:
        """The gain of each line, and the means over the seeds of each training."""
        swept = self.plan.swept
        gains = []
        means = []
        for name, spec in self.plan.figures.items():
            if spec.gain:
                rows = self._with_folds(records) if spec.data == "ber" else tables[spec.data]
                gains += [{"figure": name, **row} for row in gain_rows(rows, spec, swept)]
                means += [
                    {"figure": name, **row} for row in mean_gain_rows(rows, spec, swept, SEED)
                ]
        return gains, means

    def _slopes(self, rows: list[Row]) -> list[Row]:
        return [
            {"figure": name, **row}
            for name, spec in self.plan.figures.items()
            if spec.slope
            for row in slope_rows(rows, spec, self.plan.swept)
        ]

    def _with_folds(self, records: dict[str, Record]) -> list[Row]:
        """The error rates, each with its errors by fold of frames, for paired comparisons."""
        rows = []
        for series in self.study.series:
            record = records[series.curve.key]
            rows += series.labelled(self.direct[series.curve.key].get("ber", []))
            for point in series.measurements["ber"].stored(record.points):
                [row] = self._rows(series, record, point)
                rows.append(row | {"folds": record.points[point].folds})
        return rows

    def _rows(self, series: Series, record: Record, point: str) -> list[Row]:
        """They are worked out again only when the point has gained frames."""
        counts = record.points[point]
        key = series.curve.key, point
        if self._known_rows.get(key, (0, []))[0] != counts.frames:
            rows = series.labelled(series.meter(point).rows(counts, series.stop))
            self._known_rows[key] = counts.frames, rows
        return self._known_rows[key][1]


def reference_points(
    config: dict[str, Any], specs: dict[str, FigureSpec]
) -> tuple[list[Row], list[Reading]]:
    """Those of the config's ``reference``, and how its file was read."""
    path = config["reference"]
    columns = checked("reference_columns", config["reference_columns"], list[str] | None)
    require(bool(path) or not columns, "reference_columns has no effect without reference")
    if not path:
        return [], []
    with collected_readings() as readings:
        rows = read_reference(str(path), list(specs.values()), columns=columns)
    return rows, readings


def print_readings(console: Console, readings: list[Reading]) -> None:
    for reading in readings:
        console.print(f"read {reading.line}", soft_wrap=True, emoji=False)


def table_file(table: str, main: str) -> str:
    if table == main:
        return "results.csv"
    if table == "training":
        return "loss.csv"
    return f"{table}.csv"


def save_figures(
    specs: dict[str, FigureSpec],
    tables: Tables,
    swept: list[str],
    reference: list[Row],
    folder: Path,
    console: Console,
) -> dict[str, Any]:
    """Draw and save the figures that have rows, and return them by name."""
    figures = {}
    console.print(f"saved in {folder}", soft_wrap=True)
    names = list(dict.fromkeys(row["curve"] for row in reference))
    for name, spec in specs.items():
        if not spec.select(tables.get(spec.data, [])):
            continue
        groups = spec.groups and {title: curves + names for title, curves in spec.groups.items()}
        shown = dataclasses.replace(spec, curves=spec.curves and spec.curves + names, groups=groups)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Data has no positive values")
            figures[name] = draw_figure(tables[spec.data] + reference, shown, swept)
            save_figure(figures[name], folder, name)
        console.print(f"figure {folder / name}.png (and .pdf)", soft_wrap=True)
    return figures


def _save_array(path: Path, values: torch.Tensor) -> None:
    buffer = io.BytesIO()
    np.save(buffer, values.detach().cpu().numpy())
    write_atomically(path, buffer.getvalue())
