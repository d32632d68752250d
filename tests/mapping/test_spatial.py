"""Spatial modulation, against NumPy."""

import itertools
import math

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from support import SMALL, assert_close, assert_mean, covering, slow

import torchlink as tl
from torchlink.coding import LDPC
from torchlink.frontend import SLM
from torchlink.mapping import SpatialModulation
from torchlink.simulation import simulate_ber, union_bound_ber
from torchlink.simulation.theory import matched_filter_decisions
from torchlink.waveforms import Flat, Pilots, ScatteredPilots

POINTS = {1: [1], 2: [1, -1], 4: np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 2**0.5}
# Transmit antennas, active ones, points, receive antennas and the SNR in dB.
SCHEMES = {
    "sm": (4, 1, 4, 2, 8),
    "gsm": (5, 2, 2, 3, 9),
    "ssk": (8, 1, 1, 2, 6),
    "unused_antenna": (3, 1, 4, 1, 10),
}


def link_of(tx, active=1, order=4, rx=2, detector=None, waveform=None, channel=None, **parts):
    mapper = SpatialModulation(tx, active, order)
    ends = waveform or Flat(), channel or tl.Rayleigh(), detector or tl.ML()
    return tl.Link(mapper, *ends, tx_antennas=tx, rx_antennas=rx, **parts)


def codebook(tx, active, order):
    """The vectors of power 1, in the order of their labels, and the labels' bits."""
    patterns = sorted(itertools.combinations(range(tx), active), key=lambda each: each[::-1])
    patterns = patterns[: 2 ** int(math.log2(len(patterns)))]
    book = np.zeros((len(patterns) * order**active, tx), complex)
    choices = itertools.product(patterns, itertools.product(POINTS[order], repeat=active))
    for row, (pattern, points) in zip(book, choices, strict=True):
        row[list(pattern)] = np.array(points) / active**0.5
    width = int(math.log2(len(book)))
    return book, np.arange(len(book))[:, None] >> np.arange(width)[::-1] & 1


def brute_force_errors(tx, active, order, rx, snr_db, frames):
    """Each frame's share of wrong bits."""
    rng = np.random.default_rng(0)
    book, bits = codebook(tx, active, order)

    def gaussian(*shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    sent = rng.integers(len(book), size=frames)
    arriving = gaussian(frames, rx, tx) @ book.T
    received = arriving[np.arange(frames), :, sent] + gaussian(frames, rx) * 10 ** (-snr_db / 20)
    found = (abs(received[..., None] - arriving) ** 2).sum(1).argmin(1)
    return (bits[sent] != bits[found]).mean(1)


def union_bound(tx, active, order, rx, snr_db):
    """From the error probability of two vectors with rx-fold diversity."""
    book, bits = codebook(tx, active, order)
    snr = (abs(book[:, None] - book) ** 2).sum(-1) * 10 ** (snr_db / 10) / 4
    one = (1 - np.sqrt(snr / (1 + snr))) / 2
    pairwise = one**rx * sum(math.comb(rx - 1 + k, k) * (1 - one) ** k for k in range(rx))
    return (pairwise * (bits[:, None] != bits).sum(-1)).sum() / bits.size


@pytest.mark.parametrize("name", ["sm", "gsm", slow("ssk"), slow("unused_antenna")])
def test_ml_is_brute_force_and_below_the_union_bound(name):
    scheme = SCHEMES[name]
    *sizes, snr_db = scheme
    link = link_of(*sizes)
    [row] = simulate_ber(link, snr_db=[snr_db], precision=0, max_frames=2**14)
    errors = brute_force_errors(*scheme, frames=2**15)
    margin = 2 * errors.std() / len(errors) ** 0.5
    assert row["ber_low"] - margin < errors.mean() < row["ber_high"] + margin
    assert row["ber_high"] < union_bound(*scheme) < 2 * row["ber"]
    assert union_bound_ber(link, snr_db) == pytest.approx(union_bound(*scheme), rel=1e-4)


@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
def test_the_vectors_and_the_llrs_are_those_of_the_definition(scheme):
    link = link_of(*scheme[:4])
    book, bits = codebook(*scheme[:3])
    assert_close(link.transmit(torch.tensor(bits).float())[..., 0, 0], book)
    assert link.noise_var(ebn0_db=0.0) == pytest.approx(1 / bits.shape[1])
    draw = link.draw(20, 0)
    arriving = draw.channel.terms[..., 0, 0, 0].numpy() @ book.T
    received = link.arrival(draw, 0.5).bins[..., 0].numpy()
    weights = np.exp(-(abs(received - arriving) ** 2).sum(1) / 0.5)
    assert_close(link.llr(draw, 0.5), np.log(weights @ bits / (weights @ (1 - bits))), 1e-3)
    assert torch.equal(matched_filter_decisions(link, draw, 0.5), link.decide(draw, 0.5))


@pytest.mark.parametrize("sizes", [(4, 1, 4), (5, 2, 2), (4, 2, 1), slow((8, 4, 16))], ids=str)
def test_it_obeys_the_rules_of_a_mapper(sizes):
    tl.check(SpatialModulation(*sizes))


WAVEFORMS = {
    "ofdm": lambda: tl.OFDM(**SMALL, guard=4),
    "otfs": lambda: tl.OTFS(**SMALL),
    "users": lambda: tl.SCFDMA(**SMALL, transform="dft", users=2),
}


@covering(
    make=WAVEFORMS,
    detector={"lmmse": tl.LMMSE, "ep": tl.EP, "oamp": tl.OAMP},
    sizes={"sm": (3, 1, 4), "gsm": (4, 2, 4), "ssk": (4, 1, 1)},
)
def test_each_symbol_has_its_active_antennas_under_any_waveform(make, detector, sizes):
    link = link_of(*sizes, 6, detector(), make(), tl.TDL("A"))
    draw = link.draw(2, 0)
    symbols = link.waveform.demodulate(link.transmit(draw.bits).unflatten(1, (sizes[0], -1)).sum(2))
    assert ((symbols.abs() > 1e-3).sum(1) == sizes[1]).all()
    assert_close(symbols.abs().square().sum(1), 1.0)
    assert torch.equal(link.decide(draw, 1e-3), draw.bits)


@pytest.mark.slow
@pytest.mark.parametrize("make", WAVEFORMS.values(), ids=WAVEFORMS)
def test_the_matched_filter_bound_lies_under_ep(make):
    link = link_of(4, 1, 4, 2, tl.EP(), make(), tl.TDL("A", speed_kmh=500))
    draw = link.draw(32, 0)
    bound = (matched_filter_decisions(link, draw, 0.15) != draw.bits).sum()
    assert 0 < bound < (link.decide(draw, 0.15) != draw.bits).sum()
    assert torch.equal(matched_filter_decisions(link, draw, 1e-4), draw.bits)


def test_ep_is_ml_at_rest_and_has_better_llrs_than_lmmse_in_motion():
    link = link_of(5, 2, 2, 2, tl.EP())
    draw = link.draw(20, 0)
    assert_close(link.llr(draw, 0.3), link.with_parts(detector=tl.ML()).llr(draw, 0.3))
    link = link_of(4, 1, 4, 2, tl.EP(), tl.OFDM(**SMALL), tl.TDL("A", speed_kmh=300))
    draw = link.draw(8, 0)
    ep, lmmse = (
        torch.nn.functional.softplus((1 - 2 * draw.bits) * each.llr(draw, 0.25)).mean()
        for each in (link, link.with_parts(detector=tl.LMMSE()))
    )
    assert ep < 0.85 * lmmse


def test_ml_searches_a_small_block_that_interferes():
    waveform = tl.AFDM(size=2, cp=1, blocks=3)
    link = link_of(3, 1, 2, 1, waveform=waveform, channel=tl.Rayleigh(2))
    draw = link.draw(8, 0)
    assert torch.equal(link.decide(draw, 1e-6), draw.bits)


def test_lmmse_knows_that_an_antenna_is_never_used():
    """Five antennas act as four, which four receive antennas can tell apart."""
    errors = []
    for tx in (5, 4):
        link = link_of(tx, rx=4, detector=tl.LMMSE())
        draw = link.draw(8000, tx)
        errors.append((link.decide(draw, 0.05) != draw.bits).double().mean(-1))
    assert_mean(errors[0] - errors[1], 0)
    with pytest.warns(UserWarning, match="all 4 transmit antennas"):
        simulate_ber(link_of(5, rx=3, detector=tl.LMMSE()), snr_db=[0], max_frames=1)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "detector"), [(Pilots, tl.LMMSE), (ScatteredPilots, tl.EP)])
