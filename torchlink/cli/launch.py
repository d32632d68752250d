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

from torchlink._checks import require, require_range
from torchlink._signals import Stopped, handling, unhandled_signals
from torchlink.cli.mistakes import REPORTED, one_line_errors, plain_warnings
from torchlink.cli.starter import LOOPBACK, Seat, seat_of
from torchlink.cli.team import join, open_store, workers_on
from torchlink.cli.watch import GRACE_SECONDS, Watch
from torchlink.simulation.identity import first_difference
from torchlink.simulation.workers import GroupWorkers, Workers
from torchlink.study.execution import Run
from torchlink.study.instantiate import checked
from torchlink.study.links import device_of
from torchlink.study.plan import Plan
from torchlink.study.preparation import Study
from torchlink.study.resolvers import register_resolvers


def launch(plan: Plan, verbose: bool = False) -> None:
    """Carry out a plan: in this process, with those started beside it, or in new ones.

    Args:
        plan: its config gives ``device``, ``workers``, ``nodes`` and ``threads``.
        verbose: print the traceback of a worker's failure.
    """
    config = plan.config
    count, nodes = (checked(key, config[key], int) for key in ("workers", "nodes"))
    threads = checked("threads", config["threads"], int | None)
    for key, value in (("workers", count), ("nodes", nodes), ("threads", threads)):
        require_range(key, 1 if value is None else value, 1, 4096)
    require(
        count % nodes == 0, f"workers={count} counts all nodes: use a multiple of nodes={nodes}"
    )
    if seat := seat_of(count, nodes):
        join(seat)
        _work(plan, seat, threads, Watch(_died(plan, "has gone"), verbose))
        return
    device = device_of(str(config["device"]))
    if count == 1:
        Run(Study(plan, device), Workers(device, threads)).execute()
        return
    first = device.index or 0
    require(
        device.type == "cpu" or first + count <= torch.cuda.device_count(),
        f"workers={count} needs a GPU each, cuda:{first} to cuda:{first + count - 1}, and PyTorch "
        f"finds {torch.cuda.device_count()}: use fewer workers, a lower device, or device=cpu",
    )
    if threads is None and device.type == "cpu":
        threads = max(1, torch.get_num_threads() // count)
    _start_workers(plan, count, threads, verbose)


def _start_workers(plan: Plan, count: int, threads: int | None, verbose: bool) -> None:
    store = open_store(LOOPBACK, 0, hosts=True)
    context = torch.multiprocessing.start_processes(
        _worker, (plan, count, store.port, threads, verbose), count, join=False
    )
    processes, received = context.processes, []

    def pass_on(number: int) -> None:
        received.append(number)
        if processes[0].exitcode is None:
            os.kill(processes[0].pid, number)

    try:
        with handling(unhandled_signals(), pass_on):
            multiprocessing.connection.wait(context.sentinels)
            # After a failure all leave by themselves, unless it came before they had met.
            ended = _wait_for(processes, GRACE_SECONDS + 2)
    finally:  # also after Ctrl-C, and when submitit requeues the job
        if sys.exception() is not None and sys.platform != "win32":
            pass_on(signal.SIGTERM)
        _wait_for(processes, GRACE_SECONDS if sys.exception() else 0)
        for process in processes:
            process.kill()
    if received and any(ended):
        raise Stopped(received[0])
    if killed := [-status for status in ended if status < 0]:
        raise ChildProcessError(_died(plan, f"died ({signal.Signals(killed[0]).name})"))
    if crashed := [status for status in ended if status not in (0, REPORTED) and status < 128]:
        raise ChildProcessError(_died(plan, f"died (status {crashed[0]})"))
    if any(ended):
        sys.exit(max(ended))


def _wait_for(processes: list[BaseProcess], seconds: float) -> list[int]:
    """The exit statuses of those that end in time."""
    deadline = time.monotonic() + seconds
    for process in processes:
        process.join(max(0.0, deadline - time.monotonic()))
    return [process.exitcode for process in processes if process.exitcode is not None]


def _died(plan: Plan, how: str) -> str:
    keys = "train.frames or workers" if plan.config["task"] == "train" else "threads or workers"
    return (
        f"a worker {how}; if memory ran out, lower {keys}; to go on, repeat the command with "
        f"output_dir={plan.folder}"
    )


def _worker(
    rank: int, plan: Plan, count: int, port: int, threads: int | None, verbose: bool
) -> None:
    register_resolvers()
    plain_warnings()
    seat = Seat("torchlink", rank, count, rank, 1, LOOPBACK, port)
    with one_line_errors():
        join(seat, hosted=True)
        _work(plan, seat, threads, Watch("", verbose))


def _work(plan: Plan, seat: Seat, threads: int | None, watch: Watch) -> None:
    def work() -> None:
        if threads is not None:
            torch.set_num_threads(threads)
        workers = workers_on(device_of(str(plan.config["device"])), seat, threads)
        study = Study(plan, workers.device)
        _require_one_study(study, workers)
        Run(study, workers).execute()
        if workers.gradients is not None:  # or each job of a sweep would leave one on the GPUs
            torch.distributed.destroy_process_group(workers.gradients)

    with warnings.catch_warnings():
        if seat.rank:
            warnings.simplefilter("ignore")  # rank 0 gives the same ones
        watch.run(work)


def _require_one_study(study: Study, workers: GroupWorkers) -> None:
    """Counts of different links would be added up without a word."""
    own: dict[str, Any] = {"curves": [series.curve.key for series in study.series]}
    for series in study.series:
        settings = series.identity | {"points": series.points, "stop": vars(series.stop)}
        own |= {f"{series.curve.key}: {key}": value for key, value in settings.items()}
    change = first_difference(own, workers.share(own))
    require(
        change is None,
        f"it has {change} as on rank 0: give every process the same command and files",
    )
