"""From a composed config to the list of everything that a run will measure."""

import contextlib
import copy
import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from torchlink._core.checks import require, require_choice, require_range, suggest
from torchlink.link import Link
from torchlink.reporting.figure import DEFAULT_AXES, FigureSpec
from torchlink.reporting.names import is_logarithmic
from torchlink.simulation.metrics.chosen import column_of
from torchlink.simulation.pieces import check_cap
from torchlink.study.catalogue import BUDGETS, CONFIG_DIR, GROUPS, Catalogue, Config, read_yaml
from torchlink.study.identity import PRETRAINED_KEY, former_methods
from torchlink.study.instantiate import as_list, call, checked
from torchlink.study.links import takes
from torchlink.study.metric_keys import metric_entries
from torchlink.study.naming import amended, changes_of, name_of, with_changes
from torchlink.study.overrides import Variant, flattened
from torchlink.study.ranges import MAX_POINTS as MAX_POINTS

TASKS = {
    "ber": "ber",
    "papr": "papr",
    "train": "ber",
    "export": "ber",
    "complexity": "complexity",
    "efficiency": "efficiency",
}
RECORDING_TASKS = ("transmit", "listen")
SOURCES = {"training": [], "front": ["ber", "papr"]}  # what a figure needs measured
THEORIES = ("closed_form", "union_bound", "matched_filter")
AXES = ("snr_db", "ebn0_db")
# These belong to the run as a whole; every other key may differ between curves.
RUN_KEYS = (
    "description", "task", "curves", "only", "overlay", "figures", "reference", "runs",
    "reference_columns", "output_dir", "device", "workers", "nodes", "threads", "max_piece_frames",
    "recording",
)  # fmt: skip
SEED = "train.seed"
NO_SPREADING = "spreading has no effect: only mapper=spim, smim and jmsim spread"


@dataclass
class Curve:
    """One named curve at one setting of the swept keys, with its config resolved.

    Attributes:
        optional: it is an overlay, which is dropped where its theory does not hold.
        link: one that was built in Python, in place of the config's.
        repeat: which of several seeds of its training it has.
    """

    name: str
    swept: dict[str, Any]
    config: Config
    variant: Variant
    optional: bool = False
    link: Link | None = None
    repeat: int | None = None

    @property
    def key(self) -> str:
        """Its name in the run folder. The first seed's is that of a curve trained only once."""
        settings = dict(self.swept)
        if self.repeat:
            settings[SEED] = self.repeat
        return " ".join([self.name, *(f"{key}={value}" for key, value in settings.items())])

    @property
    def axis(self) -> str:
        return "snr_db" if self.config["ebn0_db"] is None else "ebn0_db"

    @property
    def metrics(self) -> list[str]:
        """The columns of its further metrics."""
        return [column_of(entry) for entry in metric_entries(self.config)]

    @property
    def columns(self) -> dict[str, Any]:
        """The first columns of each of its rows."""
        columns: dict[str, Any] = {"curve": self.name}
        for key, value in self.swept.items():
            columns[key] = value if isinstance(value, int | float | str) else str(value)
        if self.repeat is not None:
            columns[SEED] = self.repeat
        return columns


@dataclass
class Plan:
    """Everything that a run will measure and draw, before any link is built.

    Attributes:
        config: the resolved base config.
        curves: one for each name and setting of the swept keys, and the overlays.
        unswept: each curve before the sweep, which is the link that training sees.
        main: the table that goes into ``results.csv``.
        folder: where the run is stored.
    """

    config: Config
    curves: list[Curve]
    unswept: dict[str, Curve]
    figures: dict[str, FigureSpec]
    main: str
    folder: Path

    @property
    def swept(self) -> list[str]:
        return list(dict.fromkeys(key for curve in self.curves for key in curve.columns))[1:]

    def tables(self, curve: Curve) -> list[str]:
        """What is measured on a curve: the tables of the figures that show it, and the task's
        table unless its figures leave the curve out."""
        if curve.config["theory"]:
            return ["ber"]
        shown = [spec for spec in self.figures.values() if spec.shows(curve.name)]
        own = [table for spec in shown for table in SOURCES.get(spec.data, [spec.data])]
        if not own or all(spec.data != self.main for spec in self.figures.values()):
            own.append(self.main)
        return list(dict.fromkeys(own))


