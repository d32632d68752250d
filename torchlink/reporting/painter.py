"""Drawing panels with Matplotlib, without pyplot and its global state."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, ScalarFormatter

from torchlink.reporting.legends import BAR_LABEL, CAUTION, Handles, add_legends
from torchlink.reporting.legends import BOUND as BOUND
from torchlink.reporting.looks import COLOURS as COLOURS
from torchlink.reporting.looks import DASHES as DASHES
from torchlink.reporting.looks import MARKERS as MARKERS
from torchlink.reporting.looks import Look, looks_of
from torchlink.reporting.names import LOGARITHMIC as LOGARITHMIC
from torchlink.reporting.names import SNR_COLUMNS, is_logarithmic, quantity
from torchlink.reporting.sheet import PANEL_INCHES as PANEL_INCHES
from torchlink.reporting.sheet import lay_out
from torchlink.reporting.spec import FigureSpec, Panel
from torchlink.reporting.style import style as style
from torchlink.simulation.statistics import Row

CAUTION_MARK: Any = {
    "linestyle": "",
    "marker": "o",
    "markersize": 9,
    "markerfacecolor": "none",
    "markeredgecolor": "#CC0000",
    "markeredgewidth": 0.8,
}


def paint(groups: dict[str, list[Panel]], spec: FigureSpec) -> Figure:
    """Draw the panels. An entry has the same colour, marker and dash in all of them.

    Args:
        groups: the panels, by the title of their group.
        spec: the figure's axes, title and width.
    """
    every = [panel for panels in groups.values() for panel in panels]
    looks = looks_of(every)
    floors = {y: _floor(y, every) for y in spec.y_columns}
    with style():
        sheet = lay_out(groups, spec)
        handles = {
            axes: _paint_panel(axes, panel, spec, looks, floors[panel.y_columns[0]])
            for axes, panel in sheet.panels.items()
        }
        for column, axes in {p.y_columns[0]: axes for axes, p in sheet.panels.items()}.items():
            _trim(axes, column, every)
        add_legends(sheet.figure, handles, sheet.inches)
    return sheet.figure


def _paint_panel(
    axes: Axes, panel: Panel, spec: FigureSpec, looks: dict[str, Look], floor: float
) -> Handles:
    x = spec.x_column
    y = panel.y_columns[0]
    if x == "label":
        return _bars(axes, panel)
    axes.set(xlabel=quantity(x), ylabel=quantity(y))
    is_log = spec.has_log_y(y)
    handles: Handles = {}
    for entry, rows in panel.lines.items():
        if spec.data == "constellation":
            axes.plot(_column(rows, x), _column(rows, y), ".", ms=1.5, mew=0, color=COLOURS[0])
            axes.set_aspect("equal")
        else:
            handles |= _line(axes, entry, rows, x, y, looks, floor, is_log)
    if is_log:
        axes.set_yscale("log")
    _scale_x(axes, x, [row[x] for rows in panel.lines.values() for row in rows])
    if spec.gain:
        axes.axhline(spec.gain["at"], color="0.5", linewidth=0.6, zorder=1)
    return handles


def _column(rows: list[Row], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows])


def _floor(column: str, panels: list[Panel]) -> float:
    """Below every simulated rate: the highest place for the mark of a point without errors.

    Its upper bound, 3.7/frames, often lies above all curves, where the best would look worst.
    """
    rates = (row[column] for row in _simulated(column, panels) if row[column] > 0)
    return min(rates, default=math.inf) / 1.8


def _simulated(column: str, panels: list[Panel]) -> list[Row]:
    rows = [row for panel in panels for rows in panel.lines.values() for row in rows]
    return [row for row in rows if column in row and row.get("stopped_by") != "theory"]


def _line(
    axes: Axes,
    entry: str,
    rows: list[Row],
    x: str,
    y: str,
    looks: dict[str, Look],
    floor: float,
    is_log: bool,
) -> Handles:
    if not isinstance(rows[0][x], str):
        rows = sorted(rows, key=lambda row: (row[x], -row[y]))
    index = list(looks).index(entry)
    look: Look = looks[entry] | {"markevery": 1}
    kind = rows[0].get("stopped_by")
    if len(rows) > 16 and kind != "reference":
        look["markevery"] = index % 3, len(rows) // 8
    if kind not in ("theory", "reference") and (isinstance(rows[0][x], str) or len(rows) == 1):
        look |= {"linestyle": "", "markerfacecolor": look["color"], "markevery": 1}
    xs = _column(rows, x)
    ys = _column(rows, y).astype(float)
    seen = (ys > 0) | (not is_log)  # A log axis has no place for 0.
    handles = {entry: axes.plot(xs, np.where(seen, ys, np.nan), **look)[0]}
    if f"{x}_low" in rows[0]:
        ends = _column(rows, f"{x}_low"), _column(rows, f"{x}_high")
        axes.fill_betweenx(ys, *ends, color=look["color"], alpha=0.15, linewidth=0)
    if f"{y}_high" in rows[0]:
        low = _column(rows, f"{y}_low")
        high = _column(rows, f"{y}_high")
        axes.vlines(xs[seen], low[seen], high[seen], color=look["color"], linewidth=0.7)
        if not seen.all():
            marked = np.flatnonzero(~seen)
            if x in SNR_COLUMNS:
                marked = marked[:1]
            # Later curves get smaller marks, so that marks at one place all show.
            mark: Any = {
                "marker": "v",
                "color": look["color"],
                "markersize": max(2.5, 6.5 - index),
            }
            axes.plot(xs[marked], np.minimum(high[marked], floor), linestyle="", **mark)
            handles[BOUND] = Line2D([], [], linestyle="", marker="v", color="0.3")
    doubtful = seen & np.array([bool(row.get("caution")) for row in rows])
    if doubtful.any() and f"{y}_high" in rows[0]:
        axes.plot(xs[doubtful], ys[doubtful], **CAUTION_MARK)
        handles[CAUTION] = Line2D([], [], **CAUTION_MARK)
    return handles


def _scale_x(axes: Axes, x: str, values: list[Any]) -> None:
    if is_logarithmic(x) and min(values) > 0:
        axes.set_xscale("log")
        if max(values) < 500 * min(values):
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_locator(NullLocator())
    elif x == "waveform.size":
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter(ScalarFormatter())
        axes.xaxis.set_minor_locator(NullLocator())
    elif all(not isinstance(value, str) and value == int(value) for value in values):
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))


def _trim(axes: Axes, column: str, panels: list[Panel]) -> None:
    """Fit a log axis to what was simulated; theory and lower ends run on for many decades."""
    rows = [r for panel in panels for rows in panel.lines.values() for r in rows if column in r]
    floor = _floor(column, panels)
    measured = [
        row[column] or min(row.get(f"{column}_high", 0), floor)
        for row in _simulated(column, panels)
        if row[column] >= 0
    ]
    if axes.get_yscale() == "log" and any(measured):
        tops = [row.get(f"{column}_high", row[column]) for row in rows if row[column]]
        highest = max(filter(math.isfinite, measured + tops))
        axes.set_ylim(min(value for value in measured if value) / 2.5, highest * 1.6)


def _bars(axes: Axes, panel: Panel) -> Handles:
    rows = [rows[0] for rows in panel.lines.values()]
    places = np.arange(len(rows))
    left = np.zeros(len(rows))
    handles = {}
    for index, column in enumerate(panel.y_columns):
        look: Any = {"color": COLOURS[5 - index % 6], "hatch": ("", "////", "..")[index % 3]}
        bars = axes.barh(places, _column(rows, column), 0.65, left, edgecolor="0.2", **look)
        left = left + _column(rows, column)
        handles[quantity(column)] = bars
    axes.bar_label(bars, [f"{total:,.6g}" for total in left], padding=3)
    axes.set_yticks(places, list(panel.lines), parse_math=False)
    stacked = len(panel.y_columns) > 1
    axes.set(xlabel=quantity("operations" if stacked else panel.y_columns[0]))
    axes.set(xlim=(0, left.max() / (1 - BAR_LABEL)), ylim=(len(rows) - 0.4, -0.6))
    axes.grid(False, axis="y")
    axes.locator_params(axis="x", nbins=4)
    return handles if stacked else {}
