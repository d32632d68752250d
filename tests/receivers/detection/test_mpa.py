"""Message passing for overlapping users, against sums over all codewords in NumPy."""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from support import ROOT, assert_close, each, slow, table

import torchlink as tl
from torchlink.channels import RayleighCarriers
from torchlink.mapping import SymbolPrior, make_scma
from torchlink.simulation import simulate_ber
from torchlink.waveforms import GridPilots

NOISE_VAR = 0.15
RESULTS = ROOT / "experiments" / "results" / "scma_codebooks"


def one_codeword_each(mapper, detector, **options):
    waveform = tl.OFDM(mapper.group_size, 0, 1)
    return tl.Link(mapper, waveform, RayleighCarriers(), detector, **options).double()


def frame_in_numpy(link, draw):
    """What arrived, ``[rx, resources]``, and each codeword's part, ``[users, order, rx, ...]``."""
    users = link.layout.overlap.users
    received = link.arrival(draw, NOISE_VAR).bins[0, :, 0].numpy()
    gains = draw.channel.frequency_response()[0, :, :, 0].numpy().swapaxes(0, 1)
    books = link.mapper.user_codebooks().numpy()
    return received, books[:, :, None] * gains[:, None] / users**0.5


def label_bits(width):
    return np.array(list(itertools.product([0, 1], repeat=width)))


def llrs_of(log_weights, bits):
    return np.array(
        [logsumexp(log_weights[b == 1]) - logsumexp(log_weights[b == 0]) for b in bits.T]
    )


GRAPHS = {
    "six_on_four": tl.SCMA,
    "a_ring_of_8_points": lambda: make_scma(users=3, resources=3, order=8),
    "ten_on_five": lambda: make_scma(users=10, resources=5, order=2),
    "apart": lambda: make_scma(users=4, resources=3, active=1),
    "an_idle_resource": lambda: make_scma(users=1, resources=3),
    "dense": lambda: make_scma(users=3, resources=2),
}


@each(GRAPHS)
def test_the_tree_gives_the_exact_extrinsic_llrs(make):
    mapper = make()
    users = mapper.overlapping_users
    powers_db = np.linspace(0, -8, users).tolist()
    link = one_codeword_each(mapper, tl.MPA(), rx_antennas=2, user_powers_db=powers_db)
    draw = link.draw(1, 0)
    received, parts = frame_in_numpy(link, draw)
    labels = np.array(list(itertools.product(range(mapper.order), repeat=users)))
    sums = parts[np.arange(users), labels].sum(1)
    likelihood = -np.sum(abs(received - sums) ** 2, (1, 2)) / NOISE_VAR
    bits = label_bits(link.bits_per_frame)
    assert_close(link.llr(draw, NOISE_VAR)[0], llrs_of(likelihood, bits), 1e-8)

    prior = 3 * np.random.RandomState(0).randn(link.bits_per_frame)
    informed = SymbolPrior.of(link.layout.prior).given(torch.from_numpy(prior).view(1, 1, -1))
    extrinsic = link.detector(*link.observe(draw, NOISE_VAR)[:3], informed)
    assert_close(extrinsic[0, 0], llrs_of(likelihood + bits @ prior, bits) - prior, 1e-8)


def test_iterations_are_the_algorithm_of_the_papers():
    link = one_codeword_each(tl.SCMA(), tl.MPA(3), rx_antennas=2)
    draw = link.draw(1, 0)
    received, parts = frame_in_numpy(link, draw)
    to_user = np.ones((4, 6, 4))
    for k in [*range(4)] * 3:
        users = np.flatnonzero(link.mapper.occupancy()[:, k])
        to_resource = np.delete(to_user, k, 0).prod(0)
        new = np.zeros((6, 4))
        for labels in itertools.product(range(4), repeat=3):
            error = received[:, k] - parts[users, labels, :, k].sum(0)
            beliefs = to_resource[users, labels]
            new[users, labels] += (
                np.exp(-np.sum(abs(error) ** 2) / NOISE_VAR) * beliefs.prod() / beliefs
            )
        to_user[k, users] = new[users] / new[users].sum(1, keepdims=True)
    expected = [llrs_of(np.log(belief), label_bits(2)) for belief in to_user.prod(0)]
    assert_close(link.llr(draw, NOISE_VAR)[0], np.concatenate(expected), 1e-8)


@pytest.mark.parametrize("iterations", [None, 2])
def test_a_certain_prior_loses_nothing_to_rounding(iterations):
    link = one_codeword_each(tl.SCMA(), tl.MPA(iterations)).float()
    draw = link.draw(8, 0)
    system = link.observe(draw, NOISE_VAR)[:3]
    signs = 2 * draw.bits.unsqueeze(-2) - 1
    large, infinite = (
        link.detector(*system, link.layout.prior.given(size * signs)) for size in (300, torch.inf)
    )
    assert_close(infinite, large, 1e-3)


