"""Each way of starting on a cluster, from its variables alone."""

import os
import shutil
from unittest import mock

import pytest
import torch
from slurm import batch_script, task
from support import cli, counts, refused, run, table

from torchlink.cli import process_group
from torchlink.cli.cluster_env import RankInfo, rank_info_for

LIGHT = "detector=one_tap budget=smoke snr_db=10 waveform.blocks=1"
TORCHRUN = {
    "RANK": "3",
    "LOCAL_RANK": "1",
    "WORLD_SIZE": "4",
    "GROUP_WORLD_SIZE": "2",
    "MASTER_ADDR": "gpu07",
    "MASTER_PORT": "29500",
}


@pytest.fixture
def under(monkeypatch):
    def set_variables(variables):
        for name in [name for name in os.environ if name.startswith("SLURM_")]:
            monkeypatch.delenv(name)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return set_variables


@pytest.mark.parametrize(
    "variables",
    [
        {},
        batch_script(),
        batch_script(name="interactive"),
        {"SLURM_JOB_ID": "1", "SLURM_NTASKS": "2"},
        task(0, step=0xFFFFFFFA),
        task(0, tasks=1),
        task(0) | TORCHRUN | {"RANK": "0", "LOCAL_RANK": "0", "WORLD_SIZE": "1"},
    ],
    ids=["laptop", "sbatch", "named", "salloc", "salloc's shell", "one task", "torchrun of one"],
)
def test_a_lone_process_starts_its_own_workers(variables, under):
    under(variables)
    assert rank_info_for(2, 1) is None


def test_a_command_typed_into_sruns_shell_is_alone_but_an_srun_from_there_is_not(under):
    under(task(0) | {"SLURM_PTY_PORT": "4000"})
    with mock.patch("os.isatty", return_value=True):
        assert rank_info_for(2, 1) is None
    with mock.patch("os.isatty", return_value=False):
        assert rank_info_for(2, 1).processes == 2


@pytest.mark.parametrize("name", ["study", "interactive", "bash"])
@pytest.mark.parametrize(("tasks", "nodes"), [(2, 1), (4, 2), (3, 2)])
def test_the_tasks_of_srun_form_one_group(name, tasks, nodes, under):
    infos = []
    for rank in range(tasks):
        under(task(rank, tasks, nodes, name=name))
        infos.append(rank_info_for(tasks, 1))
    assert [info.rank for info in infos] == list(range(tasks))
    assert [info.local_rank for info in infos] == [0, 1, 0, 1][:tasks]
    [(address, _)] = {(info.address, info.port) for info in infos}
    assert address == ("gpu07" if nodes > 1 else "127.0.0.1")


def test_jobs_and_steps_on_one_node_meet_on_different_ports(under):
    ports = set()
    for job, step in (("4711", 0), ("4711", 1), ("4712", 0), ("14711", 0)):
        under(task(0, job=job, step=step))
        ports.add(rank_info_for(2, 1).port)
    assert len(ports) == 4


def test_torchrun_inside_srun_counts_its_own_processes(under):
    under(task(1, 2, 2) | TORCHRUN)
    assert rank_info_for(4, 2) == RankInfo("torchrun", 3, 4, 1, 2, "gpu07", 29500)


