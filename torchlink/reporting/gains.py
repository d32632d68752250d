"""How many dB one curve gains over another."""

import itertools
import math

from torchlink.reporting.figure import FigureSpec
from torchlink.simulation.monte_carlo import Row


def gain_rows(rows: list[Row], spec: FigureSpec, swept: list[str]) -> list[Row]:
    """Where each curve of the figure crosses ``spec.gain["at"]``, and its gain over the reference.

    The gain's interval adds the two curves' margins in quadrature. A curve that does not cross
    the level between two of its points gets no values.
    """
    assert spec.gain is not None
    level = spec.gain["at"]
    x, y = spec.x_column, spec.y_columns[0]
    lines: dict[tuple[str, str], list[Row]] = {}
    for row in spec.select(rows):
        lines.setdefault((row["curve"], str([row.get(key) for key in swept])), []).append(row)
    results = []
    for (curve, point), line in lines.items():
        groups = [*(spec.groups or {}).values(), [name for name, _ in lines]]
        reference = spec.gain.get("over") or next(group[0] for group in groups if curve in group)
        result = {"curve": curve, **{key: line[0][key] for key in swept if key in line[0]}}
        result |= {"level": level, "reference": reference}
        own, base = (
            _crossings(each, x, y, level) for each in (line, lines.get((reference, point), []))
        )
        if own[0] is not None:
            result |= dict(zip(("needs_db", "needs_db_low", "needs_db_high"), own, strict=True))
        if own[0] is not None and base[0] is not None:
            result["gain_db"] = gain = base[0] - own[0]
            if own[1] and own[2] and base[1] and base[2] and curve != reference:
                result["gain_db_low"] = gain - math.hypot(base[0] - base[1], own[2] - own[0])
                result["gain_db_high"] = gain + math.hypot(base[2] - base[0], own[0] - own[1])
        results.append(result)
    return results


def _crossings(rows: list[Row], x: str, y: str, level: float) -> list[float | None]:
    """Of the estimate, and of the lower and the upper end of its interval."""

    def column(name: str, end: str) -> list[float]:
        return [row[name + end if name + end in row else name] for row in rows]

    return [
        _crossing(list(zip(column(x, end), column(y, end), strict=True)), level)
        for end in ("", "_low", "_high")
    ]


def _crossing(points: list[tuple[float, float]], level: float) -> float | None:
    ordered = sorted(points, key=lambda point: (point[0], -point[1]))
    for (x0, y0), (x1, y1) in itertools.pairwise(ordered):
        if y0 >= level >= y1 > 0 and y0 > y1:
            return x0 + (x1 - x0) * math.log(y0 / level) / math.log(y0 / y1)
    return None
