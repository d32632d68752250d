"""The self-test passes on a sound device, and notices one that is not."""

import pytest
import torch
from support import cli, refused, table

from torchlink import selftest
from torchlink.receivers.detection import linear
from torchlink.selftest import comparison
from torchlink.selftest.links import CLOSED_FORMS, MAIN_LINKS
from torchlink.simulation.meter import BATCH_SAMPLES


@pytest.fixture(autouse=True)
def _untimed(monkeypatch):
    monkeypatch.setattr(comparison, "TIMED_SECONDS", 0)
    monkeypatch.setitem(BATCH_SAMPLES, "cpu", 2**13)


@pytest.mark.parametrize("name", MAIN_LINKS)
def test_the_cpu_passes(name, monkeypatch):
    monkeypatch.setattr(comparison.Bench, "_speed", lambda *_: 1)
    monkeypatch.setattr(comparison, "FRAMES", 4)
    [row] = selftest.run("cpu", only=[name], max_piece_frames=4)
    assert row["verdict"] == "ok" and row["llr_error"] > 0, row


def test_the_command_prints_and_stores_its_checks(tmp_path):
    outcome = cli("task=selftest", f"only=[{','.join(CLOSED_FORMS)},one_tap]", folder=tmp_path)
    assert outcome.status == 0 and "All 4 checks passed" in outcome.out
    assert all(float(row["frames_per_s"]) > 0 for row in table(tmp_path, "selftest.csv"))


def spoil(monkeypatch, fault):
    """Give float32 a one-tap equaliser whose estimates have this fault."""
    sound = linear.one_tap

    def faulty(received, *others):
        estimate, variance = sound(received, *others)
        return fault(estimate) if estimate.dtype == torch.cfloat else estimate, variance

    monkeypatch.setattr(linear, "one_tap", faulty)


def crash(estimate):
    if len(estimate) > 1:
        raise RuntimeError("CUDA error: no kernel image\nand advice")
    return estimate


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda x: x * 1.01, "llr_error"),
        (lambda x: x * torch.nan, "NaN"),
        (lambda x: 2 * x - x.detach(), "gradient_error"),
        (lambda x: x.conj() if len(x) > comparison.FRAMES else x, "differing_bits"),
        (crash, "RuntimeError: CUDA error: no kernel image"),
    ],
    ids=["inexact", "nan", "backward", "large batches", "crash"],
)
def test_a_faulty_device_fails(fault, words, monkeypatch, tmp_path):
    monkeypatch.setitem(BATCH_SAMPLES, "cpu", 2**14)
    spoil(monkeypatch, fault)
    outcome = cli("task=selftest only=qam256", folder=tmp_path)
    assert outcome.status == 1 and words in outcome.out and "FAILED: qam256" in outcome.out


def test_noise_of_the_wrong_power_fails_the_closed_forms(monkeypatch):
    randn = torch.randn
    monkeypatch.setattr(torch, "randn", lambda *a, **k: 1.03 * randn(*a, **k))
    assert "closed form" in selftest.run("cpu", only=["awgn"])[0]["verdict"]


@pytest.mark.parametrize(
    ("key", "words"),
    [("waveform=otfs", "no effect"), ("only=[ldcp]", "ldpc"), ("max_piece_frames=0", "range")],
)
def test_a_key_without_effect_is_refused(key, words, tmp_path):
    assert words in refused("task=selftest", key, folder=tmp_path)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_passes():
    assert {row["verdict"] for row in selftest.run("cuda")} == {"ok"}
