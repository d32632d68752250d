"""EP with learned messages. The suites of all detectors run it untrained."""

import pytest
import torch
from support import ROOT, SMALL, assert_close, slow

import torchlink as tl
from torchlink.coding import LDPC
from torchlink.mapping import SymbolPrior
from torchlink.receivers import FreshCSI
from torchlink.receivers.detection.real_systems import RealSystems, _inverse
from torchlink.training import Recipe
from torchlink.waveforms import Flat, ScatteredPilots
from torchlink.weights import load_weights


def trained(iterations=10):
    detector = tl.GraphEP(iterations)
    load_weights(detector, ROOT / "experiments" / "results" / "graph_ep" / "weights.pt", "detector")
    return detector


def mimo(detector, antennas=8, mapper=None, blocks=1, **options):
    parts = mapper or tl.QAM(16), Flat(blocks=blocks), tl.Rayleigh(), detector
    return tl.Link(*parts, tx_antennas=antennas, rx_antennas=antennas, **options)


def among_pilots(detector):
    waveform = tl.OFDM(**SMALL, guard=2)
    options = {"pilots": ScatteredPilots(waveform, 4, energy=0.3), "csi": FreshCSI()}
    parts = tl.QAM(16), waveform, tl.Rayleigh(3), detector
    return tl.Link(*parts, tx_antennas=3, rx_antennas=3, **options)


def on_a_block(mapper, waveform):
    return lambda detector: tl.Link(mapper, waveform, tl.TDL(speed_kmh=500), detector)


@torch.no_grad()
def errors(link, frames, snr_db):
    draw = link.draw(frames, 0)
    return float((link.decide(draw, link.noise_var(snr_db=snr_db)) != draw.bits).sum())


@pytest.mark.parametrize(
    ("make", "frames", "snr_db"),
    [
        (mimo, 500, 17),
        slow(lambda detector: mimo(detector, 16, tl.QAM(64)), 1000, 24),
        slow(lambda detector: mimo(detector, 8, tl.PSK(8)), 3000, 15),
        slow(on_a_block(tl.QAM(16), tl.WHTDM(blocks=1)), 300, 20),
        slow(on_a_block(tl.QAM(16), tl.OTFS(**SMALL)), 300, 18),
        slow(on_a_block(tl.IndexMapper(4, 2, 4), tl.WHTDM(32, 16, 1)), 600, 10),
        slow(among_pilots, 200, 20),
    ],
)
def test_untrained_it_is_annealed_ep_and_trained_no_worse(make, frames, snr_db):
    annealed, untrained, learned = (
        errors(make(detector), frames, snr_db) for detector in (tl.EP(10), tl.GraphEP(), trained())
    )
    assert annealed > 300
    assert max(untrained, learned) < 1.1 * annealed


def test_trained_it_is_ahead_of_annealed_ep():
    assert errors(mimo(trained()), 1500, 19) < 0.85 * errors(mimo(tl.EP(10)), 1500, 19)


@pytest.mark.slow
def test_a_short_training_lowers_the_loss():
    torch.manual_seed(0)
    link = mimo(tl.GraphEP())
    recipe = Recipe(snr_db=(15, 21), frames=256)
    test_set = recipe.sample(link, 2000, "test")
    before = recipe.objective(link, *test_set).item()
    optimiser = torch.optim.Adam(link.parameters(), 0.008)
    for step in range(40):
        optimiser.zero_grad()
        recipe.loss_on(link, step).backward()
        torch.nn.utils.clip_grad_norm_(link.parameters(), 0.05)
        optimiser.step()
    assert recipe.objective(link, *test_set).item() < 0.93 * before


