"""Channels over delay and Doppler, as maps of colour."""

import numpy as np
from matplotlib.figure import Figure

from torchlink.reporting.names import quantity
from torchlink.reporting.painter import style
from torchlink.reporting.spec import FigureSpec, Panel

TITLES = {"true_db": "True", "estimated_db": "Estimated", "error_db": "Difference"}
RANGE_DB = 50


def paint_pictures(panels: list[Panel], spec: FigureSpec) -> Figure:
    """A row of three maps for each line of the panels."""
    lines = [
        (", ".join(filter(None, [entry, panel.title])), rows)
        for panel in panels
        for entry, rows in panel.lines.items()
    ]
    x, y = spec.x_column, spec.y_columns[0]
    with style():
        figure = Figure(figsize=(7.2, 2.2 * len(lines) + 0.4), layout="constrained")
        grid = figure.subplots(len(lines), 3, sharey="row", squeeze=False)
        for (entry, rows), row_of_axes in zip(lines, grid, strict=True):
            xs, ys = (np.unique([row[name] for row in rows]) for name in (x, y))
            ordered = sorted(rows, key=lambda row: (row[y], row[x]))
            for (column, title), axes in zip(TITLES.items(), row_of_axes, strict=True):
                levels = np.reshape([row[column] for row in ordered], (len(ys), len(xs)))
                axes.grid(False)
                image = axes.pcolormesh(xs, ys, levels, vmin=-RANGE_DB, vmax=0, rasterized=True)
                above = f"{entry}\n" if column == "estimated_db" else ""
                axes.set_title(above + title, parse_math=False)
                axes.set_xlabel(quantity(x))
            row_of_axes[0].set_ylabel(quantity(y))
        figure.colorbar(image, ax=grid, label="Power over the peak (dB)", aspect=15 * len(lines))
        if spec.title:
            figure.suptitle(spec.title, parse_math=False, fontsize=10)
    return figure
