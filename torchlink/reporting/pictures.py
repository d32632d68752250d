"""Channels over delay and Doppler, as maps of colour."""

import numpy as np
from matplotlib.figure import Figure

from torchlink.reporting.names import quantity
from torchlink.reporting.sheet import titled_figure
from torchlink.reporting.spec import FigureSpec, Panel
from torchlink.reporting.style import style

TITLES = {"true_db": "True", "estimated_db": "Estimated", "error_db": "Difference"}
RANGE_DB = 50


def paint_pictures(panels: list[Panel], spec: FigureSpec) -> Figure:
    """A row of three maps for each line of the panels.

    Args:
        panels: lines of rows from the `delay_doppler` table.
        spec: the figure's axes, title and width.
    """
    lines = [
        (", ".join(filter(None, [entry, panel.title])), rows)
        for panel in panels
        for entry, rows in panel.lines.items()
    ]
    x = spec.x_column
    y = spec.y_columns[0]
    with style():
        width = spec.inches(len(TITLES))
        figure = titled_figure(spec, width, (0.6 + 0.19 * width) * len(lines))
        grid = figure.subplots(len(lines), 3, sharey="row", squeeze=False)
        for (entry, rows), row_of_axes in zip(lines, grid, strict=True):
            xs, ys = (np.unique([row[name] for row in rows]) for name in (x, y))
            ordered = sorted(rows, key=lambda row: (row[y], row[x]))
            for (column, title), axes in zip(TITLES.items(), row_of_axes, strict=True):
                levels = np.reshape([row[column] for row in ordered], (len(ys), len(xs)))
                axes.grid(False)
                image = axes.pcolormesh(xs, ys, levels, vmin=-RANGE_DB, vmax=0, rasterized=True)
                if column == "estimated_db":
                    title = f"{entry}\n{title}"
                axes.set_title(title, parse_math=False)
                axes.set_xlabel(quantity(x))
            row_of_axes[0].set_ylabel(quantity(y))
        figure.colorbar(image, ax=grid, label="Power over the peak (dB)", aspect=15 * len(lines))
    return figure
