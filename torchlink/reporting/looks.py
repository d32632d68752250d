"""The colour, marker and dash of each line of a figure."""

import re
from collections.abc import Sequence
from typing import Any

from torchlink.reporting.spec import Panel

# The palette of Okabe and Ito. Marker and dash change with the colour, for print in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "os^DPX<>p*h"
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
REFERENCE_MARKERS = "x+*1234"  # strokes, unlike any mark of a simulated point

Look = dict[str, Any]


def looks_of(panels: Sequence[Panel]) -> dict[str, Look]:
    """Matplotlib's keywords for each entry of the legend, in the order of the entries."""
    kinds: dict[str, str | None] = {}
    for panel in panels:
        for entry, rows in panel.lines.items():
            kinds.setdefault(entry, rows[0].get("stopped_by"))
    looks = {entry: _look(index, kind) for index, (entry, kind) in enumerate(kinds.items())}
    curves = [entry for entry, kind in kinds.items() if kind != "reference"]
    for entry in kinds.keys() - curves:
        if (owner := curve_of(entry, curves)) is not None:
            looks[entry]["color"] = looks[owner]["color"]
    return looks


def _look(index: int, kind: str | None) -> Look:
    look: Look = {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "linestyle": DASHES[index % len(DASHES)],
        "markerfacecolor": "none",
    }
    if kind == "theory":
        return look | {"color": "black", "marker": "", "linewidth": 0.9}
    if kind == "reference":
        marker = REFERENCE_MARKERS[index % len(REFERENCE_MARKERS)]
        look |= {"linestyle": "", "marker": marker, "markersize": 8, "zorder": 3}
        return look | {"color": "black", "markeredgewidth": 0.9}
    return look


def curve_of(reference: str, curves: Sequence[str]) -> str | None:
    """The curve that a set of reference points belongs to, if its name tells.

    Commas cut a label into parts. The name must hold the first part, and as many others as it can.
    """

    def is_named(part: str) -> bool:
        phrase = rf"(?<![^\W_]|-){re.escape(part.strip())}(?![^\W_]|-|\.\d)"
        return re.search(phrase, reference, re.IGNORECASE) is not None

    fits = {}
    for curve in curves:
        parts = curve.split(",")
        named = [part for part in parts if is_named(part)]
        if is_named(parts[0]):
            fits[curve] = sum(map(len, named)), len(named) == len(parts)
    best = [curve for curve, fit in fits.items() if fit == max(fits.values())]
    return best[0] if len(best) == 1 else None
