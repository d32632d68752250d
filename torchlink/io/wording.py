"""The words in a column's title or a variable's name, and the lists in our messages."""

import re
from collections.abc import Iterable

MAX_LISTED = 12


def words_of(title: str) -> list[str]:
    """The words in lower case. A capital letter starts a new one.

    >>> words_of("AveragePathGains [dB]"), words_of("delayNs")
    (['average', 'path', 'gains', 'db'], ['delay', 'ns'])
    """
    spaced = re.sub(r"dB([mW]?)(?![a-z])", r" db\1 ", title)
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", spaced)
    return re.findall(r"[^\W_]+|%", spaced.casefold())


def field_words(name: str) -> list[str]:
    """The words of the last part of a dotted name.

    >>> field_words("meas.pathDelays")
    ['path', 'delays']
    """
    return words_of(name.rpartition(".")[2])


def struct_of(name: str) -> str:
    """The struct or group that holds a variable; empty at the top of a file."""
    return name.rpartition(".")[0]


def listed(names: Iterable[object]) -> str:
    """The names with commas, cut short so that a message stays on one line."""
    names = [str(name)[:80] for name in names]
    shown = ", ".join(names[:MAX_LISTED])
    if len(names) > MAX_LISTED:
        return f"{shown} and {len(names) - MAX_LISTED} more"
    return shown


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "path"), counted(4096, "path")
    ('1 path', '4,096 paths')
    """
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"
