"""The units of the channel do not matter: scaling channel and noise alike changes nothing."""

import functools

import pytest
import torch
from support import DATA, DETECTORS, MAPPERS, SMALL, assert_close, assert_rate, each, slow

import torchlink as tl
from torchlink.channels import MeasuredTaps, Realisation
from torchlink.receivers import Equaliser, PerUser
from torchlink.weights import load_weights

pytestmark = pytest.mark.filterwarnings("ignore:the iterative solver's variances")

SCALES = [1e-9, 3e-5, 1e9]
NOISE_VAR = 0.02


def trained():
    detector = tl.UnrolledCDMAMP()
    load_weights(detector, DATA / "weights_v1.pt", "detector")
    return detector


# Few iterations, since a block that never converges amplifies rounding.
ALL = DETECTORS | {
    "cd_mamp": lambda: tl.CDMAMP(4),
    "banded": lambda: tl.CDMAMP(4, bandwidth=4),
    "mamp": lambda: tl.MAMP(3),
    "oamp": lambda: tl.OAMP(3),
    "ep": lambda: tl.EP(3),
    "iterative": lambda: tl.LMMSE(solver="iterative"),
    "ep_iterative": lambda: tl.EP(2, solver="iterative"),
    "unrolled": lambda: tl.UnrolledCDMAMP(2),
    "unrolled_ep": lambda: tl.UnrolledEP(2),
    "graph_ep": lambda: tl.GraphEP(2, 2),
    "per_user": PerUser,
    "per_user_zf": lambda: PerUser("zf"),
}


class Scaled(tl.TDL):
    def __init__(self, scale):
        super().__init__(speed_kmh=500)
        self.scale = scale

    def forward(self, *arguments):
        channel = super().forward(*arguments).scaled(self.anchor.new_full((1, 1), self.scale))
        channel.nominal_power = self.scale**2
        return channel


@functools.cache
def mappers():
    return [make() for make in MAPPERS.values()]


def link_of(detector, channel, mapper=None, waveform=tl.WHTDM):
    mapper = mapper or tl.QAM(16)
    if isinstance(detector, PerUser):
        waveform = functools.partial(tl.SCFDMA, users=1 if mapper.group_size > 1 else 2)
    return tl.Link(mapper, waveform(**SMALL), channel, detector)


def with_terms(operator, terms):
    return type(operator)(Realisation(terms, operator.channel.basis), operator.waveform)


def assert_same_bits(actual, expected):
    assert actual.isfinite().all() and (actual != expected).sum() <= expected.numel() // 500


@pytest.mark.parametrize("dtype", [torch.float32, slow(torch.float64)], ids=str)
@each(ALL)
def test_scale_changes_no_decision_of_a_link(make, dtype):
    for mapper in mappers():
        if mapper.uses_covariance and make is ALL["iterative"]:
            continue
        if mapper.group_size > 1 and make is tl.KBest:
            continue
        link, decisions = link_of(make(), Scaled(1.0), mapper).to(dtype), []
        for scale in (1.0, 1e-9, 1e9):
            link.channel.scale = scale
            decisions.append(link.decide(link.draw(2, 0), NOISE_VAR * scale**2))
            assert_same_bits(decisions[-1], decisions[0])


@each(ALL | {"trained": trained})
@pytest.mark.parametrize("waveform", [tl.OFDM, tl.OTFS])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_scale_changes_no_result_of_a_detector(make, waveform, dtype):
    link = link_of(make(), tl.TDL(speed_kmh=500), waveform=waveform).to(dtype)
    received, operator, *_ = link.observe(link.draw(len(SCALES), 0), NOISE_VAR)

    def results(scale):
        terms = operator.channel.terms
        scaled = with_terms(operator, terms * scale.view(-1, *[1] * (terms.ndim - 1)))
        arguments = received * scale.view(-1, 1, 1), scaled, NOISE_VAR * scale**2, link.mapper
        soft = [link.detector(*arguments)]
        if make is not tl.KBest:  # It has no Gaussian estimate.
            soft += link.detector.estimate(*arguments)
        return link.detector.decide(*arguments), *soft

    # From frames of unit power: in others, CD-MAMP needs the nominal power to be stated.
    unit = operator.power().flatten().rsqrt()
    expected, actual = results(unit), results(unit * torch.tensor(SCALES, dtype=dtype))
    assert_same_bits(actual[0], expected[0])
    for ours, theirs in zip(actual[1:], expected[1:], strict=True):
        assert_close(ours, theirs, 1e-2 if dtype == torch.float32 else 1e-5)


@each(ALL)
@pytest.mark.parametrize("waveform", [tl.OFDM, tl.WHTDM])
@pytest.mark.parametrize("channel", [tl.TDL(), tl.Rayleigh(3)], ids=["moving", "still"])
def test_no_noise_and_no_channel_stay_finite(make, waveform, channel):
    for dtype in (torch.float32, torch.float64):
        link = link_of(make(), channel, waveform=waveform).to(dtype)
        received, operator, *_ = link.observe(link.draw(2, 0), 0.0)
        for scale, noise_var in [(1, 0), (1e-9, 0), (1e9, 0), (0, 0), (0, 1), (1e-18, 1)]:
            scaled = with_terms(operator, operator.channel.terms * scale)
            arrived = received * (scale + noise_var)
            assert link.detector(arrived, scaled, noise_var, link.mapper).isfinite().all()


@pytest.mark.parametrize("detector", [tl.OneTap(), tl.LMMSE(), tl.EP(), tl.OAMP()], ids=str)
def test_a_weak_channel_without_noise_makes_no_errors(detector):
    link = link_of(detector, MeasuredTaps(1e-9 * torch.tensor([[1, 0.8j]]), normalise=False))
    draw = link.draw(4, 0)
    assert torch.equal(link.decide(draw, 0.0), draw.bits)


@pytest.mark.parametrize("detector", [tl.LMMSE(), tl.OAMP(2), tl.MAMP(2)], ids=str)
def test_a_flat_gain_of_1e_minus_7_has_the_errors_of_awgn(detector):
    channel = MeasuredTaps(torch.tensor([[1e-7]]), normalise=False)
    assert_rate(tl.Link(tl.QAM(16), tl.OFDM(), channel, detector), 4.42e-3, snr_db=155, slack=0.02)


@pytest.mark.parametrize(("noise_var", "seen"), [(1e-16, 1e-16), (0.0, 1e-12)])
def test_a_users_equaliser_gets_the_system_as_it_is(noise_var, seen):
    class Spy(Equaliser):
        def equalise(self, received, operator, noise_var, mapper):
            self.seen = received, operator, noise_var
            return received, noise_var

    link = link_of(Spy(), Scaled(1e-7))
    received, operator, *_ = link.observe(link.draw(2, 0), noise_var)
    link.detector(received, operator, noise_var, link.mapper)
    assert link.detector.seen[0] is received and link.detector.seen[1] is operator
    assert link.detector.seen[2].item() == pytest.approx(seen, abs=0, rel=1e-6)
