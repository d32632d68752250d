"""Users who send on the same resources, each with a channel and a power of its own."""

import itertools

import h5py
import numpy as np
import pytest
import torch
from scipy.stats import norm
from support import assert_close, assert_mean, each, refused, run, slow

import torchlink as tl
from torchlink import channels
from torchlink.coding import LDPC
from torchlink.frontend import Chain, RappAmplifier
from torchlink.mapping import make_scma
from torchlink.reporting import FigureSpec, draw_figure
from torchlink.simulation import simulate_ber
from torchlink.simulation.theory import matched_filter_decisions
from torchlink.waveforms import Pilots

SMALL_SCMA = "mapper=scma detector=mpa channel=carriers waveform.size=8 waveform.blocks=1"


def brute_force(powers_db, snr_db, count=200_000):
    """The BER of each of two QPSK users in AWGN, under joint ML decisions."""
    powers = 10 ** (np.array(powers_db) / 10)
    bits = np.array(list(itertools.product([0, 1], repeat=4))).reshape(16, 2, 2)
    points = (1 - 2 * bits) @ [1, 1j] @ np.sqrt(powers / powers.sum() / 2)
    random = np.random.RandomState(0)
    sent = random.randint(16, size=count)
    received = points[sent] + random.randn(count, 2) @ [1, 1j] * (10 ** (-snr_db / 10) / 2) ** 0.5
    decided = abs(received[:, None] - points).argmin(1)
    return np.mean(bits[sent] != bits[decided], (0, 2))


@pytest.mark.parametrize(
    ("detector", "powers_db", "snr_db"),
    [
        (tl.ML(), [0, -8], 12),
        slow(tl.ML(), [-3, 0], 16),
        slow(tl.MPA(), [0, -8], 12),
        slow(tl.MPA(), [20, 5], 6),
        slow(tl.KBest(16), [0, -8], 12),
    ],
)
def test_two_users_of_unequal_power_match_brute_force(detector, powers_db, snr_db):
    link = tl.Link(tl.QAM(4), tl.OFDM(64, 0, 4), tl.AWGN(), detector, user_powers_db=powers_db)
    [row] = simulate_ber(link, snr_db=[snr_db], precision=0, max_frames=256)
    expected = brute_force(powers_db, snr_db)
    for user, ber in enumerate(expected):
        width = row[f"user{user}_ber_high"] - row[f"user{user}_ber_low"]
        assert abs(row[f"user{user}_ber"] - ber) < width
    assert row["worst_user_ber"] == row[f"user{expected.argmax()}_ber"]
    assert row["ebn0_db"] == pytest.approx(snr_db - 10 * np.log10(4))


def test_each_user_has_its_power_and_its_own_draw():
    channel = channels.Kronecker(tl.Rayleigh(), tx_correlation=0.8)
    link = tl.Link(
        tl.QAM(), tl.OFDM(1, 0, 1), channel, tl.ML(), tx_antennas=2, user_powers_db=[3, -3]
    )
    gains = link.draw(4000, 0).channel.frequency_response().flatten(1)
    powers = np.array([10**0.3, 10**-0.3])
    expected = np.kron(np.diag(powers / powers.mean()), [[1, 0.8], [0.8, 1]])
    assert_mean((gains.unsqueeze(-1) * gains.conj().unsqueeze(-2)).real, expected)
    [row] = simulate_ber(link, snr_db=[10], max_frames=256)
    assert row["user0_ber"] < row["user1_ber"] and "stream1_ber" in row and "user2_ber" not in row


def test_the_snr_is_that_of_the_sum_when_both_codebooks_and_powers_are_unequal():
    amplitudes = torch.tensor([2, 2, 2, 1, 1, 1]).view(6, 1, 1)
    mapper = tl.SCMA(tl.SCMA().user_codebooks() * amplitudes)
    ends = tl.OFDM(4, 0, 1), channels.RayleighCarriers(), tl.MPA()
    link = tl.Link(mapper, *ends, user_powers_db=[0, 0, 0, -10, -10, -10])
    bins = link.arrival(link.draw(2000, 0), 0.0).bins
    assert_mean(bins.abs().square().flatten(1).mean(1), 1.0)


def test_an_empty_list_of_powers_is_refused_by_its_key():
    with pytest.raises(ValueError, match="user_powers_db takes a list"):
        tl.Link(tl.QAM(), tl.OFDM(), tl.AWGN(), tl.ML(), user_powers_db=[])


