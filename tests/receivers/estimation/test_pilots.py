"""Pilots on any waveform, and the estimators that use them."""

from unittest import mock

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from support import DETECTORS, assert_close, assert_mean, each, refused, run, slow, spread, table

import torchlink as tl
from torchlink import channels
from torchlink.channels.distance import squared_error
from torchlink.coding import LDPC
from torchlink.receivers import FreshCSI, IterativeEstimator, ThresholdEstimator
from torchlink.simulation import simulate_ber
from torchlink.waveforms import (
    Grid,
    GridPilots,
    ImpulsePilots,
    PilotCodes,
    Pilots,
    ScatteredPilots,
    SuperimposedPilots,
)

SIX = [tl.OFDM, tl.WHTDM, tl.OTFS, tl.OTSM, tl.AFDM, tl.IFDM]
DESIGNS = {
    **{f"scattered_{kind.__name__}": (kind, ScatteredPilots) for kind in SIX},
    "scattered_guard": (lambda **size: tl.OFDM(**size, guard=8), ScatteredPilots),
    "scattered_users": (tl.SCFDMA, ScatteredPilots),
    "superimposed": (tl.AFDM, SuperimposedPilots),
    "impulse_otfs": (tl.OTFS, lambda w: ImpulsePilots(w, 3)),
    "impulse_afdm": (tl.AFDM, lambda w: ImpulsePilots(w, 2)),
    "dmrs": (tl.OFDM, lambda w: GridPilots(w, [1, 6])),
    "walsh_comb": (tl.WHTDM, lambda w: GridPilots(w, comb=4)),
    "mask": (tl.OTSM, lambda w: GridPilots(w, mask=[[1, 2, 0, 0], [0, 0, 0, 0]])),
}


def link_of(waveform, pilots, channel=None, mapper=None, detector=None, csi=None, **options):
    channel, pilots = channel or tl.TDL(), pilots(waveform)
    csi = csi and csi(waveform, channel, pilots)
    parts = mapper or tl.QAM(), waveform, channel, detector or tl.LMMSE()
    return tl.Link(*parts, pilots=pilots, csi=csi, shared_channel=True, **options)


def small(design, **options):
    waveform, pilots = design
    return link_of(waveform(size=32, cp=16, blocks=8), pilots, **options)


def from_pilots(*parts):
    return IterativeEstimator(*parts, iterations=0)


def row(link, ebn0_db, frames):
    return simulate_ber(link, ebn0_db=[ebn0_db], precision=0, max_frames=frames)[0]


@each(DESIGNS)
def test_rate_and_energy_are_charged(make):
    link = small(make)
    waveform, pilots = link.waveform, link.pilots
    sent = link.transmit(link.random_bits(64)).sum(1)
    energy = sent.abs().square().sum((1, 2))
    assert link.bits_per_frame == 2 * pilots.data_mask.sum()
    assert_mean(energy / link.bits_per_frame, link.energy_per_bit, 1e-5)
    assert_close(waveform.demodulate(sent)[:, ~(pilots.mask | pilots.data_mask)], 0.0)
    tl.check(pilots)


def test_scattered_pilots_cost_their_share_of_the_energy_in_awgn():
    link = link_of(tl.OTFS(), ScatteredPilots, tl.AWGN(), csi=lambda *_: FreshCSI())
    result = row(link, 4 - 10 * np.log10(0.9), 128)
    assert result["ber_low"] < 0.0125 < result["ber_high"] and "nmse_db" not in result


