"""The adaptive form of the unrolled EP: its early stops, its fall-back and its weights files."""

import copy
import hashlib
import shutil
import warnings
from unittest import mock

import pytest
import torch
from fake_cuda import fake_cuda
from support import DATA, SMALL, assert_close, counts, run, slow

import torchlink as tl
from torchlink._core import tracing
from torchlink.receivers import IterativeEstimator
from torchlink.receivers.detection import fallback
from torchlink.receivers.systems import Systems
from torchlink.simulation.identity import describe
from torchlink.training import Recipe, cross_entropy_loss, train
from torchlink.waveforms import Pilots, ScatteredPilots
from torchlink.weights import SHIPPED, load_weights, save_weights

FAST = {"speed_kmh": 500}
SIZE = {"size": 32, "cp": 24, "blocks": 3}


def released(**options):
    detector = tl.UnrolledEP(**options)
    load_weights(detector, "pretrained_0_2")
    return detector


def plain(waveform=None, mapper=None, **options):
    parts = mapper or tl.QAM(16), waveform or tl.WHTDM(**SIZE), tl.TDL(**FAST)
    return tl.Link(*parts, tl.UnrolledEP.pretrained(), **options)


def with_pilots(kind, waveform, mapper=None):
    pilots = kind(waveform)
    csi = IterativeEstimator(waveform, tl.TDL(**FAST), pilots, iterations=1)
    return plain(waveform, mapper, pilots=pilots, csi=csi)


LINKS = {
    "whtdm": plain,
    "ofdm": lambda: plain(tl.OFDM(**SIZE)),
    "otfs": lambda: plain(tl.OTFS(**SIZE)),
    "antennas": lambda: plain(tl.AFDM(**SIZE), tx_antennas=2, rx_antennas=2),
    "scattered": lambda: with_pilots(ScatteredPilots, tl.WHTDM(size=32, cp=24, blocks=8)),
    "comb": slow(lambda: with_pilots(Pilots, tl.OFDM(blocks=2))),
    "index": slow(lambda: plain(mapper=tl.IndexMapper(4, 2, 16))),
    "index_scattered": slow(
        lambda: with_pilots(ScatteredPilots, tl.WHTDM(32, 24, 8), tl.IndexMapper(4, 2, 16))
    ),
    "ofdm_antennas": slow(lambda: plain(tl.OFDM(**SIZE), tx_antennas=2, rx_antennas=3)),
    "users": slow(lambda: plain(tl.SCFDMA(**SIZE, users=2))),
}
each_link = pytest.mark.parametrize("make", LINKS.values(), ids=LINKS)


def observed(link, frames, snr_db):
    received, operator, noise_var, _ = link.observe(
        link.draw(frames, 0), link.noise_var(snr_db=snr_db)
    )
    noise_var = torch.as_tensor(noise_var).to(link.anchor).expand(frames)
    return received, operator, noise_var, link.layout.prior


def errors(link, draw, snr_db):
    return int((link.decide(draw, link.noise_var(snr_db=snr_db)) != draw.bits).sum())


@each_link
@torch.no_grad()
def test_systems_are_the_same_problem_as_their_frames(make):
    link = make().double()
    received, operator, noise_var, mapper = observed(link, 2, 18)
    noise_var = noise_var[:, None, None]
    systems = Systems.of(received, operator, noise_var, mapper)
    detector = tl.EP(3, solver="dense")
    expected, _ = detector.equalise(received, operator, noise_var, mapper)
    estimate, _ = detector.equalise(
        systems.received, systems.operator, systems.noise_var, systems.mapper
    )
    has_data = getattr(mapper, "powers", None)
    has_data = 1 if has_data is None else has_data > 0
    assert_close(estimate.reshape(expected.shape) * has_data, expected * has_data, 1e-6)


@pytest.mark.parametrize("name", ["whtdm", "antennas", "scattered"])
@torch.no_grad()
def test_a_part_of_a_system_has_those_columns(name):
    link = LINKS[name]().double()
    received, operator, noise_var, mapper = observed(link, 1, 18)
    systems = Systems.of(received, operator, noise_var[:, None, None], mapper)
    columns = torch.rand(len(systems), 1, operator.symbols).argsort()[..., :5]
    symbols = torch.randn(len(systems), 1, operator.symbols, dtype=torch.cdouble)
    part = systems.only(columns, symbols.scatter(-1, columns, 0), torch.zeros(()))
    left = part.received - part.operator.apply(symbols.gather(-1, columns))
    assert_close(left, systems.received - systems.operator.apply(symbols), 1e-9)


