"""A figure of a width for print, with empty axes for its panels."""

import math
from dataclasses import dataclass, replace

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchlink.reporting.spec import WIDTHS, FigureSpec, Panel
from torchlink.reporting.style import LINE_INCHES, PaperFigure, text_inches, wrapped

# A panel of one column: its width with the labels, and the height of its axes.
PANEL_INCHES = (WIDTHS["column"], 2.25)
PAGE_HEIGHT_INCHES = 8.5
NARROW_INCHES = 2.2  # panels get narrower than this only to keep a figure on its page
# What the labels of an axis, and the gaps around a panel, take at most.
Y_LABELS_INCHES = 0.5
X_LABELS_INCHES = 0.36
GAP_INCHES = 0.12


@dataclass
class Sheet:
    """A figure whose panels are yet to be drawn.

    Attributes:
        figure: the figure, with its titles.
        panels: what each of its axes shows.
        inches: a width and a height that no axes fall short of, once laid out.
    """

    figure: Figure
    panels: dict[Axes, Panel]
    inches: tuple[float, float]


def titled_figure(spec: FigureSpec, width: float, height: float) -> Figure:
    """An empty figure of this size in inches, with the height of its title added."""
    title = wrapped(spec.title or "", width - GAP_INCHES)
    figure = PaperFigure(figsize=(width, height + _height_of(title)), layout="constrained")
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def lay_out(groups: dict[str, list[Panel]], spec: FigureSpec) -> Sheet:
    """Groups of one panel stand side by side; larger groups have rows of their own."""
    if beside := all(len(panels) == 1 for panels in groups.values()):
        titled = [(", ".join(filter(None, (t, p.title))), p) for t, [p] in groups.items()]
        groups = {"": [replace(panel, title=title) for title, panel in titled]}
    every = [panel for panels in groups.values() for panel in panels]
    width = spec.inches(len(every))
    columns = _columns([len(panels) for panels in groups.values()], width)
    rows = [math.ceil(len(panels) / columns) for panels in groups.values()]

    shares_y = spec.data not in ("efficiency", "training")
    one_scale = shares_y and len({panel.y_columns[0] for panel in every}) == 1
    names = [name for panel in every for name in panel.lines if spec.x_column == "label"]
    labels = max([Y_LABELS_INCHES, *map(text_inches, names)])
    if not one_scale:
        labels *= columns
    axes_width = max(0.5, (width - labels) / columns - GAP_INCHES)

    bold = beside and spec.groups is not None
    every_title = {panel.title: wrapped(panel.title, axes_width, bold) for panel in every}
    headings = [wrapped(title, width - GAP_INCHES, bold=True) for title in groups]
    around = X_LABELS_INCHES + max(map(_height_of, every_title.values())) + GAP_INCHES / 2
    wanted = max(min(PANEL_INCHES[1], 0.9 * axes_width), 0.45 * axes_width, 1.2)
    axes_height = max(min(wanted, PAGE_HEIGHT_INCHES / sum(rows) - around), 1)
    row_height = axes_height + around
    heights = [n * row_height + _height_of(text) for n, text in zip(rows, headings, strict=True)]

    figure = titled_figure(spec, width, sum(heights))
    parts = figure.subfigures(len(groups), squeeze=False, height_ratios=heights).flat
    placed: dict[Axes, Panel] = {}
    first: dict[str, Axes] = {}
    for part, heading, count, panels in zip(parts, headings, rows, groups.values(), strict=True):
        if heading:
            part.suptitle(heading, parse_math=False, fontweight="bold")
        grid = part.add_gridspec(count, columns)
        for index, panel in enumerate(panels):
            y = panel.y_columns[0]
            axes = part.add_subplot(grid[index], sharey=first.get(y) if shares_y else None)
            first.setdefault(y, axes)
            weight = "bold" if bold else "normal"
            axes.set_title(every_title[panel.title], parse_math=False, fontweight=weight)
            if index % columns and shares_y and panels[index - 1].y_columns[0] == y:
                axes.tick_params(which="both", labelleft=False)
                axes.yaxis.label.set_visible(False)
            placed[axes] = panel
    return Sheet(figure, placed, (axes_width, axes_height))


def _columns(counts: list[int], width: float) -> int:
    most = max(counts)
    wanted = 2 if most == 4 else most  # Four panels make a square.
    columns = max(1, min(wanted, int(width / NARROW_INCHES)))
    too_tall = sum(math.ceil(count / columns) for count in counts) > 5
    return min(most, columns + too_tall)


def _height_of(title: str) -> float:
    if not title:
        return 0
    return len(title.splitlines()) * LINE_INCHES + 0.05
