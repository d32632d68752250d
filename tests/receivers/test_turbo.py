"""Passes between the detector and the decoder."""

from functools import partial
from unittest import mock

import pytest
import torch
from fake_cuda import fake_cuda
from support import DETECTORS, assert_close, each, refused, slow, spread

import torchlink as tl
from torchlink.coding import LDPC
from torchlink.waveforms import PilotCodes, ScatteredPilots


def coded(detector=None, turbo=3, waveform=None, mapper=None, channel=None, rate=0.75, **options):
    parts = mapper or tl.QAM(), waveform or tl.WHTDM(16, 15, 8), channel or tl.TDL(speed_kmh=500)
    framing = tl.Link(*parts, tl.LMMSE(), pilots=options.get("pilots")).framing
    n = int((~framing.is_index | options.get("code_index_bits", False)).sum()) // parts[1].users
    code = LDPC(int(rate * n), n, options.pop("iterations", 10), schedule="layered")
    return tl.Link(*parts, detector or tl.EP(), code=code, turbo=turbo, interleave=True, **options)


def failures(link, ebn0_db, frames):
    draw = link.draw(frames, 0)
    with torch.inference_mode():
        return (link.decide(draw, link.noise_var(ebn0_db=ebn0_db)) != draw.bits).any(-1)


@pytest.mark.parametrize("waveform", [tl.WHTDM, tl.OTFS])
@pytest.mark.parametrize("detector", [tl.EP, tl.LMMSE, tl.OAMP])
def test_passes_only_mend_frames(detector, waveform):
    plain, turbo = (
        failures(coded(each, passes, waveform(16, 15, 8), channel=tl.Rayleigh(8)), 6, 96)
        for each, passes in ((tl.LMMSE() if detector is tl.EP else detector(), 0), (detector(), 4))
    )
    assert (turbo & ~plain).sum() <= 1 and turbo.sum() < 0.85 * plain.sum()


def test_the_decoder_helps_the_estimator():
    waveform = tl.WHTDM(32, 16, 8)
    link = coded(tl.LMMSE(), 3, waveform, rate=0.5, pilots=ScatteredPilots(waveform))
    helped = failures(link, 6.5, 96)
    with mock.patch.object(type(link.csi), "uses_data", False):
        assert helped.sum() < 0.85 * failures(link, 6.5, 96).sum()


def test_an_index_mapper_gains_from_priors_alone():
    options = {"waveform": tl.OFDM(16, 15, 8), "channel": tl.AWGN(), "code_index_bits": True}
    plain, turbo = (
        failures(coded(tl.OneTap(), passes, mapper=spread(4, 1, 4, 4), rate=0.5, **options), 3, 128)
        for passes in (0, 4)
    )
    assert turbo.sum() < 0.85 * plain.sum()


@each(DETECTORS)
def test_dropping_finished_frames_changes_nothing(make):
    link = coded(make()).double()
    draw = link.draw(6, 0)
    noise_var = torch.tensor([0.01, 1.0, 0.15, 0.01, 0.2, 0.3], dtype=torch.float64)
    dropped = link.llr(draw, noise_var)
    with mock.patch("torchlink.receivers.turbo.has_values", return_value=False):
        assert_close(link.llr(draw, noise_var), dropped, 1e-3)


def test_finished_frames_are_not_decoded_again():
    link, sizes = coded(), []
    refine = link.code.refine
    with mock.patch.object(LDPC, "refine", lambda _, llr: (sizes.append(len(llr)), refine(llr))[1]):
        link.decide(link.draw(4, 0), torch.tensor([1e-3, 10.0, 1e-3, 1e-3]))
        link.decide(link.draw(4, 0), 1e-3)
    assert sizes == [4, 1, 1, 1, 4]


def with_unprotected_bits(turbo, **options):
    parts = tl.OTFS(16, 4, 4), tl.IndexMapper(4, 2, 4), tl.Paths()
    return coded(tl.EP(), turbo, *parts, rate=0.35, **options).double()