@each_link
@torch.no_grad()
def test_results_do_not_depend_on_the_batch_or_on_when_blocks_are_dropped(make):
    link = make().double()
    received, operator, noise_var, mapper = observed(link, 4, 19)
    whole = link.detector(received, operator, noise_var, mapper)
    with mock.patch.dict(tracing.LOOK_PERIOD, cpu=tracing.LOOK_PERIOD["gpu"]):
        part = link.detector(received[1:3], operator[1:3], noise_var[1:3], mapper)
    assert_close(part.tanh(), whole[1:3].tanh(), 1e-6)


@torch.no_grad()
def test_it_takes_any_batch_axes():
    link = plain().double()
    received, operator, noise_var, mapper = observed(link, 2, 19)
    whole = link.detector(received, operator, noise_var, mapper).tanh()
    twice = link.detector(received.expand(2, -1, -1, -1), operator, noise_var, mapper)
    assert_close(twice.tanh(), whole.expand(2, -1, -1, -1), 1e-6)
    one = link.detector(received[1], operator[torch.tensor(1)], noise_var[1], mapper)
    assert_close(one.tanh(), whole[1], 1e-6)


@torch.no_grad()
def test_the_fallback_removes_the_floor():
    link = plain(tl.WHTDM(blocks=1), tl.QAM(64))
    draw = link.draw(1024, 0)
    assert errors(link, draw, 45) <= 4
    link.detector.fallback = False
    assert errors(link, draw, 45) > 20


@torch.no_grad()
def test_few_blocks_are_solved_again():
    link = plain(tl.WHTDM(blocks=16), tl.QAM(16))
    for snr_db, share in ((8, 0.05), (25, 0.15), (40, 0.02)):
        with mock.patch.object(fallback, "_ep", wraps=fallback._ep) as ep:
            errors(link, link.draw(16, 0), snr_db)
        assert sum(len(call.args[0]) for call in ep.call_args_list) <= share * 256


@pytest.mark.slow
@pytest.mark.parametrize(
    ("waveform", "order", "snr_db"), [(tl.WHTDM, 4, 6), (tl.AFDM, 16, 15), (tl.OFDM, 64, 30)]
)
@torch.no_grad()
def test_the_llrs_are_calibrated(waveform, order, snr_db):
    link = plain(waveform(blocks=1), tl.QAM(order))
    draw = link.draw(1024, 0)
    llr = link.llr(draw, link.noise_var(snr_db=snr_db))
    wrong = float(((llr > 0) != draw.bits).sum())
    assert float(torch.sigmoid(-llr.abs()).sum()) == pytest.approx(wrong, rel=0.3)


def test_gradients_pass_through_the_early_stops_and_the_fallback():
    link = plain(tl.WHTDM(**SIZE), tl.QAM(64)).double()
    draw = link.draw(8, 0)
    bias = link.detector.step.knob_bias
    with mock.patch.object(fallback, "_ep", wraps=fallback._ep) as ep:
        cross_entropy_loss(link, draw, 2e-3).backward()
    assert ep.called
    direction = torch.randn(bias.shape, generator=torch.Generator().manual_seed(0)).double()
    losses = []
    with torch.no_grad():
        for step in (1e-7, -2e-7):
            bias += step * direction
            losses.append(float(cross_entropy_loss(link, draw, 2e-3)))
    slope = float((bias.grad * direction).sum())
    assert (losses[0] - losses[1]) / 2e-7 == pytest.approx(slope, rel=1e-3)


def test_each_weight_has_a_gradient_even_if_all_blocks_settle_at_once():
    link = plain(mapper=tl.QAM(4))
    cross_entropy_loss(link, link.draw(1, 0), 1e-6).backward()
    assert all(each.grad is not None for each in link.parameters())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["whtdm", "otfs", "antennas", "scattered"])
def test_it_runs_on_fake_cuda(name):
    with fake_cuda(LINKS[name]()) as link:
        assert link(link.random_bits(1), 0.1).is_cuda


