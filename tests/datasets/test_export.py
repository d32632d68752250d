"""``task=export``: its files need only h5py, and no interruption spoils them."""

import json
import re
import shutil
import subprocess
import sys
from unittest import mock

import h5py
import numpy as np
import pytest
from support import ROOT, SMALL, cli, counts, refused, run, slow, table

import torchlink as tl
from torchlink import study
from torchlink.datasets import LinkDataset
from torchlink.datasets.constants import CONSTANTS
from torchlink.datasets.fields import FIELDS
from torchlink.datasets.recorder import Recorder

LINK = "waveform.size=32 waveform.cp=8 waveform.blocks=4 channel=rayleigh detector=one_tap"
EXPORT = f"task=export {LINK} snr_db=5"
NAME = "qam_ofdm_one_tap_train_snr5.h5"


def arrays(path):
    with h5py.File(path) as file:
        return {name: values[()] for name, values in file.items()}


def assert_same_file(one, other):
    np.testing.assert_equal(arrays(one), arrays(other))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A folder with 300 frames."""
    folder = tmp_path_factory.mktemp("whole")
    with mock.patch("torchlink.study.outputs.save_figure"):
        run(EXPORT, "stop.max_frames=300", folder=folder)
    return folder


@pytest.mark.slow
def test_numpy_equalises_each_file_to_the_links_errors(tmp_path):
    keys = f"{LINK} channel.taps=4 snr_db=[-2.5,10] stop.max_frames=200 seed=3"
    rows = run("task=export +sweep={export.split:[train,test]}", keys, folder=tmp_path / "a")
    for row in rows:
        data = arrays(tmp_path / "a" / row["file"])
        estimate = data["received_bins"].reshape(200, -1) / data["frequency_response"].reshape(
            200, -1
        )
        found = np.stack([estimate.real < 0, estimate.imag < 0], -1).reshape(200, -1)
        assert np.count_nonzero(found != data["bits"]) == int(row["bit_errors"]) > 0
    measured = run(keys, "stop.precision=0", folder=tmp_path / "b")
    assert [row["split"] for row in rows] == ["train", "train", "test", "test"]
    assert counts(rows[2:]) == counts(measured) != counts(rows[:2])


def test_a_file_describes_itself_and_holds_the_frames_of_the_data_set(whole):
    with h5py.File(whole / NAME) as file:
        header = dict(file.attrs)
        lengths = {}
        for array in file.values():
            assert array.attrs["description"]
            assert ",".join(axis.label for axis in array.dims) == array.attrs["axes"]
            for axis, length in zip(array.dims, array.shape, strict=True):
                assert lengths.setdefault(axis.label, length) == length
    assert (lengths["frame"], lengths["sample"], lengths["bin"]) == (300, 160, 32)
    assert (header["format_version"], header["seed"], header["split"]) == (1, 0, "train")
    assert json.loads(header["config"])["waveform"]["cp"] == header["cp"] == 8
    link = tl.Link(tl.QAM(), tl.OFDM(size=32, cp=8, blocks=4), tl.Rayleigh(), tl.OneTap())
    stored = arrays(whole / NAME)
    for name, values in LinkDataset(link, 300, snr_db=5)[299].items():
        np.testing.assert_array_equal(stored[name][299], values)
    manual = (ROOT / "docs" / "formats.md").read_text("utf-8")
    assert [name for name in (*FIELDS, *CONSTANTS, *header) if f"`{name}`" not in manual] == []


def test_an_interrupted_export_goes_on_and_a_whole_one_grows(whole, tmp_path):
    made = []
    piece = Recorder.piece

    def interrupted(self, meter, index):
        made.append(index)
        if made == [0, 1, 2]:
            raise KeyboardInterrupt
        return piece(self, meter, index)

    with mock.patch.object(Recorder, "piece", interrupted):
        assert cli(EXPORT, "stop.max_frames=200", folder=tmp_path).status == 130
        assert not list(tmp_path.glob("*.h5"))
        assert arrays(tmp_path / f"{NAME}.partial")["frames"] == 128
        run(EXPORT, "stop.max_frames=200", folder=tmp_path)
        rows = run(EXPORT, "stop.max_frames=300", folder=tmp_path)
        assert counts(run(EXPORT, "stop.max_frames=10", folder=tmp_path)) == counts(rows)
    assert made == [0, 1, 2, 2, 3, 3, 4]
    assert_same_file(tmp_path / NAME, whole / NAME)
    assert counts(rows) == counts(table(whole))
    assert [path.name for path in tmp_path.glob("*.h5*")] == [NAME]


def test_a_folder_never_mixes_splits_or_links(whole, tmp_path):
    folder = shutil.copytree(whole, tmp_path / "a")
    assert "split=train, not test" in refused(EXPORT, "export.split=test", folder=folder)
    assert "split=train, not None" in refused(LINK, folder=folder)
    (tmp_path / "b").mkdir()
    shutil.copy(whole / NAME, tmp_path / "b")
    assert "holds frames with seed=0, not 1" in refused(EXPORT, "seed=1", folder=tmp_path / "b")
    assert_same_file(tmp_path / "b" / NAME, whole / NAME)


@pytest.mark.slow
def test_a_lost_file_is_written_again_and_a_strange_one_is_left_alone(whole, tmp_path):
    folder = shutil.copytree(whole, tmp_path / "a")
    (folder / NAME).unlink()
    run(EXPORT, "stop.max_frames=10", folder=folder)
    assert_same_file(folder / NAME, whole / NAME)
    with h5py.File(folder / NAME, "r+") as file:
        file.attrs["format_version"] = 2
    assert "upgrade torchlink" in refused(EXPORT, folder=folder)
    h5py.File(folder / NAME, "w").close()
    assert "is no export" in refused(EXPORT, folder=folder)
    (folder / NAME).write_text("notes")
    assert "is damaged" in refused(EXPORT, folder=folder)
    assert (folder / NAME).read_text() == "notes"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("stop.max_frames=1e13", "GB free: lower stop.max_frames"),
        slow("export.split=dev", "choose from train, validation, test"),
        slow("export.fields=[bins]", "export.fields=bins is unknown"),
        slow("+export.field=[bits]", "did you mean fields"),
        slow("workers=2", "from one process"),
        slow("task=ber export.split=test", "add task=export"),
    ],
)
def test_mistakes_are_named_before_a_frame_is_written(tmp_path, keys, message):
    assert message in refused(EXPORT, keys, folder=tmp_path)
    assert not list(tmp_path.glob("*.h5*"))


@pytest.mark.slow
def test_a_link_from_python_is_exported_with_its_own_description(tmp_path):
    def ones(link, draw, noise_var):
        return draw.bits.mean(-1)

    links = {"a/b": tl.Link(tl.QAM(16), tl.OTFS(**SMALL), tl.TDL(), tl.OneTap())}
    keys = {"export": {"fields": ["bits", "taps"]}, "stop": {"max_frames": 3}, "metrics": [ones]}
    [row] = study.run(links, task="export", snr_db=0, output_dir=tmp_path, quiet=True, **keys).rows
    with h5py.File(tmp_path / row["file"]) as file:
        config = json.loads(file.attrs["config"])
        assert set(FIELDS) & set(file) == {"bits", "taps"} and file["taps"].shape[-2] == 124
        assert row["ones"] == pytest.approx(file["bits"][:].mean())
    assert "waveform" not in config and config["link"]["waveform"] == "OTFS"


def command(program, folder, keys):
    """A program that calls ``main()``, with the arguments of an export."""
    words = f"{EXPORT} {keys} threads=1".split()
    program = f"from torchlink.cli import main; {program}"
    return [sys.executable, "-c", program, *words, f"output_dir={folder}"]


@pytest.mark.slow
def test_a_killed_export_goes_on(tmp_path):
    keys = "stop.max_frames=5000 export.fields=[bits,received_samples]"
    program = """import os, torchlink.datasets.export as export
