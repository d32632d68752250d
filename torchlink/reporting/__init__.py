"""Figures and tables from result rows."""

from torchlink.reporting.figure import FigureSpec, draw_figure

__all__ = ["FigureSpec", "draw_figure"]
