"""Which rows go into which panel of a figure."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchlink._files import write_atomically
from torchlink.reporting.names import lower_first, setting
from torchlink.simulation.monte_carlo import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_AXES = {
    "ber": ("snr_db", "ber"),
    "papr": ("papr_db", "ccdf"),
    "complexity": ("label", ["multiplications", "additions"]),
    "efficiency": ("label", "spectral_efficiency"),
    "constellation": ("in_phase", "quadrature"),
    "spectrum": ("frequency", "psd_db"),
    "search_cost": ("hypotheses", "us_per_block"),
    "training": ("step", ["training_loss", "validation_loss"]),
}


@dataclass
class FigureSpec:
    """One figure.

    Attributes:
        data: the table: ``ber``, ``papr``, ``complexity``, ``efficiency``, ``constellation``,
            ``spectrum``, ``search_cost`` or ``training``.
        x, y: its columns. Several ``y`` get a panel each, or stacked bars if ``x`` is ``label``.
        curves: the curves to show; by default all.
        groups: titles with lists of curves; each group gets its own panels.
        panels: a column with one panel for each of its values.
        where: columns with the value, or the values, that a row must have.
        gain: ``{at: level, over: curve}``; report each curve's gain in dB at that level of ``y``.
            Without ``over``, the gain is over the first curve of the group or the figure.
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
        """A figure that names no curves shows them all."""
        return not self.named_curves or curve in self.named_curves

    def select(self, rows: list[Row], curves: Sequence[str] | None = None) -> list[Row]:
        """The rows that the figure shows, in the order of its curves."""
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
    """Lines by their legend entry."""

    title: str
    y_columns: list[str]
    lines: dict[str, list[Row]]


def draw_figure(
    rows: list[Row], spec: FigureSpec | None = None, swept: Sequence[str] = ()
) -> Figure:
    """A Matplotlib figure of result rows, each with a ``curve`` or, failing that, unnamed.

    Rows of one curve that differ in a ``swept`` column make separate lines. The legend lies
    outside the panels: save the figure with ``bbox_inches="tight"``.
    """
    from torchlink.reporting.painter import paint

    spec = spec or FigureSpec()
    rows = [{"curve": "link", **row} for row in rows]
    groups = {}
    for title, curves in (spec.groups or {"": spec.named_curves}).items():
        if panels := _panels(spec.select(rows, curves), spec, swept):
            groups[title] = panels
    if not groups:
        raise ValueError(f"no row has both {spec.x_column} and {', '.join(spec.y_columns)}")
    return paint(groups, spec)


def save_figure(figure: Figure, folder: Path, name: str) -> None:
    from torchlink.reporting.painter import style

    for suffix, metadata in (("png", None), ("pdf", {"CreationDate": None})):
        buffer = io.BytesIO()
        with style():
            figure.savefig(buffer, format=suffix, dpi=150, bbox_inches="tight", metadata=metadata)
        write_atomically(folder / f"{name}.{suffix}", buffer.getvalue())


def _panels(rows: list[Row], spec: FigureSpec, swept: Sequence[str]) -> list[Panel]:
    by = spec.panels
    values = list(dict.fromkeys(row[by] for row in rows if by in row)) if by else []
    stacked = spec.x_column == "label"
    panels = []
    for columns in [spec.y_columns] if stacked else [[column] for column in spec.y_columns]:
        for value in values or [None]:
            shown = [r for r in rows if columns[0] in r and r.get(by or "", value) == value]
            if shown:
                title = setting(by, value) if by and values else ""
                panels.append(Panel(title, columns, _lines(shown, spec, swept)))
    return panels


def _lines(rows: list[Row], spec: FigureSpec, swept: Sequence[str]) -> dict[str, list[Row]]:
    keys = [key for key in swept if key not in (spec.x_column, spec.panels)]
    if not {spec.x_column, spec.panels} & {"snr_db", "ebn0_db"}:
        spread = {k: len({row[k] for row in rows if k in row}) for k in ("snr_db", "ebn0_db")}
        keys.append(min(spread, key=spread.__getitem__))
    keys = [key for key in keys if len({str(row[key]) for row in rows if key in row}) > 1]
    owners: dict[str, str] = {}
    lines: dict[str, list[Row]] = {}
    for row in rows:
        label = str(row.get("label", row["curve"]))
        if owners.setdefault(label, row["curve"]) != row["curve"]:
            label = f"{label} ({row['curve']})"
        entry = ", ".join(
            [label, *(lower_first(setting(key, row[key])) for key in keys if key in row)]
        )
        lines.setdefault(entry, []).append(row)
    return lines
