import io
import json
import shutil
from unittest import mock

import pytest
from rich.console import Console
from support import DATA, cli, refused, run

from torchlink.reporting import FigureSpec, draw_figure
from torchlink.reporting.gains import gain_rows
from torchlink.reporting.reference import read_reference
from torchlink.reporting.terminal import print_table
from torchlink.simulation.tables import read_rows, write_rows

NAMES = ["=1+1", "$\\nonsense$", "_x", "[red]", "'quoted", "-3 dB", "007"]


def line(name, shift=0.0):
    return [
        {
            "curve": name,
            "snr_db": snr + shift,
            "ber": ber,
            "ber_low": ber / 10**0.1,
            "ber_high": ber * 10**0.1,
        }
        for snr, ber in ((0, 1e-1), (10, 1e-2), (20, 1e-3))
    ]


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_names_stay_text_everywhere(tmp_path):
    rows = [row for name in NAMES for row in line(name)]
    write_rows(tmp_path / "a.csv", rows)
    assert [row["curve"] for row in read_rows(tmp_path / "a.csv")][::3] == NAMES
    assert not any(
        text.startswith(("=", "-")) for text in (tmp_path / "a.csv").read_text().splitlines()
    )
    figure = draw_figure(rows)
    figure.savefig(io.BytesIO())
    assert legend_of(figure) == NAMES
    screen = io.StringIO()
    print_table(Console(file=screen, width=20), "ber", rows, ["snr_db"])
    assert (
        all(name in screen.getvalue() for name in NAMES)
        and "7.94e-04 to 1.26e-03" in screen.getvalue()
    )


def test_lines_differ_without_colour_and_axes_have_units():
    [axes] = draw_figure([row for name in "abcdefghij" for row in line(name)]).axes
    assert len({each.get_marker() for each in axes.lines}) == 10
    assert (axes.get_yscale(), axes.get_xlabel()) == ("log", "SNR (dB)")


def test_gains_interpolate_and_never_extrapolate():
    rows = line("a") + line("b", -2.5) + line("short")[:2]
    a, b, short = gain_rows(rows, FigureSpec(gain={"at": 10**-2.5, "over": "a"}), [])
    assert (a["needs_db"], b["gain_db"]) == pytest.approx((15, 2.5))
    assert b["gain_db_high"] - b["gain_db"] == pytest.approx(2**0.5)
    assert "gain_db" not in short


def test_reference_points_with_decimal_commas(tmp_path):
    (tmp_path / "points.csv").write_text("Fig. 2\nEb/N0 (dB);BER\n2,5;1,5E-02\n", "utf-16")
    [row] = read_reference(tmp_path / "points.csv", [FigureSpec(x="ebn0_db")])
    assert (row["ebn0_db"], row["ber"]) == (2.5, 0.015)


def test_plotting_a_stored_run_executes_nothing_from_it(tmp_path):
    folder = shutil.copytree(DATA / "run_v1", tmp_path / "run")
    description = json.loads((folder / "run.json").read_text())
    description["figures"]["ber"]["title"] = {"_target_": "os.makedirs", "name": str(folder / "x")}
    (folder / "run.json").write_text(json.dumps(description))
    assert "title" in refused("task=plot", f"runs={folder}", folder=tmp_path / "plot")
    assert not (folder / "x").exists()


def test_stored_runs_share_a_figure_without_simulating(tmp_path):
    for name in ("ofdm", "otfs"):
        run(f"waveform={name} detector=one_tap budget=smoke snr_db=[0,5]", folder=tmp_path / name)
    command = (
        "task=plot",
        f"runs=[{tmp_path / 'ofdm'},{tmp_path / 'otfs'}]",
        f"reference={DATA / 'reference.csv'}",
    )
    with (
        mock.patch("torchlink.cli.outputs.save_figure") as save,
        mock.patch("torchlink.Link.draw") as draw,
    ):
        assert cli(*command, folder=tmp_path / "both").status == 0
    assert legend_of(save.call_args.args[0]) == [
        "ofdm: qam_ofdm_one_tap",
        "otfs: qam_otfs_one_tap",
        "Paper (reference)",
    ]
    assert not draw.called
    assert "holds a run" in refused(*command, folder=tmp_path / "ofdm")
