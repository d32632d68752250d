"""Signals, kills, too little memory and batch normalisation."""

import signal
import sys
from unittest import mock

import pytest
import torch
from ranks import Normalised
from support import cli, refused, run, table

import torchlink as tl
import torchlink.study.execution  # before any test replaces what it imports
from torchlink import mapping
from torchlink._core.signals import Stopped
from torchlink.training import Recipe, train
from torchlink.training.losses import LOSSES
from torchlink.training.selection import Pick, use_draw

RECIPE = Recipe(steps=12, frames=4, validations=3, validation_frames=4)
TRAINING = "task=train mapper.trainable=true budget=smoke waveform.blocks=1"
PICK = "mapper=smim mapper.n=2 channel=awgn snr_db=3 budget=smoke pick.rank=best"
posix = pytest.mark.skipif(sys.platform == "win32", reason="sends signals")


def normalised_link():
    return tl.Link(tl.QAM(), tl.OFDM(16, 15, 1), tl.AWGN(), Normalised())


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    link = normalised_link()
    return train(link, RECIPE, tmp_path_factory.mktemp("whole")), link.state_dict()


def assert_goes_on_from(step, folder, whole):
    link, steps = normalised_link(), []
    assert train(link, RECIPE, folder, report=steps.append) == whole[0]
    assert steps == list(range(step + 1, RECIPE.steps + 1))
    torch.testing.assert_close(link.state_dict(), whole[1], rtol=0, atol=0)


@posix
@pytest.mark.parametrize(
    ("name", "step"), [("SIGTERM", 1), ("SIGUSR1", 4), ("SIGTERM", 7), ("SIGUSR1", 12)]
)
def test_a_signal_costs_no_step(name, step, tmp_path, whole):
    number = getattr(signal, name)

    class Sender(pytest.importorskip("lightning").Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == step - 1:
                signal.raise_signal(number)

    with pytest.raises(Stopped) as stop:
        train(normalised_link(), RECIPE, tmp_path, callbacks=[Sender()])
    assert stop.value.code == 128 + number and signal.getsignal(number) == signal.SIG_DFL
    assert_goes_on_from(step, tmp_path, whole)


@posix
def test_submitits_handler_runs_after_the_checkpoint(tmp_path, whole):
    def report(step):
        if step == 5:
            signal.raise_signal(signal.SIGUSR2)

    former = signal.signal(signal.SIGUSR2, lambda *_: sys.exit(-1))
    try:
        with pytest.raises(SystemExit, match="-1"):
            train(normalised_link(), RECIPE, tmp_path, report=report)
    finally:
        signal.signal(signal.SIGUSR2, former)
    assert_goes_on_from(6, tmp_path, whole)


def test_a_kill_undoes_only_the_steps_since_the_timed_checkpoint(tmp_path, whole, monkeypatch):
    def report(step):
        if step == 6:
            raise SystemError

    monkeypatch.setattr("torchlink.training.checkpoints.CHECKPOINT_SECONDS", 0)
    with pytest.raises(SystemError):
        train(normalised_link(), RECIPE, tmp_path, report=report)
    assert_goes_on_from(6, tmp_path, whole)


@posix
def test_a_stopped_ranking_goes_on_at_its_draw(tmp_path):
    judged = []

    def counting(link, seed):
        judged.append(seed)
        if judged == [0, 1, 2, 3]:
            signal.raise_signal(signal.SIGTERM)
        use_draw(link, seed)

    command = f"{PICK} pick.draws=6 pick.frames=2"
    with mock.patch("torchlink.training.selection.use_draw", counting):
        outcome = cli(command, folder=tmp_path)
        assert outcome.status == 143 and "interrupted by SIGTERM; to go on" in outcome.err
        resumed = run(command, folder=tmp_path)
    assert judged == [0, 1, 2, 3, 3, 4, 5]
    assert resumed[0]["bit_errors"] == run(command, folder=tmp_path / "whole")[0]["bit_errors"]


def test_checks_accept_batch_normalisation_and_leave_its_statistics():
    link = normalised_link().train()
    Recipe().check(link)
    tl.check(link)
    assert link.detector.norm.num_batches_tracked == 0 and not link.detector.norm.running_mean.any()
    with pytest.raises(ValueError, match=r"needs train\.frames=2 or more"):
        Recipe(frames=1).check(link)


@pytest.mark.parametrize(("command", "key"), [(TRAINING, "train.frames"), (PICK, "pick.frames")])
def test_a_hundred_million_frames_are_refused(command, key, tmp_path):
    assert f"{key}=100000000" in refused(command, f"{key}=100000000", folder=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_limit_on_frames_follows_the_device_and_the_network(monkeypatch):
    monkeypatch.setattr("torchlink.training.memory.free_bytes", lambda device: 2**28)

    def link(layers):
        return tl.Link(tl.QAM(), tl.WHTDM(blocks=1), tl.TDL(), tl.UnrolledCDMAMP(layers))

    Recipe(frames=2048).check(link(2))
    with pytest.raises(ValueError, match=r"train\.frames=2048 needs.*try train\.frames=\d+"):
        Recipe(frames=2048).check(link(30))
    mapper = tl.IndexMapper(2, 2, 4, num_matrices=4, spreading=mapping.GramSchmidt())
    with pytest.raises(ValueError, match=r"pick\.frames=65536 needs"):
        Pick(frames=2**16).check(tl.Link(mapper, tl.OFDM(), tl.AWGN(), tl.OneTap()))


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA out of memory."), RuntimeError("can't allocate memory")]
)
def test_running_out_of_memory_names_the_key_to_lower(error, tmp_path):
    real = LOSSES["cross_entropy"]

    def large_batches_fail(link, draw, noise_var):
        if len(draw.bits) > 8:
            raise error
        return real(link, draw, noise_var)

    with mock.patch.dict(LOSSES, cross_entropy=large_batches_fail):
        assert refused(TRAINING, folder=tmp_path / "a").endswith("lower train.frames=16")
    with mock.patch("torchlink.training.selection.use_draw", side_effect=error):
        assert refused(PICK, "pick.frames=2", folder=tmp_path / "b").endswith("pick.frames=2")
    with mock.patch("torchlink.study.series.build_link", side_effect=error):
        assert "out of memory: lower waveform.blocks" in refused(PICK, folder=tmp_path / "c")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("+train.link._target_=torchlink.Link", "train.link._target_ is unknown"),
        ("train.link=3", "train.link=3: give keys"),
        ("+train.link.channel._target_=absent.Channel", "cannot be imported"),
    ],
)
def test_mistakes_under_train_link(arguments, words, tmp_path):
    assert words in refused(TRAINING, arguments, folder=tmp_path)


def test_a_class_under_train_link_serves_the_training_alone(tmp_path):
    run(TRAINING, "+train.link.channel._target_=torchlink.AWGN", folder=tmp_path / "class")
    run(TRAINING, "+train.link.channel=awgn", folder=tmp_path / "option")
    assert table(tmp_path / "class", "training.csv") == table(tmp_path / "option", "training.csv")
