"""MATLAB's ``start:step:stop`` and ``start:stop``, which include their end."""

import re
from decimal import Decimal
from typing import Any

from torchlink._core.checks import require

MAX_POINTS = 10_000
NUMBER = r"[-+]?(?:\d{1,30}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,3})?"
RANGE = re.compile(rf"\s*{NUMBER}(?:\s*:\s*{NUMBER}){{1,2}}\s*")


def with_ranges(key: str, value: Any) -> Any:
    """A range as a list, or a list with the values of its ranges; anything else as it is.

    >>> with_ranges("snr_db", "0:0.1:0.3"), with_ranges("snr_db", ["1:3", 10])
    ([0.0, 0.1, 0.2, 0.3], [1, 2, 3, 10])
    """
    if _is_range(value):
        return _values(key, value)
    if not isinstance(value, list):
        return value
    values: list[Any] = []
    for item in value:
        if _is_range(item):
            values += _values(key, item, MAX_POINTS - len(values))
        else:
            values.append(item)
    return values


def _is_range(value: Any) -> bool:
    return isinstance(value, str) and bool(RANGE.fullmatch(value))


def _values(key: str, text: str, limit: int = MAX_POINTS) -> list[float]:
    # In decimal arithmetic, 0:0.1:0.3 reaches its end, and gives the very numbers one would type.
    start, *steps, stop = (Decimal(part) for part in text.split(":"))
    step = steps[0] if steps else Decimal(1)
    require(
        step != 0 and (stop - start) / step >= 0,
        f"{key}={text} is empty: write start:step:stop, with the step in the middle",
    )
    count = int((stop - start) / step) + 1
    require(count <= limit, f"{key}={text} has more than {MAX_POINTS:,} points: use a larger step")
    require(
        count > 1 or start == stop,
        f"{key}={text} is only {start}: write start:step:stop, with the step in the middle",
    )
    kind = int if start == int(start) and step == int(step) else float
    return [kind(start + index * step) for index in range(count)]