def make_plan(
    raw: Any,
    catalogue: Catalogue,
    arguments: list[str],
    folder: Path,
    links: Mapping[str, Link] | None = None,
) -> Plan:
    """The plan of a composed config; ``links`` are those of its curves, if they are built."""
    given = frozenset(argument.partition("=")[0].lstrip("+~") for argument in arguments)
    _check_keys(raw)
    require(
        raw["task"] in RECORDING_TASKS or not any(key.startswith("recording") for key in given),
        f"the keys of recording have no effect on task={raw['task']}: add task=listen or "
        "task=transmit",
    )
    require(
        raw["task"] == "export" or not any(key.startswith("export.") for key in given),
        "the keys of export have no effect here: add task=export",
    )
    _choose_axis(raw, given)
    choices = {group: catalogue.choices[group] for group in GROUPS}
    former = former_methods(folder)
    chosen = {key for key in former if any(each.endswith(key) for each in given)}
    pinned = {key: former[key] for key in former if key not in chosen - {PRETRAINED_KEY}}
    settings = {key: value for key, value in raw.items() if key not in RUN_KEYS}
    base = Variant(settings, choices, catalogue, given, pinned)
    outer = {key: value for key, value in raw.items() if key != "curves"}
    config: Any = OmegaConf.to_container(OmegaConf.create(outer), resolve=True)
    config |= {"curves": raw["curves"], "output_dir": str(folder)}
    for group, values in base.pinned_values(config).items():
        config[group] |= values
    definitions = _definitions(config, catalogue)
    variants = {}
    for name, overrides in definitions.items():
        with _naming(name, config):
            variants[name] = _command_line_wins(base.changed(overrides), base, name)
    if catalogue.choices.get("experiment") is not None:
        _keep_labels_true(config, base, variants)
    curves = []
    unswept = {}
    for name, overrides in definitions.items():
        with _naming(name, config):
            variant = variants[name]
            unswept[name] = Curve(
                name, {}, variant.resolved(), variant, link=(links or {}).get(name)
            )
            require(
                "spreading" in variant.config["mapper"] or "spreading" not in overrides,
                NO_SPREADING,
            )
            curves += _sweep(unswept[name], base)
    _check_reach(base, curves)
    main = TASKS.get(config["task"], "ber")
    figures = _figures(config, main, curves)
    if only := checked("only", config["only"], list[str] | None):
        for name in only:
            require_choice("only", name, definitions)
        curves = [curve for curve in curves if curve.name in only]
    return Plan(config, curves + _overlays(config, curves, figures), unswept, figures, main, folder)


def points_of(curve: Curve) -> list[float]:
    """The values of the curve's axis: a number, a list, ``range(start, stop, step)``, or
    MATLAB's ``start:step:stop``."""
    key = curve.axis
    value = curve.config[key]
    if isinstance(value, str) and (match := re.fullmatch(r"range\((.*)\)", value.strip())):
        try:
            start, stop, step = [*map(float, match[1].split(",")), 1.0][:3]
            count = math.ceil((stop - start) / step - 1e-9)
        except (ValueError, ZeroDivisionError, OverflowError):
            raise ValueError(f"{key}={value}: write range(start,stop,step)") from None
        value = [start + step * index for index in range(min(count, MAX_POINTS + 1))]
    points = checked(key, as_list(value), list[float])
    require_range(f"the number of points in {key}", len(points), 1, MAX_POINTS)
    for point in points:
        require_range(key, point, -300, 300)
    return sorted(set(points))


def _check_keys(raw: Config) -> None:
    known = [*read_yaml(CONFIG_DIR / "config.yaml"), *GROUPS]
    for key in raw:
        require(key in known, f"{key} is unknown: {suggest(key, known)}")
    missing = sorted(set(known) - {"defaults", "hydra", *raw})
    require(not missing, f"{', '.join(missing)} cannot be removed from the config")
    require_choice("task", raw["task"], [*TASKS, "plot", "selftest", *RECORDING_TASKS])
    require(raw["task"] != "selftest", "task=selftest is no study: call torchlink.selftest.run()")
    require(
        raw["task"] != "export" or (raw["workers"], raw["nodes"]) == (1, 1),
        "task=export writes each file from one process: leave out workers and nodes, and share "
        "the points among several runs",
    )
    check_cap(checked("max_piece_frames", raw.get("max_piece_frames"), int | None))
    require_choice("budget", raw["budget"], BUDGETS)
    for group in GROUPS:
        require(isinstance(raw[group], dict), f"{group}: choose it in the file's defaults list")


