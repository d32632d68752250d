"""The pretrained detector, the neural receiver, and pilots and estimators that learn."""

import copy
import json
import shutil

import pytest
import torch
from fake_cuda import fake_cuda
from support import ROOT, SMALL, assert_close, counts, refused, run

import torchlink as tl
from torchlink.link.power import transmit_power_db
from torchlink.receivers import IterativeEstimator, NeuralReceiver, UnrolledEstimator
from torchlink.receivers.solvers.truncated_cg import Neighbours
from torchlink.training import cross_entropy_loss
from torchlink.waveforms import GridPilots, PilotCodes, Pilots, ScatteredPilots, SuperimposedPilots
from torchlink.weights import SHIPPED, load_weights

PRETRAINED = "detector=unrolled detector.weights=pretrained"
BRIEF = "budget=smoke snr_db=10 waveform=whtdm waveform.blocks=1"


@torch.no_grad()
def errors(link, frames, snr_db):
    draw = link.draw(frames, 0)
    return float((link.decide(draw, link.noise_var(snr_db=snr_db)) != draw.bits).sum())


@pytest.mark.parametrize(
    ("waveform", "order", "snr_db"), [(tl.WHTDM, 4, 14), (tl.AFDM, 64, 30), (tl.OFDM, 16, 26)]
)
def test_pretrained_is_near_ep_and_ahead_of_lmmse(waveform, order, snr_db):
    ours, complex_ep, annealed_ep, lmmse = (
        errors(
            tl.Link(tl.QAM(order), waveform(blocks=1), tl.TDL(speed_kmh=500), detector), 192, snr_db
        )
        for detector in (tl.UnrolledEP.pretrained(), tl.EP(schedule="complex"), tl.EP(), tl.LMMSE())
    )
    assert ours < min(1.1 * complex_ep, 1.4 * annealed_ep, lmmse)


def test_pretrained_is_free_of_scale_and_keeps_the_contract():
    link = tl.Link(tl.QAM(16), tl.OFDM(**SMALL), tl.TDL(), tl.UnrolledEP.pretrained()).double()
    received, operator, noise_var, _ = link.observe(link.draw(2, 0), 0.03)
    weak = received * 3e-6, operator.scaled(noise_var.new_full((2, 1, 1), 3e-6)), noise_var * 9e-12
    llr = link.detector(received, operator, noise_var, link.mapper)
    assert_close(link.detector(*weak, link.mapper), llr, 1e-6)
    tl.check(link)


def test_neighbours_are_the_entries_of_the_gram_matrix():
    link = tl.Link(tl.QAM(), tl.OFDM(**SMALL), tl.TDL(speed_kmh=500), tl.LMMSE()).double()
    operator = link.observe(link.draw(2, 0), 0.01).operator
    gram, prior_var = operator.gram(), torch.rand(2, 4, 16).double() / 100
    gains = gram.diagonal(dim1=-2, dim2=-1).real
    left = prior_var / (0.01 + prior_var * gains)
    lost = (gram.abs().square() @ left[..., None])[..., 0] - gains**2 * left
    variance = Neighbours(operator, gains).variance(prior_var, torch.tensor(0.01).double())
    assert_close(variance, 0.01 / (gains - lost), 1e-6)


def test_the_shipped_weights_are_those_of_their_experiment():
    made = ROOT / "experiments" / "results" / "pretrain_detector" / "weights.pt"
    assert (SHIPPED / "unrolled_ep.pt").read_bytes() == made.read_bytes()


def test_pretrained_counts_by_content(tmp_path):
    rows = run(PRETRAINED, BRIEF, folder=tmp_path / "run")
    assert "<file " in json.dumps(json.loads((tmp_path / "run" / "counts.json").read_text()))
    own = shutil.copy(SHIPPED / "unrolled_ep.pt", tmp_path)
    again = run("detector=unrolled_ep", f"detector.weights={own}", BRIEF, folder=tmp_path / "run")
    assert [row[1:] for row in counts(again)] == [row[1:] for row in counts(rows)]


def test_pretrained_refuses_what_it_was_not_made_for(tmp_path):
    assert "use the layers" in refused(PRETRAINED, "detector.layers=5", folder=tmp_path)
    assert "detector.damping is unknown" in refused(
        PRETRAINED, "detector.damping=0.5", folder=tmp_path
    )
    with pytest.raises(ValueError, match=r"UnrolledEP\.pretrained\(\)"):
        load_weights(tl.UnrolledCDMAMP(), "pretrained", "detector")


def neural_link(pilots=ScatteredPilots, waveform=None, mapper=None, **antennas):
    waveform = waveform or tl.OFDM(**SMALL)
    torch.manual_seed(0)
    receiver = NeuralReceiver(8, 2, **antennas)
    parts = mapper or tl.QAM(), waveform, tl.Rayleigh(2)
    return tl.Link(*parts, pilots=pilots and pilots(waveform), receiver=receiver, **antennas)