def test_users_who_share_a_channel_differ_in_power_alone():
    link = tl.Link(
        tl.QAM(), tl.OFDM(4, 2, 1), tl.Rayleigh(2), tl.ML(), user_powers_db=[0, -20],
        shared_channel=True, rx_antennas=2,
    )  # fmt: skip
    strong, weak = link.draw(3, 0).channel.frequency_response().unbind(2)
    assert_close(weak, 0.1 * strong)


@each(
    {
        "tdl": lambda: tl.TDL(speed_kmh=300),
        "paths": lambda: tl.Paths(count=2, max_delay=3, max_doppler=0.1),
        "offset": lambda: channels.FrequencyOffset(tl.Rayleigh(2), 5000),
    }
)
def test_the_samples_meet_the_channels_that_the_detector_is_told(make):
    parts = {"rx_antennas": 2, "tx_antennas": 2, "user_powers_db": [0, -4, 2]}
    link = tl.Link(tl.QAM(), tl.OFDM(16, 15, 2), make(), tl.LMMSE(), **parts)
    on_samples = link.with_parts(frontend=Chain(transmit=[RappAmplifier(backoff_db=60)]))
    draw = link.draw(2, 0)
    assert_close(on_samples.arrival(draw, 0.0).bins, link.arrival(draw, 0.0).bins, 5e-3)


def test_each_user_has_an_amplifier_at_the_same_back_off():
    link = tl.Link(
        tl.QAM(), tl.OFDM(16, 0, 2), tl.AWGN(), tl.ML(), user_powers_db=[0, -20],
        frontend=Chain(transmit=[RappAmplifier(backoff_db=0)]),
    )  # fmt: skip
    alone = link.with_parts(user_powers_db=None)
    draw = link.draw(2, 0)
    own_bits = draw.bits.view(2, 2, 2, -1).unbind(2)
    strong, weak = (alone.transmit(bits.flatten(1)) for bits in own_bits)
    expected = torch.fft.fft((strong + 0.1 * weak) / 1.01**0.5, norm="ortho")
    assert_close(link.arrival(draw, 0.0).bins, expected)


def test_lmmse_knows_the_zeros_of_the_codewords():
    link = tl.Link(
        tl.SCMA(), tl.OFDM(4, 0, 1), channels.RayleighCarriers(), tl.LMMSE(), rx_antennas=3
    )
    draw = link.double().draw(1, 0)
    received, operator, noise_var, _ = link.observe(draw, 0.1)
    estimate, _ = link.detector.estimate(received, operator, noise_var, link.layout.prior)
    used = link.mapper.occupancy().flatten()
    matrix = operator.matrix()[0, 0].numpy()[:, used]
    weights = matrix.conj().T @ np.linalg.inv(2 * matrix @ matrix.conj().T + 0.1 * np.eye(12))
    expected = weights @ received[0, 0].numpy() / np.diag(weights @ matrix)
    assert_close(estimate[0, 0, used], expected)


def test_the_matched_filter_is_the_single_user_bound():
    link = tl.Link(tl.SCMA(stride=2), tl.OFDM(8, 0, 1), channels.RayleighCarriers(), tl.MPA())
    draw = link.draw(2000, 0)
    wrong = matched_filter_decisions(link, draw, link.noise_var(ebn0_db=6)) != draw.bits
    # Each user's QPSK has two branches, each with half of its energy.
    on_a_branch = 10**0.6 / 2
    one_branch = (1 - (on_a_branch / (1 + on_a_branch)) ** 0.5) / 2
    assert_mean(wrong.float().mean(1), one_branch**2 * (3 - 2 * one_branch))


def test_a_linear_detector_warns_of_more_users_than_antennas():
    link = tl.Link(tl.SCMA(), tl.OFDM(4, 0, 1), tl.Rayleigh(), tl.LMMSE(), rx_antennas=2)
    with pytest.warns(UserWarning, match="3 streams of overlapping users"):
        simulate_ber(link, snr_db=[10], max_frames=2)


@pytest.mark.slow
def test_each_user_has_a_code_and_turbo_passes_help():
    parts = {"code": LDPC(64, 128, iterations=10), "interleave": True}
    link = tl.Link(tl.SCMA(), tl.OFDM(64, 0, 4), tl.AWGN(), tl.MPA(), **parts)
    assert link.framing.codewords == 6
    [once], [turbo] = (
        simulate_ber(each, ebn0_db=[5], precision=0, max_frames=48)
        for each in (link, link.with_parts(turbo=4))
    )
    assert turbo["bler"] < once["bler"] / 2 and "user5_ber" in turbo