def test_pilots_a_code_and_turbo_passes(kind, detector):
    waveform = tl.OFDM(size=32, cp=2, blocks=2)
    parts = {"pilots": kind(waveform, spacing=4), "code_index_bits": True, "code": LDPC(72, 144)}
    link = link_of(4, 1, 2, 4, detector(), waveform, tl.Rayleigh(2), turbo=2, **parts)
    draw = link.draw(100, 0)
    errors = [
        (each.decide(draw, 0.7) != draw.bits).any(-1).sum()
        for each in (link, link.with_parts(turbo=0, interleave=True))
    ]
    assert errors[0] < errors[1]
    assert torch.equal(link.decide(draw, 0.003), draw.bits)


def test_the_columns_tell_index_bits_and_users_apart_but_no_streams():
    link = link_of(2, rx=4, overlapping_users=2, user_powers_db=[0, -10])
    [row] = simulate_ber(link, snr_db=[8], max_frames=2048)
    assert row["user1_ber"] > 5 * row["user0_ber"] and row["index_ber"] > 0
    assert "stream0_ber" not in row
    [row] = simulate_ber(link_of(4, order=1), snr_db=[3], max_frames=2048)
    assert row["ber"] < row["ser"] < 2 * row["ber"]


@pytest.mark.slow
@pytest.mark.parametrize("detector", [tl.LMMSE, tl.EP])
def test_it_runs_on_fake_cuda(detector):
    with fake_cuda(link_of(3, 1, 4, 2, detector(), tl.OFDM(**SMALL), tl.TDL())) as link:
        assert link(link.random_bits(2), 0.1).is_cuda


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: SpatialModulation(1), "tx_antennas"),
        (lambda: SpatialModulation(4, 4), "active=4"),
        (lambda: SpatialModulation(64, 8), "index bits"),
        (lambda: link_of(4).with_parts(tx_antennas=2), "pass it tx_antennas=2"),
        (lambda: link_of(4, order=1, code=LDPC(12, 24)), "code_index_bits=true"),
        (lambda: link_of(2, waveform=tl.OFDM(), slm=SLM(64, permute=True)), "slm=phase"),
        (lambda: link_of(4, detector=tl.KBest()), "detector=ep"),
    ],
)
def test_refusals_name_the_fix(make, words):
    with pytest.raises(ValueError, match=words):
        make()
