"""Training as the field does it: varied channels, mixed links, and Lightning's own tools."""

import functools
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from scipy import special
from support import assert_mean, refused, run, slow, table
from torch import nn

import torchlink as tl
from torchlink import receivers, study
from torchlink.channels import Varied
from torchlink.training import Recipe, mse_loss, nmse_loss, train
from torchlink.waveforms import Grid, Pilots

BRIEF = Recipe(steps=4, validations=2, frames=4, validation_frames=4)
COMMAND = "task=train budget=smoke waveform.blocks=1 snr_db=10 train.validation_frames=16"


def link_of(waveform=tl.WHTDM, mapper=None, **options):
    parts = mapper or tl.QAM(), waveform(16, 15, 2), tl.TDL()
    return tl.Link(*parts, **{"detector": tl.UnrolledCDMAMP(2)} | options)


@pytest.mark.parametrize("frames", [500, slow(4000)])
def test_each_frame_draws_its_speed_spread_and_profile(frames):
    grid = Grid(64, 32, 4)
    channel = Varied(tl.TDL(), speed_kmh=[0, 500], delay_spread_ns=[30, 200], profile=["A", "D"])
    tl.check(channel)
    taps = channel(grid, (frames,)).taps()
    options = [tl.TDL(p, s, max_lag=channel.lags(grid)[-1]) for p in "AD" for s in (30, 200)]
    powers = np.mean([each.covariance(grid).diagonal().real for each in options], 0)
    assert_mean(taps[:, 0].abs().square(), powers, 2e-3)
    moved = (taps[:, -1] - taps[:, 0]).abs().amax(-1) > 1e-4
    assert_mean(moved.float(), 0.5)


@pytest.mark.parametrize("frames", [400, slow(1500)])
def test_a_range_of_speeds_gives_the_mean_of_their_jakes_spectra(frames):
    flat = tl.TDL("A", 0, min_lag=0, max_lag=0)
    taps = Varied(flat, speed_kmh={"low": 100, "high": 500})(Grid(), (frames,)).taps()[:, ::128, 0]
    shifts = np.linspace(100, 500, 400) / 3.6 * 28e9 / 299792458
    expected = special.j0(2 * np.pi * np.outer(np.arange(12) * 128 / 7.68e6, shifts)).mean(1)
    assert_mean(taps * taps[:, :1].conj(), expected)


def test_a_mix_trains_one_set_of_weights_on_each_link_in_turn(tmp_path):
    seen = []

    def loss(link, draw, noise_var):
        if link.training:
            seen.append((link.waveform.title, type(link.channel), bool(noise_var.max() < 2e-3)))
        return mse_loss(link, draw, noise_var)

    link, dense = link_of(), link_of(tl.OFDM, tl.QAM(16))
    recipe = replace(BRIEF, loss=loss, vary={"speed_kmh": [0, 300]})
    log = train(link, recipe, tmp_path, mix=[(dense, replace(recipe, snr_db=(28, 30), vary=None))])
    assert seen[-4:] == [("WHTDM", Varied, False), ("OFDM", tl.TDL, True)] * 2
    assert dense.detector.gate is link.detector.gate != 0 and type(link.channel) is tl.TDL
    assert 0 <= log[-1]["validation_ber"] < 0.2
    with pytest.raises(ValueError, match=r"detector\.layers\.\w+ is \[3\] in one link"):
        train(link, recipe, tmp_path / "a", mix=[link_of(detector=tl.UnrolledCDMAMP(3))])
    with pytest.raises(ValueError, match=r"holds a training with mix\.0"):
        train(link, recipe, tmp_path)


def test_any_optimiser_and_schedule_with_frozen_parts(tmp_path):
    def slope(link, *_):
        return link.detector.gate + link.mapper.table.sum() + link.detector.layers["step"].sum()

    link = link_of(mapper=tl.QAM(trainable=True))
    points = link.mapper.table.detach().clone()
    halving = functools.partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
    options = {
        "optimiser": torch.optim.SGD,
        "schedule": halving,
        "learning_rate": 1,
        "clip_norm": 9,
    }
    train(
        link, replace(BRIEF, loss={slope: 2}, frozen=["mapper", "*.layers.*"], **options), tmp_path
    )
    assert link.detector.gate.item() == pytest.approx(-2 * (1 + 0.5 + 0.25 + 0.125))
    assert torch.equal(link.mapper.table, points) and link.mapper.table.requires_grad
    assert not link.detector.layers["step"].any()


def test_lightnings_loggers_and_callbacks(tmp_path):
    plateau = torch.optim.lr_scheduler.ReduceLROnPlateau
    recipe = replace(BRIEF, steps=20, validations=10, schedule=plateau)
    stop = EarlyStopping("validation_ber", min_delta=1, patience=2)
    log = train(link_of(), recipe, tmp_path, loggers=[CSVLogger(tmp_path)], callbacks=[stop])
    logged = table(tmp_path / "lightning_logs" / "version_0", "metrics.csv")
    assert [row["step"] for row in log] == [2, 4, 6]
    assert [float(row["validation_loss"]) for row in logged] == pytest.approx(
        [row["validation_loss"] for row in log]
    )


class Shrinking(receivers.SplineEstimator):
    def __init__(self, *parts):
        super().__init__(*parts)
        self.layer = nn.Linear(1, 1, bias=False)

    def interpolate(self, at_pilots, noise_var):
        response, error = super().interpolate(at_pilots, noise_var)
        gain = self.layer(error.new_ones(1))
        self.seen = gain.dtype
        return response * gain.float(), error


