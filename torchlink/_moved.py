"""Released module paths that now lead elsewhere. Both paths give the same module."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType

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
        "receivers.banded": "receivers.detection.banded",
        "receivers.base": "receivers.detection.base",
        "receivers.cd_mamp": "receivers.detection.cd_mamp",
        "receivers.csi": "receivers.estimation.base",
        "receivers.dense": "receivers.detection.dense",
        "receivers.ep": "receivers.detection.ep",
        "receivers.estimators": "receivers.estimation.comb",
        "receivers.linear": "receivers.detection.linear",
        "receivers.mamp": "receivers.detection.mamp",
        "receivers.oamp": "receivers.detection.oamp",
        "receivers.per_user": "receivers.detection.per_user",
        "receivers.unrolled": "receivers.detection.unrolled",
    }.items()
}


class _Redirection:
    """A finder and loader for the old paths, which imports nothing until one is asked for."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def submodules_of(package: str) -> Callable[[str], ModuleType]:
    """A package's ``__getattr__``: its modules, old paths too, as attributes on first use."""

    def submodule(name: str) -> ModuleType:
        if name.startswith("__") or importlib.util.find_spec(f"{package}.{name}") is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return importlib.import_module(f"{package}.{name}")

    return submodule


sys.meta_path.append(_Redirection())  # type: ignore[arg-type]