@pytest.mark.slow
def test_turbo_passes_gain_as_much_as_with_ep():
    def word_errors(detector, turbo):
        link = mimo(detector, 4, blocks=24, code=LDPC(48, 96), turbo=turbo)
        draw = link.draw(400, 0)
        with torch.no_grad():
            return int((link.decide(draw, link.noise_var(snr_db=11)) != draw.bits).any(-1).sum())

    with_ep = word_errors(tl.EP(), 3)
    with_passes = word_errors(trained(), 3)
    assert 50 < with_passes < min(1.15 * with_ep, 0.8 * word_errors(trained(), 0))


def test_the_cavities_are_those_of_lmmse_without_each_nodes_prior():
    link = mimo(tl.GraphEP(), 3).double()
    received, operator, noise_var, _ = link.observe(link.draw(1, 0), 0.1)
    systems = RealSystems(received, operator, noise_var.reshape(1, 1), link.mapper)
    precision, shift = torch.rand(2, 1, 1, 6, dtype=torch.float64) + 0.5
    solved = systems.solve(precision, shift)
    matrix = operator.matrix()[0, 0]
    real = torch.cat([torch.cat([each.real, each.imag]) for each in (matrix, 1j * matrix)], 1)
    observed = torch.cat([received.real.flatten(), received.imag.flatten()])
    for node in range(6):
        others = torch.arange(6) != node
        covariance = (real.T @ real / 0.1 + (precision.flatten() * others).diag()).inverse()
        mean = covariance @ (real.T @ observed / 0.1 + shift.flatten() * others)
        assert_close(solved.cavity_mean[0, 0, node], mean[node], 1e-8)
        assert_close(solved.cavity_var[0, 0, node], covariance[node, node], 1e-8)


def test_the_inverse_has_the_derivatives_of_an_inverse():
    root, loading = torch.randn(3, 3).double(), torch.rand(2, 3).double() + 0.5
    inputs = root.requires_grad_(), loading.requires_grad_()

    def inverse(root, loading):
        return _inverse(root @ root.T, loading)

    assert torch.autograd.gradcheck(inverse, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(inverse, inputs)


@pytest.mark.parametrize("make", [lambda detector: mimo(detector, 3), slow(among_pilots)])
def test_trained_it_keeps_the_contract_and_has_exact_gradients(make):
    link = make(trained(2)).double()
    tl.check(link)
    draw = link.draw(1, 0)
    noise_var = torch.tensor([0.1], dtype=torch.float64, requires_grad=True)
    options = {"eps": 1e-9, "fast_mode": True}  # A longer step would cross the kink of a ReLU.
    assert torch.autograd.gradcheck(lambda each: link.llr(draw, each), noise_var, **options)


def test_it_treats_a_symbol_and_its_negative_alike():
    link = mimo(trained(4), 4).double()
    received, operator, noise_var, _ = link.observe(link.draw(8, 0), 0.1)
    plus, minus = (
        link.detector.estimate(each, operator, noise_var, link.mapper)
        for each in (received, -received)
    )
    assert_close(minus[0], -plus[0], 1e-8)
    assert_close(minus[1], plus[1], 1e-8)


def test_a_decoder_that_knows_all_bits_cancels_the_interference():
    link = mimo(trained(), 4)
    draw = link.draw(50, 0)
    received, operator, noise_var, _ = link.observe(draw, 0.01)
    prior = SymbolPrior.of(link.mapper).given(60 * (draw.bits.unsqueeze(1) - 0.5))
    estimate, _ = link.detector.estimate(received, operator, noise_var, prior)
    sent = link.mapper(draw.bits).unsqueeze(1)
    gains = operator.gram().diagonal(dim1=-2, dim2=-1).real
    alone = operator.adjoint(received - operator.apply(sent)) / gains
    assert (estimate - sent).abs().square().sum() < 1.25 * alone.abs().square().sum()


def test_it_refuses_a_graph_that_is_too_large():
    with pytest.raises(ValueError, match="2048 symbols in one graph"):
        tl.Link(tl.QAM(), tl.OTFS(64, 32, 32), tl.TDL(), tl.GraphEP())
