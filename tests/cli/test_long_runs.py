"""Interruptions, several processes, and what earlier releases stored."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import pytest
import torch
from support import DATA, cli, counts, refused, run, slow, table

import torchlink as tl
from torchlink.simulation.folder import claim

LIGHT = "detector=one_tap waveform.blocks=4"
LONG = f"{LIGHT} snr_db=[10,20] stop.precision=0 stop.max_frames=1e9"
TRAINING = (
    "task=train mapper.order=16 mapper.trainable=true channel=awgn waveform.blocks=1 snr_db=10 "
    "stop.max_frames=64 train.frames=4 train.validation_frames=4"
)
# Run first in each new Python, so that its exit handler is the last.
LIST_THREADS = """
import atexit, pathlib, sys

@atexit.register
def list_threads():
    names = [each.read_text().strip() for each in pathlib.Path("/proc/self/task").glob("*/comm")]
    print("threads at exit:", *names, file=sys.stderr)
"""
posix = pytest.mark.skipif(sys.platform != "linux", reason="uses signals and /proc")


def start(arguments, folder):
    command = [sys.executable, "-m", "torchlink", *arguments.split(), f"output_dir={folder}"]
    return subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )


def finish(process, status=0):
    try:
        error = process.communicate(timeout=180)[1]
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == status, error
    return error


def wait_for(path, process):
    deadline = time.monotonic() + 180
    while not path.exists() and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.02)
    if not path.exists():
        process.kill()
        pytest.fail(process.communicate()[1])


def assert_resumes_to_the_same_counts(folder):
    [partial] = table(folder)
    assert partial["stopped_by"] == "unfinished"
    command = (
        f"{LIGHT} snr_db=10 stop.precision=0 stop.max_frames={int(partial['frames']) + 10_000}"
    )
    resumed = run(command, folder=folder)
    assert float(resumed[0]["seconds"]) > float(partial["seconds"])
    assert counts(resumed) == counts(run(command, folder=folder / "fresh"))


@posix
@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), slow(signal.SIGKILL, -9)])
def test_a_stopped_run_goes_on(stop, status, tmp_path):
    process = start(LONG, tmp_path)
    wait_for(tmp_path / "results.csv", process)
    second = cli(LONG, folder=tmp_path)
    process.send_signal(stop)
    assert "Traceback" not in finish(process, status)
    assert "in use by a live run" in second.err
    assert_resumes_to_the_same_counts(tmp_path)


def test_a_full_disk_loses_nothing(tmp_path):
    real = os.fsync

    def fills_up(descriptor):
        if (tmp_path / "results.csv").exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        real(descriptor)

    with mock.patch("os.fsync", fills_up), mock.patch("torchlink.cli.run.SAVE_SECONDS", 0):
        assert "counts.json: No space left" in refused(LONG, folder=tmp_path)
    assert not list(tmp_path.glob(".*.partial"))
    assert_resumes_to_the_same_counts(tmp_path)


def test_more_points_and_a_tighter_stop_reuse_the_counts(tmp_path):
    first = run(LIGHT, "snr_db=[10] stop.precision=0.2", folder=tmp_path)
    assert run(LIGHT, "snr_db=[5] stop.precision=0.2", folder=tmp_path)[1] == first[0]
    tighter = f"{LIGHT} snr_db=[5,10] stop.precision=0.03"
    assert counts(run(tighter, folder=tmp_path)) == counts(run(tighter, folder=tmp_path / "fresh"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("mapper.order=16", "mapper.order=4, not 16"),
        ("seed=1", "seed=0, not 1"),
        ("waveform=otfs", "this run lacks"),
        ("task=papr", "ber results"),
    ],
)
def test_another_link_is_refused_and_nothing_changes(change, words, tmp_path):
    run(LIGHT, "budget=smoke", folder=tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.glob("[!.]*")}
    assert words in refused(LIGHT, "budget=smoke", change, folder=tmp_path)
    assert before == {file: file.read_bytes() for file in tmp_path.glob("[!.]*")}


def test_foreign_damaged_and_newer_folders_are_refused(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    assert "already holds results.csv" in refused(LIGHT, folder=tmp_path)
    (tmp_path / "counts.json").write_text("{")
    assert "damaged" in refused(LIGHT, folder=tmp_path)
    (tmp_path / "counts.json").write_text('{"format_version": 99}')
    assert "upgrade torchlink" in refused(LIGHT, folder=tmp_path)
    with claim(tmp_path):
        assert "live run" in refused(LIGHT, folder=tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


@pytest.mark.parametrize("poison", [float("nan"), float("inf")])
@pytest.mark.parametrize("extra", ["code=none", "code=polar", "mapper=im"])
def test_values_that_are_not_finite_stop_the_run(poison, extra, tmp_path):
    real = tl.OneTap.equalise

    def faulty(self, received, operator, noise_var, mapper):
        estimate, variance = real(self, received, operator, noise_var, mapper)
        estimate[-1, -1, -1] += poison if noise_var < 0.05 else 0
        return estimate, variance

    with mock.patch.object(tl.OneTap, "equalise", faulty):
        outcome = cli(LIGHT, "snr_db=[10,20] budget=smoke", extra, folder=tmp_path)
    assert outcome.status == 2 and "_ofdm_one_tap at snr_db=20: NaN or Inf" in outcome.err
    assert [row["snr_db"] for row in table(tmp_path)] == ["10"]


def test_a_run_and_weights_of_format_1_open_whole(tmp_path):
    folder = shutil.copytree(DATA / "run_v1", tmp_path / "run")
    stored = table(folder)
    command = "detector=one_tap mapper=im snr_db=[10,20] stop.max_frames=256 device=cpu"
    assert cli("task=plot", f"runs=[{folder}]", folder=tmp_path / "plot").status == 0
    again = run(command, folder=folder)
    for name in ("frames", "bit_errors", "index_ber", "ser", "seconds"):
        assert [row[name] for row in again] == [row[name] for row in stored]
    weights = f"detector.weights={DATA / 'weights_v1.pt'}"
    [row] = run(
        "waveform=whtdm waveform.blocks=2 detector=unrolled snr_db=20 stop.precision=0.2",
        weights,
        folder=tmp_path / "new",
    )
    assert float(row["ber_high"]) < 1.8e-3


@posix
@pytest.mark.slow  # The next test compares the same counts, after an interruption.
def test_two_processes_give_the_counts_of_one(tmp_path):
    command = f"{LIGHT} snr_db=[10,20] stop.precision=0.02 stop.max_frames=5000 device=cpu"
    finish(start(f"{command} workers=2", tmp_path / "two"))
    assert counts(table(tmp_path / "two")) == counts(run(command, folder=tmp_path / "one"))


@posix
@pytest.mark.slow
def test_the_death_of_a_worker_ends_the_run_and_loses_nothing(tmp_path):
    process = start(f"{LONG} workers=2 device=cpu", tmp_path)
    wait_for(tmp_path / "results.csv", process)
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    os.kill(int(children[-1]), signal.SIGKILL)
    error = finish(process, 2)
    assert "error: a worker" in error and "Traceback" not in error
    assert_resumes_to_the_same_counts(tmp_path)


@posix
def test_two_ranks_train_on_the_mean_gradient_of_their_own_streams(tmp_path, monkeypatch):
    from torchlink.training import Recipe

    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "sitecustomize.py").write_text(LIST_THREADS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    command = f"{TRAINING} train.steps=3 train.validations=1 workers=2 device=cpu"
    printed = finish(start(command, tmp_path))
    # A thread of Gloo that is left aborts its process now and then, on a busy machine.
    assert printed.count("threads at exit") >= 3 and "gloo" not in printed
    link = tl.Link(tl.QAM(16, trainable=True), tl.OFDM(blocks=1), tl.AWGN(), tl.LMMSE())
    recipe, optimiser = Recipe(), torch.optim.Adam(link.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 3)
    for step in range(3):
        optimiser.zero_grad()
        for rank in range(2):
            (recipe.objective(link, *recipe.sample(link, 4, 0, "train", rank, step)) / 2).backward()
        optimiser.step()
        schedule.step()
    trained = torch.load(tmp_path / "weights.pt", weights_only=True)["state"]["mapper.table"]
    torch.testing.assert_close(trained, link.mapper.table.detach(), atol=1e-4, rtol=0)


@posix
def test_killed_training_ends_with_the_same_weights(tmp_path):
    command = f"{TRAINING} train.steps=300 device=cpu"
    process = start(command, tmp_path / "killed")
    wait_for(tmp_path / "killed" / "last.ckpt", process)
    process.kill()
    finish(process, -9)
    assert len(table(tmp_path / "killed", "training.csv")) < 10
    results = [run(command, folder=tmp_path / name) for name in ("killed", "whole")]
    assert counts(results[0]) == counts(results[1])
    assert table(tmp_path / "killed", "training.csv") == table(tmp_path / "whole", "training.csv")


@posix
@pytest.mark.slow
def test_submitit_runs_a_sweep_in_its_local_mode(tmp_path):
    command = f"{LIGHT} budget=smoke snr_db=[20]"
    finish(start(f"-m hydra/launcher=submitit_local {command} seed=0,1", tmp_path))
    assert counts(table(tmp_path / "1")) == counts(run(command, "seed=1", folder=tmp_path / "here"))
    assert json.loads((tmp_path / "0" / "run.json").read_text())["seed"] == 0
