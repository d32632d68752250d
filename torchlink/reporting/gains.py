"""How many dB one curve gains over another."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from torchlink.reporting.names import is_logarithmic
from torchlink.reporting.spec import FigureSpec
from torchlink.simulation.statistics import FOLDS, TAIL, Row

MIN_FOLDS = 8

Lines = dict[tuple[str, str], list[Row]]  # by curve and by the values of the swept keys


class Crossing(NamedTuple):
    """Where a curve crosses a level, and where the ends of its intervals do; None if not at all."""

    value: float | None
    low: float | None
    high: float | None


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
    x = spec.x_column
    y = spec.y_columns[0]
    lines = _lines(rows, spec, swept)
    results = []
    for (curve, point), line in lines.items():
        reference = _reference(curve, spec, lines)
        result = {"curve": curve, **{key: line[0][key] for key in swept if key in line[0]}}
        result |= {"level": level, "reference": reference}
        other = lines.get((reference, point)) or _unswept(lines, reference, line[0], swept)
        own = _crossings(line, x, y, level)
        base = _crossings(other, x, y, level)
        if own.value is not None:
            result |= {"needs_db": own.value, "needs_db_low": own.low, "needs_db_high": own.high}
        if own.value is not None and base.value is not None:
            gain = result["gain_db"] = base.value - own.value
            paired = _paired_margin([line], [other], x, y, level)
            margins = _separate_margins(own, base) if paired is None else (paired, paired)
            if curve != reference and margins is not None:
                result |= {"gain_db_low": gain - margins[0], "gain_db_high": gain + margins[1]}
        results.append(result)
    return results


def mean_gain_rows(rows: list[Row], spec: FigureSpec, swept: list[str], seed: str) -> list[Row]:
    """For each curve that was trained several times, or whose reference was: the mean gain.

    Its interval is the paired one of that mean, and so holds the error of the measurement alone.
    The deviation and the range of the single gains show what the training's seed changes. If one
    seed does not cross the level, there is no mean.

    Args:
        seed: the column that tells the trainings apart.

    The other arguments are those of `gain_rows`.
    """
    assert spec.gain is not None
    level = spec.gain["at"]
    x = spec.x_column
    y = spec.y_columns[0]
    others = [key for key in swept if key != seed]
    lines = _lines(rows, spec, others)
    results = []
    for (curve, point), line in lines.items():
        reference = _reference(curve, spec, lines)
        other = lines.get((reference, point)) or _unswept(lines, reference, line[0], others)
        own = _by_seed(line, seed)
        base = _by_seed(other, seed)
        if curve == reference or max(len(own), len(base)) < 2:
            continue
        result = {"curve": curve, **{key: line[0][key] for key in others if key in line[0]}}
        result |= {"level": level, "reference": reference, "seeds": max(len(own), len(base))}
        results.append(result | _mean_gain(own, base, x, y, level))
    return results


def _mean_gain(own: list[list[Row]], base: list[list[Row]], x: str, y: str, level: float) -> Row:
    """Each curve is a list of lines, one for each seed."""
    own_crossings = [_crossings(line, x, y, level) for line in own]
    base_crossings = [_crossings(line, x, y, level) for line in base]
    own_mean = _mean_crossing(own_crossings)
    base_mean = _mean_crossing(base_crossings)
    if own_mean.value is None:
        return {}
    if base_mean.value is None:
        return {"needs_db": own_mean.value}
    gain = base_mean.value - own_mean.value
    result = {"needs_db": own_mean.value, "gain_db": gain}
    paired = _paired_margin(own, base, x, y, level)
    margins = _separate_margins(own_mean, base_mean) if paired is None else (paired, paired)
    if margins is not None:
        result |= {"gain_db_low": gain - margins[0], "gain_db_high": gain + margins[1]}
    own_needs = np.array([each.value for each in own_crossings])
    base_needs = np.array([each.value for each in base_crossings])
    # Equally many seeds meet one by one. Otherwise each meets the mean of the other curve.
    if len(own) == len(base):
        gains = base_needs - own_needs
    elif len(own) > len(base):
        gains = base_mean.value - own_needs
    else:
        gains = base_needs - own_mean.value
    return result | {
        "gain_db_std": float(gains.std(ddof=1)),
        "gain_db_min": float(gains.min()),
        "gain_db_max": float(gains.max()),
    }


def _mean_crossing(crossings: list[Crossing]) -> Crossing:
    """The seeds share their frames, so the interval of their mean is no narrower than theirs."""
    if not crossings:
        return Crossing(None, None, None)
    ends = zip(*crossings, strict=True)
    return Crossing(*(None if None in values else float(np.mean(values)) for values in ends))


def _by_seed(line: list[Row], seed: str) -> list[list[Row]]:
    seeds = dict.fromkeys(row.get(seed) for row in line)
    return [[row for row in line if row.get(seed) == each] for each in seeds]


def _lines(rows: list[Row], spec: FigureSpec, swept: list[str]) -> Lines:
    lines: Lines = {}
    for row in spec.select(rows):
        if spec.y_columns[0] in row:  # Only some curves may have a metric.
            lines.setdefault((row["curve"], str([row.get(key) for key in swept])), []).append(row)
    return lines


def _reference(curve: str, spec: FigureSpec, lines: Lines) -> str:
    assert spec.gain is not None
    groups = [*(spec.groups or {}).values(), [name for name, _ in lines]]
    return spec.gain.get("over") or next(group[0] for group in groups if curve in group)


def _separate_margins(own: Crossing, base: Crossing) -> tuple[float, float] | None:
    """Below and above the gain, if the two curves' errors are taken to be independent."""
    if own.value is None or own.low is None or own.high is None:
        return None
    if base.value is None or base.low is None or base.high is None:
        return None
    below = math.hypot(base.value - base.low, own.high - own.value)
    above = math.hypot(base.high - base.value, own.value - own.low)
    return below, above


