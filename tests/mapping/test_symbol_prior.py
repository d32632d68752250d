"""The prior of a frame's symbols: among pilots, under a decoder, and on several streams."""

import itertools

import pytest
import torch
from support import assert_close, noise, spread

import torchlink as tl
from torchlink.coding import LDPC
from torchlink.mapping import SymbolPrior
from torchlink.waveforms import ScatteredPilots


def layout_of(mapper, pilots=False, **options):
    waveform = tl.OFDM(4, 1, 2)
    return tl.Layout(
        mapper, waveform, pilots=ScatteredPilots(waveform, 2) if pilots else None, **options
    )


def test_a_detector_gets_the_mapper_itself_where_no_more_is_known():
    mapper = tl.QAM(16)
    assert layout_of(mapper).prior is mapper
    prior = SymbolPrior.of(mapper)
    assert SymbolPrior.of(prior) is prior and prior.powers is None
    assert_close(prior.given(torch.zeros(1, 4)).points, mapper.points)


def test_pilots_hide_the_points_whose_scale_they_change():
    prior = layout_of(tl.QAM(), pilots=True).prior
    assert not hasattr(prior, "points") and prior.bits_per_group == 2
    assert_close(prior.codebook().abs().square(), prior.powers.max())


def test_under_pilots_and_a_decoder_it_equals_brute_force():
    plain = layout_of(tl.QAM(), pilots=True).prior
    bits = torch.tensor(list(itertools.product((0.0, 1.0), repeat=8)))
    frames = plain(bits[:, None])
    decoder_llr = torch.randn(1, 8)
    prior = plain.given(decoder_llr)
    estimate = noise(2, 4)

    def moments(logits):
        weights = logits.softmax(0)[:, None, None]
        mean = (weights * frames).sum(0)
        return mean, (weights * (frames - mean).abs().square()).sum(0)

    before = bits @ decoder_llr[0]
    after = before - (estimate - frames).abs().square().sum((1, 2)) / 0.7
    torch.testing.assert_close(prior.moments(), moments(before))
    torch.testing.assert_close(prior.posterior(estimate, 0.7), moments(after))
    ones = after.softmax(0) @ bits
    assert_close(prior.llr(estimate, 0.7), ones.logit() - decoder_llr, 1e-3)
    mean, centred = prior.centred()
    assert_close(centred.posterior(estimate - mean, 0.7)[0], moments(after)[0] - mean)
    assert_close(centred.powers, moments(before)[1], 3e-3)


@pytest.mark.parametrize(
    ("waveform", "tx", "detector", "options"),
    [
        (tl.SCFDMA(16, 2, 2, users=2), 1, tl.LMMSE(), {}),
        (tl.OFDM(8, 2, 2), 2, tl.ML(), {}),
        (tl.WHTDM(8, 2, 2), 2, tl.EP(2), {"code": LDPC(12, 20), "turbo": 1}),
        (tl.OFDM(16, 2, 2), 2, tl.LMMSE(), {"pilots": True}),
    ],
    ids=["users", "ml", "turbo", "pilots"],
)
def test_interleaved_groups_stay_within_their_stream(waveform, tx, detector, options):
    mapper = spread(4, 1, 4, 2, interleaved=True)
    if "pilots" in options:
        options = {"pilots": ScatteredPilots(waveform, 4), "csi": tl.receivers.FreshCSI()}
    ends = {"tx_antennas": tx, "rx_antennas": 2 * tx - 1, "code_index_bits": True}
    link = tl.Link(mapper, waveform, tl.Rayleigh(2), detector, **ends, **options)
    draw = link.draw(4, 0)
    assert torch.equal(link.decide(draw, 1e-5), draw.bits)
    bits = link.framing.split(link.encode(draw.bits))[1]
    if link.pilots is None:
        expected = torch.cat([mapper(own) for own in bits.chunk(2, -1)], -1)
        assert_close(link.layout.prior(bits), expected)