def _choose_axis(raw: Config, given: frozenset[str]) -> None:
    """``ebn0_db`` replaces ``snr_db`` unless the command line asks for the latter."""
    for section, prefix in ((raw, ""), (raw["train"], "train.")):
        if f"{prefix}snr_db" in given and section["snr_db"] is not None:
            both = f"{prefix}ebn0_db" in given and section["ebn0_db"] is not None
            require(not both, f"give either {prefix}snr_db or {prefix}ebn0_db, not both")
            section["ebn0_db"] = None


def _definitions(config: Config, catalogue: Catalogue) -> dict[str, Config]:
    curves = checked("curves", config["curves"] or {}, dict[str, dict[str, Any] | None])
    named = {name: overrides or {} for name, overrides in curves.items()}
    return named or {name_of(config, catalogue): {}}


@contextlib.contextmanager
def _naming(curve: str, config: Config) -> Iterator[None]:
    """Put the curve's name before an error, if the user has named the curves."""
    try:
        yield
    except ValueError as error:
        if not config["curves"]:
            raise
        raise ValueError(f"curve {curve}: {error}") from error


def _keep_labels_true(config: Config, base: Variant, variants: dict[str, Variant]) -> None:
    """An experiment's labels and titles describe its own links, not the overridden ones."""
    curves = config["curves"] = {
        name: dict(own or {}) for name, own in (config["curves"] or {}).items()
    }
    changes = changes_of(base, variants, curves)
    first, *others = changes.values()
    common = {key: value for key, value in first.items() if all(key in each for each in others)}
    for name, variant in variants.items():
        label = str(variant.config["label"] or (name if curves else ""))
        if label and not base.given & {"label", f"curves.{name}.label"}:
            true_label = amended(label, changes[name], common if others else {}, base.catalogue)
            if true_label != label:
                variant.config["label"] = curves.get(name, config)["label"] = true_label
    for name, figure in (config["figures"] or {}).items():
        titled = isinstance(figure, dict) and figure.get("title")
        if titled and f"figures.{name}.title" not in base.given:
            figure["title"] = with_changes(figure["title"], common)


def _command_line_wins(variant: Variant, base: Variant, name: str) -> Variant:
    """It sets the points, the stopping rule and the training even of a curve that has its own."""
    values = dict(flattened(base.config))
    keys = [
        key for key in base.given if key.startswith(("stop.", "train.", "pick.")) and key in values
    ]
    prefix = f"curves.{name}."  # What is given for this curve beats what is given for all.
    own = {key.removeprefix(prefix) for key in base.given if key.startswith(prefix)}
    if base.given & {*AXES} and not own & {*AXES}:
        keys += AXES
    return variant.changed({key: values[key] for key in sorted({*keys} - own)})


def _sweep(curve: Curve, base: Variant) -> list[Curve]:
    sweep = checked("sweep", dict(flattened(curve.config["sweep"] or {})), dict[str, list[Any]])
    values = dict(flattened(base.config)) | base.choices
    for key in sweep:
        require(
            key not in AXES and bool(sweep[key]),
            f"sweep.{key}: sweep a non-empty list of a link's key",
        )
        if key in base.given:
            sweep[key] = [values[key]]
    require_range("the size of the sweep", math.prod(map(len, sweep.values())), 1, MAX_POINTS)
    if not sweep:
        return [curve]
    settings = [dict(zip(sweep, each, strict=True)) for each in itertools.product(*sweep.values())]
    variants = [curve.variant.changed(setting) for setting in settings]
    return [Curve(curve.name, s, v.resolved(), v) for s, v in zip(settings, variants, strict=True)]


