"""The metrics that a user asks for: built-in ones by name, and functions."""

import functools
from collections.abc import Callable, Sequence

from torchlink._core.checks import require, suggest
from torchlink.link import Link
from torchlink.simulation.metrics.base import Metric
from torchlink.simulation.metrics.means import FrameFunction, FrameMean, MutualInformation
from torchlink.simulation.metrics.throughput import Throughput

BUILT_IN: dict[str, Callable[[Link], Metric]] = {
    "mutual_information": MutualInformation,
    "throughput": Throughput,
}

Choice = str | FrameFunction


def chosen_metrics(link: Link, choices: Sequence[Choice]) -> list[Metric]:
    metrics = []
    for choice in choices:
        if isinstance(choice, str):
            require(
                choice in BUILT_IN,
                f"metrics={choice} is unknown: {suggest(choice, BUILT_IN)}, or give a function "
                "of your own, in a config as module.function",
            )
            metrics.append(BUILT_IN[choice](link))
        else:
            metrics.append(FrameMean(link, column_of(choice), choice))
    return metrics


def column_of(choice: Choice) -> str:
    """A function's own name, or the last part of ``module.function``."""
    if isinstance(choice, str):
        return choice.rpartition(".")[2]
    require(
        callable(choice) and not isinstance(choice, type),
        f"metrics has {choice!r}: give a function of (link, draw, noise_var), or a built-in name",
    )
    if isinstance(choice, functools.partial) and not hasattr(choice, "__name__"):
        return column_of(choice.func)
    name = getattr(choice, "__name__", type(choice).__name__)
    require(name.isidentifier(), f"metrics has {name}, which names no column: define it with def")
    return name
