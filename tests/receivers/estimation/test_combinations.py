"""Pilots, estimators and SLM with antennas, users and each other, against true CSI."""

import math

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from scipy.interpolate import CubicSpline
from support import assert_close, assert_mean, each

import torchlink as tl
from torchlink.coding import LDPC
from torchlink.frontend import SLM, papr_db
from torchlink.receivers import (
    FreshCSI,
    IterativeEstimator,
    LMMSEEstimator,
    NoisyCSI,
    SplineEstimator,
    ThresholdEstimator,
)
from torchlink.receivers.model import operator_of
from torchlink.training import cross_entropy_loss
from torchlink.waveforms import (
    GridPilots,
    ImpulsePilots,
    PilotCodes,
    PilotPattern,
    Pilots,
    ScatteredPilots,
    SuperimposedPilots,
)

TIMING = {"size": 32, "cp": 4, "blocks": 6}


def comb(waveform):
    return Pilots(waveform, 2, values="qpsk")


def scattered(waveform, **options):
    return ScatteredPilots(waveform, 4, shift=1, energy=0.25, **options)


def dmrs(waveform):
    return GridPilots(waveform, [1, 4])


def impulse(waveform):
    return ImpulsePilots(waveform, 1)


def sopc(waveform):
    return PilotCodes(waveform, 2, subblock=8)


def iterative(*parts, **senders):
    return IterativeEstimator(*parts, 2, **senders)


def guarded(**timing):
    return tl.OFDM(**timing, guard=8)


def users(allocation="interleaved"):
    return lambda **timing: tl.SCFDMA(**timing, transform="dft", allocation=allocation)


def moving():
    return tl.channels.DelayProfile([0, 1e9 / 3.84e6], [1, 0.5], 120, min_lag=0, max_lag=1)


def link_of(pilots, csi, tx=1, rx=1, waveform=tl.OFDM, channel=None, mapper=None, **options):
    waveform = waveform(**TIMING)
    channel = channel() if channel else tl.Rayleigh(2)
    pilots = pilots(waveform)
    csi = csi(waveform, channel, pilots, tx_antennas=tx)
    options = {"detector": tl.OneTap(), "tx_antennas": tx, "rx_antennas": rx} | options
    return tl.Link(mapper or tl.QAM(), waveform, channel, pilots=pilots, csi=csi, **options)


class Told(FreshCSI):
    """The true channel, and the true bits of the pilots."""

    reads_pilots = True

    def estimate(self, arrival, layout):
        return (
            super().estimate(arrival, layout)._replace(index_llr=2 * arrival.truth.index_bits - 1)
        )


def error_rate(link, draw, noise_var):
    return float((link.decide(draw, noise_var) != draw.bits).float().mean())


@torch.no_grad()
def assert_decodes(link, snr_db, loss_db):
    """It states its error within 2 dB, and loses less than ``loss_db`` against true CSI."""
    draw = link.draw(48, 0)
    noise_var = 10 ** (-snr_db / 10)
    seen = link.observe(draw, noise_var)
    symbols = link.transmitter.prepare(draw.bits).symbols
    true, estimated = (
        operator_of(link.layout, channel).arrive(symbols)
        for channel in (draw.channel, seen.operator.channel)
    )
    error = (true - estimated)[..., link.layout.data_mask].abs().square().mean()
    assert abs(10 * math.log10((seen.noise_var - noise_var).mean() / error)) < 2
    bound = error_rate(link.with_parts(csi=Told()), draw, noise_var * 10 ** (loss_db / 10))
    assert 0 < error_rate(link, draw, noise_var) < bound < 0.15


