"""Starting a run on its devices."""

import multiprocessing.connection
import os
import signal
import sys
import time
import warnings
from multiprocessing.process import BaseProcess
from typing import Any

import torch

from torchlink._core.checks import require, require_range
from torchlink._core.signals import Stopped, handling, unhandled_signals
from torchlink.cli.cluster_env import LOOPBACK, RankInfo, rank_info_for
from torchlink.cli.mistakes import REPORTED, one_line_errors, plain_warnings
from torchlink.cli.process_group import join_process_group, open_store, workers_on
from torchlink.cli.watchdog import GRACE_SECONDS, Watchdog
from torchlink.simulation.identity import first_difference
from torchlink.simulation.workers import GroupWorkers, Workers
from torchlink.study.execution import Run
from torchlink.study.instantiate import checked
from torchlink.study.links import device_of
from torchlink.study.plan import Plan
from torchlink.study.preparation import Study
from torchlink.study.resolvers import register_resolvers

MAX_COUNT = 4096  # of workers, nodes or threads


def launch(plan: Plan, verbose: bool = False) -> None:
    """Carry out a plan: in this process, with those started beside it, or in new ones.

    Args:
        plan: its config gives ``device``, ``workers``, ``nodes`` and ``threads``.
        verbose: print the traceback of a worker's failure.
    """
    workers = _count(plan, "workers")
    nodes = _count(plan, "nodes")
    threads = checked("threads", plan.config["threads"], int | None)
    if threads is not None:
        require_range("threads", threads, 1, MAX_COUNT)
    require(
        workers % nodes == 0, f"workers={workers} counts all nodes: use a multiple of nodes={nodes}"
    )
    if info := rank_info_for(workers, nodes):
        join_process_group(info)
        _run_rank(plan, info, threads, Watchdog(_lost_worker_message(plan, "has gone"), verbose))
        return
    device = device_of(str(plan.config["device"]))
    if workers == 1:
        Run(Study(plan, device), Workers(device, threads)).execute()
        return
    if device.type != "cpu":
        _require_gpus(device.index or 0, workers)
    elif threads is None:
        threads = max(1, torch.get_num_threads() // workers)
    _spawn_workers(plan, workers, threads, verbose)


def _count(plan: Plan, key: str) -> int:
    count = checked(key, plan.config[key], int)
    require_range(key, count, 1, MAX_COUNT)
    return count


def _require_gpus(first: int, count: int) -> None:
    require(
        first + count <= torch.cuda.device_count(),
        f"workers={count} needs a GPU each, cuda:{first} to cuda:{first + count - 1}, and PyTorch "
        f"finds {torch.cuda.device_count()}: use fewer workers, a lower device, or device=cpu",
    )


def _spawn_workers(plan: Plan, count: int, threads: int | None, verbose: bool) -> None:
    """Start the ranks on this machine, pass signals on to rank 0, and exit as the ranks do.

    PyTorch's own ``join`` would end the other ranks at the first exit, while rank 0 still saves.
    """
    store = open_store(LOOPBACK, 0, is_server=True)
    context = torch.multiprocessing.start_processes(
        _spawned_worker, (plan, count, store.port, threads, verbose), count, join=False
    )
    processes = context.processes
    signals = []

    def forward(number: int) -> None:
        signals.append(number)
        if processes[0].exitcode is None:
            os.kill(processes[0].pid, number)

    try:
        with handling(unhandled_signals(), forward):
            multiprocessing.connection.wait(context.sentinels)
            # After a failure the watchdog ends all ranks, unless they had not yet connected.
            statuses = _wait_for(processes, GRACE_SECONDS + 2)
    except BaseException:  # Ctrl-C, or submitit requeues the job
        if sys.platform != "win32":
            forward(signal.SIGTERM)
        _wait_for(processes, GRACE_SECONDS)
        raise
    finally:
        for process in processes:
            process.kill()
    if signals and any(statuses):
        raise Stopped(signals[0])
    _exit_like_workers(plan, statuses)


def _wait_for(processes: list[BaseProcess], seconds: float) -> list[int]:
    """The exit statuses of the processes that end in time."""
    deadline = time.monotonic() + seconds
    for process in processes:
        process.join(max(0.0, deadline - time.monotonic()))
    return [process.exitcode for process in processes if process.exitcode is not None]


def _exit_like_workers(plan: Plan, statuses: list[int]) -> None:
    """A worker that was killed or has crashed has printed nothing, so that is reported here."""
    if kills := [signal.Signals(-status) for status in statuses if status < 0]:
        raise ChildProcessError(_lost_worker_message(plan, f"died ({kills[0].name})"))
    if crashes := [status for status in statuses if status not in (0, REPORTED) and status < 128]:
        raise ChildProcessError(_lost_worker_message(plan, f"died (status {crashes[0]})"))
    if any(statuses):
        sys.exit(max(statuses))


def _lost_worker_message(plan: Plan, what_happened: str) -> str:
    key = "train.frames" if plan.config["task"] == "train" else "threads"
    return (
        f"a worker {what_happened}; if memory ran out, lower {key} or workers; to go on, repeat "
        f"the command with output_dir={plan.folder}"
    )


def _spawned_worker(
    rank: int, plan: Plan, count: int, port: int, threads: int | None, verbose: bool
) -> None:
    register_resolvers()
    plain_warnings()
    info = RankInfo("torchlink", rank, count, local_rank=rank, nodes=1, address=LOOPBACK, port=port)
    with one_line_errors():
        join_process_group(info, launcher_has_store=True)
        _run_rank(plan, info, threads, Watchdog(lost_rank_message="", verbose=verbose))


def _run_rank(plan: Plan, info: RankInfo, threads: int | None, watchdog: Watchdog) -> None:
    def work() -> None:
        if threads is not None:
            torch.set_num_threads(threads)
        workers = workers_on(device_of(str(plan.config["device"])), info, threads)
        study = Study(plan, workers.device)
        _require_same_study(study, workers)
        Run(study, workers).execute()
        if workers.gradients is not None:  # or each job of a sweep would leave a group on the GPUs
            torch.distributed.destroy_process_group(workers.gradients)

    with warnings.catch_warnings():
        if info.rank != 0:
            warnings.simplefilter("ignore")  # rank 0 gives the same warnings
        watchdog.run(work)


def _require_same_study(study: Study, workers: GroupWorkers) -> None:
    """Otherwise the counts of different links would be added up unnoticed."""
    own: dict[str, Any] = {"curves": [series.curve.key for series in study.series]}
    for series in study.series:
        settings = series.identity | {"points": series.points, "stop": vars(series.stop)}
        own |= {f"{series.curve.key}: {key}": value for key, value in settings.items()}
    change = first_difference(own, workers.share(own))
    require(
        change is None,
        f"it has {change} as on rank 0: give every process the same command and files",
    )
