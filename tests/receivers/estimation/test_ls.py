"""Least squares with interpolation, against Sionna and against its own true error."""

import math

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from scipy.special import j0
from support import assert_close, each, run, sionna, slow

import torchlink as tl
from torchlink.receivers import LMMSEEstimator, LSEstimator
from torchlink.receivers.model import operator_of
from torchlink.simulation import simulate_ber
from torchlink.training import nmse_loss
from torchlink.waveforms import GridPilots, PilotCodes, Pilots, ScatteredPilots, SuperimposedPilots
from torchlink.waveforms.pilot_pattern import MaskedPilots

TIMING = {"size": 32, "cp": 4, "blocks": 8}
LONG_PREFIX = TIMING | {"cp": 20}
TAP_POWERS = [0.5, 0.3, 0.2]
every_interpolation = pytest.mark.parametrize("interpolation", ["nearest", "linear", "lmmse"])


def dmrs(waveform):
    return GridPilots(waveform, [2, 6])


def dmrs_in_turn(waveform):
    """The antennas take the pilots in turn, as in Sionna's Kronecker pattern."""
    mask = dmrs(waveform).mask
    return MaskedPilots(mask * 1j, ~mask, None)


def scattered(waveform):
    return ScatteredPilots(waveform, 4, shift=1, energy=0.4)


def sparse(waveform):
    """Two pilots a block, which is too few for three taps."""
    return ScatteredPilots(waveform, 16, shift=4)


def comb(waveform):
    return Pilots(waveform, 2, values="qpsk")


def first_user_only(waveform):
    pilot_block = [1] * 16 + [2] * 16
    return GridPilots(waveform, mask=[pilot_block, [0] * 32])


def users(allocation):
    return tl.SCFDMA(**TIMING, transform="dft", allocation=allocation)


def three_taps(speed_kmh):
    delays_ns = [lag * 1e9 / tl.OFDM(**TIMING).grid.sample_rate_hz for lag in range(3)]
    return tl.channels.DelayProfile(delays_ns, TAP_POWERS, speed_kmh, min_lag=0, max_lag=2)


def link_of(interpolation, pilots=dmrs, waveform=None, speed_kmh=120, tx=1, rx=1, channel=None):
    waveform = waveform or tl.OFDM(**TIMING)
    channel = channel or three_taps(speed_kmh)
    pilots = pilots(waveform)
    csi = LSEstimator(waveform, channel, pilots, interpolation, tx_antennas=tx)
    antennas = {"tx_antennas": tx, "rx_antennas": rx}
    return tl.Link(tl.QAM(), waveform, channel, tl.OneTap(), pilots=pilots, csi=csi, **antennas)


def sionnas_estimate(link, bins, noise_var):
    """``[frames, rx, tx, blocks, carriers]``, from the bins of the band in Sionna's order."""
    ofdm = sionna().ofdm
    layout, csi, grid = link.layout, link.csi, link.waveform.grid
    double = {"precision": "double"}
    carriers = band(link, torch.arange(grid.size)).numpy()
    sent = band(link, layout.antennas.with_antenna_axis(layout.pilot_bins))
    mask = band(link, layout.pilot_mask)
    pattern = ofdm.PilotPattern(mask.expand(1, *sent.shape), sent[None, :, mask], **double)
    resources = ofdm.ResourceGrid(
        grid.blocks, len(carriers), 1.0, 1, len(sent), pilot_pattern=pattern, **double
    )
    if csi.interpolation == "lmmse":
        seconds = np.arange(grid.blocks) * (grid.size + grid.cp) / grid.sample_rate_hz
        doppler_hz = link.channel.max_doppler_hz(grid)
        in_time = j0(2 * np.pi * doppler_hz * np.subtract.outer(seconds, seconds)) + 0j
        taps = np.exp(-2j * np.pi * np.outer(carriers, range(3)) / grid.size)
        in_frequency = (taps * TAP_POWERS) @ taps.conj().T
        covariances = torch.from_numpy(in_time), torch.from_numpy(in_frequency)
        order = "t-f" if csi.interpolator.time_first else "f-t"
        estimator = ofdm.LMMSEChannelEstimator(resources, *covariances, order=order, **double)
    else:
        kind = {"nearest": "nn", "linear": "lin"}[csi.interpolation]
        estimator = ofdm.LSChannelEstimator(resources, kind, **double)
    # Sionna knows of no leakage between the carriers, so it is told that as noise.
    noise_var = torch.tensor((noise_var + csi.leakage) / (1 - csi.leakage), dtype=torch.double)
    received = band(link, layout.antennas.with_antenna_axis(bins)).unsqueeze(1)
    return estimator(received, noise_var)[0][:, 0, :, 0]