def with_grid():
    waveform = tl.OFDM(8, 2, 3)
    parts = {"pilots": GridPilots(waveform, [1], energy=0.2), "csi": tl.receivers.FreshCSI()}
    return tl.Link(make_scma(users=3, stride=2), waveform, tl.Rayleigh(3), tl.MPA(), **parts)


SEPARABLE = {
    "pilots_and_a_stride": with_grid,
    "two_antennas_each": lambda: one_codeword_each(make_scma(users=3), tl.MPA(), tx_antennas=2),
    "spread_but_flat": lambda: tl.Link(tl.SCMA(), tl.OTFS(4, 0, 2), tl.Rayleigh(), tl.MPA()),
    "index_modulation": lambda: one_codeword_each(
        tl.IndexMapper(4, 1, 2), tl.MPA(), overlapping_users=2
    ),
    "one_user": lambda: one_codeword_each(tl.QAM(16), tl.MPA()),
    "spatial_modulation": lambda: tl.Link(
        tl.mapping.SpatialModulation(2), tl.OFDM(2, 0, 2), tl.Rayleigh(), tl.MPA(),
        tx_antennas=2, overlapping_users=2,
    ),
}  # fmt: skip


@each(SEPARABLE)
def test_it_equals_ml_wherever_it_runs(make):
    link = make().double()
    draw = link.draw(2, 0)
    assert_close(link.llr(draw, 0.2), link.with_parts(detector=tl.ML()).llr(draw, 0.2), 1e-7)


def test_a_large_graph_is_iterated():
    link = one_codeword_each(make_scma(users=15, resources=6), tl.MPA(), rx_antennas=2)
    draw = link.draw(4, 0)
    llr = link.llr(draw, 0.003)
    assert_close(llr, link.with_parts(detector=tl.MPA(10)).llr(draw, 0.003))
    assert ((llr > 0) != draw.bits).float().mean() < 0.02


@pytest.mark.parametrize("iterations", [None, slow(2)])
def test_the_gradient_reaches_the_codebooks(iterations):
    link = one_codeword_each(make_scma(users=3, resources=3, trainable=True), tl.MPA(iterations))
    bits = link.random_bits(2)

    def llr(table):
        arguments = bits, NOISE_VAR, torch.Generator().manual_seed(0)
        return torch.func.functional_call(link, {"mapper.table": table}, arguments)

    start = link.mapper.table.detach().clone().requires_grad_()
    assert torch.autograd.gradcheck(llr, start, fast_mode=True)


@pytest.mark.slow
def test_cancellation_removes_most_of_the_floor_of_a_fast_channel():
    link = tl.Link(tl.SCMA(stride=16), tl.OFDM(blocks=4), tl.TDL(speed_kmh=500), tl.MPA())
    draw = link.draw(32, 0)
    noise_var = link.noise_var(ebn0_db=25)
    cancelled, plain = (
        (each.decide(draw, noise_var) != draw.bits).float().mean()
        for each in (link, link.with_parts(detector=tl.MPA(cancellations=0)))
    )
    assert cancelled < plain / 10


@pytest.mark.slow
@pytest.mark.parametrize(("channel", "ebn0_db"), [(tl.AWGN(), 8), (RayleighCarriers(), 10)])
def test_its_ber_is_that_of_joint_ml(channel, ebn0_db):
    link = tl.Link(tl.SCMA(), tl.OFDM(64, 0, 1), channel, tl.MPA())
    [passing], [joint] = (
        simulate_ber(each, ebn0_db=[ebn0_db], precision=0, max_frames=256)
        for each in (link, link.with_parts(detector=tl.ML()))
    )
    assert joint["bit_errors"] > 200 and 0.85 < passing["ber"] / joint["ber"] < 1.1


def test_the_stored_learned_codebooks_are_ahead_and_reach_their_ber():
    gains = {
        row["curve"]: row for row in table(RESULTS, "mean_gains.csv") if row["figure"] == "ber"
    }
    assert float(gains["learned"]["gain_db_low"]) > 1.5 < float(gains["learned"]["gain_db_min"])
    link = tl.Link(make_scma(RESULTS / "codebooks.npy"), tl.OFDM(64, 0, 1), tl.AWGN(), tl.MPA())
    [row] = simulate_ber(link, ebn0_db=[6], precision=0, max_frames=96, seed=99)
    stored = next(r for r in table(RESULTS) if (r["curve"], r["ebn0_db"]) == ("learned", "6"))
    assert abs(row["ber"] - float(stored["ber"])) < row["ber_high"] - row["ber_low"]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ((tl.SCMA(), tl.WHTDM(8, 2), tl.Rayleigh(2)), "needs resources that do not interfere"),
        ((make_scma(order=64), tl.OFDM(4, 0), tl.AWGN()), r"2\^18 combinations"),
    ],
)
def test_refusals(parts, message):
    with pytest.raises(ValueError, match=message):
        tl.Link(*parts, tl.MPA())
