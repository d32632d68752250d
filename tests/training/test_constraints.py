"""Limits on a training: the augmented Lagrangian, the choice of weights, the log and the errors."""

import signal
import sys
from dataclasses import replace

import pytest
import torch
from support import cli, refused, slow, table

import torchlink as tl
from torchlink._core.signals import Stopped
from torchlink.frontend import Radio
from torchlink.training import Recipe, train
from torchlink.training.mix import TrainingMix
from torchlink.waveforms import RRC


class Point(tl.LMMSE):
    """Carries two numbers, so that a training is a problem with a known answer."""

    def __init__(self):
        super().__init__()
        self.xy = torch.nn.Parameter(torch.zeros(2))


def point_link():
    return tl.Link(tl.QAM(), tl.OFDM(4, 0, 1), tl.AWGN(), Point())


def xy(link):
    return next(link.parameters())


def distance(link, draw, noise_var):
    return (xy(link) - torch.tensor([3.0, 4.0])).square().sum()


def radius(link, draw, noise_var):
    return (xy(link).square().sum() + 1e-12).sqrt()


def height(link, draw, noise_var):
    return xy(link)[1] + 0.02 * draw.noise.real.mean()


def outer_power(link, draw, noise_var):
    return link.mapper.points.abs().square().max()


BRIEF = Recipe(distance, steps=12, frames=1, validations=3, validation_frames=1, learning_rate=0.1)
LONG = replace(BRIEF, steps=200, validations=10, clip_norm=1e6)


@pytest.mark.parametrize(
    ("weight", "constraints", "optimum"),
    [
        (1e-4, {radius: {"max": 2.5}, height: {"min": 2.2}}, (1.187, 2.2)),
        slow(1e3, {radius: {"max": 2.5}, height: {"min": 2.2}}, (1.187, 2.2)),
        slow(1, {radius: {"max": 2.5}}, (1.5, 2.0)),
        slow(1, {radius: {"min": 1, "max": 4}}, (2.4, 3.2)),
        slow(1, {radius: {"max": 9}}, (3.0, 4.0)),
    ],
)
def test_the_constrained_optimum_is_found_at_any_scale_of_the_loss(
    weight, constraints, optimum, tmp_path
):
    link = point_link()
    log = train(link, replace(LONG, loss={distance: weight}, constraints=constraints), tmp_path)
    assert xy(link).tolist() == pytest.approx(optimum, abs=0.13)  # the margins are 1% of a limit
    best = min((row for row in log if row["limits_met"]), key=lambda row: row["validation_loss"])
    assert best["radius"] == pytest.approx(float(xy(link).detach().norm()))
    assert best["radius"] <= constraints[radius]["max"]


def test_weights_that_meet_the_limits_rank_before_any_that_do_not():
    mix = TrainingMix(point_link(), replace(BRIEF, constraints={radius: {"max": 2}}))
    rows = [
        {"radius": r, "validation_loss": loss} for r, loss in [(2, 5), (1, 6), (2.1, 1), (3, 0)]
    ]
    assert sorted([rows[i] for i in (3, 1, 2, 0)], key=mix.rank) == rows


def test_a_limit_out_of_reach_warns_and_each_link_of_a_mix_has_its_own(tmp_path):
    other = point_link(), replace(BRIEF, constraints={radius: {"min": 50}})
    with pytest.warns(UserWarning, match=r"mix.0.radius is \S+ at best, and should be at least 50"):
        log = train(point_link(), BRIEF, tmp_path, mix=[other])
    assert [row["limits_met"] for row in log] == [0, 0, 0] and "radius" not in log[0]


@pytest.mark.skipif(sys.platform == "win32", reason="sends signals")
@pytest.mark.filterwarnings("ignore:this training misses")
def test_the_multipliers_survive_a_checkpoint(tmp_path):
    recipe = replace(BRIEF, constraints={height: {"max": 0.2}})
    whole = train(point_link(), recipe, tmp_path / "whole")

    def report(step):
        if step == 6:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(Stopped):
        train(point_link(), recipe, tmp_path / "parts", report=report)
    assert train(point_link(), recipe, tmp_path / "parts") == whole
    with pytest.raises(ValueError, match=r"constraints.height.max=0.2, not 0.3"):
        train(point_link(), replace(recipe, constraints={height: {"max": 0.3}}), tmp_path / "parts")


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        ({"aclr": {"min": 30}}, "aclr is unknown.*aclr_db"),
        ({"aclr_db": 30}, "give it a min or a max"),
        ({"aclr_db": {"minimum": 30}}, "minimum is unknown"),
        ({"aclr_db": {"min": float("nan")}}, "give a number"),
        ({"aclr_db": {"min": 30, "max": 30}}, "below its max"),
        ({radius: {"max": 0}}, "radius needs a margin"),
        ({(lambda *_: 0): {"max": 1}, (lambda *_: 1): {"max": 1}}, "rename your function"),
        ({(lambda *_: 0.5): {"max": 1}}, "must return a tensor of one number"),
        ({"papr_db": {"max": 3}}, "papr_db depends on no trained parameter"),
        ({"evm_db": {"max": -20}}, "needs an amplifier"),
        ({"aclr_db": {"min": 30}}, "the ACLR needs"),
    ],
)
def test_a_wrong_constraint_is_refused_before_training(constraints, words):
    with pytest.raises(ValueError, match=words):
        replace(BRIEF, constraints=constraints).check(point_link())


def test_an_aclr_that_the_back_off_already_holds_is_refused():
    waveform = tl.OFDM(32, 0, 1).with_pulse(RRC())
    link = tl.Link(
        tl.QAM(trainable=True), waveform, tl.AWGN(), tl.LMMSE(), frontend=Radio(aclr_db=30)
    )
    with pytest.raises(ValueError, match=r"set frontend\.backoff_db"):
        Recipe(constraints={"aclr_db": {"min": 30}}).check(link)


@pytest.mark.slow
def test_a_constellation_gives_up_some_errors_for_the_aclr_that_the_results_report(tmp_path):
    command = (
        "task=train mapper.order=16 mapper.trainable=true channel=awgn waveform=dfts_ofdm "
        "detector=lmmse pulse=rrc frontend=radio frontend.backoff_db=3 snr_db=14 "
        "stop.max_frames=16 train.snr_db=[14,14] train.steps=120 train.frames=4 "
        "train.validation_frames=4 +train.constraints.aclr_db.min=31.5"
    )
    outcome = cli(command, folder=tmp_path)
    assert outcome.status == 0
    [result] = table(tmp_path)
    met = [row for row in table(tmp_path, "training.csv") if row["limits_met"] == "1"]
    best = min(met, key=lambda row: float(row["validation_loss"]))
    assert float(result["aclr_db"]) == pytest.approx(float(best["aclr_db"]), abs=1e-3)
    assert 31.5 <= float(result["aclr_db"]) < 31.8  # 30.8 without the constraint


def test_a_command_takes_a_users_function_and_says_each_time_that_it_is_missed(tmp_path):
    command = (
        "task=train mapper.trainable=true budget=smoke waveform.blocks=1 channel=awgn snr_db=5"
    )
    key = f"+train.constraints.{__name__}.outer_power"
    for _ in range(2):
        with pytest.warns(UserWarning, match="misses its limit: outer_power is 1"):
            assert cli(command, f"{key}.max=0.5", folder=tmp_path).status == 0
    assert table(tmp_path, "training.csv")[-1]["limits_met"] == "0"
    line = refused(command, "+train.constraints.aclr_db=30", folder=tmp_path)
    assert "set aclr_db.min or aclr_db.max" in line