@pytest.mark.slow
def test_pilots_for_each_user_give_nearly_the_true_channel():
    waveform = tl.OFDM(64, 2, 8)
    parts = {"pilots": Pilots(waveform), "user_powers_db": [0, 0, -3, -3, -6, -6]}
    link = tl.Link(tl.SCMA(), waveform, tl.Rayleigh(2), tl.MPA(), **parts)
    [estimated], [true] = (
        simulate_ber(each, ebn0_db=[14], precision=0, max_frames=32)
        for each in (link, link.with_parts(csi=tl.receivers.FreshCSI()))
    )
    assert estimated["nmse_db"] < -25 and estimated["ber"] < 1.25 * true["ber"]


@pytest.mark.parametrize(
    ("mapper", "options", "message"),
    [
        (tl.SCMA(), {"overlapping_users": 4}, "codebooks for 6, and overlapping_users is 4 users"),
        (tl.QAM(), {"overlapping_users": 3, "user_powers_db": [0, 1]}, "make them agree"),
        (tl.QAM(), {"user_powers_db": [0, float("nan")]}, "must be finite"),
        (tl.QAM(), {"user_powers_db": [0, -80]}, "within 60 dB"),
        (tl.QAM(), {"user_powers_db": 3}, "takes a list"),
        (tl.QAM(), {"overlapping_users": 0}, "overlapping_users=0"),
        (tl.QAM(), {"overlapping_users": 40, "tx_antennas": 2}, "have 80 antennas"),
        (make_scma(resources=5), {}, "mapper.resources=5 times mapper.stride=1 must divide"),
        (tl.SCMA(), {}, "one_tap takes all symbols to have one power"),
    ],
)
def test_refusals(mapper, options, message):
    with pytest.raises(ValueError, match=message):
        tl.Link(mapper, tl.OFDM(8, 0, 1), tl.AWGN(), tl.OneTap(), **options)


def test_a_figure_has_a_line_for_each_user():
    rates = {f"user{n}_ber{end}": 10.0**-n / 2 for n in range(3) for end in ("", "_low", "_high")}
    figure = draw_figure([{"snr_db": snr, **rates} for snr in (0, 5)], FigureSpec(y="user_ber"))
    legend = figure.legends[0] if figure.legends else figure.axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["User 0", "User 1", "User 2"]


def user_columns(rows):
    return [{key: row[key] for key in row if "user" in key or key == "frames"} for row in rows]


@pytest.mark.slow
def test_a_resumed_run_and_two_workers_count_each_user_alike(tmp_path):
    link = f"{SMALL_SCMA} user_powers_db=[0,0,0,-3,-3,-9] ebn0_db=8 stop.precision=0"
    whole = run(link, "stop.max_frames=600", folder=tmp_path / "whole")
    run(link, "stop.max_frames=200", folder=tmp_path / "parts")
    resumed = run(link, "stop.max_frames=600", folder=tmp_path / "parts")
    shared = run(link, "stop.max_frames=600 workers=2", folder=tmp_path / "workers")
    assert user_columns(whole) == user_columns(resumed) == user_columns(shared)
    assert whole[0]["worst_user_ber"] == whole[0]["user5_ber"]
    assert "user_powers_db" in refused(link, "user_powers_db=null", folder=tmp_path / "parts")


@pytest.mark.slow
def test_splitting_gives_each_users_rare_errors():
    link = tl.Link(tl.QAM(2), tl.OFDM(4, 0, 1), tl.AWGN(), tl.MPA(), user_powers_db=[0, -10])
    [row] = simulate_ber(link, snr_db=[22], method="splitting", precision=0.25, max_frames=10**6)
    # The weak user's two points lie closest together, and decide its errors.
    expected = norm.sf((2 * 10**2.2 / 11) ** 0.5)
    assert row["method"] == "splitting" and row["worst_user_ber"] == row["user1_ber"]
    assert abs(row["user1_ber"] - expected) < row["user1_ber_high"] - row["user1_ber_low"]


@pytest.mark.slow
def test_exported_frames_can_be_rebuilt_from_the_codebooks(tmp_path):
    keys = "user_powers_db=[0,0,0,-3,-3,-9] task=export snr_db=100 stop.max_frames=3"
    run(SMALL_SCMA, keys, folder=tmp_path)
    [path] = tmp_path.rglob("*.h5")
    with h5py.File(path) as file:
        data = {name: file[name][()] for name in file}
    labels = data["bits"].reshape(3, 6, 2, 2).astype(int) @ [2, 1]
    symbols = data["user_codebooks"][np.arange(6)[:, None], labels].reshape(3, 6, 1, 8)
    assert np.allclose(symbols, data["symbols"], atol=1e-5)
    arrived = (data["frequency_response"][:, 0, 0] * symbols).sum(1) / 6**0.5
    assert np.allclose(arrived, data["received_bins"][:, 0], atol=1e-3)