def test_an_estimator_learns_from_the_nmse_in_mixed_precision(tmp_path):
    waveform, channel = tl.OFDM(blocks=1), tl.Rayleigh(2)
    pilots = Pilots(waveform)
    csi = Shrinking(waveform, channel, pilots)
    link = tl.Link(tl.QAM(), waveform, channel, tl.OneTap(), pilots=pilots, csi=csi)
    options = {"snr_db": (0, 0), "steps": 60, "learning_rate": 0.1, "mixed_precision": "bf16"}
    train(link, Recipe({"nmse": 1}, **options, validations=1, frames=64), tmp_path)
    assert csi.seen == torch.bfloat16
    assert csi.layer.weight.item() == pytest.approx(1 / (1 + csi.noise_gain), abs=0.05)
    with pytest.raises(ValueError, match="choose pilots"):
        nmse_loss(link_of(), link_of().draw(1, 0), 0.1)


def own_loss(link, draw, noise_var):
    return mse_loss(link, draw, noise_var)


def test_all_of_it_from_a_config_and_again_from_its_weights(tmp_path):
    keys = {
        "loss": {"cross_entropy": 0, "torchlink.training.own_loss": 1},
        "vary": {"speed_kmh": {"low": 0, "high": 500}, "profile": ["A", "EPA"]},
        "mix": [{"waveform": "otsm"}, {"mapper.order": 16, "train.snr_db": [20, 25]}],
        "optimiser": {"_target_": "torch.optim.AdamW", "weight_decay": 0.1},
        "schedule": {"_target_": "torch.optim.lr_scheduler.OneCycleLR", "max_lr": 0.1},
        "frozen": ["detector.gate"],
        "loggers": ["csv"],
    }
    link = *COMMAND.split(), "detector=unrolled", "detector.layers=2"
    with mock.patch("torchlink.training.own_loss", own_loss, create=True):
        first = study.run(None, *link, train=keys, output_dir=tmp_path, quiet=True)
    [detector] = (each.detector for each in first.links.values())
    assert detector.gate == 0 and detector.layers["step"].any()
    assert list(tmp_path.glob("lightning_logs/*/metrics.csv"))
    [axes] = first.figures["loss"].axes
    assert len(axes.lines) == 2 and axes.get_ylabel() == "Loss"
    weights = {"weights": tmp_path / "weights.pt", "train": {"frozen": ["detector.layers"]}}
    second = study.run(None, *link, **weights, output_dir=tmp_path / "tuned", quiet=True)
    [tuned] = (each.detector for each in second.links.values())
    assert tuned.gate != 0 and torch.equal(tuned.layers["step"], detector.layers["step"])


def test_seeds_repeat_a_training_and_keep_the_first(tmp_path):
    link = f"{COMMAND} mapper.order=16 mapper.trainable=true channel=awgn"
    [once] = run(link, folder=tmp_path)
    rows = run(link, "train.seeds=3", folder=tmp_path)
    rates = [float(row["ber"]) for row in rows]
    assert [row["train.seed"] for row in rows] == ["0", "1", "2"] and len(set(rates)) > 1
    assert rows[0]["seconds"] == once["seconds"]
    [spread] = table(tmp_path, "spread.csv")
    assert float(spread["std_ber"]) == pytest.approx(np.std(rates, ddof=1))
    costs = table(tmp_path, "cost.csv")
    assert [(row["train.seed"], row["parameters"]) for row in costs] == [(s, "32") for s in "012"]


def test_the_best_of_several_starts_is_kept_even_untrained(tmp_path):
    start = {"spreading": {"start": {"_target_": "torchlink.mapping.Identity"}}}
    keys = {"starts": [start], "learning_rate": 30, "loss": {"cross_entropy": 0, "papr": -1}}
    link = *COMMAND.split(), "mapper=spim", "mapper.order=2", "spreading=learned", "channel=awgn"
    results = study.run(None, *link, train=keys, output_dir=tmp_path, quiet=True)
    losses = [
        min(float(row["validation_loss"]) for row in table(tmp_path / name, "training.csv"))
        for name in ("start_0", "start_1")
    ]
    [best] = results.links.values()
    recipe = Recipe({"papr": -1}, validation_frames=16)
    assert recipe.validation_loss(best, 0, 0).item() <= min(losses) + 1e-5


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("train.vary.speed_kmh=3", "give a list of values"),
        ("train.vary.speed_kmh=[3] channel=awgn", "use train.mix"),
        ("+train.vary.speed=[3]", "did you mean speed_kmh?"),
        ("train.frozen=[detectr]", "train.frozen=detectr is unknown"),
        ("train.frozen=[detector]", "nothing to train"),
        ("+train.loss.entropy=1", "did you mean cross_entropy?"),
        ("+train.loss.absent.loss=1", "cannot be imported"),
        ("train.loss.nmse=1", "choose pilots"),
        ("train.optimiser._target_=torch.optim.SGD +train.optimiser.beta=1", "cannot be built"),
        ("+train.optimiser.momentum=1", "no train.optimiser._target_"),
        ("train.mix=[{detector.layers:3}]", "the same trainable parts"),
        ("train.mixed_precision=half", "bf16, fp16"),
        ("train.seeds=0", "train.seeds=0"),
    ],
)
def test_mistakes_are_named_before_training(arguments, words, tmp_path):
    assert words in refused(COMMAND, "detector=unrolled", arguments, folder=tmp_path / "out")
    assert not (tmp_path / "out").exists()
