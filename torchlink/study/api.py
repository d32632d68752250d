"""Running a study from Python."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import OmegaConf

from torchlink._core.checks import require, require_range
from torchlink.link import Link
from torchlink.simulation.api import link_of_bits
from torchlink.simulation.identity import describe_link
from torchlink.simulation.monte_carlo import Row
from torchlink.simulation.workers import Workers
from torchlink.study.catalogue import (
    CONFIG_DIR,
    GROUPS,
    LINK_KEYS,
    Catalogue,
    Config,
    store_experiment,
)
from torchlink.study.execution import Run
from torchlink.study.explaining import explain
from torchlink.study.instantiate import checked
from torchlink.study.job_folders import folder_of_job, is_named_by_clock, unused
from torchlink.study.links import device_of
from torchlink.study.metric_keys import metric_entries, name_functions
from torchlink.study.overrides import flattened, merged
from torchlink.study.plan import RECORDING_TASKS, make_plan
from torchlink.study.preparation import Study
from torchlink.study.recordings import run_recording_task
from torchlink.study.replot import replot
from torchlink.study.resolvers import register_resolvers
from torchlink.study.yaml_files import require_shallow

BUILDING_KEYS = (*LINK_KEYS, "sweep", "pick", "dtype", "compile")
BY_NAME = "give the links by name, as in {'ofdm': Link(...)}"


@dataclass(frozen=True)
class Results:
    """What a study has found.

    Attributes:
        rows: those of ``results.csv``, as dicts.
        tables: the rows of every table by its name, such as ``ber``, ``gains`` or ``training``.
        figures: Matplotlib figures by name.
        folder: where all of it is stored.
        links: each curve's link as it was measured, with its trained weights.
    """

    rows: list[Row] = field(repr=False)
    tables: dict[str, list[Row]] = field(repr=False)
    figures: dict[str, Any]
    folder: Path
    links: dict[str, Link] = field(repr=False)


def run(
    experiment: str | Path | Mapping[str, Link] | None = None,
    *overrides: str,
    quiet: bool = False,
    **keys: Any,
) -> Results:
    """Do what the ``torchlink`` command does: train, measure, store and draw.

    Args:
        experiment: the name of an experiment, the path of a YAML file, or links by name. Those
            are copied; ``task="train"`` trains the copies that have parameters.
        *overrides: as on the command line, such as ``"channel.speed_kmh=500"``.
        quiet: print neither progress nor tables.
        **keys: config keys with Python values, such as ``snr_db=[0, 10]``, ``output_dir="out"``,
            ``stop={"max_frames": 100}`` or ``detector={"use": "ep", "iterations": 4}``.
            ``metrics`` takes functions too.

    Naming an ``output_dir`` again goes on with its run.
    """
    keys = _plain(keys)
    functions = name_functions(keys)
    arguments = list(overrides)
    links = {}
    if isinstance(experiment, Mapping):
        links = {name: link_of_bits(link) for name, link in experiment.items()}
        keys = _for_links(links, keys, arguments)
    elif experiment is not None:
        arguments.insert(0, f"experiment={_option_of(experiment)}")
    for group in GROUPS:
        if isinstance(keys.get(group), str):
            keys[group] = {"use": keys[group]}
        if isinstance(keys.get(group), dict) and "use" in keys[group]:
            arguments.append(f"{group}={keys[group].pop('use')}")
    raw, catalogue = _compose(arguments)
    raw = merged(raw, keys)
    folder = _folder(raw, arguments, keys, links)
    if raw["task"] == "plot":
        tables, figures = replot(raw, folder, quiet)
        return Results(next(iter(tables.values())), tables, figures, folder, {})
    given = arguments + [key for key, _ in flattened(keys)]
    if raw["task"] in RECORDING_TASKS:
        rows = run_recording_task(raw, catalogue, given, folder, links, quiet)
        return Results(rows, {"frames": rows}, {}, folder, {})
    plan = make_plan(raw, catalogue, given, folder, links)
    for curve in plan.curves:
        entries = metric_entries(curve.config)
        curve.config["metrics"] = [functions.get(str(entry), entry) for entry in entries]
    workers = _workers(raw, links)
    study = Study(plan, workers.device)
    execution = Run(study, workers, quiet)
    execution.execute()
    outputs = execution.outputs
    measured = {series.curve.key: series.link for series in study.series}
    rows = outputs.tables.get(plan.main, [])
    return Results(rows, outputs.tables, outputs.figures, folder, measured)


def _option_of(experiment: str | Path) -> str:
    """The name by which Hydra finds an experiment."""
    require(isinstance(experiment, str | Path), BY_NAME)
    if str(experiment).lower().endswith((".yaml", ".yml")):
        return store_experiment(str(experiment))
    return str(experiment)


def _folder(raw: Config, arguments: list[str], keys: Config, links: dict[str, Link]) -> Path:
    folder = Path(str(OmegaConf.create({"folder": raw["output_dir"]}).folder)).expanduser()
    if not is_named_by_clock(raw["output_dir"]):
        return folder
    final = raw["task"] != "train"
    described = {name: describe_link(link, trainable_values=final) for name, link in links.items()}
    of_job = folder_of_job(folder, (arguments, keys, described))
    if of_job == folder and "%S" in raw["output_dir"]:
        return unused(folder)
    return of_job


def _workers(raw: Config, links: dict[str, Link]) -> Workers:
    require(
        (raw["workers"], raw["nodes"]) == (1, 1),
        "workers and nodes start processes: use the torchlink command, or threads",
    )
    threads = checked("threads", raw["threads"], int | None)
    if threads is not None:
        require_range("threads", threads, 1, 4096)
    if links and raw["device"] == "auto":
        return Workers(next(iter(links.values())).anchor.device, threads)
    return Workers(device_of(str(raw["device"])), threads)


def _for_links(links: dict[str, Link], keys: Config, arguments: list[str]) -> Config:
    """The keys, with a curve for each link."""
    require(
        bool(links) and all(isinstance(k, str) and isinstance(v, Link) for k, v in links.items()),
        BY_NAME,
    )
    curves = keys.get("curves") or {}
    for name in curves:
        require(name in links, f"curves.{name} has no link: choose from {', '.join(links)}")
    given = [key for part in (keys, *curves.values()) for key, _ in flattened(part or {})]
    for key in given + [each.partition("=")[0].lstrip("+~") for each in arguments]:
        require(
            key.partition(".")[0] not in BUILDING_KEYS
            and not key.startswith(("train.link", "train.mix", "train.starts")),
            f"{key} has no effect on links that are built already: build them that way",
        )
    return keys | {"curves": {name: curves.get(name) for name in links}}


def _compose(arguments: list[str]) -> tuple[Config, Catalogue]:
    register_resolvers()
    for argument in arguments:
        require_shallow(argument.partition("=")[0][:80], argument)
    # The caller may be a Hydra application itself.
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().hydra = None
    try:
        with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            config = hydra.compose("config", arguments, return_hydra_config=True)
    except HydraException as error:
        raise ValueError(explain(error, arguments)) from error
    finally:
        GlobalHydra.instance().hydra = outer
    raw: Any = OmegaConf.to_container(config)
    del raw["hydra"]
    return raw, Catalogue.of(config.hydra.runtime)


def _plain(value: Any) -> Any:
    """As YAML would give it."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_plain(each) for each in value]
    if isinstance(value, Path):
        return str(value)
    return value
