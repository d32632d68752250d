"""The keys ``metrics`` and ``stop.metric``, from a curve's config to its meter."""

import json
from typing import Any

from torchlink._core.checks import require
from torchlink.simulation.folder import Identity
from torchlink.simulation.identity import describe
from torchlink.simulation.metrics.chosen import Choice, column_of
from torchlink.study.catalogue import Config
from torchlink.study.instantiate import as_list, checked, locate


def metric_entries(config: Config) -> list[Choice]:
    """As they are written. A theory's curve has none, since they would not be the theory's."""
    if config["theory"]:
        return []
    entries = as_list(config["metrics"] or [])
    return [each if callable(each) else checked("metrics", each, str) for each in entries]


def metrics_of(config: Config) -> list[Choice]:
    """With each ``module.function`` imported."""
    return [_imported(entry) for entry in metric_entries(config)]


def stopping_metrics(config: Config) -> list[str]:
    """The columns whose precision ends a point."""
    if config["theory"]:
        return ["ber"]
    names = checked("stop.metric", as_list(config["stop"].get("metric") or "ber"), list[str])
    return [column_of(name) for name in names]


def metrics_identity(config: Config) -> Identity:
    """A function counts by its text, so that the sums of an edited one are never continued."""
    identity: Identity = {}
    for choice in metrics_of(config):
        identity |= describe(f"metrics.{column_of(choice)}", choice)
    return json.loads(json.dumps(identity))


def name_functions(keys: Config) -> dict[str, Any]:
    """Replace the functions among the ``keys`` by names, which a config can hold.

    Returns:
        The functions by those names.
    """
    functions: dict[str, Any] = {}
    for section in (keys, *(keys.get("curves") or {}).values()):
        if not (isinstance(section, dict) and section.get("metrics")):
            continue
        entries = section["metrics"] = as_list(section["metrics"])
        for place, entry in enumerate(entries):
            if callable(entry):
                name = entries[place] = f"python.{column_of(entry)}"
                require(
                    functions.setdefault(name, entry) == entry,
                    f"metrics has two functions named {column_of(entry)}: rename one",
                )
    return functions


def _imported(entry: Choice) -> Choice:
    if not isinstance(entry, str) or "." not in entry:
        return entry
    try:
        function = locate("metrics", entry)
    except ValueError as error:
        raise ValueError(
            f"metrics={entry} cannot be imported ({error.__cause__}): give module.function, for a "
            "module in this folder or on PYTHONPATH"
        ) from error
    require(callable(function), f"metrics={entry} is no function of (link, draw, noise_var)")
    require(
        column_of(function) == column_of(entry),
        f"metrics={entry} is a function that calls itself {column_of(function)}: define it with "
        f"def {column_of(entry)}(link, draw, noise_var)",
    )
    return function
