"""What a piece of each main link asks of a GPU, counted on ``meta``."""

import importlib.util

import pytest
import torch
from support import ROOT, slow

import torchlink as tl
from torchlink._core.memory import NOMINAL_GPU_BYTES
from torchlink.selftest.links import MAIN_LINKS
from torchlink.simulation.pieces import SHARE

_file = ROOT / "experiments" / "benchmark" / "counting.py"
_spec = importlib.util.spec_from_file_location("counting", _file)
counting = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(counting)

# A tenth of what slices for a CPU's cache need.
MOST_OPERATIONS = {"exhaustive": 6574, "factored": 824, "slm": 365, "one_tap": 48}
SEQUENTIAL = ("polar", "mrc")


def shortened(link):
    """Fewer iterations only raise the share of the small operations before them."""
    if getattr(link.detector, "iterations", 0) > 10:
        link.detector.iterations = 10
    if hasattr(link.csi, "extra_iterations"):  # With values, few frames take those.
        link.csi.extra_iterations = 0
    return link


@pytest.mark.parametrize("name", MAIN_LINKS)
def test_a_piece_fills_a_gpu(name, monkeypatch):
    monkeypatch.setattr("torchlink.receivers.solvers.conjugate_gradients.BLIND_STEPS", 4)
    row = counting.on_meta(shortened(MAIN_LINKS[name].build()), 10)
    assert row["operations"] <= MOST_OPERATIONS.get(name, 5000)
    assert row["small_percent"] < 50 or name in SEQUENTIAL
    assert row["waits"] <= 2 and row["peak_mib"] * 2**20 < NOMINAL_GPU_BYTES
    assert SHARE * row["peak_mib"] < row["expected_mib"]


@pytest.mark.parametrize("detector", [slow(tl.MAMP(16)), tl.MP(2)], ids=["mamp", "mp"])
def test_the_memory_that_a_detector_keeps_is_foreseen(detector):
    row = counting.on_meta(
        tl.Link(tl.QAM(64), tl.WHTDM(size=16, cp=8), tl.Rayleigh(), detector), 10
    )
    assert SHARE * row["peak_mib"] < row["expected_mib"] < 3 * row["peak_mib"]


@pytest.mark.parametrize("name", counting.EARLY_EXITS)
def test_an_early_exit_seldom_waits(name):
    row = counting.with_values(shortened(MAIN_LINKS[name].build()), MAIN_LINKS[name].snr_db, 4)
    assert row["live_operations"] > 50 * row["live_waits"] > 0


def test_the_counter_counts():
    tally, large = counting.Tally(), torch.ones(2**16)
    with counting.Operations(tally), counting.Reads(tally):
        for _ in range(3):
            total = (large * 2).view(2, -1).sum()
        assert float(total + 1) == 2**17 + 1 and total.cpu() is total
    assert (tally.operations, tally.small, tally.waits) == (8, 2, 2)
    assert tally.peak_bytes == 2**18 + 8