@pytest.mark.parametrize(
    ("variables", "arguments", "words"),
    [
        (task(1), "workers=4", "set workers=2, or start srun --nodes=1 --ntasks=4 "),
        (task(0, 2, 2), "workers=8 nodes=2", "srun --nodes=2 --ntasks=8 --ntasks-per-node=4 "),
        (task(0, 4), "workers=4 nodes=2", "set nodes=1"),
        (batch_script(4, 2), "workers=4 nodes=2", "start srun --nodes=2 --ntasks=4 "),
        ({}, "workers=4 nodes=2", "or torchrun --nnodes=2 --nproc-per-node=2 "),
        (TORCHRUN, "workers=2", "set workers=4, or start torchrun --nnodes=1 --nproc-per-node=2"),
        (task(0) | {"SUBMITIT_FOLDER": "."}, "workers=4", "hydra.launcher.tasks_per_node=4"),
        (task(0), "workers=1", "add workers=2"),
        (task(1), "workers=1", "add workers=2"),
        ({"LOCAL_RANK": "0"}, "workers=2", "MASTER_PORT"),
    ],
)
def test_a_wrong_start_is_told_the_right_one(
    variables, arguments, words, under, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    under(variables)
    assert words in refused(LIGHT, arguments, folder=None)
    assert not list(tmp_path.iterdir())


def test_tasks_with_folders_of_their_own_do_runs_of_their_own(under, tmp_path):
    under(task(1))
    assert run(LIGHT, "task=train mapper.trainable=true", folder=tmp_path)
    assert (tmp_path / "weights.pt").exists() and (tmp_path / "last.ckpt").exists()


@pytest.mark.parametrize("flag", ["", "-m"])
def test_a_requeued_job_finds_its_unnamed_folder(flag, under, tmp_path, monkeypatch):
    def folders_after(arguments, **job):
        under(batch_script(1, job=job.get("job", "7")) | {"SLURM_RESTART_COUNT": job["restarts"]})
        assert cli(flag, LIGHT, arguments).status == 0
        return {*(tmp_path / "outputs").iterdir()}

    monkeypatch.chdir(tmp_path)
    [first] = folders_after("seed=0", restarts="0")
    earlier = shutil.move(first, first.with_name("1999" + first.name[4:]))
    stored = table(earlier / "0" if flag else earlier)
    assert folders_after("seed=0", restarts="1") == {earlier}
    assert table(earlier / "0" if flag else earlier) == stored
    assert len(folders_after("seed=1", restarts="1")) == 2  # the script's next command
    if flag:
        return
    assert len(folders_after("seed=0", restarts="1", job="8")) == 3  # the array's next task
    assert len(folders_after("seed=0", restarts="0")) == 4  # typed again under salloc


@pytest.mark.parametrize(
    "flags",
    ["--config-path {} --config-name config", "-cd {} -cn config.yaml"],
)
def test_hydras_flags_repeat_a_stored_run(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = run(LIGHT, "waveform=otfs mapper=im", folder=tmp_path / "a")
    assert counts(run(flags.format("a"), folder=tmp_path / "b")) == counts(stored)
    shutil.move("a", "moved")
    assert cli(flags.format("moved"), "snr_db=[12]").status == 0
    assert [row["snr_db"] for row in table(tmp_path / "moved")] == ["10", "12"]


def rank_info(rank):
    return RankInfo("srun", rank, 2, rank, 1, "", 0)


@pytest.mark.parametrize(
    ("visible", "first", "expected"),
    [(4, "cuda:2", [2, 3]), (4, "cuda", [0, 1]), (1, "cuda", [0, 0])],
)
def test_the_gpus_of_a_node_go_to_its_processes_in_order(visible, first, expected):
    with mock.patch("torch.cuda.device_count", return_value=visible):
        assert [
            process_group.gpu_of(torch.device(first), rank_info(rank)).index for rank in (0, 1)
        ] == expected


def test_gpus_that_are_not_there_are_refused(tmp_path):
    with mock.patch("torch.cuda.device_count", return_value=3):
        line = refused(LIGHT, "device=cuda:2 workers=2", folder=tmp_path)
        assert "cuda:2 to cuda:3, and PyTorch finds 3" in line
        with pytest.raises(ValueError, match="needs GPU 3 of a node that shows 3"):
            process_group.gpu_of(torch.device("cuda:2"), rank_info(1))


@pytest.mark.parametrize(
    ("other", "backend"),
    [
        (("here", "B", "", 1), "nccl"),
        (("there", "B", "", 0), "nccl"),
        (("here", "B", "", 0), None),
        (("here", "A", "", 0), "refused"),
    ],
    ids=["both visible", "two nodes", "one visible for each", "one for both"],
)
def test_gradients_go_by_nccl_unless_gpus_are_hidden_from_each_other(other, backend):
    def gather(self, own):
        return [own, own if own == "cuda" else other]

    with (
        mock.patch.multiple(
            torch.cuda,
            device_count=lambda: 1,
            set_device=lambda device: None,
            get_device_properties=lambda device: mock.Mock(uuid="A"),
        ),
        mock.patch.multiple(
            torch.distributed,
            is_nccl_available=lambda: True,
            new_group=lambda backend, **_: backend,
        ),
        mock.patch("socket.gethostname", return_value="here"),
        mock.patch.object(process_group.GroupWorkers, "gather", gather),
    ):
        if backend == "refused":
            with pytest.raises(ValueError, match="some share one"):
                process_group.workers_on(torch.device("cuda"), rank_info(0), None)
        else:
            assert (
                process_group.workers_on(torch.device("cuda"), rank_info(0), None).gradients
                == backend
            )
