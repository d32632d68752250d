"""``task=plot``: figures from stored runs, without simulating."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from torchlink._core.checks import require, require_choice
from torchlink.reporting.figure import DEFAULT_AXES, FigureSpec
from torchlink.simulation.folder import MARKER, claim, read_description
from torchlink.simulation.tables import read_rows
from torchlink.study.console import plain_console
from torchlink.study.instantiate import as_list, call, checked
from torchlink.study.outputs import (
    Tables,
    print_readings,
    reference_points,
    save_figures,
    table_file,
)


def replot(config: Any, folder: Path, quiet: bool = False) -> tuple[Tables, dict[str, Any]]:
    """One run gets its own figures again. Several share one figure of their main table."""
    names = checked("runs", config["runs"], str | list[str])
    runs = [Path(name).expanduser() for name in as_list(names)]
    require(bool(runs), "task=plot needs the folders to plot: runs=[folder,other_folder]")
    require(
        not (folder / MARKER).exists() or [folder.resolve()] == [run.resolve() for run in runs],
        f"{folder} holds a run with figures of its own: choose another output_dir",
    )
    require(
        not config["overlay"],
        "overlay needs the link: add it to the run's own command, whose counts are reused",
    )
    descriptions = [read_description(run) for run in runs]
    main = descriptions[0]["results"]
    tables: Tables = defaultdict(list)
    for run, description in zip(runs, descriptions, strict=True):
        require(
            description["results"] == main,
            f"{run} measured {description['results']} but {runs[0]} {main}: plot them apart",
        )
        require((run / "results.csv").is_file(), f"{run} has no results.csv yet: let it run first")
        prefix = _prefix(run, runs)
        for table in DEFAULT_AXES:
            if (path := run / table_file(table, main)).is_file():
                tables[table] += [
                    row | {key: f"{prefix}{row[key]}" for key in ("curve", "label") if key in row}
                    for row in read_rows(path)
                ]
    stored = descriptions[0]["figures"]
    if len(runs) > 1:
        first: dict[str, Any] = next((s for s in stored.values() if s["data"] == main), {})
        stored = {main: {key: first.get(key) for key in ("x", "panels")}}
    definitions = checked("figures", config["figures"] or stored, dict[str, dict[str, Any]])
    specs = {
        Path(name).name: call(f"figures.{name}", FigureSpec, {"data": main, **values})
        for name, values in definitions.items()
    }
    for name, spec in specs.items():
        require_choice(f"figures.{name}.data", spec.data, DEFAULT_AXES)
    reference, readings = reference_points(config, specs)
    swept = list(dict.fromkeys(key for each in descriptions for key in each["swept"]))
    with claim(folder):
        console = plain_console(quiet)
        print_readings(console, readings)
        figures = save_figures(specs, tables, swept, reference, folder, console)
    return {main: tables[main], **tables}, figures


def _prefix(run: Path, runs: list[Path]) -> str:
    """What tells this run's curves from those of the others."""
    if len(runs) == 1:
        return ""
    if len({each.resolve().name for each in runs}) < len(runs):
        return f"{run}: "
    return f"{run.resolve().name}: "
