"""Experiments from Python."""

from unittest import mock

import hydra
import numpy as np
import pytest
import torch
from support import counts, run, table

import torchlink as tl
from torchlink import study
from torchlink.simulation import simulate_ber


def links(speed_kmh=120):
    return {
        name: tl.Link(tl.QAM(), kind(blocks=2), tl.TDL(speed_kmh=speed_kmh), tl.OneTap())
        for name, kind in (("ofdm", tl.OFDM), ("whtdm", tl.WHTDM))
    }


def test_an_experiment_is_that_of_the_command_line(tmp_path, capsys):
    results = study.run(
        "quickstart",
        "waveform.size=32",
        detector={"use": "ep", "iterations": 2},
        snr_db=np.arange(0, 11, 10),
        only=("ofdm", "otfs"),
        budget="smoke",
        output_dir=tmp_path / "python",
        quiet=True,
    )
    assert capsys.readouterr().out == ""
    command = "experiment=quickstart waveform.size=32 detector=ep detector.iterations=2"
    same = f"{command} snr_db=[0,10] only=[ofdm,otfs] budget=smoke"
    stored = table(results.folder)
    assert counts(stored) == counts(run(same, folder=tmp_path / "command"))
    assert [str(row["bit_errors"]) for row in results.rows] == [r["bit_errors"] for r in stored]
    assert run(same, folder=results.folder) == stored
    assert len(results.figures["ber"].axes[0].lines) >= 2
    again = study.run(task="plot", runs=[results.folder], output_dir=tmp_path / "plot")
    assert len(again.rows) == 4 and (again.folder / "ber.png").exists()


def test_links_are_measured_stored_and_resumed(tmp_path):
    def measure(given, frames):
        stop, gain = {"precision": 0, "max_frames": frames}, {"ber": {"gain": {"at": 0.03}}}
        labels = {"ofdm": {"label": "Plain"}}
        return study.run(
            given, snr_db=[5, 20], stop=stop, figures=gain, curves=labels, output_dir=tmp_path
        )

    first, second = measure(links(), 32), measure(links(), 64)
    direct = simulate_ber(links()["whtdm"], snr_db=[5, 20], precision=0, max_frames=64)
    assert [row["bit_errors"] for row in second.rows[2:]] == [row["bit_errors"] for row in direct]
    assert second.rows[0]["seconds"] > first.rows[0]["seconds"]
    assert second.rows[0]["label"] == "Plain" and second.tables["gains"]
    assert measure(links(), 64).rows == second.rows
    with pytest.raises(ValueError, match=r"channel\.speed_kmh=.*, not 3"):
        measure(links(speed_kmh=3), 64)


def test_links_without_names_are_told_to_get_some():
    for unnamed in (links()["ofdm"], list(links().values())):
        with pytest.raises(ValueError, match="give the links by name"):
            study.run(unnamed)


def test_runs_that_start_in_one_second_get_a_folder_each(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    with mock.patch("hydra.core.utils.datetime") as clock:
        clock.now().strftime.return_value = "noon"
        runs = [study.run(links(speed), snr_db=5, budget="smoke") for speed in (0, 3, 30)]
    assert [each.folder.name for each in runs] == ["noon", "noon_2", "noon_3"]


def test_points_given_for_one_curve_beat_those_given_for_all(tmp_path):
    results = study.run(
        links(),
        snr_db=[0, 5],
        stop={"precision": 0, "max_frames": 4},
        curves={"whtdm": {"snr_db": [9], "stop": {"max_frames": 2}}},
        output_dir=tmp_path,
    )
    assert [(row["snr_db"], row["frames"]) for row in results.rows] == [(0, 4), (5, 4), (9, 2)]


def test_links_with_parameters_are_trained_as_copies(tmp_path):
    link = tl.Link(tl.QAM(16, trainable=True), tl.OFDM(blocks=1), tl.AWGN(), tl.OneTap())
    given, before = {"learned": link, **links()}, link.mapper.table.clone()
    keys = {"task": "train", "train": {"steps": 3}, "budget": "smoke", "snr_db": 10}
    results = study.run(given, **keys, output_dir=tmp_path)
    trained = results.links["learned"].mapper.table
    assert torch.equal(link.mapper.table, before) and not torch.equal(trained, before)
    assert set(results.figures) == {"ber", "loss"} and len(results.tables["training"]) == 3
    assert study.run(given, **keys, output_dir=tmp_path).rows == results.rows
    measured = {"budget": "smoke", "snr_db": 10, "output_dir": tmp_path / "measured"}
    study.run({"learned": results.links["learned"]}, **measured)
    with pytest.raises(ValueError, match=r"mapper\.table\.values"), pytest.warns(UserWarning):
        study.run({"learned": link}, **measured)


def test_it_runs_inside_another_hydra_application(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        results = study.run(channel="awgn", overlay="closed_form", snr_db=0, budget="smoke")
        assert hydra.compose(overrides=["+a=1"]).a == 1
    assert results.folder.parent.name == "outputs" and len(results.rows) == 2


@pytest.mark.parametrize(
    ("arguments", "keys", "words"),
    [
        (["quikstart"], {}, "did you mean quickstart"),
        ([None, "waveform.cp_length=3"], {}, "did you mean cp"),
        ([], {"snr": 3}, "snr is unknown"),
        ([], {"stop": {"max_frame": 3}}, "did you mean max_frames"),
        ([], {"workers": 2}, "use the torchlink command"),
        ([links()], {"detector": "ep"}, "built already"),
        ([links(), "channel.speed_kmh=3"], {}, "built already"),
        ([links()], {"curves": {"otfs": {}}}, "has no link"),
        ([{"a": tl.QAM()}], {}, "links by name"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(arguments, keys, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        study.run(*arguments, **keys, output_dir=tmp_path / "out")
    assert not (tmp_path / "out").exists()
