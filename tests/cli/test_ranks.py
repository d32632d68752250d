"""Several processes under srun and torchrun: together to the end, whatever the end."""

import os
import signal
import socket
import subprocess
import sys
import time

import pytest
from ranks import start_tasks, without_warnings
from slurm import batch_script
from support import ROOT, counts, run, table

from torchlink.simulation.folder import stored_records

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses signals and bash")

LIGHT = "detector=one_tap waveform.blocks=4 snr_db=10 stop.precision=0"
TRAINING = (
    "task=train detector._target_=ranks.Normalised channel=awgn waveform.size=16 waveform.cp=4 "
    "waveform.blocks=1 snr_db=10 stop.max_frames=64 train.frames=3 train.validation_frames=3 "
    "train.steps=12 train.validations=2 workers=2"
)


@pytest.mark.slow
def test_ranks_agree_on_statistics_and_a_signal_to_one_costs_no_step(tmp_path):
    assert start_tasks([f"{TRAINING} output_dir=whole"] * 2, tmp_path)[0] == [0, 0]
    first, second = ((tmp_path / f"statistics_{rank}").read_text() for rank in range(2))
    assert first == second and len({*first.splitlines()}) == 2

    command = f"{TRAINING} +detector.fault=SIGUSR1 output_dir=stopped"
    statuses, [line] = start_tasks([command] * 2, tmp_path)
    assert statuses == [128 + signal.SIGUSR1] * 2 and line.startswith("interrupted by SIGUSR1")
    assert (tmp_path / "stopped" / "last.ckpt").exists()
    assert start_tasks([command] * 2, tmp_path)[0] == [0, 0]
    stopped, whole = tmp_path / "stopped", tmp_path / "whole"
    assert table(stopped, "training.csv") == table(whole, "training.csv")
    assert counts(table(stopped)) == counts(table(whole))


@pytest.mark.slow
def test_ranks_share_the_multipliers_of_a_constraint(tmp_path):
    """Only those of rank 0 are stored, so a run continues exactly only if all have the same."""
    command = f"{TRAINING} +train.constraints.union_bound.max=-9 mapper.trainable=true"
    assert start_tasks([f"{command} output_dir=whole"] * 2, tmp_path)[0] == [0, 0]
    command = f"{command} +detector.fault=SIGUSR1 output_dir=stopped"
    assert start_tasks([command] * 2, tmp_path)[0] == [128 + signal.SIGUSR1] * 2
    assert start_tasks([command] * 2, tmp_path)[0] == [0, 0]
    assert table(tmp_path / "stopped", "training.csv") == table(tmp_path / "whole", "training.csv")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("overflow", "the loss is NaN or Inf at step 2"),
        ("bug", "rank 1: KeyError: 'typo' (ranks.py, line"),
    ],
)
def test_a_failure_on_one_rank_ends_all_with_one_line(fault, words, tmp_path):
    statuses, [line] = start_tasks([f"{TRAINING} +detector.fault={fault}"] * 2, tmp_path)
    assert statuses == [2, 2] and words in line


def test_a_rank_that_dies_ends_the_long_ranking_of_rank_0(tmp_path):
    command = (
        "mapper=smim channel._target_=ranks.Fatal snr_db=3 pick.rank=best pick.draws=100000 "
        "pick.frames=1 workers=2 output_dir=out"
    )
    statuses, [line] = start_tasks([command] * 2, tmp_path)
    assert statuses == [2, -9] and "a worker has gone" in line
    [record] = stored_records(tmp_path / "out").values()
    assert 0 < len(record.notes["scores"]) < 100_000


def test_a_refusal_on_rank_0_ends_all(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    statuses, [line] = start_tasks([f"{LIGHT} workers=2 output_dir=."] * 2, tmp_path)
    assert statuses == [2, 2] and "already holds results.csv" in line


def test_ranks_with_different_links_are_refused(tmp_path):
    statuses, [line] = start_tasks([f"{LIGHT} workers=2 seed={n}" for n in (0, 1)], tmp_path)
    assert statuses == [2, 2] and "seed=1, not 0 as on rank 0" in line


def test_ranks_stay_together_through_the_jobs_of_a_sweep(tmp_path):
    command = f"{LIGHT} stop.max_frames=600"
    sweep = f"-m {command} seed=0,1 workers=2 output_dir=sweep"
    assert start_tasks([sweep] * 2, tmp_path)[0] == [0, 0]
    alone = run(command, "seed=1 device=cpu", folder=tmp_path / "alone")
    assert counts(table(tmp_path / "sweep" / "1")) == counts(alone)


def ended(process):
    try:
        error = process.communicate(timeout=180)[1]
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    return process.returncode, error


def start(command, **options):
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, start_new_session=True, **streams, **options)


@pytest.mark.slow
def test_two_torchrun_nodes_give_the_counts_of_one_process(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = f"-m torch.distributed.run --nnodes=2 --master-addr=127.0.0.1 --master-port={port}"
    command = f"{LIGHT} stop.max_frames=5000 device=cpu"
    nodes = [
        start(
            f"{sys.executable} {torchrun} --node-rank={node} -m torchlink {command} workers=2 "
            f"nodes=2 threads={node + 1} output_dir={tmp_path / 'two'}".split()
        )
        for node in range(2)
    ]
    for status, error in [ended(node) for node in nodes]:
        assert status == 0, error
    assert counts(table(tmp_path / "two")) == counts(run(command, folder=tmp_path / "one"))


@pytest.mark.slow
def test_the_example_script_requeues_at_a_time_limit_and_loses_nothing(tmp_path):
    programs = {
        "srun": f'echo $$ > srun.pid; exec {sys.executable} {ROOT / "tests" / "slurm.py"} "$@"',
        "torchlink": f'exec {sys.executable} -m torchlink "$@"',
        "scontrol": 'echo "$@" > scontrol.log',
    }
    for name, text in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    job = str(os.getpid())
    variables = os.environ | batch_script(job=job) | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    arguments = f"{LIGHT} stop.max_frames=1e9 device=cpu threads=1".split()
    script = start([ROOT / "experiments" / "slurm_job.sh", *arguments], cwd=tmp_path, env=variables)
    deadline = time.monotonic() + 180
    while not [*tmp_path.glob("*/*/results.csv")] and time.monotonic() < deadline:
        assert script.poll() is None, ended(script)
        time.sleep(0.05)
    os.kill(int((tmp_path / "srun.pid").read_text()), signal.SIGUSR1)
    status, error = ended(script)
    assert status == 128 + signal.SIGUSR1 and len(without_warnings(error)) == 1, error
    assert (tmp_path / "scontrol.log").read_text() == f"requeue {job}\n"
    [folder] = (tmp_path / "outputs").iterdir()
    command = f"{LIGHT} device=cpu stop.max_frames={int(table(folder)[0]['frames']) + 1000}"
    assert counts(run(command, folder=folder)) == counts(run(command, folder=tmp_path / "whole"))
