"""Result tables for the terminal."""

import math
from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchlink.simulation.statistics import Row
from torchlink.simulation.tables import columns_of

SHOWN = {
    "ber": (
        "ber",
        "interval",
        "index_ber",
        "symbol_ber",
        "bler",
        "nmse_db",
        "aclr_db",
        "output_backoff_db",
        "frames",
        "stopped_by",
        "file",
        "method",
        "excluded_floor",
        "caution",
    ),
    "papr": ("ccdf", "papr_db", "interval", "mean_papr_db", "blocks"),
    "gains": ("level", "needs_db", "reference", "gain_db", "interval"),
    "mean_gains": (
        *("level", "needs_db", "reference", "seeds"),
        *("gain_db", "interval", "gain_db_min", "gain_db_max"),
    ),
    "slopes": ("from_db", "to_db", "slope", "interval", "caution"),
    "spectrum": ("evm",),
    "front": ("ber", "ccdf", "papr_db"),
    "spread": ("seeds", "mean_ber", "std_ber", "min_ber", "max_ber"),
    "constellation": (),
    "delay_doppler": (),
    "training": (),
}
INTERVALS = {
    "ber": "ber",
    "papr": "papr_db",
    "gains": "gain_db",
    "mean_gains": "gain_db",
    "slopes": "slope",
}


def print_table(
    console: Console, data: str, rows: list[Row], keys: Sequence[str], metrics: Sequence[str] = ()
) -> None:
    """Print the main columns of a table.

    Args:
        console: where it goes.
        data: the table's name, such as `ber` or `gains`, which chooses the columns.
        rows: its rows.
        keys: columns to show right after `curve`, where the table has them.
        metrics: further columns to show beside the error rates.
    """
    if data == "papr":
        rows = [row for row in rows if math.log10(row["ccdf"]).is_integer()] or rows
    if data == "spectrum":
        rows = [row for row in rows if row["frequency"] == 0]
    if name := INTERVALS.get(data):
        rows = [{**row, "interval": _interval(row, name)} for row in rows]
    present = columns_of(rows)
    shown = SHOWN.get(data, [name for name in present if name not in ("curve", "label", *keys)])
    if not rows or not shown:
        return
    if data == "ber":
        place = shown.index("frames")
        shown = [*shown[:place], *metrics, *shown[place:]]
    columns = [name for name in dict.fromkeys(("curve", *keys, *shown)) if name in present]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in columns:
        heading = "95% interval" if name == "interval" else name.rpartition(".")[2]
        table.add_column(
            Text(heading), justify="left" if name == "curve" else "right", no_wrap=True
        )
    for row in rows:
        table.add_row(*(Text(_text(name, row.get(name, ""))) for name in columns))
    # A narrow terminal may wrap the lines, but must not cut digits from a number.
    table.width = console.measure(table, options=console.options.update_width(10_000)).maximum
    console.print(table, crop=False, width=table.width)


def _interval(row: Row, name: str) -> str:
    ends = [_text(name, row[f"{name}_{end}"]) for end in ("low", "high") if f"{name}_{end}" in row]
    return " to ".join(ends)


def _text(name: str, value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if name.rpartition("_")[2] in ("ber", "bler", "floor"):
        return f"{value:.2e}" if value else "0"
    if name.endswith(("papr_db", "gain_db", "needs_db", "nmse_db", "slope", "_db_min", "_db_max")):
        return f"{value:.2f}"
    return f"{value:.5g}"
