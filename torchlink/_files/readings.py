"""The one line that says how a file was read."""

import contextlib
import logging
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

MAX_LISTED = 12


@dataclass(frozen=True)
class Reading:
    """
    Attributes:
        line: the path, what was taken from the file, and what follows from that.
        revised: torchlink 0.1.0 read this file as something else.
    """

    line: str
    revised: bool = False


_collected: ContextVar[list[Reading] | None] = ContextVar("readings", default=None)


def report(
    path: str | Path, *facts: str, unused: Iterable[str] = (), revised: bool = False
) -> None:
    """Give the ``facts`` that are not empty to the run, and to the logger ``torchlink.files``."""
    left = listed(unused)
    text = "; ".join(filter(None, (*facts, left and f"not used: {left}")))
    reading = Reading(f"{path}: {' '.join(text.split())}", revised)
    logging.getLogger("torchlink.files").info(reading.line)
    if (readings := _collected.get()) is not None and reading not in readings:
        readings.append(reading)


@contextlib.contextmanager
def collected_readings() -> Iterator[list[Reading]]:
    """A list that gains each distinct reading made inside the block."""
    readings: list[Reading] = []
    token = _collected.set(readings)
    try:
        yield readings
    finally:
        _collected.reset(token)


def listed(names: Iterable[object]) -> str:
    """The names with commas, cut short so that a line stays one."""
    shown = [str(name)[:80] for name in names]
    rest = len(shown) - MAX_LISTED
    return ", ".join(shown[:MAX_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "path"), counted(4096, "path")
    ('1 path', '4,096 paths')
    """
    return f"{count:,} {noun}{'s' * (count != 1)}"