COMBINATIONS = {
    "comb_iterative_2x2": lambda: link_of(comb, iterative, 2, 2),
    "comb_lmmse_3x3": lambda: link_of(comb, LMMSEEstimator, 3, 3, guarded),
    "comb_spline_2x2_ep": lambda: link_of(comb, SplineEstimator, 2, 2, detector=tl.EP(2)),
    "opc_lmmse_2x2": lambda: link_of(lambda w: PilotCodes(w, 2), LMMSEEstimator, 2, 2),
    "sopc_spline_2x2": lambda: link_of(sopc, SplineEstimator, 2, 2),
    "impulse_otfs_2x2": lambda: link_of(impulse, iterative, 2, 2, tl.OTFS),
    "threshold_otfs_3x3": lambda: link_of(impulse, ThresholdEstimator, 3, 3, tl.OTFS),
    "threshold_afdm_2x2": lambda: link_of(impulse, ThresholdEstimator, 2, 2, tl.AFDM),
    "trainable_2x2": lambda: link_of(lambda w: scattered(w, trainable=True), iterative, 2, 2),
    "scattered_lmmse_2x2": lambda: link_of(scattered, LMMSEEstimator, 2, 2, guarded, moving),
    "scattered_spline": lambda: link_of(scattered, SplineEstimator, channel=moving),
    "dmrs_lmmse": lambda: link_of(dmrs, LMMSEEstimator, waveform=tl.AFDM, channel=moving),
    "dmrs_spline_1x2": lambda: link_of(dmrs, SplineEstimator, 1, 2, guarded, moving),
    "doppler_bins_lmmse": lambda: link_of(dmrs, LMMSEEstimator, 2, 2, tl.OTFS),
    "users_lmmse": lambda: link_of(dmrs, LMMSEEstimator, waveform=users("localised")),
    "users_spline": lambda: link_of(dmrs, SplineEstimator, waveform=users()),
    "noisy_2x2": lambda: link_of(comb, lambda w, c, *_, **__: NoisyCSI(w, c, "mmse"), 2, 2),
    "slm_dmrs": lambda: link_of(dmrs, LMMSEEstimator, slm=SLM(32, 4, permute=True)),
    "slm_iterative": lambda: link_of(scattered, iterative, slm=SLM(32, 4, permute=True)),
    "slm_comb_2x2_ep": lambda: link_of(
        comb, iterative, 2, 2, slm=SLM(16, 4, permute=True), detector=tl.EP(2)
    ),
    "slm_blind_2x3": lambda: link_of(
        scattered, iterative, 2, 3, slm=SLM(32, 4, phases=8, blind=True)
    ),
    "slm_users": lambda: link_of(dmrs, iterative, waveform=users(), slm=SLM(16, 4, permute=True)),
}


@each(COMBINATIONS)
def test_it_decodes_and_states_its_error(make):
    link = make()
    antennas = link.layout.antennas
    snr_db = 10 if antennas.rx > antennas.tx else 14
    loss_db = 7 if isinstance(link.csi, SplineEstimator) else 3.5  # a spline removes no noise
    assert_decodes(link, snr_db, loss_db)


@pytest.mark.parametrize("name", ["comb_lmmse_3x3", "sopc_spline_2x2", "threshold_otfs_3x3"])
def test_each_antenna_sends_its_share_of_the_power(name):
    link = COMBINATIONS[name]()
    powers = link.transmit(link.random_bits(64)).abs().square().mean((-2, -1))
    assert_mean(powers, link.layout.power / link.layout.antennas.tx, 1e-5)


def test_a_spline_over_a_grid_equals_scipys():
    link = link_of(lambda w: GridPilots(w, [0, 1, 3, 4], comb=4), SplineEstimator, rx=2).double()
    draw = link.draw(2, 0)
    raw = (link.arrival(draw, 0.1).bins / link.layout.pilot_bins)[:, :, [0, 1, 3, 4], ::4]
    over_frequency = CubicSpline(np.arange(0, 32, 4), raw.numpy(), -1)(np.arange(32))
    expected = CubicSpline([0, 1, 3, 4], over_frequency, -2)(np.arange(6))
    assert_close(link.observe(draw, 0.1).operator.responses()[:, :, 0], expected)


def test_lmmse_on_the_combs_of_three_antennas_is_the_dense_estimate():
    link = link_of(comb, LMMSEEstimator, 3, 2).double()
    draw = link.draw(2, 0)
    phases = torch.fft.fft(torch.eye(32, dtype=torch.cdouble)[:2])
    system = (link.layout.pilot_bins[:, None, 0] * phases).flatten(0, 1).T[1::2]
    covariance = system @ system.mH / 2 + 0.1 * torch.eye(16)
    received = link.arrival(draw, 0.1).bins[..., 1::2, None]
    taps = (system.mH @ torch.linalg.solve(covariance, received) / 2).view(2, 2, 6, 3, 2)
    assert_close(link.observe(draw, 0.1).operator.responses(), (taps @ phases).transpose(2, 3))


