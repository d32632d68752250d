"""Released module paths and names that now lead elsewhere."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

OLD_PATHS = Path(__file__).parent / "paths"
MOVED_NAMES = {
    "torchlink.channels.base.MAX_TAPS": "torchlink.channels.interpolation",
    "torchlink.channels.profile.path_taps": "torchlink._released.taps",
    "torchlink.simulation.errors.MIN_FRAME_ERRORS": "torchlink.simulation.metrics.error_rates",
    "torchlink.simulation.errors.STATISTICS": "torchlink.simulation.metrics.error_rates",
    "torchlink.simulation.peaks.BIN_DB": "torchlink.simulation.metrics.transmitter",
    "torchlink.simulation.peaks.MANTISSAS": "torchlink.simulation.metrics.transmitter",
    "torchlink.simulation.peaks.MIN_EXCEEDANCES": "torchlink.simulation.metrics.transmitter",
    "torchlink.simulation.peaks.SUM_UNIT_DB": "torchlink.simulation.metrics.transmitter",
    "torchlink.simulation.monte_carlo.BATCH_SAMPLES": "torchlink.simulation.meter",
    "torchlink.simulation.monte_carlo.PIECE_VALUES": "torchlink.simulation.meter",
    "torchlink.receivers.operator.MultiUserOperator": "torchlink._released.operators",
    "torchlink.study.catalogue.register_resolvers": "torchlink.study.resolvers",
    "torchlink.training.recipe.train": "torchlink.training.api",
    "torchlink.study.links.identity_of": "torchlink.study.identity",
}


def redirect(old: str, new: str) -> None:
    """Make the module path ``old`` give the very module that ``new`` gives."""
    sys.modules[old] = importlib.import_module(new)


def old_modules_of(package: str) -> str:
    """The folder with the stubs of the package's moved modules, to be added to its ``__path__``."""
    return str(OLD_PATHS.joinpath(*package.split(".")[1:]))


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
