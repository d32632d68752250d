"""Every detector on singular channels, with plain numbers, and on batches too large for a GPU."""

import functools

import numpy as np
import pytest
import torch
from support import DETECTORS, assert_close, each, noise, spread
from torch.utils._python_dispatch import TorchDispatchMode

import torchlink as tl
from torchlink._core import tensors
from torchlink.channels import Realisation
from torchlink.receivers import ML, MP, MRC, PerUser
from torchlink.waveforms import ZeroPadded

pytestmark = pytest.mark.filterwarnings("ignore:the iterative solver's variances")

WEAKENINGS = torch.tensor([0, 1e-7, 1e-4, 1e-2])
NOISE_VARS = torch.tensor([0, 1e-10, 1e-6, 1e-3, 1e6])


def with_open_gate():
    detector = tl.UnrolledCDMAMP(3)
    detector.gate.data.fill_(1)
    return detector


GENERAL = {
    **DETECTORS,
    "lmmse_iterative": lambda: tl.LMMSE(solver="iterative"),
    "ep_iterative": lambda: tl.EP(2, solver="iterative"),
    "mamp": lambda: tl.MAMP(5),
    "banded": lambda: tl.CDMAMP(20, bandwidth=2),
    "cd_mamp": lambda: tl.CDMAMP(20),
    "unrolled": with_open_gate,
    "unrolled_ep": lambda: tl.UnrolledEP(3),
    "ml": ML,
    "mp": lambda: MP(4),
}


def mimo(detector):
    parts = tl.QAM(), tl.OFDM(1, 0, 1), tl.Rayleigh(1), detector
    return tl.Link(*parts, tx_antennas=4, rx_antennas=4)


def spreading(detector):
    return tl.Link(tl.QAM(), tl.WHTDM(4, 14, 1), tl.TDL(speed_kmh=500), detector)


LINKS = {
    **{f"{name}-one_antenna": (spreading, make) for name, make in GENERAL.items()},
    **{f"{name}-antennas": (mimo, make) for name, make in GENERAL.items() if name != "banded"},
    "mrc": (lambda d: tl.Link(tl.QAM(), ZeroPadded(tl.OTFS, 6, 2, 2), tl.Rayleigh(2), d), MRC),
    "per_user": (lambda d: tl.Link(tl.QAM(), tl.SCFDMA(8, 2, 1), tl.Rayleigh(2), d), PerUser),
}
each_link = each({name: lambda b=b, m=m: b(m()) for name, (b, m) in LINKS.items()})


def operator_of(link, frames):
    return link.observe(link.draw(frames, 0), 0.1).operator


def with_terms(operator, terms):
    return operator._replace(channel=Realisation(terms, operator.channel.basis))


def nearly_singular(terms, weakening, has_antennas):
    """The last antenna nearly repeats the first, or every other bin is nearly erased."""
    terms = terms.clone()
    if has_antennas:
        terms[:, :, -1] = terms[:, :, 0] + weakening * terms[:, :, -1]
    else:
        terms[..., ::2] *= weakening
    return terms


@each_link
def test_singular_and_zero_channels_give_finite_values_and_gradients(make):
    link = make()
    operator = operator_of(link, len(NOISE_VARS))
    drawn = operator.channel.terms
    singular = [nearly_singular(drawn, each, operator.has_antennas) for each in WEAKENINGS]
    terms = torch.cat([*singular, *(drawn * each for each in WEAKENINGS)]).requires_grad_()
    noise_var = NOISE_VARS.repeat(2 * len(WEAKENINGS)).requires_grad_()
    operator = with_terms(operator, terms)
    with torch.no_grad():
        received = operator.apply(noise(len(terms), link.waveform.blocks, operator.symbols).sgn())
        received += noise(*received.shape) * noise_var.sqrt()[:, None, None]
    llr = link.detector(received.requires_grad_(), operator, noise_var, link.layout.prior)
    loss = torch.nn.functional.softplus(llr).mean()
    for values in (llr, *torch.autograd.grad(loss, [received, terms, noise_var])):
        assert values.isfinite().all()


