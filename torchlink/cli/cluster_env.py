"""This process's rank, from the variables that srun, torchrun or submitit has set.

Lightning's cluster environments do not fit. They take the single process of a batch script for one
of ``SLURM_NTASKS``, ignore srun in a job named ``bash``, and give all steps of a job the same port.
A run without training would also have to import Lightning for them.
"""

import os
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

from torchlink._core.checks import require

LOOPBACK = "127.0.0.1"
# srun sets these for its tasks. sbatch and salloc set SLURM_NTASKS too, but start one process.
STEP_VARIABLES = ("SLURM_STEP_ID", "SLURM_STEPID", "SLURM_STEP_NUM_TASKS", "SLURM_SRUN_COMM_PORT")
FIRST_SPECIAL_STEP = 0xFFFFFFF0  # the batch script and the shell of salloc have such numbers


@dataclass(frozen=True)
class RankInfo:
    """The place of one process among those that were started together.

    Attributes:
        launcher: the program that started them.
        rank: its number among all of them.
        processes: how many there are.
        local_rank: its number on its node.
        nodes: on how many nodes they run, if the launcher says so.
        address: of the node of rank 0.
        port: on which they connect to that node.
    """

    launcher: str
    rank: int
    processes: int
    local_rank: int
    nodes: int | None
    address: str
    port: int


def rank_info_for(workers: int, nodes: int) -> RankInfo | None:
    """This process's rank in the run, or None if it runs alone and may start workers itself.

    A launch that does not fit the config is refused with the command that would.

    Args:
        workers: the config's; 1 lets each of several processes do a run of its own.
        nodes: the config's.
    """
    info = _read_environment(workers, nodes)
    command = _fitting_command(info, workers, nodes)
    if info is None:
        require(nodes == 1, f"nodes={nodes} needs a process for each worker: start {command}")
        return None
    if workers == 1:
        return None
    require(
        info.processes == workers,
        f"workers={workers}, but {info.launcher} has started {info.processes} processes: "
        f"set workers={info.processes}, or start {command}",
    )
    require(
        nodes == 1 or info.nodes in (None, nodes),
        f"nodes={nodes}, but {info.launcher} runs on {info.nodes}: "
        f"set nodes={info.nodes}, or start {command}",
    )
    return info


def require_single_process() -> None:
    """For a run of one worker without an ``output_dir``: its copies would repeat the same work."""
    if info := _read_environment(workers=1, nodes=1):
        raise ValueError(
            f"{info.launcher} has started {info.processes} processes, and workers=1: add "
            f"workers={info.processes} to share the run, or give each its own output_dir"
        )


def _fitting_command(info: RankInfo | None, workers: int, nodes: int) -> str:
    """How to start that many workers, with the launcher that the user seems to have."""
    per_node = workers // nodes
    srun = f"srun --nodes={nodes} --ntasks={workers} --ntasks-per-node={per_node} torchlink ..."
    torchrun = f"torchrun --nnodes={nodes} --nproc-per-node={per_node} ... -m torchlink ..."
    if info is None and "SLURM_JOB_ID" not in os.environ:
        return f"{srun} or {torchrun}"
    if info is not None and "SUBMITIT_FOLDER" in os.environ:
        return f"it with hydra.launcher.nodes={nodes} hydra.launcher.tasks_per_node={per_node}"
    if info is not None and info.launcher == "torchrun":
        return torchrun
    return srun


def _read_environment(workers: int, nodes: int) -> RankInfo | None:
    """None for a single process. torchrun comes first, since it may run inside a task of srun."""
    env = os.environ
    try:
        info = _from_torchrun(env, workers, nodes) or _from_submitit(env) or _from_srun(env)
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"the variables of srun or torchrun are incomplete or damaged ({error}): "
            "start the command with one of them, or unset LOCAL_RANK and SLURM_STEP_ID"
        ) from error
    if info is None or info.processes <= 1:
        return None
    return info


def _from_torchrun(env: Mapping[str, str], workers: int, nodes: int) -> RankInfo | None:
    if "LOCAL_RANK" not in env:
        return None
    # A process that is started by hand, as Lightning describes it, may lack RANK and WORLD_SIZE.
    local_rank = int(env["LOCAL_RANK"])
    node_rank = _first_int(env, "NODE_RANK", "GROUP_RANK", default=0)
    processes = _first_int(env, "WORLD_SIZE", default=workers)
    port = 0  # a run of one worker connects to nothing
    if processes > 1 and workers > 1:
        port = int(env["MASTER_PORT"])
    return RankInfo(
        launcher="torchrun",
        rank=_first_int(env, "RANK", default=node_rank * (workers // nodes) + local_rank),
        processes=processes,
        local_rank=local_rank,
        nodes=_first_int(env, "GROUP_WORLD_SIZE", default=0) or None,
        address=env.get("MASTER_ADDR", LOOPBACK),
        port=port,
    )


def _from_submitit(env: Mapping[str, str]) -> RankInfo | None:
    """For its local mode. On a cluster it calls srun."""
    if "SUBMITIT_LOCAL_NTASKS" not in env:
        return None
    rank = int(env["SUBMITIT_LOCAL_GLOBALID"])
    return RankInfo(
        launcher="submitit",
        rank=rank,
        processes=int(env["SUBMITIT_LOCAL_NTASKS"]),
        local_rank=rank,
        nodes=1,
        address=LOOPBACK,
        port=_port_of(env["SUBMITIT_LOCAL_JOB_ID"]),
    )


def _from_srun(env: Mapping[str, str]) -> RankInfo | None:
    rank = _first_int(env, "SLURM_PROCID", default=0)
    step = _first_int(env, "SLURM_STEP_ID", "SLURM_STEPID", default=0)
    is_task = any(name in env for name in STEP_VARIABLES) and 0 <= step < FIRST_SPECIAL_STEP
    # What is typed into the shell of `srun --pty` runs once, however many tasks that srun has.
    is_interactive = "SLURM_PTY_PORT" in env and any(map(os.isatty, range(3)))
    if rank == 0 and (is_interactive or not is_task):
        return None
    nodes = _first_int(env, "SLURM_STEP_NUM_NODES", "SLURM_NNODES", default=1)
    address = LOOPBACK
    if nodes > 1:
        address = _first_node(env.get("SLURM_STEP_NODELIST", env.get("SLURM_NODELIST", LOOPBACK)))
    return RankInfo(
        launcher="srun",
        rank=rank,
        processes=_first_int(env, "SLURM_STEP_NUM_TASKS", "SLURM_NTASKS", default=1),
        local_rank=_first_int(env, "SLURM_LOCALID", default=rank),
        nodes=nodes,
        address=env.get("MASTER_ADDR", address),
        port=_first_int(env, "MASTER_PORT", default=_port_of(f"{env.get('SLURM_JOB_ID')}.{step}")),
    )


def _first_int(env: Mapping[str, str], *names: str, default: int) -> int:
    """The value of the first of the variables that is set."""
    return next((int(env[name]) for name in names if name in env), default)


def _first_node(node_list: str) -> str:
    """
    >>> _first_node("gpu[07-09,12],cpu3"), _first_node("r[1]n[3,5]")
    ('gpu07', 'r1n3')
    """
    first_of_each_range = re.sub(r"\[(\d+)[^]]*]", r"\1", node_list)
    return re.split("[, ]", first_of_each_range)[0]


def _port_of(job: str) -> int:
    """Each job and step has its own, since they share nodes. It lies below the ephemeral ports."""
    return 15000 + zlib.crc32(job.encode()) % 15000