class Table(PilotPattern):
    """Another pattern's symbols, written out."""

    def __init__(self, other):
        super().__init__()
        values = other(torch.zeros(TIMING["blocks"], 0))
        self.store("values", torch.view_as_real(values))
        self.mask = np.broadcast_to(other.mask, values.shape)
        self.data_mask = np.broadcast_to(other.data_mask, values.shape)
        self.data_power = other.data_power

    def forward(self, bits):
        return torch.view_as_complex(self.values)


SAME_PILOTS = {
    "comb": lambda: (comb, lambda w: Table(comb(w))),
    "grid": lambda: (lambda w: GridPilots(w, comb=4), lambda w: GridPilots(w, mask=[[1, 0, 0, 0]])),
    "scattered": lambda: (
        lambda w: GridPilots(w, symbols=range(0, 32, 4)),
        lambda w: ScatteredPilots(w, 4, shift=0, energy=0.25, trainable=True),
    ),
}


def assert_same_llrs(*links):
    first, second = (link.llr(link.draw(3, 0), 0.1).detach() for link in links)
    assert_close(first, second, 2e-3)


@each(SAME_PILOTS)
@pytest.mark.parametrize("csi", [LMMSEEstimator, SplineEstimator, iterative])
def test_two_ways_to_write_the_same_pilots_give_equal_results(make, csi):
    assert_same_llrs(*(link_of(pilots, csi, rx=2) for pilots in make()))


def test_the_threshold_takes_an_impulse_that_is_written_out():
    ways = impulse, lambda w: Table(impulse(w))
    assert_same_llrs(*(link_of(each, ThresholdEstimator, waveform=tl.OTFS) for each in ways))


@pytest.mark.parametrize("built_for", [1, 2])
def test_trained_pilots_start_as_the_fixed_ones_and_learn_for_every_antenna(built_for):
    fixed = link_of(scattered, iterative, 2, 2)
    link = link_of(lambda w: scattered(w, trainable=True, tx_antennas=built_for), iterative, 2, 2)
    assert_same_llrs(fixed, link)
    assert set(link.state_dict()) - set(fixed.state_dict()) == {
        "pilots.points",
        "pilots.energy_logit",
    }
    cross_entropy_loss(link, link.draw(2, 0), 0.1).backward()
    assert link.pilots.points.grad.shape == (48 * built_for, 2) and link.pilots.points.grad.all()
    link.pilots.points.data *= torch.linspace(0.5, 2, 48 * built_for)[:, None]
    assert_close(link.layout.pilot_bins.abs().square().mean((1, 2)).detach(), 0.25 / 2)


def peak_db(samples):
    return papr_db(samples, 4) + 10 * samples.abs().square().mean(-1).log10()


@pytest.mark.parametrize("pilots", [scattered, SuperimposedPilots])
def test_each_antenna_keeps_its_best_candidate_and_its_pilots(pilots):
    def told(*_, **__):
        return FreshCSI()

    plain = link_of(pilots, told, 2, 2)
    link = plain.with_parts(slm=SLM(32, 8, permute=True))
    bits = link.random_bits(32)
    before, after = (peak_db(each.transmit(bits)) for each in (plain, link))
    assert (after <= before + 1e-3).all() and ((before - after).mean((0, 2)) > 1).all()
    sent = link.transmitter.prepare(bits)
    assert sent.side.shape == (32, 2 * 6) and (sent.side[:, :6] != sent.side[:, 6:]).any()
    data = sent.symbols - link.layout.stream_pilots(sent.index_bits)
    assert_close(data.abs().square(), link.layout.prior.powers)
    charged = 1 + 2 * 6 * 3 / link.bits_per_frame
    assert link.energy_per_bit == pytest.approx(plain.energy_per_bit * charged)


