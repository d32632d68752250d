"""Released module paths that now lead elsewhere. Both paths give the same module."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    f"torchlink.{old}": f"torchlink.{new}"
    for old, new in {
        "cli.build": "study.links",
        "cli.catalogue": "study.catalogue",
        "cli.construct": "study.instantiate",
        "cli.outputs": "study.outputs",
        "cli.overrides": "study.overrides",
        "cli.plan": "study.plan",
        "cli.replot": "study.replot",
        "cli.run": "study.execution",
        "cli.series": "study.series",
        "cli.study": "study.preparation",
        "receivers.banded": "receivers.solvers.banded",
        "receivers.base": "receivers.detection.base",
        "receivers.cd_mamp": "receivers.detection.cd_mamp",
        "receivers.csi": "receivers.estimation.base",
        "receivers.dense": "receivers.solvers.dense",
        "receivers.detection.auto": "receivers.solvers.auto",
        "receivers.detection.dense": "receivers.solvers.dense",
        "receivers.detection.iterative": "receivers.solvers.iterative",
        "receivers.ep": "receivers.detection.ep",
        "receivers.estimators": "receivers.estimation.comb",
        "receivers.linear": "receivers.detection.linear",
        "receivers.mamp": "receivers.detection.mamp",
        "receivers.oamp": "receivers.detection.oamp",
        "receivers.per_user": "receivers.detection.per_user",
        "receivers.unrolled": "receivers.detection.unrolled",
    }.items()
}
MOVED_NAMES = {
    "torchlink.simulation.monte_carlo.BATCH_SAMPLES": "torchlink.simulation.meter",
    "torchlink.simulation.monte_carlo.PIECE_VALUES": "torchlink.simulation.meter",
    "torchlink.receivers.operator.MultiUserOperator": "torchlink.receivers.arrays",
    "torchlink.study.catalogue.register_resolvers": "torchlink.study.resolvers",
    "torchlink.training.recipe.train": "torchlink.training.api",
    "torchlink.study.links.identity_of": "torchlink.study.identity",
}


class _Redirection:
    """A finder and loader for the old paths, which imports nothing until one is asked for."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def on_first_use(
    package: str, exports: Mapping[str, Sequence[str]] | None = None
) -> Callable[[str], Any]:
    """A package's ``__getattr__``: ``exports`` by their module, its modules, and old paths."""
    homes = {name: module for module, names in (exports or {}).items() for name in names}

    def attribute(name: str) -> Any:
        if name in homes:
            return getattr(importlib.import_module(f"{package}.{homes[name]}"), name)
        if name.startswith("__") or importlib.util.find_spec(f"{package}.{name}") is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return importlib.import_module(f"{package}.{name}")

    return attribute


def names_moved_from(module: str) -> Callable[[str], Any]:
    """A module's ``__getattr__`` for the released names that it has given to another."""

    def moved(name: str) -> Any:
        if f"{module}.{name}" not in MOVED_NAMES:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(MOVED_NAMES[f"{module}.{name}"]), name)

    return moved


sys.meta_path.append(_Redirection())