def test_unprotected_bits_get_a_whole_detection():
    link, once = with_unprotected_bits(3), with_unprotected_bits(0)
    draw = link.draw(48, 0)
    llr, expected = link.llr(draw, 0.125), once.llr(draw, 0.125)
    # A frame that the LMMSE step decodes never sees the decoder's LLRs.
    system = link.observe(draw, 0.125)[:3]
    first, _ = link.detector.turbo_pass(*system, link.layout.prior, None, 3)
    at_once = link.code.refine(link.framing.words(first.flatten(-2))).done.all(-1)
    assert at_once.sum() > 24
    plain = link.framing.plain
    assert_close(llr[at_once][:, plain], expected[at_once][:, plain], 1e-6)
    errors = [(each.decide(draw, 0.125) != draw.bits).sum() for each in (link, once)]
    assert errors[0] <= errors[1]


def test_unprotected_bits_do_not_depend_on_dropping_frames():
    link = with_unprotected_bits(2)
    draw = link.draw(6, 0)
    noise_var = torch.tensor([0.01, 3.0, 0.5, 0.7, 0.9, 0.3], dtype=torch.float64)
    dropped = link.llr(draw, noise_var)
    with mock.patch("torchlink.receivers.turbo.has_values", return_value=False):
        assert_close(link.llr(draw, noise_var), dropped, 1e-3)


def with_pilots(kind, waveform, **options):
    return coded(waveform=waveform, pilots=kind(waveform), channel=tl.Rayleigh(2), **options)


@pytest.mark.parametrize(
    "make",
    [
        partial(coded, mapper=tl.IndexMapper(4, 2, 4)),
        partial(coded, tl.LMMSE(), mapper=spread(4, 1, 4, 2), code_index_bits=True),
        partial(coded, waveform=tl.SCFDMA(16, 15, 8)),
        partial(with_pilots, ScatteredPilots, tl.OTFS(16, 15, 8)),
        slow(partial(with_pilots, ScatteredPilots, tl.AFDM(16, 15, 8), detector=tl.LMMSE())),
        partial(with_pilots, PilotCodes, tl.OFDM(32, 15, 4), code_index_bits=True),
    ],
    ids=["plain_index_bits", "covariance", "users", "scattered", "cancellation", "pilot_codes"],
)
def test_it_goes_with_everything_else(make):
    link = make()
    draw = link.draw(4, 0)
    decided = link.decide(draw, torch.tensor([1e-4, 1e-4, 0.3, 3.0]))
    assert torch.equal(decided[:2], draw.bits[:2]) and decided.isfinite().all()
    assert link(draw.bits.view(2, 2, -1), 0.5).shape == (2, 2, link.layout.channel_bits)
    with fake_cuda(make(turbo=1, iterations=1)) as fake:
        assert fake(fake.random_bits(2), 0.1).is_cuda


def test_the_interleaver_keeps_each_users_bits_and_follows_turbo():
    def link(**options):
        return tl.Link(
            tl.QAM(), tl.SCFDMA(16, 15, 4), tl.AWGN(), tl.EP(), code=LDPC(32, 64), **options
        )

    bits = torch.cat([torch.zeros(32), torch.randint(2, (32,))])
    plain, mixed = link().encode(bits), link(interleave=True).encode(bits)
    assert plain.sum() == mixed.sum() and not torch.equal(plain, mixed)
    assert not mixed.view(4, 2, 16)[:, 0].any()
    assert torch.equal(link(turbo=1).encode(bits), mixed)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("turbo=2", "use code=ldpc"),
        ("turbo=2 code=polar", "soft output"),
        ("turbo=-1 code=ldpc", "turbo=-1 is out of range"),
        ("interleave=true", "needs a code"),
    ],
)
def test_what_cannot_work_is_refused_by_name(arguments, words, tmp_path):
    assert words in refused(arguments, folder=tmp_path)