@pytest.mark.parametrize("permute", [False, True])
def test_ml_follows_the_scrambling_of_each_antenna(permute):
    parts = tl.QAM(), tl.OFDM(2, 1, 2), tl.Rayleigh(2), tl.ML()
    link = tl.Link(*parts, slm=SLM(2, permute=permute), tx_antennas=2, rx_antennas=2)
    draw = link.draw(64, 0)
    assert torch.equal(link.decide(draw, 1e-5), draw.bits)


@pytest.mark.parametrize("blind", [False, True])
def test_scrambled_data_serve_as_pilots_also_in_turbo_passes(blind):
    def error(iterations):
        def csi(*parts, **senders):
            return IterativeEstimator(*parts, iterations, **senders)

        link = link_of(scattered, csi, slm=SLM(32, 4, phases=8, permute=True, blind=blind))
        draw = link.draw(32, 0)
        estimate = link.observe(draw, 0.02).operator.channel
        return link, (estimate.terms - draw.channel.terms).abs().square().mean()

    link, iterated = error(2)
    assert iterated < 0.5 * error(0)[1]
    once = link.with_parts(code=LDPC(144, 288, iterations=3), interleave=True)
    draw = once.draw(32, 0)
    # Most errors of a blind receiver come from wrong candidates, which no pass corrects.
    limit = (1.1 if blind else 1) * error_rate(once, draw, 0.15)
    assert error_rate(once.with_parts(turbo=2), draw, 0.15) < limit


@pytest.mark.parametrize("csi", [NoisyCSI, LMMSEEstimator, SplineEstimator, IterativeEstimator])
def test_building_a_link_changes_none_of_its_parts(csi):
    def build(*parts, tx_antennas):
        return csi(*parts[:2]) if csi is NoisyCSI else csi(*parts)

    link = link_of(comb, build, rx=2, channel=lambda: tl.Paths(max_delay=3, max_doppler=0.1))
    before = link.llr(link.draw(4, 0), 0.1)
    settings = [dict(vars(module)) for module in link.modules()]
    single = link.with_parts(rx_antennas=1)
    assert single.csi is link.csi and single.llr(single.draw(4, 0), 0.1).isfinite().all()
    assert torch.equal(link.llr(link.draw(4, 0), 0.1), before)
    for module, old in zip(link.modules(), settings, strict=True):
        assert all(vars(module)[name] is value for name, value in old.items())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: link_of(scattered, SplineEstimator, waveform=tl.OTFS), "from the data"),
        (
            lambda: link_of(lambda w: GridPilots(w, symbols=[3]), SplineEstimator),
            "two pilots or more",
        ),
        (lambda: link_of(comb, iterative, 2, 1, slm=SLM(16, phases=8, blind=True)), "one tap"),
        (lambda: link_of(sopc, LMMSEEstimator, 3, 3), "cannot divide a code of 4"),
        (lambda: link_of(scattered, ThresholdEstimator, waveform=tl.OTFS), "needs pilots=impulse"),
        (lambda: link_of(dmrs, iterative, waveform=tl.OTFS, slm=SLM(32)), "one by one"),
        (
            lambda: link_of(
                lambda w: ScatteredPilots(w, 2, shift=1),
                iterative,
                mapper=tl.IndexMapper(3, 2, 4),
                slm=SLM(32, phases=8, blind=True),
            ),
            "groups span blocks",
        ),
        (
            lambda: link_of(comb, lambda w, c, *_, **__: LMMSEEstimator(w, c, Pilots(w, 2))),
            "built for another waveform or other pilots",
        ),
    ],
)
def test_a_refusal_gives_the_physical_reason(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_a_spline_that_cannot_follow_the_channel_warns():
    with pytest.warns(UserWarning, match="too few pilots for a spline"):
        link_of(lambda w: Pilots(w, 8), SplineEstimator, channel=lambda: tl.Rayleigh(5))


@pytest.mark.parametrize(
    "name", ["sopc_spline_2x2", "dmrs_spline_1x2", "users_lmmse", "slm_blind_2x3"]
)
def test_it_reads_no_value_on_a_gpu(name):
    with fake_cuda(COMBINATIONS[name]()) as link:
        assert link(link.random_bits(2), 0.1).is_cuda
