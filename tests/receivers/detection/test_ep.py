"""The schedules of EP against the field's values, a tree search, and what their LLRs promise."""

import itertools

import numpy as np
import pytest
import torch
from support import assert_close, assert_mean, slow

import torchlink as tl
from torchlink.coding import LDPC
from torchlink.receivers.detection.ep_annealing import Annealing
from torchlink.receivers.detection.ep_sites import Sites
from torchlink.receivers.solvers.active_set import ActiveSet
from torchlink.receivers.solvers.dense import NormalEquations
from torchlink.waveforms import Flat

FAST = tl.TDL("C", speed_kmh=500)


@pytest.fixture(autouse=True)
def _without_gradients():
    with torch.no_grad():
        yield


def mimo(mapper, tx, rx, blocks=1, **options):
    parts = mapper, Flat(blocks), tl.Rayleigh(), tl.EP()
    return tl.Link(*parts, tx_antennas=tx, rx_antennas=rx, **options)


def on_blocks(waveform, order):
    return tl.Link(tl.QAM(order), waveform, FAST, tl.EP())


def wrong_bits(link, detector, snr_db, frames, batch=4096):
    """Booleans ``[frames, bits]``, on the same frames for any detector."""
    link = link.with_parts(detector=detector)
    draws = (link.draw(min(frames, batch), index) for index in range(max(1, frames // batch)))
    return torch.cat([link.decide(draw, 10 ** (-snr_db / 10)) != draw.bits for draw in draws])


def symbol_errors_of_eight_streams(detector, snr_db, frames):
    wrong = wrong_bits(mimo(tl.QAM(16), 8, 8), detector, snr_db, frames)
    return wrong.unflatten(-1, (8, 4)).any(-1).float().mean(-1)


@pytest.mark.parametrize(
    ("snr_db", "frames", "limit"), [(20, 2**14, 1.55e-2), slow(25, 2**17, 6e-4)]
)
def test_the_default_beats_the_published_schedule_on_eight_streams(snr_db, frames, limit):
    assert symbol_errors_of_eight_streams(tl.EP(), snr_db, frames).mean() < limit


@pytest.mark.parametrize(
    ("snr_db", "frames", "rate"), [(20, 2**13, 2.07e-2), slow(25, 2**17, 1.5e-3)]
)
def test_the_published_schedule_has_the_symbol_error_rate_of_the_field(snr_db, frames, rate):
    """The rates are those that GEPNet's repository stores for its EP."""
    errors = symbol_errors_of_eight_streams(tl.EP(10, schedule="published"), snr_db, frames)
    assert_mean(errors, rate)


def textbook_ep(received, matrix, noise_var, iterations):
    """The cavities' means for one vector of 16QAM, on the real model."""
    levels = np.array([-3, -1, 1, 3]) / 10**0.5
    real = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    gram = real.T @ real / (noise_var / 2)
    matched = real.T @ np.concatenate([received.real, received.imag]) / (noise_var / 2)
    precision = np.full(len(gram), 2.0)
    shift = np.zeros(len(gram))
    for _ in range(iterations):
        covariance = np.linalg.inv(gram + np.diag(precision))
        own = covariance.diagonal()
        variance = own / (1 - own * precision)
        cavity = variance * (covariance @ (matched + shift) / own - shift)
        weights = np.exp(-((cavity[:, None] - levels) ** 2) / (2 * variance[:, None]))
        weights /= weights.sum(1, keepdims=True)
        mean = weights @ levels
        posterior_var = (weights * (levels - mean[:, None]) ** 2).sum(1)
        step = 0.1 * (posterior_var < variance)
        precision += step * (1 / posterior_var - 1 / variance - precision)
        shift += step * (mean / posterior_var - cavity / variance - shift)
    return cavity[: len(matrix.T)] + 1j * cavity[len(matrix.T) :]


def test_the_published_schedule_is_the_textbook_iteration():
    link = mimo(tl.QAM(16), 4, 4).double()
    received, operator, *_ = link.observe(link.draw(5, 0), 0.2)
    estimates, _ = tl.EP(6, schedule="published").estimate(received, operator, 0.2, link.mapper)
    for estimate, vector, matrix in zip(estimates, received, operator.matrix(), strict=True):
        assert_close(estimate[0], textbook_ep(vector[0].numpy(), matrix[0].numpy(), 0.2, 6), 1e-6)


@pytest.mark.parametrize(
    ("waveform", "order", "snr_db", "frames"),
    [
        (tl.WHTDM, 16, 20, 250),
        slow(tl.WHTDM, 4, 17, 6000),
        slow(tl.WHTDM, 16, 25, 6000),
        slow(tl.AFDM, 64, 31, 12000),
        slow(tl.OFDM, 64, 35, 6000),
    ],
)
def test_on_a_waveforms_block_it_is_level_with_a_wide_search(waveform, order, snr_db, frames):
    link = on_blocks(waveform(blocks=1), order)
    ours, searched = (
        int(wrong_bits(link, detector, snr_db, frames, batch=250).sum())
        for detector in (tl.EP(), tl.KBest(64))
    )
    assert 100 < ours < 1.15 * searched


@pytest.mark.parametrize(
    "mapper", [tl.QAM(2), tl.QAM(4), tl.QAM(4, trainable=True)], ids=["bpsk", "qpsk", "trainable"]
)
def test_a_weak_stream_is_found_once_a_strong_one_is_cancelled(mapper):
    """After the LMMSE step one stream is certain, and the other has hardly been seen."""
    link = mimo(mapper, 2, 1)
    annealed, in_full = (
        wrong_bits(link, detector, 45, 2000).sum()
        for detector in (tl.EP(), tl.EP(schedule="complex"))
    )
    assert annealed < in_full


@pytest.mark.parametrize(
    ("link", "snr_db", "frames"),
    [
        (lambda: mimo(tl.QAM(16), 8, 8), 14, 1500),
        (lambda: mimo(tl.PSK(8), 4, 4), 12, 2000),
        (lambda: on_blocks(tl.AFDM(32, 16, 1), 64), 22, 300),
        (lambda: on_blocks(tl.OTFS(32, 16, 8), 16), 14, 40),
    ],
    ids=["antennas", "psk", "block", "frame"],
)
def test_bits_are_wrong_as_often_as_their_llrs_say(link, snr_db, frames):
    link = link()
    draw = link.draw(frames, 0)
    signed = link.llr(draw, 10 ** (-snr_db / 10)) * (2 * draw.bits - 1)
    for low, high in itertools.pairwise((0, 1.5, 3, 4.5)):
        near = signed[(signed.abs() > low) & (signed.abs() <= high)]
        assert 0.5 < (near < 0).sum() / (-near.abs()).sigmoid().sum() < 2


def test_a_users_mapper_gets_the_real_model_by_declaring_that_it_separates():
    class Own(tl.mapping.Mapper):
        bits_per_group = 2
        separates = True
        phase = 1

        def forward(self, bits):
            parts = (1 - 2 * bits.to(self.anchor).unflatten(-1, (-1, 2))) / 2**0.5
            return torch.view_as_complex(parts) * self.phase

    tl.check(Own())
    own, built_in = (mimo(mapper, 4, 4).double() for mapper in (Own(), tl.QAM()))
    draw = own.draw(16, 0)
    assert_close(own.llr(draw, 0.2), built_in.llr(draw, 0.2))
    Own.phase = 0.6 + 0.8j
    with pytest.raises(ValueError, match="separates=True"):
        tl.check(Own())


def test_settled_blocks_are_not_solved_again(monkeypatch):
    solved = []
    solve = ActiveSet.cavities

    def counted(self, residual, priors):
        solved.append(int(priors.wanted.sum()))
        return solve(self, residual, priors)

    monkeypatch.setattr(ActiveSet, "cavities", counted)
    wrong_bits(on_blocks(tl.WHTDM(32, 16, 4), 4), tl.EP(), 17, 32)
    assert solved == sorted(solved, reverse=True)
    assert 0 < sum(solved) < 2 * 4 * 32


def test_a_block_goes_on_while_an_estimate_is_far_from_every_point():
    """Just across a boundary an estimate is sure of the wrong point, if its variance is small."""
    link = mimo(tl.QAM(), 2, 8)
    received, operator, *_ = link.observe(link.draw(2, 0), 1e-3)
    sites = Sites(received, operator, torch.full((1, 1), 1e-3), link.mapper, NormalEquations)
    sites.estimate[1, 0, 0] *= -0.2
    annealing = Annealing(sites, link.mapper, 8, 0.8)
    annealing.step()
    assert annealing.running().tolist() == [False, True]


def test_several_streams_on_long_blocks_warn_of_their_llrs():
    with pytest.warns(UserWarning, match="too confident.*solver=dense"):
        tl.Link(tl.QAM(), tl.WHTDM(256, 64, 1), tl.TDL(), tl.EP(), tx_antennas=2, rx_antennas=2)


def test_stopping_early_leaves_no_floor(monkeypatch):
    antennas = {"tx_antennas": 4, "rx_antennas": 4}
    link = tl.Link(tl.QAM(), tl.waveforms.Flat(), tl.Rayleigh(1), tl.LMMSE(), **antennas)
    draw = link.draw(2**16, 0)
    noise_var = link.noise_var(snr_db=24)
    # The frames in which LMMSE errs hold nearly all errors of EP.
    hard = draw[(link.decide(draw, noise_var) != draw.bits).any(-1).nonzero().flatten()]
    link = link.with_parts(detector=tl.EP())
    early = (link.decide(hard, noise_var) != hard.bits).sum()
    for threshold in ("SETTLED_UNCERTAINTY", "CERTAIN_UNCERTAINTY"):
        monkeypatch.setattr(f"torchlink.receivers.detection.ep_annealing.{threshold}", -1)
    assert early <= (link.decide(hard, noise_var) != hard.bits).sum() + 1


@pytest.mark.parametrize(("order", "snr_db"), [(16, 25), slow(64, 33), slow(256, 41)])
def test_on_otfs_dense_constellations_settle(order, snr_db):
    link = tl.Link(tl.QAM(order), tl.OTFS(32, 32, 8), tl.TDL(speed_kmh=500), tl.EP(solver="dense"))
    draw = link.draw(512, 5)
    annealed, released = (
        (each.decide(draw, link.noise_var(snr_db=snr_db)) != draw.bits).sum()
        for each in (link, link.with_parts(detector=tl.EP(solver="dense", schedule="complex")))
    )
    assert annealed <= released


def test_the_iterative_solver_makes_nearly_the_errors_of_the_dense_one():
    link = tl.Link(tl.QAM(16), tl.WHTDM(blocks=1), tl.TDL(), tl.EP())
    iterative, dense, linear = (
        wrong_bits(link, detector, 21, 200).sum()
        for detector in (tl.EP(solver="iterative"), tl.EP(solver="dense"), tl.LMMSE())
    )
    assert iterative < min(1.25 * dense, 0.8 * linear)


def test_turbo_passes_remove_most_of_the_errors_that_one_decoding_leaves():
    code = LDPC(192, 256, 10, schedule="layered", bit_interleaver=True)
    once, turbo = (
        wrong_bits(mimo(tl.QAM(16), 8, 8, 64, code=code, turbo=passes), tl.EP(), 17, 16).sum()
        for passes in (0, 3)
    )
    assert turbo < once / 2


@pytest.mark.parametrize(
    "detector", [tl.CDMAMP(2), tl.UnrolledCDMAMP(2), tl.MP(2)], ids=["cd_mamp", "unrolled", "mp"]
)
def test_uncalibrated_detectors_warn_only_in_front_of_a_decoder(detector, recwarn):
    parts = tl.QAM(), tl.OFDM(16, 0, 2), tl.AWGN()
    tl.Link(*parts, detector)
    tl.Link(*parts, tl.EP(), code=LDPC(32, 64))
    assert not recwarn
    with pytest.warns(UserWarning, match="can be overconfident"):
        tl.Link(*parts, detector, code=LDPC(32, 64))