def band(link, bins):
    guard = link.waveform.size - link.waveform.symbols
    return torch.fft.fftshift(bins, -1)[..., guard // 2 : -guard // 2] if guard else bins


@every_interpolation
@pytest.mark.filterwarnings("ignore:the pilots are too far apart")
@pytest.mark.parametrize(
    ("pilots", "guard", "tx", "rx", "speed_kmh"),
    [
        (dmrs, 8, 1, 1, 120),
        (scattered, 0, 1, 2, 300),
        (sparse, 0, 1, 1, 30),
        (dmrs_in_turn, 8, 2, 3, 120),
        (comb, 0, 2, 2, 120),
    ],
)
def test_estimates_equal_sionnas(interpolation, pilots, guard, tx, rx, speed_kmh):
    waveform = tl.OFDM(**TIMING, guard=guard)
    link = link_of(interpolation, pilots, waveform, speed_kmh, tx, rx).double()
    arrival = link.arrival(link.draw(2, 0), 0.03)
    response = link.csi.estimate(arrival, link.layout).channel.frequency_response()
    ours = band(link, response.reshape(2, rx, tx, 8, 32))
    assert_close(ours, sionnas_estimate(link, arrival.bins, 0.03), 1e-4)


@torch.no_grad()
def errors_db(link, csi, draw, snr_db):
    """The stated error, and the channel's true one on the data's bins."""
    layout = link.layout
    estimate = csi.estimate(link.arrival(draw, 10 ** (-snr_db / 10)), layout)
    symbols = link.transmitter.prepare(draw.bits).symbols
    true, estimated = (
        operator_of(layout, channel).arrive(symbols) for channel in (draw.channel, estimate.channel)
    )
    error = (true - estimated)[..., layout.data_mask].abs().square().mean()
    error /= layout.pilots.data_power
    return 10 * math.log10(estimate.error_var.mean()), 10 * math.log10(error)


LINKS = {
    "dmrs": lambda kind: link_of(kind, dmrs, tl.OFDM(**LONG_PREFIX, guard=8), channel=tl.TDL()),
    "direct_ray": lambda kind: link_of(kind, dmrs, tl.OFDM(**LONG_PREFIX), channel=tl.TDL("D")),
    "offset": lambda kind: link_of(kind, channel=tl.channels.FrequencyOffset(tl.Rayleigh(2), 2e3)),
    "fast": lambda kind: link_of(kind, dmrs, speed_kmh=1000),
    "scattered": lambda kind: link_of(kind, scattered, speed_kmh=500),
    "sparse": lambda kind: link_of(kind, sparse, channel=tl.Rayleigh(3)),
    "weak": lambda kind: link_of(
        kind, channel=tl.channels.MeasuredTaps(0.3 * torch.eye(3) + 0j, normalise=False)
    ),
    "antennas": lambda kind: link_of(kind, comb, tx=2, rx=3),
    "spread": lambda kind: link_of(kind, dmrs, tl.AFDM(**TIMING)),
    "localised": lambda kind: link_of(kind, dmrs, users("localised"), rx=2),
    "interleaved": lambda kind: link_of(kind, dmrs, users("interleaved")),
}


@every_interpolation
@pytest.mark.filterwarnings("ignore:the pilots are too far apart")
@each(LINKS)
def test_the_stated_error_is_the_true_one(make, interpolation):
    link = make(interpolation)
    draw = link.draw(128, 0)
    stated, true = np.transpose([errors_db(link, link.csi, draw, snr) for snr in (-5, 15, 50)])
    assert abs(stated - true).max() < 1.5
    assert (np.diff(true) < 0).all()


@pytest.mark.parametrize(("pilots", "speed_kmh"), [(dmrs, 250), (sparse, 0)])
def test_lmmse_filters_in_the_order_that_comes_near_the_joint_estimate(pilots, speed_kmh):
    link = link_of("lmmse", pilots, speed_kmh=speed_kmh)
    joint = LMMSEEstimator(link.waveform, link.channel, link.layout.pilots)
    draw = link.draw(100, 0)
    assert link.csi.interpolator.time_first == (pilots is sparse)
    assert errors_db(link, link.csi, draw, 10)[1] < errors_db(link, joint, draw, 10)[1] + 1


@pytest.mark.parametrize("interpolation", [slow("nearest"), slow("linear"), "lmmse"])
def test_it_keeps_the_contract_of_estimators(interpolation):
    assert tl.check(link_of(interpolation, comb, tx=2).csi) is None


@pytest.mark.parametrize("rx", [1, 2])
def test_the_nmse_counts_each_user_on_its_own_bins(rx):
    link = link_of("linear", dmrs, users("localised"), speed_kmh=0, rx=rx)
    [row] = simulate_ber(link, snr_db=[25], precision=0, max_frames=256)
    draw = link.draw(256, 0)
    _, met_db = errors_db(link, link.csi, draw, 25)
    assert row["nmse_db"] == pytest.approx(met_db, abs=1)
    loss = nmse_loss(link, draw, 10**-2.5)
    assert 10 * math.log10(loss.exp()) == pytest.approx(met_db, abs=1)


@every_interpolation
def test_it_reads_no_value_on_a_gpu(interpolation):
    with fake_cuda(link_of(interpolation, comb, tx=2, rx=2)) as link:
        assert link(link.random_bits(2), 0.1).is_cuda


@every_interpolation
def test_it_follows_trained_pilots_and_passes_gradients_to_them(interpolation):
    link = link_of(interpolation, lambda waveform: GridPilots(waveform, [2, 6], trainable=True))
    pilots = link.layout.pilots
    pilots.energy_logit.data -= 1.5
    stated, true = errors_db(link, link.csi, link.draw(50, 0), 5)
    assert stated == pytest.approx(true, abs=1)
    with torch.enable_grad():
        nmse_loss(link, link.draw(8, 0), 0.3).backward()
    assert pilots.energy_logit.grad < 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pilots": SuperimposedPilots}, "share their DFT bins with the data"),
        ({"pilots": scattered, "waveform": tl.OTFS(**TIMING)}, "with the data"),
        ({"tx": 2}, "with those of other antennas or users, so least squares sees only a sum"),
        (
            {"pilots": lambda w: GridPilots(w, [2], [0, 1]), "waveform": users("localised")},
            "with the data",
        ),
        ({"pilots": first_user_only, "waveform": users("localised")}, "1 of 2 antennas and users"),
        ({"pilots": PilotCodes}, "these carry bits"),
        ({"interpolation": "cubic"}, "nearest, linear"),
    ],
)
def test_pilots_that_do_not_suffice_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        link_of(**{"interpolation": "linear"} | options)


@pytest.mark.parametrize(
    ("pilots", "speed_kmh", "words"),
    [(dmrs, 2000, "in time for the channel's Doppler"), (sparse, 0, "in frequency for")],
)
def test_pilots_too_far_apart_get_a_warning_that_names_the_axis(pilots, speed_kmh, words):
    with pytest.warns(UserWarning, match=words):
        link_of("linear", pilots, speed_kmh=speed_kmh)


def test_the_command_line_interpolates_linearly_unless_told(tmp_path):
    link = "waveform=ofdm pilots=comb csi=ls detector=one_tap snr_db=10 stop.max_frames=16"
    nmse_db = {
        key: float(run(link, key, folder=tmp_path / str(number))[0]["nmse_db"])
        for number, key in enumerate(["", "csi.interpolation=linear", "csi.interpolation=lmmse"])
    }
    assert nmse_db[""] == nmse_db["csi.interpolation=linear"]
    assert nmse_db["csi.interpolation=lmmse"] < nmse_db[""] - 3