@each(DESIGNS)
@pytest.mark.parametrize(
    "mapper", [tl.QAM(), tl.IndexMapper(2, 1, 4), spread(2, 1, 4, 2)], ids=["qam", "im", "jmsim"]
)
def test_every_design_decodes_with_any_mapper_and_a_code(make, mapper):
    channel, bits = tl.TDL("E", 30, 60), small(make, mapper=mapper).bits_per_frame // 2
    code = LDPC(bits // 2, bits, schedule="layered")
    link = small(make, channel=channel, mapper=mapper, code=code, code_index_bits=True)
    draw = link.draw(4, 0)
    assert torch.equal(link.decide(draw, 3e-3), draw.bits)


@each(DETECTORS)
@pytest.mark.parametrize("design", ["scattered_OFDM", "scattered_OTFS", "impulse_afdm"])
def test_every_detector_takes_the_pilots(make, design):
    link = small(DESIGNS[design], channel=tl.TDL("E", 20, 60), detector=make())
    draw = link.draw(4, 0)
    assert (link.decide(draw, 1e-3) != draw.bits).float().mean() < 1e-2


def dense_bayes(link, draw, noise_var):
    """E[h | y] for Gaussian taps that stand still, from the exact covariances of one frame."""
    waveform, taps = link.waveform, link.channel.taps
    shape = waveform.blocks, waveform.symbols
    units = torch.eye(shape[0] * shape[1], dtype=torch.cdouble).view(-1, *shape)
    phases = torch.fft.fft(torch.eye(waveform.size, dtype=torch.cdouble)[:taps])
    of_pilots = (phases[:, None] * link.layout.pilot_bins).flatten(1).T
    data = waveform.to_bins(units * link.layout.prior.powers.sqrt())
    of_data = (phases[:, None, None] * data).flatten(0, 1).flatten(1).T
    covariance = (of_pilots @ of_pilots.mH + of_data @ of_data.mH) / taps
    covariance += noise_var * torch.eye(len(covariance))
    received = link.arrival(draw, noise_var).bins.flatten(1)
    return (of_pilots.mH @ torch.linalg.solve(covariance, received.T) / taps).T @ phases


@pytest.mark.parametrize(
    ("waveform", "pilots", "tolerance"),
    [
        (tl.OFDM, ScatteredPilots, 1e-5),
        (tl.OFDM, SuperimposedPilots, 1e-5),
        (tl.WHTDM, lambda w: GridPilots(w, comb=4), 1e-5),
        (tl.AFDM, lambda w: GridPilots(w, [1]), 1e-5),
        (tl.OTFS, lambda w: ImpulsePilots(w, 2), 1e-5),
        (tl.OTFS, lambda w: ImpulsePilots(w, 1), 2e-2),
    ],
)
@pytest.mark.filterwarnings("ignore:too few pilots")
def test_the_estimate_from_pilots_is_the_dense_bayesian_one(waveform, pilots, tolerance):
    link = link_of(waveform(16, 4, 4), pilots, tl.Rayleigh(3), csi=from_pilots).double()
    draw = link.draw(5, 0)
    found = link.observe(draw, 0.05).operator.frequency_response()[:, 0]
    expected = dense_bayes(link, draw, 0.05)
    assert (found - expected).norm() < tolerance * expected.norm()


def test_on_a_moving_channel_it_is_the_bayesian_estimate_of_the_taps():
    """Pilots on all blocks but one, so that no data reach them."""
    channel = channels.DelayProfile([0, 1e9 / 0.96e6], [1, 0.5], 500, min_lag=0, max_lag=1)
    grid, waveform = Grid(8, 2, 4), tl.OFDM(8, 2, 4)

    def csi(*parts):
        return IterativeEstimator(*parts, 0, tolerance=1e-7)

    link = link_of(waveform, lambda w: GridPilots(w, [0, 1, 3]), channel, csi=csi).double()
    draw, time = link.draw(3, 0), torch.arange(grid.samples).double()
    in_time = torch.special.bessel_j0(
        2 * torch.pi * channel.doppler_hz / 0.96e6 * (time[:, None] - time)
    )
    prior = torch.kron(torch.diag(torch.tensor([2 / 3, 1 / 3]).double()), in_time) + 0j
    stream = grid.add_prefix(waveform.modulate(link.layout.pilot_bins))
    seen = grid.remove_prefix(torch.arange(grid.samples))[[0, 1, 3]].flatten()
    system = torch.cat([torch.diag(stream.roll(lag))[seen] for lag in (0, 1)], 1)
    samples = waveform.modulate(link.arrival(draw, 0.01).bins)[:, [0, 1, 3]].flatten(1)
    covariance = system @ prior @ system.mH + 0.01 * torch.eye(len(seen))
    taps = (prior @ system.mH @ torch.linalg.solve(covariance, samples.T)).T.view(3, 2, -1).mT
    found = link.observe(draw, 0.01).operator.channel
    assert squared_error(channels.from_taps(grid, taps), found).mean() < 2e-3
    assert squared_error(channels.from_taps(grid, taps), found)[:, [0, 1, 3]].mean() < 3e-5


@pytest.mark.parametrize("waveform", SIX)
@pytest.mark.parametrize(("speed_kmh", "nmse_db"), [(120, -28), (500, -24.5)])
def test_nmse_at_12_db(waveform, speed_kmh, nmse_db):
    link = link_of(waveform(), ScatteredPilots, tl.TDL(speed_kmh=speed_kmh), detector=tl.OneTap())
    result = row(link, 12, 64)
    assert result["nmse_db"] < nmse_db and result["csi_prior"] == "channel"


def test_there_is_no_floor_and_the_error_is_stated_truly():
    link = link_of(tl.AFDM(), ScatteredPilots, tl.TDL(speed_kmh=500))
    draw, noise_var = link.draw(32, 0), link.noise_var(ebn0_db=30)
    seen = link.observe(draw, noise_var)
    error = squared_error(draw.channel, seen.operator.channel).mean()
    assert error < 3e-4 and 0.6 < (seen.noise_var - noise_var).mean() / error < 1.6
    assert (link.decide(draw, noise_var) != draw.bits).float().mean() < 3e-4


@pytest.mark.parametrize(
    ("waveform", "channel", "nmse_db"),
    [
        (lambda: tl.WHTDM(1024, 160, 2), tl.TDL(), -27),
        (tl.OTFS, tl.TDL("D", speed_kmh=500), -26),
        (tl.OFDM, tl.Rayleigh(8), -31),
    ],
    ids=["size_1024", "line_of_sight", "still"],
)
def test_other_sizes_and_channels(waveform, channel, nmse_db):
    link = link_of(waveform(), ScatteredPilots, channel, detector=tl.OneTap())
    assert row(link, 12, 16)["nmse_db"] < nmse_db


def test_iterations_and_knowledge_each_lower_the_error():
    def nmse_db(csi, pilots=ImpulsePilots):
        channel = tl.TDL(speed_kmh=500)
        return row(link_of(tl.OTFS(), pilots, channel, detector=tl.OneTap(), csi=csi), 12, 32)[
            "nmse_db"
        ]

    flat = nmse_db(lambda *parts: IterativeEstimator(*parts, 8, prior="flat"))
    iterated, bayesian, threshold = map(nmse_db, (None, from_pilots, ThresholdEstimator))
    assert iterated < flat < bayesian - 2 and bayesian < threshold - 5 < -15


def test_comb_pilots_can_be_iterated_too():
    plain, iterated = (
        row(link_of(tl.OFDM(), Pilots, csi=csi), 12, 32) for csi in (None, IterativeEstimator)
    )
    assert iterated["nmse_db"] < plain["nmse_db"] - 6 and iterated["ber"] < plain["ber"]


class OnGrid(channels.Channel):
    """Three paths on whole delays and whole Doppler shifts of ``cycles`` a sample."""

    def __init__(self, cycles):
        super().__init__()
        self.cycles = cycles

    def forward(self, grid, batch=(), generator=None):
        turns = torch.arange(grid.samples)[:, None] * torch.tensor([1, 0, -1]) * self.cycles
        phases = torch.rand(*batch, 1, 3, generator=generator)
        return channels.from_taps(grid, torch.exp(2j * torch.pi * (turns + phases)) / 3**0.5)


@pytest.mark.parametrize(
    ("waveform", "cycles"), [(tl.OTFS, 1 / 288), (tl.OTSM, 1 / 288), (tl.AFDM, 1 / 32)]
)
def test_the_threshold_finds_paths_on_the_grid_and_drops_the_noise(waveform, cycles):
    link = link_of(
        waveform(32, 4, 8), lambda w: ImpulsePilots(w, 2), OnGrid(cycles), csi=ThresholdEstimator
    )
    draw, noise_var = link.draw(64, 0), 1e-3
    error = squared_error(draw.channel, link.observe(draw, noise_var).operator.channel)
    impulse = link.layout.prior.powers.eq(0).sum() / (8 if waveform is tl.AFDM else 1)
    assert_mean(error.mean((1, 2)), 3 * noise_var / impulse, 0.02 * noise_var / impulse)


@pytest.mark.parametrize("noise_var", [1.0, 4.0])
def test_the_threshold_states_the_power_of_the_paths_that_it_drops(noise_var):
    waveform = tl.OTFS(32, 4, 8)
    link = link_of(waveform, lambda w: ImpulsePilots(w, 2), OnGrid(1 / 288), csi=ThresholdEstimator)
    draw = link.draw(256, 0)
    seen = link.observe(draw, noise_var)
    error = squared_error(draw.channel, seen.operator.channel).mean()
    assert 10**-0.2 < (seen.noise_var - noise_var).mean() / error < 10**0.2


@pytest.mark.parametrize(
    "make",
    [
        lambda: small(DESIGNS["scattered_OTFS"]),
        lambda: small(DESIGNS["impulse_otfs"], csi=ThresholdEstimator),
        lambda: link_of(tl.OFDM(blocks=2), Pilots),
        lambda: link_of(tl.OFDM(blocks=2), PilotCodes, tl.Rayleigh(2)),
    ],
    ids=["iterative", "threshold", "comb", "codes"],
)
def test_estimators_see_neither_the_channel_nor_the_bits(make):
    link = make()
    draw = link.draw(3, 0)
    arrival, expected = link.arrival(draw, 0.05), link.llr(draw, 0.05)
    assert arrival.truth is None and arrival.side is None
    with mock.patch.object(type(link.channel), "forward", side_effect=AssertionError):
        alone = type(arrival)(arrival.bins.clone(), arrival.noise_var)
        assert torch.equal(link.receiver(alone, link.layout), expected)


@pytest.mark.parametrize("csi", [slow(None), ThresholdEstimator], ids=["iterative", "threshold"])
def test_estimators_keep_the_contract_in_any_unit_precision_and_place(csi):
    def make(gain=1.0):
        taps = torch.randn(40, 3, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
        channel = channels.MeasuredTaps(gain * taps, normalise=False)
        return small(DESIGNS["impulse_otfs"], channel=channel, csi=csi)

    def llr(link, gain=1.0):
        return link.llr(link.draw(2, 0), 0.1 * gain**2)

    moving = small(DESIGNS["impulse_otfs"], csi=csi)
    tl.check(moving)
    for gain in (1e-9, 1e9):
        assert_close(llr(make(gain), gain), llr(make()), 1e-2)
    with torch.autocast("cpu", torch.bfloat16):
        lowered = llr(moving)
    assert torch.equal(lowered, llr(moving))
    with fake_cuda(moving):
        assert moving(moving.random_bits(2), 0.1).is_cuda


def test_gradcheck_through_the_estimator():
    link = link_of(tl.WHTDM(16, 15, 4), ScatteredPilots, mapper=tl.QAM(4, trainable=True)).double()
    draw, noise_var = link.draw(1, 0), torch.tensor([0.2], dtype=torch.float64, requires_grad=True)
    inputs = link.mapper.table, noise_var
    assert torch.autograd.gradcheck(
        lambda _, v: link.llr(draw, v), inputs, fast_mode=True, atol=1e-4
    )


@pytest.mark.parametrize(
    ("pilots", "csi", "words"),
    [
        (
            lambda w: GridPilots(w, [0]),
            None,
            r"has 69 coefficients.*the 64 pilots.*\d+% of its power",
        ),
        (lambda w: ScatteredPilots(w, energy=0.005), None, "too few pilots"),
        (
            ScatteredPilots,
            lambda *parts: IterativeEstimator(*parts, prior="flat", max_doppler_hz=9000),
            r"too narrow for the channel.*-1\d dB",
        ),
        (ScatteredPilots, lambda w, _, p: IterativeEstimator(w, tl.TDL(speed_kmh=500), p), None),
        (lambda w: ImpulsePilots(w, 0), ThresholdEstimator, "lies beyond them"),
    ],
)
def test_pilots_and_priors_that_fall_short_get_a_warning(pilots, csi, words, recwarn):
    link_of(tl.AFDM(), pilots, tl.TDL(speed_kmh=500), csi=csi)
    if words is None:
        assert not recwarn
    else:
        with pytest.warns(UserWarning, match=words):
            link_of(tl.AFDM(), pilots, tl.TDL(speed_kmh=500), csi=csi)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("pilots=impulse", "needs waveform=otfs, otsm or afdm"),
        ("waveform=afdm pilots=impulse pilots.guard=12", "use 0 to 9"),
        ("pilots=scattered csi=threshold", "needs pilots=impulse"),
        ("pilots=superimposed csi=spline", "cannot part pilots from the data"),
        ("csi=iterative", "needs a value for pilots"),
        ("pilots=scattered pilots.energy=10", "use 0.1 for 10%"),
        ("pilots=grid", "pilots.blocks=[2,11]"),
        ("pilots=grid pilots.blocks=[16]", "must lie in 0 to 15"),
        ("pilots=grid pilots.mask=[[1,0,0]]", "does not divide"),
        ("pilots=grid pilots.mask=[[1]]", "no symbol is left"),
        ("waveform=afdm pilots=grid pilots.comb=8", "no symbol of AFDM"),
        ("pilots=scattered csi=iterative csi.max_delay_ns=100", "need prior=flat"),
        ("pilots=scattered code=ldpc", "must divide the 1792 bits"),
        ("waveform=otfs pilots=scattered slm=phase", "spreads a symbol over all"),
        ("pilots=opc csi=iterative channel=rayleigh", "need csi=lmmse"),
        ("pilots=scattered overlay=matched_filter", "holds for pilots=none"),
        ("+figures.a.data=delay_doppler", "needs an estimate"),
        ("+figures.a.y=nmse_db", "no column nmse_db"),
    ],
)
def test_what_cannot_work_is_refused_by_name(arguments, words, tmp_path):
    assert words in refused(arguments, folder=tmp_path)