@pytest.mark.slow
@torch.no_grad()
def test_vmap_gives_the_same_without_looking_at_values():
    link = plain(tl.WHTDM(**SIZE), tl.QAM(64)).double()
    received, operator, noise_var, mapper = observed(link, 6, 27)
    mapped = torch.func.vmap(lambda y: link.detector(y, operator, noise_var, mapper))
    expected = link.detector(received, operator, noise_var, mapper)
    assert_close(mapped(received[None])[0].tanh(), expected.tanh(), 1e-2)


def test_the_released_weights_are_unchanged():
    digest = hashlib.sha256((SHIPPED / "unrolled_ep_0_2.pt").read_bytes()).hexdigest()
    assert digest.startswith("3f08995035d501f0")


def test_weights_say_whether_they_are_adaptive(tmp_path):
    link = plain()
    assert link.detector._is_adaptive and not tl.UnrolledEP()._is_adaptive
    save_weights(link, tmp_path / "new.pt")
    other = link.with_parts(detector=tl.UnrolledEP())
    load_weights(other, tmp_path / "new.pt")
    assert other.detector._is_adaptive and copy.deepcopy(other).detector._is_adaptive
    load_weights(other.detector, "pretrained_0_2")
    assert not other.detector._is_adaptive
    assert other.detector.state_dict().keys() == dict(other.detector.named_parameters()).keys()
    other.load_state_dict(link.state_dict())
    assert other.detector._is_adaptive
    assert released(adaptive=True)._is_adaptive
    link.detector.adaptive = False
    assert not link.detector._is_adaptive


def test_folders_describe_a_subclass_as_release_0_2_did():
    class Own(tl.UnrolledEP):
        pass

    entries = dict(describe("detector", Own()))
    assert entries["detector.trust"] == "Tuner"
    assert not {"detector.adaptive", "detector.fallback"} & entries.keys()


def test_a_subclass_may_use_the_new_names_for_its_own_ends():
    class Own(tl.UnrolledEP):
        def __init__(self):
            super().__init__()
            self.adaptive = "mine"

    detector = Own()
    detector.adaptive = True
    assert not detector._is_adaptive and Own.pretrained()._is_adaptive


@pytest.mark.slow
def test_a_released_folder_keeps_its_weights_whichever_way_they_are_named(tmp_path):
    link = "waveform=afdm waveform.size=32 waveform.cp=16 waveform.blocks=4 mapper.order=16"
    command = f"{link} detector=unrolled snr_db=[14] stop.precision=0 stop.max_frames=16"
    folder = shutil.copytree(DATA / "released_0_2" / "pretrained", tmp_path / "old")
    with pytest.warns(UserWarning, match="pretrained weights of release 0.2"):
        [old] = run(command, "detector.weights=pretrained", folder=folder)
    assert "pretrained_0_2" in (folder / "config.yaml").read_text()
    [named] = run(command, "detector.weights=pretrained_0_2", folder=tmp_path / "named")
    [new] = run(command, "detector.weights=pretrained", folder=tmp_path / "new")
    assert int(old["bit_errors"]) == 726 == pytest.approx(int(named["bit_errors"]), abs=2)
    assert int(new["bit_errors"]) != int(named["bit_errors"])


@pytest.mark.slow
def test_a_training_from_the_released_weights_goes_on_with_them(tmp_path):
    recipe = Recipe(steps=2, frames=1, validations=1, validation_frames=1)
    first = plain(tl.WHTDM(**SMALL)).with_parts(detector=released())
    train(first, recipe, tmp_path)
    again = plain(tl.WHTDM(**SMALL))
    with pytest.warns(UserWarning, match="pretrained weights of release 0.2"):
        train(again, recipe, tmp_path)
    assert not again.detector._is_adaptive
    assert torch.equal(again.detector.step.knob_bias, first.detector.step.knob_bias)


@pytest.mark.slow
def test_fine_tuned_weights_stay_adaptive_in_another_curve(tmp_path):
    command = (
        "task=train waveform=whtdm waveform.blocks=1 mapper.order=64 channel.speed_kmh=500 "
        "detector=unrolled_ep train.steps=1 train.validations=1 train.frames=2 "
        "train.validation_frames=2 snr_db=[30] stop.precision=0 stop.max_frames=128 "
        "+curves.tuned.detector.weights=pretrained +curves.tuned.train.fine_tune=true "
        "+curves.other.weights_from=tuned"
    )
    with warnings.catch_warnings(action="ignore"):
        tuned, other = counts(run(command, folder=tmp_path))
    assert tuned[1:] == other[1:]