def _unswept(lines: Lines, name: str, row: Row, swept: list[str]) -> list[Row]:
    """The curve's line that agrees with `row` in all the swept keys that it has."""
    own = (line for (curve, _), line in lines.items() if curve == name)
    return next(
        (line for line in own if all(line[0][k] == row.get(k) for k in swept if k in line[0])), []
    )


def _paired_margin(
    own: list[list[Row]], base: list[list[Row]], x: str, y: str, level: float
) -> float | None:
    """Of the gain from the mean crossing of some lines to that of others."""
    means = []
    for lines in (own, base):
        shifts = [_without_each_fold(line, x, y, level) for line in lines]
        if any(each is None for each in shifts):
            return None
        means.append(np.mean(np.array(shifts), axis=0))
    error = math.sqrt((FOLDS - 1) * np.var(means[1] - means[0]))
    return -float(special.stdtrit(FOLDS - 1, TAIL)) * error


def _without_each_fold(line: list[Row], x: str, y: str, level: float) -> np.ndarray | None:
    """Where the line between its two points around `level` crosses it, less one fold each."""
    ordered = sorted(line, key=lambda row: row[x])
    ends = next((p for p in itertools.pairwise(ordered) if p[0][y] >= level >= p[1][y] > 0), ())
    logs = []
    for row in ends:
        errors, frames = (np.array(row.get("folds", {}).get(key, [0])) for key in (y, "frames"))
        # With errors in few folds, their variance says too little of the bursts.
        if frames.sum() != row.get("frames") or np.count_nonzero(errors) < MIN_FOLDS:
            return None
        left = (errors.sum() - errors) / (frames.sum() - frames)
        logs.append(np.log(left * row[y] * frames.sum() / errors.sum() / level))
    if not ends or (logs[0] <= logs[1]).any():
        return None
    return ends[0][x] + (ends[1][x] - ends[0][x]) * logs[0] / (logs[0] - logs[1])


def _crossings(rows: list[Row], x: str, y: str, level: float) -> Crossing:
    def column(name: str, end: str) -> list[float]:
        return [row[name + end if name + end in row else name] for row in rows]

    def points(end: str) -> list[tuple[float, float]]:
        return list(zip(column(x, end), column(y, end), strict=True))

    falling = Crossing(*(_crossing(points(end), level) for end in ("", "_low", "_high")))
    if falling.value is not None or is_logarithmic(y):
        return falling
    # A metric may rise with the SNR, and then the upper end of its interval crosses first.
    ends = ["", "_low", "_high"]
    if rows and max(points(""))[1] > min(points(""))[1]:
        ends = ["", "_high", "_low"]
    return Crossing(*(_linear_crossing(points(end), level) for end in ends))


def _linear_crossing(points: list[tuple[float, float]], level: float) -> float | None:
    for (x0, y0), (x1, y1) in itertools.pairwise(sorted(points)):
        if min(y0, y1) <= level <= max(y0, y1) and y0 != y1:
            return x0 + (x1 - x0) * (level - y0) / (y1 - y0)
    return None


def _crossing(points: list[tuple[float, float]], level: float) -> float | None:
    ordered = sorted(points, key=lambda point: (point[0], -point[1]))
    for (x0, y0), (x1, y1) in itertools.pairwise(ordered):
        if y0 >= level >= y1 > 0 and y0 > y1:
            return x0 + (x1 - x0) * math.log(y0 / level) / math.log(y0 / y1)
    return None
