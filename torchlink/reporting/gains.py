"""How many dB one curve gains over another."""

import itertools
import math

import numpy as np
from scipy import special

from torchlink.reporting.spec import FigureSpec
from torchlink.simulation.monte_carlo import Row
from torchlink.simulation.statistics import FOLDS, TAIL

MIN_FOLDS = 8


def gain_rows(rows: list[Row], spec: FigureSpec, swept: list[str]) -> list[Row]:
    """Where each curve of the figure crosses `spec.gain["at"]`, and its gain over the reference.

    Rows that have `folds` give a paired interval: the jackknife over the folds of frames, which
    cancels what the two curves share. Otherwise, and where few frames have failed, it adds the two
    curves' margins in quadrature. A curve that does not cross the level gets no values.

    Args:
        rows: the rows of the figure's table.
        spec: a figure that has `gain`.
        swept: columns whose values split a curve into lines; each meets the reference's like line.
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
        other = lines.get((reference, point)) or _unswept(lines, reference, line[0], swept)
        own, base = (_crossings(each, x, y, level) for each in (line, other))
        if own[0] is not None:
            result |= dict(zip(("needs_db", "needs_db_low", "needs_db_high"), own, strict=True))
        if own[0] is not None and base[0] is not None:
            result["gain_db"] = gain = base[0] - own[0]
            margin = None if curve == reference else _paired_margin(line, other, x, y, level)
            if margin is not None:
                result |= {"gain_db_low": gain - margin, "gain_db_high": gain + margin}
            elif own[1] and own[2] and base[1] and base[2] and curve != reference:
                result["gain_db_low"] = gain - math.hypot(base[0] - base[1], own[2] - own[0])
                result["gain_db_high"] = gain + math.hypot(base[2] - base[0], own[0] - own[1])
        results.append(result)
    return results


def _unswept(
    lines: dict[tuple[str, str], list[Row]], name: str, row: Row, swept: list[str]
) -> list[Row]:
    """The curve's line that agrees with `row` in all the swept keys that it has."""
    own = (line for (curve, _), line in lines.items() if curve == name)
    return next(
        (line for line in own if all(line[0][k] == row.get(k) for k in swept if k in line[0])), []
    )


def _paired_margin(own: list[Row], base: list[Row], x: str, y: str, level: float) -> float | None:
    own_shifts, base_shifts = (_without_each_fold(line, x, y, level) for line in (own, base))
    if own_shifts is None or base_shifts is None:
        return None
    error = math.sqrt((FOLDS - 1) * np.var(base_shifts - own_shifts))
    return -float(special.stdtrit(FOLDS - 1, TAIL)) * error


def _without_each_fold(line: list[Row], x: str, y: str, level: float) -> np.ndarray | None:
    """Where the line between its two points around `level` crosses it, less one fold each."""
    ordered = sorted(line, key=lambda row: row[x])
    ends = next((p for p in itertools.pairwise(ordered) if p[0][y] >= level >= p[1][y] > 0), ())
    logs = []
    for row in ends:
        errors, frames = (np.array(row.get("folds", {}).get(key, [0])) for key in (y, "frames"))
        # With errors in few folds, their spread says too little of the bursts.
        if frames.sum() != row.get("frames") or np.count_nonzero(errors) < MIN_FOLDS:
            return None
        left = (errors.sum() - errors) / (frames.sum() - frames)
        logs.append(np.log(left * row[y] * frames.sum() / errors.sum() / level))
    if not ends or (logs[0] <= logs[1]).any():
        return None
    return ends[0][x] + (ends[1][x] - ends[0][x]) * logs[0] / (logs[0] - logs[1])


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
