"""Points from elsewhere, such as a paper's figure, to draw beside ours."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from torchlink.io.reference.points import Figures, read_points
from torchlink.io.reference.sets import Axes
from torchlink.reporting.figure import FigureSpec
from torchlink.simulation.monte_carlo import Row


def read_reference(
    path: str | Path, specs: list[FigureSpec], *, columns: Sequence[str] | None = None
) -> list[Row]:
    """The points in a table, as rows whose `curve` names their set. The reading is reported.

    Args:
        path: a table with the x and y of some figure. Sets of points may lie side by side, or
            be told apart by a column or a sheet.
        specs: the figures, whose axes say which columns to look for.
        columns: a title for each column, in place of the file's header.
    """
    axes = _axes_of(specs)
    # Nobody digitises a training loss, so columns without a title never stand for one.
    loss_axes = _axes_of(spec for spec in specs if spec.data == "training")
    figures = Figures(
        axes,
        default_axes=[pair for pair in axes if pair not in loss_axes] or axes,
        panel_keys={spec.panels for spec in specs if spec.panels},
    )
    return [
        {"curve": f"{point.name} (reference)", "stopped_by": "reference", **point.values}
        for point in read_points(path, figures, columns)
    ]


def _axes_of(specs: Iterable[FigureSpec]) -> Axes:
    return list(dict.fromkeys((spec.x_column, y) for spec in specs for y in spec.y_columns))
