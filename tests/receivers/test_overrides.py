"""A subclass that adds nothing equals its parent, and no shortcut bypasses an override."""

import pytest
import torch
from support import assert_close, noise

import torchlink as tl
from torchlink.coding import LDPC
from torchlink.mapping import make_codebook

MAPPERS = {
    "qpsk": (tl.QAM, [4]),
    "qam": (tl.QAM, [16]),
    "psk": (tl.PSK, [8]),
    "index": (tl.IndexMapper, []),
    "codebook": (tl.mapping.CodebookMapper, [make_codebook().codebook()]),
}
each_mapper = pytest.mark.parametrize(("base", "arguments"), MAPPERS.values(), ids=MAPPERS)


def subclass(base, **members):
    return type("Mine", (base,), members)


def link_of(mapper=None, detector=None, waveform=tl.OFDM, **options):
    parts = mapper or tl.QAM(), waveform(8, 2, 4), tl.Rayleigh(2), detector or tl.OneTap()
    return tl.Link(*parts, **options)


def turbo_link(detector):
    return link_of(None, detector, tl.WHTDM, code=LDPC(48, 64, 5), turbo=2)


def decisions(link, noise_var=0.3):
    return link.decide(link.draw(8, 0), noise_var)


@each_mapper
def test_an_empty_subclass_of_a_mapper_takes_the_same_path(base, arguments):
    parent, child = base(*arguments), subclass(base)(*arguments)
    assert child.decides_by_sign == parent.decides_by_sign
    assert torch.equal(decisions(link_of(child)), decisions(link_of(parent)))


@pytest.mark.parametrize("base", [tl.OneTap, tl.LMMSE, tl.EP])
def test_an_empty_subclass_of_a_detector_makes_the_same_turbo_passes(base):
    parent, child = turbo_link(base()), turbo_link(subclass(base)())
    draw = parent.draw(8, 0)
    assert torch.equal(child.llr(draw, 0.3), parent.llr(draw, 0.3))


@each_mapper
def test_decisions_follow_a_mappers_own_llrs(base, arguments):
    link = link_of(subclass(base, llr=lambda self, *a: -base.llr(self, *a))(*arguments))
    assert torch.equal(decisions(link, 1e-6), 1 - link.draw(8, 0).bits)


def test_an_override_may_call_the_shortcut():
    hard = subclass(tl.QAM, llr=lambda self, *a: 2 * self.decide(*a) - 1)(16)
    assert torch.equal(decisions(link_of(hard)), decisions(link_of(tl.QAM(16))))


def test_qpsk_follows_a_posterior_and_points_of_its_own():
    estimate = noise(5)
    halved = subclass(tl.QAM, posterior=lambda self, *a: (tl.QAM.posterior(self, *a)[0] / 2, 1))()
    assert_close(halved.posterior_mean(estimate, 0.5), tl.QAM().posterior_mean(estimate, 0.5) / 2)
    turned = subclass(tl.QAM, points=property(lambda self: 1j * tl.QAM().points))()
    assert_close(turned.codebook(), 1j * tl.QAM().codebook())
    assert_close(turned.llr(1j * estimate, 0.5), tl.QAM().llr(estimate, 0.5))


@pytest.mark.parametrize("base", [tl.OneTap, tl.LMMSE, tl.ML])
def test_decisions_follow_a_detectors_own_llrs(base):
    link = link_of(None, subclass(base, forward=lambda self, *a: -base.forward(self, *a))())
    assert torch.equal(decisions(link, 1e-6), 1 - link.draw(8, 0).bits)


@pytest.mark.parametrize(
    ("base", "method"), [(tl.LMMSE, "forward"), (tl.EP, "forward"), (tl.EP, "equalise")]
)
def test_every_turbo_pass_calls_an_override(base, method):
    informed = []

    def noting(self, received, operator, noise_var, mapper):
        informed.append(mapper.decoder_llr is not None)
        return getattr(base, method)(self, received, operator, noise_var, mapper)

    link = turbo_link(subclass(base, **{method: noting})())
    informed.clear()
    decisions(link, 10.0)
    assert informed == [False, True, True]


def test_a_detectors_own_turbo_pass_keeps_the_state_of_unfinished_frames():
    states = []

    def turbo_pass(self, received, operator, noise_var, mapper, state, passes):
        states.append(state if state is None else state.tolist())
        state = torch.arange(len(received)) if state is None else state + 10
        return self(received, operator, noise_var, mapper), state

    link = turbo_link(subclass(tl.OneTap, turbo_pass=turbo_pass)())
    link.decide(link.draw(4, 0), torch.tensor([1e-4, 10.0, 1e-4, 10.0]))
    assert states == [None, [1, 3], [11, 13]]
