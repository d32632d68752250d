"""The examples run, at a reduced size, and what they find is true."""

import ast
import base64
import importlib
import json
import re

import numpy as np
import pytest
import torch
from scipy import special
from support import ROOT, assert_close, slow, table

EXAMPLES = ROOT / "experiments" / "examples"
FILES = sorted([*EXAMPLES.glob("*.py"), *EXAMPLES.glob("*.ipynb")])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def code_cells(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def run_example(name, **constants):
    """Its variables, after a run with other values for the constants at its top."""
    path = EXAMPLES / name
    if path.suffix == ".ipynb":
        tree = ast.parse("\n".join("".join(cell["source"]) for cell in code_cells(path)))
    else:
        tree = ast.parse(path.read_text("utf-8"))
    for node in tree.body:
        if isinstance(node, ast.Assign) and (target := ast.unparse(node.targets[0])) in constants:
            node.value = ast.parse(repr(constants.pop(target)), mode="eval").body
    assert not constants
    variables = {"__name__": "__main__"}
    exec(compile(tree, path, "exec"), variables)
    return variables


def by_curve(example):
    """The rows of a run with one point."""
    return {row["curve"]: row for row in example["results"].rows}


def agrees(row, expected, slack=0.0):
    """Within two half-widths of the row's interval, and the slack."""
    return abs(row["ber"] - expected) <= row["ber_high"] - row["ber_low"] + slack


def test_the_first_curve_is_that_of_rayleigh_fading():
    example = run_example("first_curve.ipynb", FRAMES=128, SNR_DB=[14])
    rows = by_curve(example)
    for row in (example["row"], rows["OFDM"]):
        ebn0 = 10 ** (row["snr_db"] / 10) / 2
        assert agrees(row, (1 - (ebn0 / (1 + ebn0)) ** 0.5) / 2)
    assert max(rows["AFDM"]["ber"], rows["OTFS"]["ber"]) < 0.7 * rows["OFDM"]["ber"]


def test_the_otfs_paper_reproduces():
    rows = by_curve(run_example("otfs_paper.py", FRAMES=64, SNR_DB=[15]))
    points = table(ROOT / "configs" / "published", "otfs_mrc.csv")
    theirs = {point["curve"].split(",")[0]: point for point in points if point["snr_db"] == "15"}
    assert set(theirs) == set(rows)
    for name, point in theirs.items():
        assert abs(rows[name]["ber"] - float(point["ber"])) < 2 * float(point["half_width"])


@pytest.mark.slow
def test_the_railway_channel_has_the_error_rate_of_two_rays():
    rows = by_curve(run_example("own_channel.py", FRAMES=128, SNR_DB=[9]))
    place, turn = np.meshgrid(*[(np.arange(200) + 0.5) / 200] * 2)
    gain = abs(place + (1 - place) * np.exp(2j * np.pi * turn)) ** 2 / (place**2 + (1 - place) ** 2)
    assert agrees(rows["OFDM"], special.erfc(np.sqrt(gain * 10**0.9 / 2)).mean() / 2)
    assert rows["OTFS"]["ber"] < 0.8 * rows["OFDM"]["ber"]


def test_the_neural_receiver_learns_to_beat_the_spline():
    rows = by_curve(run_example("neural_receiver.py", STEPS=80, FRAMES=32, SNR_DB=[10]))
    assert rows["True CSI"]["ber"] < rows["Neural receiver"]["ber"] < rows["LS and spline"]["ber"]


def test_learned_spreading_beats_the_best_draw_and_stays_unitary():
    example = run_example("learned_spreading.py", DRAWS=3, STEPS=40, FRAMES=64, EBN0_DB=[7, 10])
    median, best, learned = example["results"].rows[1::2]
    assert learned["ber"] < 0.5 * min(best["ber"], median["ber"])
    matrices = example["learned"].mapper.matrices()
    assert_close(matrices.mH @ matrices, torch.eye(4))


def test_the_recording_is_decoded():
    example = run_example("recorded_samples.py", MESSAGE=b"Another message")
    example["plt"].close(example["figure"])
    assert example["message"] == b"Another message"
    assert example["first"] == 700
    assert example["turn"] == pytest.approx(2 * np.pi * 4e-4, rel=0.05)
    assert example["noise_var"] == pytest.approx(2e-8, rel=0.15)


def test_numpy_detects_the_exported_frames_as_the_link_does():
    example = run_example("exported_frames.py", FRAMES=8, SNR_DB=[15])
    assert example["rates"] == pytest.approx([example["results"].rows[0]["ber"]], rel=0.01)


@pytest.mark.parametrize(("frames", "steps"), [(1024, 25), slow(2048, 500)])
def test_the_range_sidelobes_are_those_of_the_formula(frames, steps):
    """(1 + (κ − 2)·d)/n for n symbols of kurtosis κ, where d follows from the waveform's basis."""
    example = run_example("sensing.py", FRAMES=frames, STEPS=steps, WEIGHTS=[0.3])
    *fixed, trained = rows = example["results"].rows
    points = example["link"].mapper.codebook().detach()
    kurtoses = [1.32, 1.32, 1.32, float(points.abs().pow(4).mean())]
    for row, kurtosis, overlap in zip(rows, kurtoses, [1, 0.225, 0, 1], strict=True):
        expected = (1 + (kurtosis - 2) * overlap) / 1024
        assert abs(10 * np.log10(row["range_sidelobes"] / expected)) < 0.1
    assert trained["range_sidelobes"] < 0.9 * fixed[0]["range_sidelobes"]
    assert steps < 500 or kurtoses[-1] == pytest.approx(1.142, abs=0.02)


@pytest.mark.parametrize(
    "name",
    [
        "exported_frames.py",
        "sensing.py",
        "gaussian_source.py",
        "own_decoder.py",
        "receiver_on_samples.py",
    ],
)
def test_an_example_is_short_and_uses_exported_names_only(name):
    text = (EXAMPLES / name).read_text("utf-8")
    assert len(text.splitlines()) < 50
    for node in ast.walk(ast.parse(text)):
        assert not (isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchlink"):
            exported = {*importlib.import_module(node.module).__all__, "study"}
            assert {alias.name for alias in node.names} <= exported


def test_the_joint_code_beats_any_linear_one_and_not_the_bound():
    example = run_example("gaussian_source.py", STEPS=200, FRAMES=16, SNR_DB=[20])
    example["plt"].close(example["figure"])
    bound, learned, linear = map(float, example["curves"].values())
    assert bound == pytest.approx(101**0.5)
    assert 1.3 * linear < learned < bound


def test_the_neural_decoder_nears_successive_cancellation():
    rows = by_curve(run_example("own_decoder.py", K=2, N=8, STEPS=40, FRAMES=32, EBN0_DB=[2]))
    assert rows["Neural decoder"]["ber"] < 1.2 * rows["Successive cancellation"]["ber"]


def test_the_receiver_on_samples_gains_what_the_prefix_holds():
    rows = by_curve(run_example("receiver_on_samples.py", STEPS=120, FRAMES=256, SNR_DB=[5]))
    # Averaging half of the samples with their copies leaves 3/4 of the noise.
    for name, noise in (("Prefix dropped", 1), ("Learned on all samples", 0.75)):
        expected = special.erfc(np.sqrt(10**0.5 / noise / 2)) / 2
        assert agrees(rows[name], expected, slack=0.05 * expected)


def test_the_notebook_is_stored_with_its_outputs():
    cells = code_cells(EXAMPLES / "first_curve.ipynb")
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert not [each for each in outputs if "traceback" in each or each.get("name") == "stderr"]
    assert base64.b64decode("".join(outputs[-1]["data"]["image/png"])).startswith(b"\x89PNG")


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_each_example_is_in_the_gallery_with_its_picture(path):
    gallery = (ROOT / "docs" / "examples.md").read_text("utf-8")
    assert f"/{path.name})" in gallery and f"/{path.stem}.png)" in gallery
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
