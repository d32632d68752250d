"""Which rows go into which panel of a figure."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from torchlink.io.disk import write_atomically
from torchlink.reporting.names import SNR_COLUMNS, lower_first, setting
from torchlink.reporting.spec import DEFAULT_AXES as DEFAULT_AXES
from torchlink.reporting.spec import EACH_USER, FigureSpec, Panel
from torchlink.simulation.statistics import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_figure(
    rows: list[Row], spec: FigureSpec | None = None, swept: Sequence[str] = ()
) -> Figure:
    """A Matplotlib figure of result rows, at its size for print.

    A notebook shows it as a picture, and its ``savefig`` embeds TrueType fonts. pyplot does not
    know of it, so it needs no closing.

    Args:
        rows: results, as from `simulate_ber`. Their ``curve`` or ``label`` names their line.
        spec: what to show, and how wide; by default the BER against the SNR, in one column.
        swept: columns whose values split a curve into several lines.
    """
    from torchlink.reporting.painter import paint
    from torchlink.reporting.pictures import paint_pictures

    spec = spec or FigureSpec()
    rows = [{"curve": "link", **row} for row in rows]
    if spec.data == "training" and spec.y is None:
        rows = _losses_together(rows, spec)
        spec = replace(spec, y="loss")
    if spec.y == EACH_USER:
        rows = _users_apart(rows, spec)
    groups = {}
    for title, curves in (spec.groups or {"": spec.named_curves}).items():
        if panels := _panels(spec.select(rows, curves), spec, swept):
            groups[title] = panels
    if not groups:
        raise ValueError(f"no row has both {spec.x_column} and {', '.join(spec.y_columns)}")
    if spec.data == "delay_doppler":
        return paint_pictures([panel for panels in groups.values() for panel in panels], spec)
    return paint(groups, spec)


def save_figure(figure: Figure, folder: Path, name: str) -> None:
    """Write a figure as PNG and as PDF.

    Args:
        figure: one of `draw_figure`, which keeps its exact size, or any other, which is cropped.
        folder: where the files go.
        name: their name, without a suffix.
    """
    from torchlink.reporting.style import PNG_DPI, PaperFigure, style

    with style():
        # Laying out takes longer than drawing, so both files share one layout.
        figure.draw_without_rendering()
        if isinstance(figure, PaperFigure):
            box = figure.bbox_inches.frozen()
        else:
            box = figure.get_tightbbox().padded(0.1)
        engine = figure.get_layout_engine()
        figure.set_layout_engine(None)
        for suffix, metadata in (("png", None), ("pdf", {"CreationDate": None})):
            buffer = io.BytesIO()
            figure.savefig(buffer, format=suffix, dpi=PNG_DPI, bbox_inches=box, metadata=metadata)
            write_atomically(folder / f"{name}.{suffix}", buffer.getvalue())
        figure.set_layout_engine(engine)


def _losses_together(rows: list[Row], spec: FigureSpec) -> list[Row]:
    """A line for training and one for validation, in the same panel."""
    lines = []
    for kind in ("training", "validation"):
        for row in rows:
            if f"{kind}_loss" not in row:
                continue
            label = f"{row.get('label', row['curve'])}, {kind}"
            if spec.panels == "curve":
                label = kind.capitalize()
            lines.append(row | {"loss": row[f"{kind}_loss"], "label": label})
    return lines


def _users_apart(rows: list[Row], spec: FigureSpec) -> list[Row]:
    """A line for each user. A curve that has a panel to itself is named by that."""
    shown = list({row["curve"] for row in spec.select(rows)})
    groups = (spec.groups or {"": shown}).values()
    is_alone = spec.panels == "curve" or all(len(curves) == 1 for curves in groups)
    lines = []
    for row in rows:
        for match in filter(None, (re.fullmatch(r"user(\d+)_ber", column) for column in row)):
            label = f"{row.get('label', row['curve'])}, user {match[1]}"
            if is_alone:
                label = f"User {match[1]}"
            rates = {EACH_USER + end: row.get(match[0] + end) for end in ("", "_low", "_high")}
            lines.append(row | rates | {"label": label})
    return lines


def _panels(rows: list[Row], spec: FigureSpec, swept: Sequence[str]) -> list[Panel]:
    by = spec.panels or ""
    values = dict.fromkeys(row[by] for row in rows if by in row)
    titles = {value: setting(by, value) for value in values} or {None: ""}
    columns_of_each = [[column] for column in spec.y_columns]
    if spec.x_column == "label":  # Bars stack their columns in one panel.
        columns_of_each = [spec.y_columns]
    panels = []
    for columns in columns_of_each:
        for value, title in titles.items():
            shown = [row for row in rows if columns[0] in row and row.get(by, value) == value]
            if shown:
                panels.append(Panel(title, columns, _lines(shown, spec, swept)))
    return panels


def _lines(rows: list[Row], spec: FigureSpec, swept: Sequence[str]) -> dict[str, list[Row]]:
    keys = [key for key in swept if key not in (spec.x_column, spec.panels)]
    if not {spec.x_column, spec.panels} & {*SNR_COLUMNS}:
        distinct = {k: len({row[k] for row in rows if k in row}) for k in ("snr_db", "ebn0_db")}
        keys.append(min(distinct, key=distinct.__getitem__))
    keys = [key for key in keys if len({str(row[key]) for row in rows if key in row}) > 1]
    # Where each group is one curve, its title names it, and a setting looks the same in all groups.
    titled = len(spec.groups or {}) > 1 and all(len(g) == 1 for g in (spec.groups or {}).values())
    owners: dict[str, str] = {}
    lines: dict[str, list[Row]] = {}
    for row in rows:
        label = str(row.get("label", row["curve"]))
        if owners.setdefault(label, row["curve"]) != row["curve"]:
            label = f"{label} ({row['curve']})"
        settings = [setting(key, row[key]) for key in keys if key in row]
        if not (titled and settings):
            settings.insert(0, label)
        first, *others = settings
        entry = ", ".join([first, *map(lower_first, others)])
        lines.setdefault(entry, []).append(row)
    return lines
