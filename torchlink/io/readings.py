"""The one line that says how a file was read."""

import contextlib
import logging
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from torchlink.io.wording import listed


@dataclass(frozen=True)
class Reading:
    """
    Attributes:
        line: the path, what was taken from the file, and what follows from that.
        revised: torchlink 0.1.0 read this file as something else.
        corrected: torchlink 0.2.0 misread the paths in this channel file.
    """

    line: str
    revised: bool = False
    corrected: bool = False


_collected: ContextVar[list[Reading] | None] = ContextVar("readings", default=None)


def report(
    path: str | Path,
    *facts: str,
    unused: Iterable[str] = (),
    revised: bool = False,
    corrected: bool = False,
) -> None:
    """Give the ``facts`` as one line to the run, and to the logger ``torchlink.files``."""
    parts = list(facts)
    if unused_names := listed(unused):
        parts.append(f"not used: {unused_names}")
    text = " ".join("; ".join(parts).split())
    reading = Reading(f"{path}: {text}", revised, corrected)
    logging.getLogger("torchlink.files").info(reading.line)
    readings = _collected.get()
    if readings is not None and reading not in readings:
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


@dataclass(frozen=True)
class Summary:
    """The arguments of `report`, for a reading that is reported once its channel is built."""

    path: str | Path
    facts: list[str]
    unused: list[str]
    revised: bool

    def report(self, *further_facts: str) -> None:
        report(self.path, *self.facts, *further_facts, unused=self.unused, revised=self.revised)