def test_the_error_of_an_estimate_is_that_of_the_matrices():
    grid = Grid(16, 15, 2)
    one, other = (tl.TDL(speed_kmh=speed)(grid, (3,)) for speed in (500, 120))
    for estimate in (other, channels.Realisation(one.terms[:, :1])):
        expected = (one.matrix(16) - estimate.matrix(16)).abs().square().sum((-2, -1))
        assert_close(squared_error(one, estimate).sum(-1), expected)


def test_the_picture_shows_a_path_where_it_is(tmp_path):
    with mock.patch("torchlink.channels.OnGrid", OnGrid, create=True):
        channel = "channel._target_=torchlink.channels.OnGrid +channel.cycles=0.002"
        figures = "+figures.map.data=delay_doppler +figures.nmse.y=nmse_db"
        run(channel, figures, "pilots=scattered snr_db=30 budget=smoke", folder=tmp_path)
    rows = table(tmp_path, "delay_doppler.csv")
    for delay, doppler_khz in (("0", 15.36), ("130.208", 0), ("260.417", -15.36)):
        peak = max((r for r in rows if r["delay_ns"] == delay), key=lambda r: float(r["true_db"]))
        assert float(peak["doppler_khz"]) == pytest.approx(doppler_khz, abs=1)
        assert float(peak["estimated_db"]) > -1 and float(peak["error_db"]) < -25
    assert (tmp_path / "map.png").exists() and (tmp_path / "nmse.png").exists()
