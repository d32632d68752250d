"""Files that another program holds open, and a console in a code page, by mocks."""

import contextlib
import io
import os
import runpy
import signal
import sys
from pathlib import Path
from unittest import mock

import pytest
from support import cli, counts, run, table

from torchlink import study
from torchlink._core import signals
from torchlink.cli import main

LIGHT = "detector=one_tap budget=smoke waveform.blocks=1"


@contextlib.contextmanager
def held_open(*names):
    def refusing(real, position):
        def call(*paths):
            if Path(paths[position]).name in names and Path(paths[position]).exists():
                raise PermissionError(13, "Access is denied")
            return real(*paths)

        return call

    with (
        mock.patch("os.replace", refusing(os.replace, 1)),
        mock.patch("os.unlink", refusing(os.unlink, 0)),
        mock.patch("torchlink.io.disk.time"),
    ):
        yield


def test_a_table_in_a_spreadsheet_ends_no_run(tmp_path):
    run(LIGHT, "snr_db=5", folder=tmp_path)
    with held_open("results.csv", "results.newer.csv"):
        with pytest.warns(UserWarning, match=r"open in another program.*results\.newer\.csv"):
            assert len(run(LIGHT, "snr_db=10", folder=tmp_path)) == 1
        assert len(table(tmp_path, "results.newer2.csv")) == 2
        plotted = study.run(task="plot", runs=[tmp_path], output_dir=tmp_path / "plot", quiet=True)
        assert len(plotted.rows) == 2
    assert len(run(LIGHT, "snr_db=10", folder=tmp_path)) == 2
    assert not list(tmp_path.glob("*newer*"))


@pytest.mark.filterwarnings("ignore:.*open in another program")
def test_counts_and_weights_that_are_held_open_lose_nothing(tmp_path):
    command = f"{LIGHT} task=train mapper.order=16 mapper.trainable=true snr_db=10"
    free = run(command, folder=tmp_path / "free")
    with held_open("counts.json", "weights.pt", "last.ckpt", "training.csv"):
        held = run(command, folder=tmp_path / "held")
    assert counts(held) == counts(free)
    with mock.patch("torchlink.study.trainings.Training.run", side_effect=AssertionError):
        assert run(command, folder=tmp_path / "held") == held


@pytest.mark.parametrize("arguments", [f"{LIGHT} output_dir=结果 +curves.a.label='曲线'", "--help"])
def test_a_console_in_cp1252_takes_chinese(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    out, err = (io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True) for _ in range(2))
    with mock.patch.multiple(sys, argv=["torchlink", *arguments.split()], stdout=out, stderr=err):
        main()
    if arguments != "--help":
        assert rb"saved in \u7ed3\u679c" in out.buffer.getvalue()
        assert (tmp_path / "结果" / "ber.png").exists()
        assert "曲线" in (tmp_path / "结果" / "results.csv").read_text("utf-8")


def test_signals_that_windows_lacks_are_left_out(tmp_path, monkeypatch):
    for name in ("SIGUSR1", "SIGUSR2", "SIGKILL"):
        monkeypatch.delattr(signal, name, raising=False)
    numbers = runpy.run_path(signals.__file__)["STOP_SIGNALS"]
    assert numbers == (signal.SIGTERM,)
    monkeypatch.setattr(signals, "STOP_SIGNALS", numbers)
    assert cli(LIGHT, folder=tmp_path).status == 0