def _check_reach(base: Variant, curves: list[Curve]) -> None:
    """An override that no curve uses would give plausible numbers for the wrong link."""
    wanted = dict(flattened(base.config)) | base.choices
    for key in base.given & set(wanted):
        if key.partition(".")[0] not in GROUPS:
            continue
        reached = curves
        if key.startswith("spreading"):
            reached = [curve for curve in curves if "spreading" in curve.config["mapper"]]
        require(bool(reached), NO_SPREADING)
        if (part := key.partition(".")[0]) in ("detector", "csi"):
            reached = [curve for curve in reached if takes(curve.config, part)]
            require(bool(reached), f"{key} has no effect beside receiver._target_: leave it out")
        used = (dict(flattened(c.variant.config)) | c.variant.choices for c in reached)
        require(
            any(key in values and _same(values[key], wanted[key]) for values in used),
            f"{key}={wanted[key]} has no effect, since every curve of the experiment sets its own: "
            f"change curves.<name>.{key}, or leave out experiment=",
        )


def _same(one: Any, other: Any) -> bool:
    """A NaN is the same as another, so that the part which owns it can refuse it."""
    return one == other or repr(one) == repr(other)


def _figures(config: Config, main: str, curves: list[Curve]) -> dict[str, FigureSpec]:
    definitions = config["figures"] or {main: {}}
    if config["task"] == "train":
        definitions = {**definitions, "loss": {"data": "training", "panels": "curve"}}
    figures = {}
    for name, values in checked("figures", definitions, dict[str, dict[str, Any]]).items():
        key = f"figures.{name}"
        require(bool(re.fullmatch(r"[\w-]+", name)), f"{key}: name it by letters, digits and _")
        spec = figures[name] = call(key, FigureSpec, {"data": main, **values})
        require_choice(f"{key}.data", spec.data, DEFAULT_AXES)
        if spec.gain is not None:
            require(
                {*spec.gain, "over"} == {"at", "over"},
                f"{key}.gain: write {{at: 1e-3, over: curve}}",
            )
            level = checked(f"{key}.gain.at", spec.gain["at"], float)
            if is_logarithmic(spec.y_columns[0]):
                require_range(f"{key}.gain.at", level, 1e-30, 1)
        named = list(spec.named_curves)
        if spec.gain and "over" in spec.gain:
            named.append(spec.gain["over"])
        for curve in named:
            require_choice(f"{key}.curves", curve, dict.fromkeys(each.name for each in curves))
        if spec.data == "ber" and spec.x is None:
            spec.x = next(curve for curve in curves if spec.shows(curve.name)).axis
    return figures | _metric_figures(figures, main, curves)


def _metric_figures(
    figures: dict[str, FigureSpec], main: str, curves: list[Curve]
) -> dict[str, FigureSpec]:
    """One for each metric that no figure shows, laid out like a figure of its error rates."""
    of_errors = [spec for spec in figures.values() if spec.data == "ber"]
    shown = {column for spec in of_errors for column in (spec.x_column, *spec.y_columns)}
    added: dict[str, FigureSpec] = {}
    for curve in curves:
        for name in curve.metrics:
            require(
                main == "ber" or bool(of_errors),
                "metrics are measured beside the error rates: use task=ber",
            )
            model = next((spec for spec in of_errors if spec.shows(curve.name)), None)
            if model is not None and name not in {*shown, *figures, *added}:
                added[name] = replace(copy.deepcopy(model), y=name, y_scale=None, gain=None)
    return added


def _overlays(config: Config, curves: list[Curve], figures: dict[str, FigureSpec]) -> list[Curve]:
    theories = checked("overlay", config["overlay"], str | list[str])
    overlays = []
    for theory in as_list(theories):
        require_choice("overlay", theory, THEORIES)
        require(
            TASKS.get(config["task"]) == "ber", "overlay gives error rates: use it with task=ber"
        )
        for curve in curves:
            name = f"{curve.name}_{theory}"
            label = f"{curve.config['label'] or curve.name}, {theory.replace('_', ' ')}"
            changed = curve.config | {"theory": theory, "label": label}
            if not curve.config["theory"]:
                overlays.append(replace(curve, name=name, config=changed, optional=True))
            for spec in figures.values():
                for names in (spec.curves or [], *(spec.groups or {}).values()):
                    if curve.name in names and name not in names:
                        names.append(name)
    return overlays
