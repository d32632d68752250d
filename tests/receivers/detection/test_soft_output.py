"""The LLRs of OAMP, MAMP and MRC mean what they say, and their decisions remain the papers'."""

import itertools
import math

import pytest
import torch
from support import assert_close, slow

import torchlink as tl
from torchlink.coding import LDPC
from torchlink.receivers.detection import soft_output
from torchlink.waveforms import ZeroPadded

SHORT = {"size": 16, "cp": 4, "blocks": 4}
PADDED = ZeroPadded(tl.OTFS, 12, 4, 8)
TWO_BY_TWO = {"tx_antennas": 2, "rx_antennas": 2}


def link_of(detector, waveform, mapper=None, **options):
    channel = tl.Paths(max_doppler=0.3)
    return tl.Link(mapper or tl.QAM(), waveform, channel, detector, **options)


CASES = {
    "oamp_ofdm": (lambda: link_of(tl.OAMP(), tl.OFDM(**SHORT), tl.QAM(16)), 12),
    "oamp_antennas": (lambda: link_of(tl.OAMP(), tl.AFDM(**SHORT), **TWO_BY_TWO), 8),
    "oamp_index": (lambda: link_of(tl.OAMP(), tl.WHTDM(**SHORT), tl.IndexMapper(4, 2, 4)), 4),
    "mamp_short": (lambda: link_of(tl.MAMP(), tl.WHTDM(**SHORT)), 8),
    "mamp_dense": (lambda: link_of(tl.MAMP(), tl.AFDM(**SHORT), tl.QAM(64)), 20),
    "mrc_dense": (lambda: link_of(tl.MRC(), PADDED, tl.QAM(16)), 14),
    "mrc_antennas": (lambda: link_of(tl.MRC(), PADDED, **TWO_BY_TWO), 6),
}


@pytest.mark.parametrize(("make", "snr_db"), CASES.values(), ids=CASES)
@torch.no_grad()
def test_bits_are_wrong_as_often_as_their_llrs_say(make, snr_db):
    link = make()
    draw = link.draw(128, 7)
    noise_var = 10 ** (-snr_db / 10)
    llr = link.llr(draw, noise_var)
    wrong = (llr > 0) != draw.bits
    for low, high in itertools.pairwise((0, 1.5, 3, 4.5)):
        inside = (llr.abs() > low) & (llr.abs() <= high)
        promised = torch.sigmoid(-llr.abs())[inside].sum()
        assert promised > 10 and 0.5 < wrong[inside].sum() / promised < 2
    assert wrong.sum() < 1.05 * (link.decide(draw, noise_var) != draw.bits).sum()


@pytest.mark.parametrize("noise_var", [1.0, 1e-3])
def test_a_diverged_estimate_still_gives_llrs_as_good_as_those_of_lmmse(noise_var):
    class Diverged(tl.MAMP):
        def equalise(self, received, operator, noise_var, mapper):
            return 1e4 * received.flip(-1), torch.full((1, 1), 1e-12)

    def cross_entropy(detector):
        link = link_of(detector, tl.WHTDM(**SHORT), tl.QAM(16))
        draw = link.draw(64, 0)
        llr = link.llr(draw, noise_var)
        return torch.nn.functional.binary_cross_entropy_with_logits(llr, draw.bits)

    assert cross_entropy(Diverged()) < min(1.1 * cross_entropy(tl.LMMSE()), math.log(2))


@pytest.mark.parametrize("detector", [tl.OAMP(3), tl.MAMP(3), tl.MRC(3)], ids=str)
def test_decisions_are_those_of_the_detectors_own_estimate(detector):
    link = link_of(detector, PADDED, tl.QAM(16))
    seen = (*link.observe(link.draw(8, 0), 0.1)[:3], link.mapper)
    assert torch.equal(detector.decide(*seen), link.mapper.decide(*detector.estimate(*seen)))


def test_slices_of_a_batch_give_the_same_llrs(monkeypatch):
    link = link_of(tl.OAMP(2), tl.WHTDM(**SHORT), tl.QAM(16)).double()
    seen = link.observe(link.draw(5, 0), torch.logspace(-1, -2, 5))[:3]
    prior = link.layout.symbol_prior.given(torch.randn(5, 4, 64, dtype=torch.float64))
    whole = link.detector(*seen, prior)
    monkeypatch.setattr(soft_output, "CPU_SLICE", 2 * 64 * 16)
    assert_close(link.detector(*seen, prior), whole, 1e-8)


@torch.no_grad()
def block_errors(link, frames, snr_db):
    draw = link.draw(frames, 3)
    return int((link.decide(draw, 10 ** (-snr_db / 10)) != draw.bits).any(-1).sum())


def test_oamp_decodes_ofdm_as_well_as_one_tap():
    def errors(detector):
        channel = tl.TDL(speed_kmh=0)
        link = tl.Link(tl.QAM(), tl.OFDM(blocks=2), channel, detector, code=LDPC(128, 256))
        return block_errors(link, 1000, 12)

    assert 5 < errors(tl.OAMP()) < 1.3 * errors(tl.OneTap())


@pytest.mark.parametrize("frames", [48, slow(1000)])
def test_mrc_decodes_as_well_as_lmmse(frames):
    def errors(detector):
        waveform = ZeroPadded(tl.OTFS, 64, 4, 16)
        channel = tl.Paths(max_doppler=2, doppler_unit="bin")
        link = tl.Link(tl.QAM(), waveform, channel, detector, code=LDPC(960, 1920))
        return block_errors(link, frames, 7)

    assert 0 < errors(tl.MRC()) < 1.3 * errors(tl.LMMSE())
