"""What a figure shows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from torchlink._core.checks import require, require_choice
from torchlink.reporting.names import is_logarithmic
from torchlink.simulation.statistics import Row

DEFAULT_AXES = {
    "ber": ("snr_db", "ber"),
    "papr": ("papr_db", "ccdf"),
    "complexity": ("label", ["multiplications", "additions"]),
    "efficiency": ("label", "spectral_efficiency"),
    "constellation": ("in_phase", "quadrature"),
    "spectrum": ("frequency", "psd_db"),
    "search_cost": ("hypotheses", "us_per_block"),
    "delay_doppler": ("delay_ns", "doppler_khz"),
    "front": ("papr_db", "ber"),
    "training": ("step", ["training_loss", "validation_loss"]),
}
EACH_USER = "user_ber"  # stands for the columns user0_ber, user1_ber and so on
WIDTHS = {"column": 3.5, "page": 7.16}  # in inches, of IEEE's journals


@dataclass
class FigureSpec:
    """What one figure shows, and how wide it is.

    Args:
        data: the table: ``ber``, ``papr``, ``complexity``, ``efficiency``, ``constellation``,
            ``spectrum``, ``search_cost``, ``delay_doppler``, ``front`` or ``training``.
        x: the column along the x axis; by default the table's usual one.
        y: the column along the y axis. Several get a panel each, or stacked bars if ``x`` is
            ``label``. ``user_ber`` draws a line for each user.
        title: the text above the figure.
        curves: the names of the curves to show; by default all.
        groups: titles with lists of curves; each group gets its own panels.
        panels: a column with one panel for each of its values.
        where: columns with the value, or the values, that a row must have.
        gain: ``{at: level, over: curve}``, to report each curve's gain in dB at that level of
            ``y``. Without ``over``, the gain is over the first curve of the group or the figure.
        width: ``column`` (3.5 in), ``page`` (7.16 in) or a number of inches. By default one panel
            takes a column, and several take the page.
        y_scale: ``log`` or ``linear``. By default error rates are logarithmic, and metrics linear.
        slope: report by how many decades each curve falls in 10 dB, between its last two points.
    """

    data: str = "ber"
    x: str | None = None
    y: str | list[str] | None = None
    title: str | None = None
    curves: list[str] | None = None
    groups: dict[str, list[str]] | None = None
    panels: str | None = None
    where: dict[str, Any] = field(default_factory=dict)
    gain: dict[str, Any] | None = None
    width: float | str | None = None
    y_scale: Literal["log", "linear"] | None = None
    slope: bool = False

    def __post_init__(self) -> None:
        inches = WIDTHS.get(self.width) if isinstance(self.width, str) else self.width
        require(
            self.width is None or (isinstance(inches, int | float) and 2 <= inches <= 20),
            f"width={self.width}: choose column, page, or a number of inches from 2 to 20",
        )
        require(not self.slope or self.data == "ber", "slope is for error rates: leave it out")
        require(
            self.y != EACH_USER or not (self.gain or self.slope),
            f"y={EACH_USER} has a line for each user, and gain and slope take one column: use "
            "y=worst_user_ber or y=user0_ber",
        )
        require_choice("y_scale", self.y_scale or "log", ("log", "linear"))

    def has_log_y(self, column: str) -> bool:
        """Whether the y axis is logarithmic.

        Args:
            column: the one along that axis.
        """
        if self.y_scale is None:
            return is_logarithmic(column)
        return self.y_scale == "log"

    def inches(self, panels: int) -> float:
        """The figure's width in inches.

        Args:
            panels: how many panels it has.
        """
        width = self.width or ("column" if panels == 1 else "page")
        return WIDTHS[width] if isinstance(width, str) else width

    @property
    def x_column(self) -> str:
        return self.x or DEFAULT_AXES[self.data][0]

    @property
    def y_columns(self) -> list[str]:
        y = self.y or DEFAULT_AXES[self.data][1]
        return [y] if isinstance(y, str) else list(y)

    @property
    def named_curves(self) -> list[str]:
        return self.curves or [name for names in (self.groups or {}).values() for name in names]

    def shows(self, curve: str) -> bool:
        """Whether the figure shows a curve. One that names no curves shows them all.

        Args:
            curve: the curve's name.
        """
        return not self.named_curves or curve in self.named_curves

    def select(self, rows: list[Row], curves: Sequence[str] | None = None) -> list[Row]:
        """The rows that the figure shows, in the order of its curves.

        Args:
            rows: the rows of its table.
            curves: the names to keep, in place of the figure's own.
        """
        order = list(curves or self.named_curves or dict.fromkeys(row["curve"] for row in rows))
        allowed = {key: v if isinstance(v, list) else [v] for key, v in self.where.items()}
        kept = [
            row
            for row in rows
            if row["curve"] in order
            and self.x_column in row
            and all(row[key] in values for key, values in allowed.items() if key in row)
        ]
        return sorted(kept, key=lambda row: order.index(row["curve"]))


@dataclass
class Panel:
    """What one pair of axes shows.

    Args:
        title: the text above it.
        y_columns: the column along its y axis, or the columns that its bars stack.
        lines: the rows of each line, by its entry in the legend.
    """

    title: str
    y_columns: list[str]
    lines: dict[str, list[Row]]
