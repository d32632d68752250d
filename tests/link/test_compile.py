"""``torch.compile`` of the main links, forward and backward, against the plain run."""

import logging

import numpy as np
import pytest
import torch
from support import assert_close, slow
from torch.utils._python_dispatch import TorchDispatchMode

import torchlink as tl
from torchlink._core.constants import constant
from torchlink.selftest.links import MAIN_LINKS
from torchlink.simulation import simulate_ber, simulate_papr


@pytest.fixture(autouse=True)
def _fresh_compiler(monkeypatch):
    # Once pytest listens to this log, PyTorch describes every step to it.
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "handlers", [])
    torch.compiler.reset()


def results(model, link, bits):
    noise_var = torch.tensor(0.1, requires_grad=True)
    torch.manual_seed(1)
    llr = model(bits, noise_var)
    loss = torch.nn.functional.binary_cross_entropy_with_logits(llr, link.encode(bits))
    inputs = [noise_var, *link.parameters()]
    return llr.tanh(), *torch.autograd.grad(loss, inputs, allow_unused=True)


def assert_compiles(link, model, frames=2):
    bits = link.random_bits(frames)
    for compiled, plain in zip(results(model, link, bits), results(link, link, bits), strict=True):
        if plain is not None:
            assert_close(compiled, plain, 2e-3)


def shortened(link):
    """Tracing takes as long as there are iterations, and two show all of them."""
    if isinstance(link.detector, tl.UnrolledCDMAMP | tl.receivers.UnrolledEP):
        link.detector = type(link.detector)(2)
    for part in (link.detector, link.csi):
        if getattr(part, "iterations", 0) > 2:
            part.iterations = 1 if part is link.csi else 2
    return link


QUICK = ("qam256", "antennas", "lmmse", "ep", slow("index"), slow("slm"), "comb", "neural")


@pytest.mark.parametrize("name", QUICK)
def test_a_main_link_is_traced(name):
    link = shortened(MAIN_LINKS[name].build())
    assert_compiles(link, torch.compile(link, backend="eager"), frames=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", MAIN_LINKS)
def test_a_main_link_compiles(name):
    link = shortened(MAIN_LINKS[name].build())
    assert_compiles(link, torch.compile(link, options={"fallback_random": True}))


class NoComplexDiagonals(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        assert not (operation is torch.ops.aten.diagonal_backward.default and args[0].is_complex())
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", MAIN_LINKS)
def test_no_gradient_takes_the_form_that_inductor_gets_wrong(name):
    link = shortened(MAIN_LINKS[name].build())
    noise_var = torch.tensor(0.1, requires_grad=True)
    llr = link(link.random_bits(1), noise_var)
    with NoComplexDiagonals():
        llr.sum().backward()


def test_the_readmes_link_is_one_graph():
    link = tl.Link(tl.QAM(4), tl.WHTDM(blocks=1), tl.TDL("C"), tl.UnrolledCDMAMP(layers=2))
    whole = torch.__version__ >= "2.13"  # 2.9 cannot trace copy.copy
    assert_compiles(link, torch.compile(link, backend="aot_eager", fullgraph=whole))


def test_compiled_links_keep_their_own_tables_at_any_batch_size():
    links = [
        tl.Link(tl.QAM(16), tl.AFDM(size, 16, 1), tl.TDL(speed_kmh=speed), tl.OneTap())
        for size, speed in ((32, 120), (16, 500))
    ]
    models = [torch.compile(link, backend="eager", fullgraph=True) for link in links]
    for index, frames in ((0, 2), (1, 3), (0, 2)):
        assert_compiles(links[index], models[index], frames)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_table_that_the_compiler_meets_first_has_its_values(dtype):
    table = constant(lambda size: np.arange(size) / 7)
    ones = torch.ones(999, dtype=dtype)
    compiled = torch.compile(lambda x: x * table(999, like=x), backend="aot_eager", fullgraph=True)
    for values in (compiled(ones), table(999, like=ones)):
        assert_close(values, torch.arange(999) / 7)


def test_a_part_compiles_by_itself():
    link = tl.Link(tl.QAM(16), tl.WHTDM(blocks=1), tl.TDL(), tl.CDMAMP(2))
    draw = link.draw(2, 0)
    expected = link.llr(draw, 0.1)
    link.detector.compile(backend="eager")
    assert_close(link.llr(draw, 0.1), expected, 1e-3)


def test_a_compiled_link_can_be_measured(tmp_path):
    link = tl.Link(tl.QAM(), tl.OFDM(), tl.TDL(), tl.OneTap())
    compiled = torch.compile(link, backend="eager")
    [plain], [row] = (simulate_ber(each, snr_db=[5], max_frames=16) for each in (link, compiled))
    [stored] = tl.study.run(
        {"compiled": compiled}, snr_db=[5], stop={"max_frames": 16}, output_dir=tmp_path, quiet=True
    ).rows
    assert plain["bit_errors"] == row["bit_errors"] == stored["bit_errors"]
    assert simulate_papr(compiled, frames=16) == simulate_papr(link, frames=16)
