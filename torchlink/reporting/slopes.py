"""How steeply a curve falls, which at a high SNR is its diversity order."""

import math

from torchlink.reporting.spec import FigureSpec
from torchlink.simulation.statistics import Row


def slope_rows(rows: list[Row], spec: FigureSpec, swept: list[str]) -> list[Row]:
    """The decades that each line of the figure falls in 10 dB, between its last two points.

    Points without errors are passed over. The interval adds the two points' margins in quadrature,
    and a line keeps the ``caution`` of either.

    Args:
        rows: the rows of the figure's table.
        spec: a figure of error rates.
        swept: columns whose values split a curve into lines.
    """
    y = spec.y_columns[0]
    lines: dict[tuple[str, str], list[Row]] = {}
    for row in spec.select(rows):
        if row.get(y):
            lines.setdefault((row["curve"], str([row.get(key) for key in swept])), []).append(row)
    results = []
    for (curve, _), line in lines.items():
        if len(line) > 1:
            first, last = sorted(line, key=lambda row: row["snr_db"])[-2:]
            keys = {key: first[key] for key in swept if key in first}
            results.append({"curve": curve, **keys, **_between(first, last, spec)})
    return results


def _between(first: Row, last: Row, spec: FigureSpec) -> Row:
    y = spec.y_columns[0]
    axis = "ebn0_db" if spec.x_column == "ebn0_db" else "snr_db"
    scale = 10 / (last[axis] - first[axis])
    slope = scale * math.log10(first[y] / last[y])
    row = {"from_db": first[axis], "to_db": last[axis], "slope": slope}
    if all(each.get(f"{y}_low") for each in (first, last)):

        def margin(point: Row, end: str) -> float:
            return scale * math.log10(point[f"{y}_{end}"] / point[y])

        row["slope_low"] = slope - math.hypot(margin(first, "low"), margin(last, "high"))
        row["slope_high"] = slope + math.hypot(margin(first, "high"), margin(last, "low"))
    if caution := last.get("caution") or first.get("caution"):
        row["caution"] = caution
    return row
