"""Figures fit a paper's column, keep their legends off the data, and show in a notebook."""

import io
import re

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.image import imread
from matplotlib.text import Text
from support import refused, run

from torchlink.reporting import FigureSpec, draw_figure
from torchlink.reporting.figure import save_figure
from torchlink.reporting.style import style


def curves(slopes, name="curve {}", **columns):
    return [
        {"curve": name.format(index), "snr_db": snr, "ber": 10 ** (-3 + slope * (snr - 10))}
        | columns
        for index, slope in enumerate(slopes)
        for snr in (0, 20)
    ]


def laid_out(rows, **keys):
    figure = draw_figure(rows, FigureSpec(**keys))
    figure.draw_without_rendering()
    return figure


def assert_nothing_is_cut_or_covered(figure):
    with style():
        box = figure.get_tightbbox()
    assert (box.min > -0.01).all() and (box.max < figure.get_size_inches() + 0.01).all()
    for legend in figure.legends:
        for line in (line for axes in figure.axes for line in axes.lines):
            path = line.get_transform().transform_path(line.get_path())
            assert not path.intersects_bbox(legend.get_window_extent(), filled=False)


def homes(figure):
    """For each legend, the number of the panel that holds it, or None."""
    return [
        next((n for n, axes in enumerate(figure.axes) if axes.bbox.count_contains(box) == 4), None)
        for box in (legend.get_window_extent().corners() for legend in figure.legends)
    ]


def test_the_files_are_one_column_wide_with_truetype_fonts(tmp_path):
    figure = draw_figure(curves([-0.1, -0.2]))
    save_figure(figure, tmp_path, "ber")
    figure.savefig(tmp_path / "own.pdf")
    for name in ("ber.pdf", "own.pdf"):
        content = (tmp_path / name).read_bytes()
        assert float(re.search(rb"/MediaBox \[ 0 0 (\S+)", content)[1]) == 3.5 * 72
        assert b"/FontFile2" in content and b"/Type3" not in content
    assert imread(tmp_path / "ber.png").shape[1] == 700
    assert {text.get_fontsize() for text in figure.findobj(Text) if text.get_text()} == {7, 8}


def test_pages_of_the_callers_file_keep_one_font_type():
    buffer = io.BytesIO()
    with PdfPages(buffer) as pages:
        pages.savefig(draw_figure(curves([-0.1])))
    assert b"/Type3" in buffer.getvalue() and b"/FontFile2" not in buffer.getvalue()


@pytest.mark.parametrize(("width", "inches", "abreast"), [(None, 7.16, 3), ("column", 3.5, 1)])
def test_panels_take_the_page_or_stack_in_a_column(width, inches, abreast):
    rows = [row for speed in (0, 120, 500) for row in curves([-0.1, -0.2], speed_kmh=speed)]
    figure = laid_out(rows, panels="speed_kmh", width=width, title="A very long title " * 9)
    assert figure.get_figwidth() == inches and homes(figure) == [0]
    assert len({round(axes.bbox.x0) for axes in figure.axes}) == abreast
    assert_nothing_is_cut_or_covered(figure)


@pytest.mark.parametrize(
    ("rows", "home"),
    [
        (curves([-0.2, -0.15, -0.1]), 0),
        (curves([0.2, 0.15, 0.1]), 0),
        (curves(np.linspace(-0.2, 0.2, 12)), None),
        (curves([-0.1], "a name that is far wider than a column " * 3), None),
    ],
    ids=["falling", "rising", "crowded", "long name"],
)
def test_the_legend_lies_inside_where_there_is_room(rows, home):
    figure = laid_out(rows)
    assert homes(figure) == [home] and figure.get_figwidth() == 3.5
    assert_nothing_is_cut_or_covered(figure)


def test_groups_with_curves_of_their_own_have_legends_of_their_own():
    rows = curves([-0.1, -0.2], "a{}") + curves([-0.1, -0.2], "b{}")
    figure = laid_out(rows, groups={"A": ["a0", "a1"], "B": ["b0", "b1"]})
    assert homes(figure) == [0, 1]
    assert [text.get_text() for text in figure.legends[1].get_texts()] == ["b0", "b1"]


def test_a_setting_looks_the_same_in_groups_of_one_curve():
    rows = [row for name in ("ofdm", "otfs") for row in curves([-0.1, -0.2], waveform=name)]
    spec = FigureSpec(groups={"True CSI": ["curve 0"], "Estimated": ["curve 1"]})
    figure = draw_figure(rows, spec, ["waveform"])
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["OFDM", "OTFS"]
    left, right = ([line.get_color() for line in axes.lines] for axes in figure.axes)
    assert left == right and len(set(left)) == 2


def test_a_notebook_gets_a_picture_and_matplotlib_stays_as_it_was():
    before = dict(dict.items(matplotlib.rcParams))
    figure = draw_figure(curves([-0.1]))
    picture = imread(io.BytesIO(figure._repr_png_()))
    assert picture.shape[1] == 525 and picture[..., :3].std() > 0.05
    assert figure.canvas.manager is None and dict(dict.items(matplotlib.rcParams)) == before


def test_the_width_is_a_key_of_the_command(tmp_path):
    command = "budget=smoke snr_db=5 detector=one_tap waveform.blocks=1"
    for wrong in ("wide", "88"):
        message = refused(command, f"+figures.ber.width={wrong}", folder=tmp_path)
        assert "figures.ber" in message and "width" in message
    run(command, "+figures.ber.width=5", folder=tmp_path)
    assert '"width": 5' in (tmp_path / "run.json").read_text()


@pytest.mark.parametrize(
    ("name", "owner"),
    [
        ("LMMSE, authors' program", "LMMSE"),
        ("lmmse from the OTSM figure", "LMMSE, OTSM"),
        ("MMSE, another program", "MMSE, ε = 0.1"),
        ("CD-MAMP", None),
        ("ε = 0.15", None),
        ("Paper", None),
    ],
)
def test_reference_points_take_the_colour_of_their_curve(name, owner):
    labels = "LMMSE", "LMMSE, OTSM", "MMSE, ε = 0.1", "MAMP", "ε = 0.1"
    rows = [row for label in labels for row in curves([-0.1], label)]
    rows += curves([-0.2], name, stopped_by="reference")
    *lines, points = draw_figure(rows).axes[0].lines
    colours = {label: line.get_color() for label, line in zip(labels, lines, strict=True)}
    assert points.get_color() == colours.get(owner, "black")