def test_the_pretrained_detector_on_nearly_singular_channels_of_six_antennas():
    parts = tl.QAM(64), tl.OFDM(1, 0, 1), tl.Rayleigh(1), tl.UnrolledEP.pretrained()
    link = tl.Link(*parts, tx_antennas=6, rx_antennas=6)
    draw = link.draw(256, 0)
    operator = link.observe(draw, 0.1).operator
    weakening = torch.logspace(-5, -1, 256).view(-1, 1, 1, 1, 1)
    operator = with_terms(operator, nearly_singular(operator.channel.terms, weakening, True))
    noise_var = torch.tensor([8e-4, 1e-4, 1e-5, 1e-7]).repeat(64)
    received = operator.apply(link.mapper(draw.bits[:, None]))
    received += noise(*received.shape) * noise_var.sqrt()[:, None, None]
    with torch.no_grad():
        bits = link.detector.decide(received, operator, noise_var, link.mapper)
    # The four streams whose columns are independent can still be decided.
    assert (bits != draw.bits[:, None])[..., 6:30].float().mean() < 0.02
    assert bits.isfinite().all()


@each_link
def test_noise_var_may_be_a_number(make):
    link = make()
    received, operator, *_ = link.observe(link.draw(2, 0), 0.25)
    for name in ("forward", "decide", "estimate", "equalise", "start", "turbo_pass"):
        if not hasattr(link.detector, name):
            continue
        method = functools.partial(getattr(link.detector, name), received, operator)
        as_tensor = torch.full((2, 1, 1) if name == "equalise" else (2,), 0.25)
        others = (None, 1) if name == "turbo_pass" else ()
        with torch.no_grad():
            results = [method(each, link.layout.prior, *others) for each in (as_tensor, 0.25)]
        if name == "turbo_pass":
            results = [llr for llr, _ in results]
        if name == "start":
            results = [(state.estimate, state.variance) for state in results]
        torch.testing.assert_close(*results)


def test_noise_var_may_be_any_kind_of_number():
    link = spreading(tl.LMMSE())
    arguments = link.observe(link.draw(2, 0), 1.0)[:2]
    expected = link.detector.estimate(*arguments, 1.0, link.mapper)
    for number in (1, np.float32(1), torch.tensor(1.0)):
        torch.testing.assert_close(
            link.detector.equalise(*arguments, number, link.mapper), expected
        )


class SolverBatches(TorchDispatchMode):
    """Records how many matrices each call to cuSOLVER or cuBLAS's batched solvers would get."""

    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if any(word in str(operation) for word in ("eig", "svd", "cholesky", "solve", "inv_ex")):
            self.sizes.append(args[0].shape[:-2].numel())
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("detector", "mapper", "waveform", "antennas"),
    [
        (tl.CDMAMP(2), tl.QAM(), tl.WHTOFDM(guard=32), 1),
        (tl.MAMP(2), tl.QAM(), tl.OFDM(), 3),
        (tl.EP(1), tl.QAM(), tl.WHTDM(), 1),
        (tl.OAMP(1), tl.QAM(), tl.WHTDM(), 1),
        (tl.LMMSE(), spread(4, 1, 4, 2, rule="covariance"), tl.WHTDM(), 1),
    ],
    ids=["cd_mamp", "mamp", "ep", "oamp", "covariances"],
)
def test_no_factorisation_gets_more_matrices_than_a_gpu_takes(detector, mapper, waveform, antennas):
    link = tl.Link(mapper, waveform, tl.TDL(), detector, tx_antennas=antennas, rx_antennas=antennas)
    link = link.to("meta")
    with SolverBatches() as batches:
        link(link.random_bits(4096), 0.1)
    assert sum(batches.sizes) >= 4096 * 16
    assert max(batches.sizes) <= 2**14


def test_cutting_the_batch_changes_no_result(monkeypatch):
    matrices = noise(3, 5, 4, 4, dtype=torch.cdouble)
    expected = torch.linalg.inv(matrices)
    monkeypatch.setattr(tensors, "GPU_BATCH", 4)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    with SolverBatches() as batches:
        assert_close(tensors.inverse_of(matrices), expected, 1e-9)
    assert batches.sizes == [4, 4, 4, 3]


def test_a_subclass_of_one_tap_decides_by_its_own_estimates():
    class Flipped(tl.OneTap):
        def equalise(self, *arguments):
            estimate, variance = super().equalise(*arguments)
            return -estimate, variance

    link = tl.Link(tl.QAM(), tl.OFDM(), tl.AWGN(), Flipped())
    draw = link.draw(2, 0)
    assert torch.equal(link.decide(draw, 1e-3), 1 - draw.bits)
