"""K-best against exhaustive search, its error rate and its LLRs, and what it refuses."""

import pytest
import torch
from support import assert_close, each, refused

import torchlink as tl
from torchlink.mapping import SymbolPrior
from torchlink.waveforms import Flat, GridPilots, Pilots, ScatteredPilots

FAST = tl.TDL(speed_kmh=500)


def mimo(mapper, tx, rx, waveform=None, channel=None, **options):
    parts = mapper, waveform or Flat(), channel or tl.Rayleigh(), tl.KBest()
    return tl.Link(*parts, tx_antennas=tx, rx_antennas=rx, **options)


def with_pilots(waveform, kind, tx=1, channel=FAST, **options):
    parts = {"pilots": kind(waveform, **options), "csi": tl.receivers.FreshCSI()}
    return mimo(tl.QAM(), tx, tx, waveform, channel, **parts)


SMALL_SYSTEMS = {
    "qam16": lambda: mimo(tl.QAM(16), 2, 3),
    "more_streams_than_antennas": lambda: mimo(tl.QAM(), 4, 2),
    "bpsk": lambda: mimo(tl.QAM(2), 5, 5),
    "psk": lambda: mimo(tl.PSK(8), 3, 3),
    "trainable": lambda: mimo(tl.QAM(16, trainable=True), 2, 2),
    "carriers": lambda: mimo(tl.QAM(), 3, 2, tl.OFDM(8, 2, 2, guard=2), tl.Rayleigh(3)),
    "block": lambda: mimo(tl.QAM(), 1, 1, tl.WHTDM(4, 14, 2), FAST),
    "block_and_antennas": lambda: mimo(tl.QAM(), 2, 2, tl.AFDM(2, 14, 2), tl.Rayleigh(2)),
    "frame": lambda: mimo(tl.QAM(), 1, 2, tl.OTFS(2, 14, 2), FAST),
    "users": lambda: mimo(tl.QAM(), 1, 1, tl.SCFDMA(4, 14, 2, users=2, transform="dft"), FAST),
    "comb": lambda: with_pilots(tl.OFDM(4, 14, 2), Pilots, spacing=2),
    "scattered": lambda: with_pilots(tl.WHTDM(4, 14, 2), ScatteredPilots, spacing=2, energy=0.3),
    "frame_and_pilots": lambda: with_pilots(tl.OTFS(4, 14, 2), ScatteredPilots, spacing=2),
    "antennas_and_pilots": lambda: with_pilots(
        Flat(4), GridPilots, 2, tl.Rayleigh(), blocks=[0, 2]
    ),
}


@each(SMALL_SYSTEMS)
@pytest.mark.parametrize("has_priors", [False, True], ids=["plain", "turbo"])
def test_a_list_of_all_paths_gives_maximum_likelihood(make, has_priors):
    link = make().double()
    system = link.observe(link.draw(6, 0), torch.logspace(0, -2, 6).double())[:3]
    prior = link.layout.prior
    detector = tl.KBest(512)
    if has_priors:
        prior = SymbolPrior.of(prior).given(3 * torch.randn_like(tl.ML()(*system, prior)))
    else:
        assert torch.equal(detector.decide(*system, prior), tl.ML().decide(*system, prior))
    exact = tl.ML()(*system, prior)
    assert_close(detector(*system, prior).clamp(-25, 25), exact.clamp(-25, 25), 1e-3)


def test_a_short_list_finds_nearly_all_of_the_likeliest_vectors():
    link = mimo(tl.QAM(16), 3, 3)
    system = *link.observe(link.draw(1000, 0), 0.05)[:3], link.mapper
    likeliest = tl.ML().decide(*system)
    missed = [(tl.KBest(k).decide(*system) != likeliest).any(-1).sum() for k in (1, 16)]
    assert missed[0] > 50
    assert missed[1] <= 2


def test_the_symbol_error_rate_of_eight_streams_is_that_of_sionnas_wide_search():
    link = mimo(tl.QAM(16), 8, 8)
    draw = link.draw(2**14, 0)
    wrong = (link.decide(draw, 0.01) != draw.bits).unflatten(-1, (8, 4)).any(-1).float().mean(-1)
    assert abs(wrong.mean() - 2.3e-3) < 4 * wrong.std() / len(wrong) ** 0.5


@pytest.mark.parametrize(
    ("link", "frames", "noise_var"),
    [
        (lambda: mimo(tl.QAM(16), 8, 8), 1500, 0.025),
        (lambda: mimo(tl.QAM(), 1, 1, tl.WHTDM(32, 16, 1), FAST), 600, 0.3),
    ],
    ids=["antennas", "block"],
)
def test_llrs_are_calibrated_and_tell_more_than_those_of_lmmse(link, frames, noise_var):
    link = link()
    draw = link.draw(frames, 0)
    ours, linear = (
        each.llr(draw, noise_var) * (2 * draw.bits - 1)
        for each in (link, link.with_parts(detector=tl.LMMSE()))
    )
    for size in range(4):
        near = ours[(ours.abs() >= size) & (ours.abs() < size + 1)]
        assert 0.5 < (near < 0).sum() / (-near.abs()).sigmoid().sum() < 2
    assert ours.sigmoid().log().mean() > linear.sigmoid().log().mean()


def test_values_that_are_not_finite_give_no_decisions():
    link = mimo(tl.QAM(16), 3, 3)
    received, *rest = link.observe(link.draw(2, 0), 0.1)[:3]
    received[0, 0, 0] = torch.nan
    bits = link.detector.decide(received, *rest, link.mapper)
    assert bits[0].isnan().all()
    assert bits[1].isfinite().all()


def test_a_grid_that_a_subclass_has_turned_is_refused():
    class Turned(tl.QAM):
        def forward(self, bits):
            return super().forward(bits) * (0.6 + 0.8j)

    with pytest.raises(ValueError, match="set per_axis = False"):
        mimo(Turned(16), 2, 2)
    Turned.per_axis = False
    link = mimo(Turned(16), 2, 4)
    draw = link.draw(8, 0)
    assert torch.equal(link.decide(draw, 1e-4), draw.bits)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("mapper=im", "maps them in groups"),
        ("waveform=otfs waveform.blocks=32", "2048 symbols together"),
        ("detector.k=0", "detector.k=0 is out of range"),
    ],
)
def test_refusals(arguments, words, tmp_path):
    assert words in refused("detector=kbest", arguments, folder=tmp_path)
