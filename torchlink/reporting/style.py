"""The look of a figure in print, and a figure that keeps it wherever it is drawn."""

import contextlib
import io
import textwrap
from typing import Any

import matplotlib
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

FONT = "STIXGeneral"  # like Times, and it ships with Matplotlib
FONT_POINTS = 8
LINE_INCHES = 1.25 * FONT_POINTS / 72
PNG_DPI = 200
NOTEBOOK_DPI = 150
# Publishers refuse Type 3, which is Matplotlib's default.
TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}


def style() -> contextlib.AbstractContextManager[None]:
    """Matplotlib's settings for our figures, for the length of a `with` block."""
    return matplotlib.rc_context(_look() | TRUETYPE)


def _look() -> Any:
    return {
        # The user's own fonts supply the letters that ours lacks.
        "font.family": list(dict.fromkeys([FONT, *matplotlib.rcParams["font.family"]])),
        "font.size": FONT_POINTS,
        "mathtext.fontset": "stix",
        "text.hinting": "no_hinting",  # so that a text is as wide at every resolution
        **dict.fromkeys(("axes.titlesize", "axes.labelsize", "figure.titlesize"), FONT_POINTS),
        **dict.fromkeys(("xtick.labelsize", "ytick.labelsize"), FONT_POINTS),
        **dict.fromkeys(("xtick.direction", "ytick.direction"), "in"),
        **dict.fromkeys(("xtick.major.size", "ytick.major.size"), 3),
        **dict.fromkeys(("xtick.minor.size", "ytick.minor.size"), 1.5),
        **dict.fromkeys(("xtick.major.width", "ytick.major.width", "axes.linewidth"), 0.6),
        "axes.titlepad": 4,
        "axes.labelpad": 2,
        "axes.grid": True,
        "axes.axisbelow": True,
        "grid.color": "0.88",
        "grid.linewidth": 0.5,
        "hatch.linewidth": 0.5,
        "legend.fontsize": FONT_POINTS - 1,
        "legend.fancybox": False,
        "legend.framealpha": 1,
        "legend.edgecolor": "0.8",
        "legend.handlelength": 3,
        "legend.handletextpad": 0.5,
        "legend.labelspacing": 0.25,
        "legend.columnspacing": 1.2,
        "legend.borderpad": 0.3,
        "legend.borderaxespad": 0.5,
        "lines.linewidth": 1,
        "lines.markersize": 4,
        "lines.markeredgewidth": 0.8,
        "patch.linewidth": 0.5,
    }


class PaperFigure(Figure):
    """A figure that keeps its style when it is saved, and that a notebook shows without pyplot."""

    def draw(self, renderer: RendererBase) -> None:
        with matplotlib.rc_context(_look()):  # ticks are made only now
            super().draw(renderer)

    def savefig(self, fname: Any, **options: Any) -> None:
        # PdfPages embeds its fonts when it closes, so its pages must keep the caller's font type.
        paged = hasattr(fname, "attach_note")
        with matplotlib.rc_context(_look()) if paged else style():
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=NOTEBOOK_DPI)
        return buffer.getvalue()


def text_inches(text: str, bold: bool = False) -> float:
    """The width of the longest line, in the current style."""
    font = FontProperties(weight="bold" if bold else "normal")
    lines = filter(None, text.splitlines())
    widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)
    return max(widths, default=0) / 72


def wrapped(text: str, inches: float, bold: bool = False) -> str:
    """The text, broken into lines that are no wider than `inches`."""
    lines = text
    letters = len(text)
    while letters > 1 and (width := text_inches(lines, bold)) > inches:
        letters = max(1, min(letters - 1, int(letters * inches / width)))
        lines = textwrap.fill(text, letters)
    return lines
