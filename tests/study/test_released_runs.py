"""Folders that release 0.1.0 made: they plot, keep their counts and go on.

Each was run to 32 frames a point. NAME.whole.csv is what that release gives for 64 in one go.
"""

import json
import shutil

import pytest
import torch
from support import DATA, cli, refused, run, table

import torchlink as tl
from torchlink.study.identity import difference
from torchlink.training import Recipe, train

RELEASED = DATA / "released"
TRAIN = "task=train waveform.blocks=1"
COMMANDS = {
    "uncoded": "waveform=whtdm waveform.blocks=2 snr_db=[10,20] +sweep.channel.speed_kmh=[0,500]",
    "ldpc": "code=ldpc code.k=64 code.n=128 waveform.blocks=1 detector=one_tap snr_db=[4,8]",
    "pilots": "pilots=comb csi=spline channel=rayleigh channel.taps=4 waveform.blocks=2 "
    "detector=one_tap snr_db=[10,20]",
    "papr": "task=papr waveform.blocks=1 slm=phase",
    "misnamed": f"{TRAIN} detector._target_=torchlink.UnrolledCDMAMP +detector.layers=2 "
    "waveform=whtdm snr_db=[10] train.steps=2 train.validation_frames=16",
    "trained": f"{TRAIN} mapper=smim mapper.n=2 spreading=learned channel=awgn snr_db=[3] "
    "train.steps=4 train.validations=2",
    "half_trained": f"{TRAIN} detector=unrolled detector.layers=3 waveform=whtdm snr_db=[10] "
    "train.steps=8 train.validations=4 train.validation_frames=16",
}
FINISHED = [name for name in COMMANDS if name != "half_trained"]


def copy_of(name, tmp_path):
    return shutil.copytree(RELEASED / name, tmp_path / name)


def command(name, frames):
    return f"{COMMANDS[name]} device=cpu stop.precision=0 stop.max_frames={frames}"


@pytest.mark.parametrize("name", FINISHED)
def test_it_plots_and_keeps_its_counts(name, tmp_path):
    folder, stored = copy_of(name, tmp_path), table(RELEASED / name)
    assert cli("task=plot", f"runs=[{folder}]", folder=tmp_path / "plot").status == 0
    assert list((tmp_path / "plot").glob("*.png"))
    for old, new in zip(stored, run(command(name, 32), folder=folder), strict=True):
        renamed = {"curve", "label"} if name == "misnamed" else set()
        assert {key: new[key] for key in old.keys() - renamed} == {
            key: old[key] for key in old.keys() - renamed
        }


@pytest.mark.parametrize("name", COMMANDS)
def test_it_goes_on_as_the_release_would(name, tmp_path):
    folder = copy_of(name, tmp_path)
    run(command(name, 48), folder=folder)
    rows, whole = run(command(name, 64), folder=folder), table(RELEASED, f"{name}.whole.csv")
    column = "papr_db" if name == "papr" else "bit_errors"
    # Another processor may round a near tie the other way.
    assert [float(row[column]) for row in rows] == pytest.approx(
        [float(row[column]) for row in whole], rel=0.01, abs=0.01 if name == "papr" else 2
    )
    if name == "half_trained":
        log, before = table(folder, "training.csv"), table(RELEASED / name, "training.csv")
        assert all(old.items() <= new.items() for old, new in zip(before, log, strict=False))
        assert [row["step"] for row in log] == ["2", "4", "6", "8"]
        assert str(tmp_path).encode() not in (folder / "last.ckpt").read_bytes()


@pytest.mark.parametrize("name", ["uncoded", "ldpc", "trained"])
def test_its_own_config_goes_on(name, tmp_path):
    folder = copy_of(name, tmp_path)
    rows = run(f"experiment={folder / 'config.yaml'}", folder=folder)
    assert [row["seconds"] for row in rows] == [row["seconds"] for row in table(RELEASED / name)]


def test_a_better_name_finds_the_counts_and_the_weights(tmp_path):
    folder = copy_of("misnamed", tmp_path)
    [row] = run(command("misnamed", 32), folder=folder)
    assert (table(RELEASED / "misnamed")[0]["curve"], row["curve"]) == (
        "qam_whtdm_lmmse",
        "qam_whtdm_unrolled",
    )
    assert (folder / "weights.pt").read_bytes() == (RELEASED / "misnamed/weights.pt").read_bytes()
    assert not [each for each in folder.iterdir() if each.is_dir()]


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("pilots", "pilots.values=qpsk", "pilots.values=ones, not qpsk"),
        ("ldpc", "interleave=true", "interleave=None, not True"),
        ("ldpc", "code.schedule=layered", "code.schedule=flooding, not layered"),
        ("uncoded", "detector.solver=iterative", "detector.solver=dense, not iterative"),
    ],
)
def test_a_new_key_at_another_value_is_another_link(name, change, words, tmp_path):
    assert words in refused(command(name, 32), change, folder=copy_of(name, tmp_path))


def test_any_key_that_a_folder_lacks_means_its_default():
    stored = {"channel._target_": "torchlink.channels.TDL"}
    assert difference(stored, stored | {"channel.tolerance": 1e-6, "train.clip_norm": 1}) is None
    assert difference(stored, stored | {"channel.min_lag": 0}) == "channel.min_lag=-6, not 0"
    assert difference(stored | {"channel.min_lag": 0}, stored) == "channel.min_lag=0, not -6"


def test_counts_that_a_corrected_fault_may_have_touched_are_named(tmp_path):
    arguments = "detector=mamp detector.iterations=2 budget=smoke snr_db=5"
    run(arguments, folder=tmp_path)
    content = json.loads((tmp_path / "counts.json").read_text())
    content["records"]["qam_ofdm_mamp"]["notes"].clear()
    (tmp_path / "counts.json").write_text(json.dumps(content))
    with pytest.warns(UserWarning, match=r"counts from torchlink 0\.1\.0.*mamp"):
        run(arguments, folder=tmp_path)


def test_train_goes_on_from_a_released_checkpoint_of_its_own_link_only(tmp_path):
    def attempt(speed_kmh=120, learning_rate=0.03):
        link = tl.Link(
            tl.QAM(), tl.WHTDM(blocks=1), tl.TDL(speed_kmh=speed_kmh), tl.UnrolledCDMAMP(3)
        )
        recipe = Recipe(steps=8, validations=4, validation_frames=16, learning_rate=learning_rate)
        return train(link, recipe, folder)

    folder = copy_of("half_trained", tmp_path)
    with pytest.raises(ValueError, match="another link"):
        attempt(speed_kmh=500)
    with pytest.raises(ValueError, match=r"learning_rate=0\.03, not 0\.1"):
        attempt(learning_rate=0.1)
    assert [row["step"] for row in attempt()] == [2, 4, 6, 8]
    assert torch.load(folder / "last.ckpt", weights_only=True)["identity"]
