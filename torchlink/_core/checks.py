"""Argument checks whose messages name the argument and the fix."""

import difflib
import sys
import warnings
from collections.abc import Iterable

MAX_DENSE = 4096  # largest side of a matrix that any layer forms


def require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)


def require_range(name: str, value: float, low: float, high: float) -> None:
    require(low <= value <= high, f"{name}={value} is out of range: use {low} to {high}")


def floor_power_of_two(limit: int) -> int:
    """The largest power of two up to ``limit``, and at least 1."""
    return 1 << max(limit, 1).bit_length() - 1


def require_power_of_two(name: str, value: int, reason: str) -> None:
    lower = floor_power_of_two(value)
    require(
        value == lower,
        f"{name}={value} must be a power of two ({reason}): use {lower} or {2 * lower}",
    )


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    require(value in choices, f"{name}={value} is unknown: {suggest(str(value), choices)}")


def suggest(word: str, choices: Iterable[str]) -> str:
    """Words that point from a mistyped name to the right one."""
    choices = [str(choice) for choice in choices]
    close = [choice for choice in choices if choice in word.lower().split("_")]
    close = close or difflib.get_close_matches(word.lower(), choices, n=1)
    listing = f"choose from {', '.join(choices)}" if choices else "there is nothing to set here"
    return f"did you mean {close[0]}? ({listing})" if close else listing


def warn(message: str) -> None:
    """A warning at the innermost line of the user's own code."""
    frame = sys._getframe(1)
    level = 2
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("torch", "hydra")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)