export.COMMIT_SECONDS = 0
commit = export.FrameFile._commit
def commit_or_die(self, file, frames):
    commit(self, file, frames) if frames < 1000 else os.kill(os.getpid(), 9)
export.FrameFile._commit = commit_or_die
main()"""
    assert subprocess.run(command(program, tmp_path / "a", keys)).returncode != 0
    assert arrays(tmp_path / "a" / f"{NAME}.partial")["frames"] == 960
    rows = run(EXPORT, keys, folder=tmp_path / "a")
    assert counts(rows) == counts(run(EXPORT, keys, folder=tmp_path / "b"))
    assert_same_file(tmp_path / "a" / NAME, tmp_path / "b" / NAME)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux gives it")
def test_the_peak_memory_does_not_grow_with_the_frames(tmp_path):
    # The peak that getrusage gives would be this process's, which a child inherits.
    program = "main(); print(open('/proc/self/status').read())"
    peaks_mb = []
    for frames in (1000, 100_000):
        words = command(program, tmp_path / str(frames), f"stop.max_frames={frames}")
        status = subprocess.run(words, capture_output=True, text=True, check=True).stdout
        peaks_mb.append(int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) / 1024)
    print(peaks_mb)
    assert (tmp_path / "100000" / NAME).stat().st_size > 600e6
    shutil.rmtree(tmp_path / "100000")
    assert peaks_mb[1] < peaks_mb[0] + 10