NEURAL = {
    "comb": lambda: neural_link(Pilots, mapper=tl.IndexMapper(4, 2, 4)),
    "guard": lambda: neural_link(lambda w: GridPilots(w, [1]), tl.OFDM(**SMALL, guard=4)),
    "diversity": lambda: neural_link(Pilots, rx_antennas=2),
    "array": lambda: neural_link(SuperimposedPilots, tx_antennas=2, rx_antennas=3),
}


@pytest.mark.parametrize("make", NEURAL.values(), ids=NEURAL)
def test_the_neural_receiver_takes_any_pilots_and_antennas(make):
    link = make()
    arrival = link.arrival(link.draw(2, 0), 0.1)
    weak = type(arrival)(arrival.bins * 1e-6, arrival.noise_var * 1e-12)
    assert_close(link.receiver(weak, link.layout), link.receiver(arrival, link.layout), 1e-3)
    assert link(torch.ones(2, 1, link.bits_per_frame), 0.1).shape == (2, 1, link.bits_per_frame)
    with torch.autocast("cpu", torch.bfloat16):
        assert link.receiver(arrival, link.layout).dtype == torch.float32


def test_the_neural_receiver_keeps_the_contract():
    tl.check(NEURAL["array"]())


def test_the_neural_receiver_learns_to_part_two_streams():
    link = neural_link(lambda w: ScatteredPilots(w, 2, energy=0.5), tx_antennas=2, rx_antennas=2)
    optimiser = torch.optim.Adam(link.parameters(), 0.01)
    for step in range(50):
        optimiser.zero_grad()
        cross_entropy_loss(link, link.draw(8, "train", step), 0.03).backward()
        optimiser.step()
    assert errors(link, 32, 20) < 0.3 * 32 * link.bits_per_frame


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: neural_link(waveform=tl.WHTDM(**SMALL)), "needs waveform=ofdm, not WHTDM"),
        (lambda: neural_link(None), "needs pilots"),
        (lambda: neural_link(PilotCodes), "bits that pilots carry"),
        (lambda: neural_link().with_parts(rx_antennas=2), "rx_antennas=2"),
        (lambda: chain().with_parts(tx_antennas=2), "pass it tx_antennas=2"),
        (lambda: chain().with_parts(pilots=ScatteredPilots(tl.WHTDM(**SMALL))), "must follow"),
    ],
)
def test_refusals_name_the_fix(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def chain(estimator=UnrolledEstimator, detector=None, energy=0.3, trainable=True):
    waveform, channel = tl.WHTDM(**SMALL), tl.TDL(speed_kmh=300)
    pilots = ScatteredPilots(waveform, 2, energy=energy, trainable=trainable)
    csi = estimator(waveform, channel, pilots, 1)
    return tl.Link(tl.QAM(16), waveform, channel, detector or tl.LMMSE(), pilots=pilots, csi=csi)


def test_an_untrained_chain_is_the_classical_one():
    link, classical = chain(), chain(IterativeEstimator, trainable=False)
    draw = link.draw(2, 0)
    assert_close(link.llr(draw, 0.05), classical.llr(draw, 0.05), 2e-3)


def test_every_part_follows_pilots_that_have_moved():
    """A copy, since it must follow its own pilots and not the original's."""
    energy = 1 - 0.7 * 10**-0.2  # the data lose a whole 2 dB, so the estimator's levels stay alike
    link, built = copy.deepcopy(chain(IterativeEstimator)), chain(IterativeEstimator, energy=energy)
    points = torch.randn(link.pilots.points.shape, generator=torch.Generator().manual_seed(0))
    link.pilots.load_state_dict(
        {"points": 3 * points, "energy_logit": torch.tensor(energy).logit()}
    )
    built.pilots.points.data.copy_(points)
    fixed = ScatteredPilots(built.waveform, 2, energy=energy)
    fixed.table = torch.view_as_real(built.pilots(None)).detach()
    built, draw = built.with_parts(pilots=fixed), link.draw(2, 0)
    assert_close(link.llr(draw, 0.05), built.llr(draw, 0.05), 1e-2)
    level, margin = transmit_power_db(link)
    assert abs(level) < margin
    tl.check(link.pilots)


def test_the_loss_reaches_every_parameter_of_the_chain():
    link = chain(detector=tl.UnrolledEP.pretrained())
    cross_entropy_loss(link, link.draw(2, 0), 0.05).backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in link.parameters())
    link = chain().double()
    draw, inputs = link.draw(1, 0), [link.pilots.energy_logit, link.pilots.points]
    assert torch.autograd.gradcheck(
        lambda *_: cross_entropy_loss(link, draw, 0.2), inputs, fast_mode=True
    )


def test_learned_pilots_and_the_network_read_no_value_on_a_gpu():
    with fake_cuda(neural_link(lambda w: ScatteredPilots(w, trainable=True))) as link:
        assert link(link.random_bits(2), 0.1).is_cuda
