"""Where a legend goes: into a panel that has room, or else under the figure."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.patches import Rectangle

from torchlink.reporting.style import wrapped

Handles = dict[str, Any]
Inches = tuple[float, float]

BOUND = "No errors seen"
CAUTION = "Unreliable"
MARKS = (BOUND, CAUTION)  # entries that explain a mark, not a line
# By preference, with the share of the free width and height that lies left of and under each.
PLACES: dict[Any, tuple[float, float]] = {
    "lower left": (0, 0),
    "upper right": (1, 1),
    "upper left": (0, 1),
    "lower right": (1, 0),
    "center left": (0, 0.5),
    "center right": (1, 0.5),
    "lower center": (0.5, 0),
    "upper center": (0.5, 1),
}
EDGE_INCHES = 0.06  # between a legend and the axes' frame
CLEAR_INCHES = 0.04  # between a legend and the centre of a marker
HANDLE_INCHES = 0.55
BAR_LABEL = 0.25  # the share of the axes' width that the number beside a bar may take


def add_legends(figure: Figure, panels: dict[Axes, Handles], inches: Inches) -> None:
    """Name every line, and cover none.

    One legend serves all panels if some panel shows every entry. Otherwise each set of entries
    gets its own. Unless all of them find room, one legend goes under the panels, and the figure
    grows by its height.

    Args:
        figure: the figure, with the limits of its axes settled.
        panels: the axes, each with its artists by their entry.
        inches: a width and a height that no axes will fall short of.
    """
    handles = {entry: artist for own in panels.values() for entry, artist in own.items()}
    if not handles:
        return
    named = {axes: frozenset(own) - {*MARKS} for axes, own in panels.items()}
    distinct = dict.fromkeys(named.values())
    sets = [own for own in distinct if not any(own < other for other in distinct)]
    for own in sets:
        sharing = [axes for axes in panels if named[axes] <= own]
        entries = {entry for axes in sharing for entry in panels[axes]}
        shown = {entry: artist for entry, artist in handles.items() if entry in entries}
        homes = [axes for axes in sharing if len(sets) == 1 or named[axes] == own]
        if not _inside(figure, shown, homes, inches):
            figure.legends.clear()
            _beneath(figure, handles)
            return


def _inside(figure: Figure, handles: Handles, homes: list[Axes], inches: Inches) -> bool:
    ink: dict[Axes, np.ndarray] = {}
    for columns in (1, 2, 3)[: len(handles)]:
        legend = _legend(figure, handles, ncols=columns)
        size = _size(legend)
        free = np.array(inches) - size - 2 * EDGE_INCHES
        for axes in homes:
            if free.min() < 0:
                break
            if axes not in ink:
                ink[axes] = _ink(axes) * inches
            for place, shares in PLACES.items():
                centre = EDGE_INCHES + free * shares + size / 2
                if not (abs(ink[axes] - centre) < size / 2 + CLEAR_INCHES).all(1).any():
                    legend.set_loc(place)
                    legend.set_bbox_to_anchor((0, 0, 1, 1), axes.transAxes)
                    return True
        legend.remove()
        if free[0] < 0:
            break
    return False


def _beneath(figure: Figure, handles: Handles) -> None:
    width, height = figure.get_size_inches()
    handles = {wrapped(entry, width - HANDLE_INCHES): each for entry, each in handles.items()}
    # Each number of rows with the fewest columns that give it, so that the columns are even.
    count = len(handles)
    for columns in sorted({min(6, -(-count // rows)) for rows in range(1, count + 1)})[::-1]:
        legend = _legend(figure, handles, ncols=columns, loc="outside lower center", frameon=False)
        if columns == 1 or _size(legend)[0] <= width - 2 * EDGE_INCHES:
            break
        legend.remove()
    figure.set_size_inches(width, height + _size(legend)[1] + 2 * EDGE_INCHES)


def _legend(figure: Figure, handles: Handles, **options: Any) -> Legend:
    entries = sorted(handles, key=lambda entry: entry in MARKS)
    legend = figure.legend([handles[entry] for entry in entries], [" "] * len(entries), **options)
    # Set afterwards, a name that starts with an underscore or holds a dollar stays as it is.
    for text, entry in zip(legend.get_texts(), entries, strict=True):
        text.set(text=entry, parse_math=False)
    return legend


def _size(legend: Legend) -> np.ndarray:
    return np.array(legend.get_window_extent().size) / legend.figure.dpi


def _ink(axes: Axes) -> np.ndarray:
    """Points close together along all lines, intervals and bars, as shares of the axes."""
    axes.get_xlim(), axes.get_ylim()  # reading the limits settles them
    to_shares = axes.transScale + axes.transLimits
    lines = [line for line in axes.lines if line.get_transform() is axes.transData]
    joined = [np.asarray(line.get_xydata()) for line in lines if line.get_linestyle() != "None"]
    joined += [np.asarray(path.vertices) for each in axes.collections for path in each.get_paths()]
    paths = [to_shares.transform(points).clip(-5, 5) for points in joined if len(points)]
    for bar in axes.patches:
        if isinstance(bar, Rectangle):
            (left, top), (right, bottom) = to_shares.transform(bar.get_bbox().get_points())
            paths += [np.array([[left, y], [right + BAR_LABEL, y]]) for y in (top, bottom)]
    steps = np.linspace(0, 1, 64)[:, None, None]
    along = [(path[:-1] + steps * np.diff(path, axis=0)).reshape(-1, 2) for path in paths]
    marks = [to_shares.transform(line.get_xydata()) for line in lines]
    return np.concatenate([np.empty((0, 2)), *along, *marks])
