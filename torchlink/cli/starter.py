"""Who has started this process, and among how many: srun, torchrun, submitit, or nobody."""

import os
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

from torchlink._checks import require

LOOPBACK = "127.0.0.1"
# srun sets these for its tasks. sbatch and salloc set SLURM_NTASKS too, but start one process.
STEP_MARKS = ("SLURM_STEP_ID", "SLURM_STEPID", "SLURM_STEP_NUM_TASKS", "SLURM_SRUN_COMM_PORT")
SPECIAL_STEPS = 0xFFFFFFF0  # from this number on: the batch script, and the shell of salloc


@dataclass(frozen=True)
class Seat:
    """The place of one process among those that were started together.

    Attributes:
        starter: the program that started them.
        rank: its number among all of them.
        processes: how many there are.
        local_rank: its number on its node.
        nodes: on how many nodes they run, if the starter says so.
        address: of the node of rank 0.
        port: on which they meet there.
    """

    starter: str
    rank: int
    processes: int
    local_rank: int
    nodes: int | None
    address: str
    port: int


def seat_of(workers: int, nodes: int) -> Seat | None:
    """This process's seat, or None if it is alone and may start workers itself.

    A start that does not fit the config is refused with the command that would.

    Args:
        workers: the config's; 1 lets each of several processes do a run of its own.
        nodes: the config's.
    """
    seat = find_seat(workers, nodes)
    each = workers // nodes
    srun = f"srun --nodes={nodes} --ntasks={workers} --ntasks-per-node={each} torchlink ..."
    torchrun = f"torchrun --nnodes={nodes} --nproc-per-node={each} ... -m torchlink ..."
    if seat is None:
        right = srun if "SLURM_JOB_ID" in os.environ else f"{srun} or {torchrun}"
        require(nodes == 1, f"nodes={nodes} needs a process for each worker: start {right}")
        return None
    if workers == 1:
        return None
    right = torchrun if seat.starter == "torchrun" else srun
    if "SUBMITIT_FOLDER" in os.environ:
        right = f"it with hydra.launcher.nodes={nodes} hydra.launcher.tasks_per_node={each}"
    require(
        seat.processes == workers,
        f"workers={workers}, but {seat.starter} has started {seat.processes} processes: "
        f"set workers={seat.processes}, or start {right}",
    )
    require(
        nodes == 1 or seat.nodes in (None, nodes),
        f"nodes={nodes}, but {seat.starter} runs on {seat.nodes}: "
        f"set nodes={seat.nodes}, or start {right}",
    )
    return seat


def require_alone() -> None:
    """For a run of one worker whose folder nobody has named: its copies would do the same work."""
    if seat := find_seat():
        raise ValueError(
            f"{seat.starter} has started {seat.processes} processes, and workers=1: add "
            f"workers={seat.processes} to share the run, or give each its own output_dir"
        )


def find_seat(workers: int = 1, nodes: int = 1) -> Seat | None:
    """What the environment says. torchrun comes first, since it may run inside a task of srun."""
    env = os.environ
    try:
        seat = _of_torchrun(env, workers, nodes) or _of_submitit(env) or _of_srun(env)
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"the variables of srun or torchrun are incomplete or damaged ({error}): "
            "start the command with one of them, or unset LOCAL_RANK and SLURM_STEP_ID"
        ) from error
    return seat if seat and seat.processes > 1 else None


def _of_torchrun(env: Mapping[str, str], workers: int, nodes: int) -> Seat | None:
    if "LOCAL_RANK" not in env:
        return None
    # Started by hand as Lightning describes it, a process may know only its node and its place.
    local, node = int(env["LOCAL_RANK"]), int(env.get("NODE_RANK", env.get("GROUP_RANK", 0)))
    processes = int(env.get("WORLD_SIZE", workers))
    return Seat(
        "torchrun",
        int(env.get("RANK", node * (workers // nodes) + local)),
        processes,
        local,
        int(env["GROUP_WORLD_SIZE"]) if "GROUP_WORLD_SIZE" in env else None,
        env.get("MASTER_ADDR", LOOPBACK),
        int(env["MASTER_PORT"]) if min(processes, workers) > 1 else 0,
    )


def _of_submitit(env: Mapping[str, str]) -> Seat | None:
    """Its local mode. On a cluster it calls srun."""
    if "SUBMITIT_LOCAL_NTASKS" not in env:
        return None
    rank, port = int(env["SUBMITIT_LOCAL_GLOBALID"]), _port(env["SUBMITIT_LOCAL_JOB_ID"])
    return Seat("submitit", rank, int(env["SUBMITIT_LOCAL_NTASKS"]), rank, 1, LOOPBACK, port)


def _of_srun(env: Mapping[str, str]) -> Seat | None:
    rank = int(env.get("SLURM_PROCID", 0))
    step = int(env.get("SLURM_STEP_ID", env.get("SLURM_STEPID", 0)))
    in_step = any(name in env for name in STEP_MARKS) and 0 <= step < SPECIAL_STEPS
    # What is typed into the shell of `srun --pty` runs once, however many tasks that srun has.
    typed = "SLURM_PTY_PORT" in env and any(map(os.isatty, range(3)))
    if rank == 0 and (typed or not in_step):
        return None
    nodes = int(env.get("SLURM_STEP_NUM_NODES", env.get("SLURM_NNODES", 1)))
    names = env.get("SLURM_STEP_NODELIST", env.get("SLURM_NODELIST", LOOPBACK))
    return Seat(
        "srun",
        rank,
        int(env.get("SLURM_STEP_NUM_TASKS", env.get("SLURM_NTASKS", 1))),
        int(env.get("SLURM_LOCALID", rank)),
        nodes,
        env.get("MASTER_ADDR", _first_node(names) if nodes > 1 else LOOPBACK),
        int(env.get("MASTER_PORT", _port(f"{env.get('SLURM_JOB_ID')}.{step}"))),
    )


def _first_node(names: str) -> str:
    """
    >>> _first_node("gpu[07-09,12],cpu3"), _first_node("r[1]n[3,5]")
    ('gpu07', 'r1n3')
    """
    return re.split("[, ]", re.sub(r"\[(\d+)[^]]*]", r"\1", names))[0]


def _port(job: str) -> int:
    """One for each job and step, since they share nodes; below those that Linux hands out."""
    return 15000 + zlib.crc32(job.encode()) % 15000
