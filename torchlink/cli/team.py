"""Processes that work on one run: how they meet, and how the end of one ends them all."""

import _thread
import atexit
import contextlib
import datetime
import itertools
import os
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import distributed

from torchlink._checks import require
from torchlink._signals import Stopped, handling, unhandled_signals
from torchlink.cli.mistakes import REPORTED, in_one_line
from torchlink.cli.starter import LOOPBACK, Seat
from torchlink.simulation.workers import GroupWorkers

MEETING = datetime.timedelta(minutes=5)
# Work may keep a rank waiting for any time. Noticing a rank that has gone is the watch's job.
PATIENCE = datetime.timedelta(days=20)
SILENCE = datetime.timedelta(minutes=30)
WATCH_SECONDS = 0.2
GRACE_SECONDS = 10.0  # for a rank to save and leave, before it is ended where it stands


def open_store(address: str, port: int, hosts: bool) -> distributed.TCPStore:
    """Where the processes find each other; the host may ask for any free port with 0."""
    return distributed.TCPStore(
        address,
        port,
        is_master=hosts,
        timeout=MEETING,
        wait_for_workers=False,
        multi_tenant=True,
        use_libuv=sys.platform != "win32",
    )


def join(seat: Seat, hosted: bool = False) -> None:
    """Form PyTorch's default process group, on Gloo, unless an earlier job has.

    Args:
        seat: of this process.
        hosted: the process that started them keeps the store, in place of rank 0.
    """
    if distributed.is_initialized():
        return
    if seat.address in (LOOPBACK, "localhost"):
        # Gloo would go by the machine's name, which a laptop often cannot resolve.
        for name in {name for _, name in socket.if_nameindex()} & {"lo", "lo0"}:
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
    hosted = hosted or os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    try:
        store = open_store(seat.address, seat.port, hosts=seat.rank == 0 and not hosted)
        own = distributed.PrefixStore(f"torchlink/{attempt}", store)
        own.set(f"rank {seat.rank}", "here")
        own.wait([f"rank {rank}" for rank in range(seat.processes)])
        distributed.init_process_group(
            "gloo", store=own, rank=seat.rank, world_size=seat.processes, timeout=PATIENCE
        )
    except RuntimeError as error:
        raise ConnectionError(
            f"the {seat.processes} processes of {seat.starter} did not meet at {seat.address}:"
            f"{seat.port} ({str(error).splitlines()[0]}): start the same command in each, or set "
            "MASTER_ADDR and a free MASTER_PORT"
        ) from error
    atexit.register(distributed.destroy_process_group)


def gpu_of(first: torch.device, seat: Seat) -> torch.device:
    """The GPUs of a node go to its processes in order, from ``first`` on."""
    visible, index = torch.cuda.device_count(), (first.index or 0) + seat.local_rank
    if visible == 1 and not first.index:
        return torch.device("cuda", 0)  # as with --gpus-per-task=1; `workers_on` makes sure
    require(
        index < visible,
        f"device={first} with workers={seat.processes} needs GPU {index} of a node that shows "
        f"{visible}: ask for a GPU for each task, or use fewer workers or a lower device",
    )
    return torch.device("cuda", index)


def workers_on(device: torch.device, seat: Seat, threads: int | None) -> GroupWorkers:
    """The joined processes, each with its device."""
    if device.type == "cpu":
        return GroupWorkers(device, threads)
    device = gpu_of(device, seat)
    torch.cuda.set_device(device)
    workers = GroupWorkers(device, threads)
    card = torch.cuda.get_device_properties(device).uuid
    # The slices of one card have its UUID, and differ in the name that they are shown by.
    shown = os.environ.get("CUDA_VISIBLE_DEVICES", "")
    own = socket.gethostname(), str(card), shown if shown.startswith("MIG") else "", device.index
    hosts, cards, slices, indices = zip(*workers.gather(own), strict=True)
    require(
        len({*zip(hosts, cards, slices, indices, strict=True)}) == seat.processes,
        f"workers={seat.processes} needs a GPU each, and some share one: ask for a GPU for each "
        "task, or use fewer workers",
    )
    # NCCL fails between the GPUs of a node that are hidden from each other.
    hidden = len({*zip(hosts, indices, strict=True)}) < seat.processes
    if distributed.is_nccl_available() and not hidden:
        workers.gradients = distributed.new_group(backend="nccl", timeout=PATIENCE)
    return workers


class Ending(NamedTuple):
    """How a rank has ended: its exit status, and the line to print, if any."""

    status: int
    line: str = ""


class Watch:
    """A thread on each rank that hears from all the others a few times a second.

    It has a group of its own, so it hears them whatever the work is waiting for. Rank 0 prints
    the first failure, and alone acts on signals, since it alone has anything to save.

    Args:
        lost: the line for a process that has gone without a word; empty if its starter tells.
        verbose: print the traceback of a failure too.
    """

    def __init__(self, lost: str, verbose: bool = False) -> None:
        self.lost, self.verbose = lost, verbose
        self.rank, self.processes = distributed.get_rank(), distributed.get_world_size()
        self.group = distributed.new_group(backend="gloo", timeout=SILENCE)
        self.signals: list[int] = []
        self.own: Ending | None = None
        self.agreed: Ending | None = None
        self.leaving = self.broken = False
        self.settled = threading.Event()

    def run(self, work: Callable[[], None]) -> None:
        """Do the work, and return if it went well on all ranks. Otherwise all exit alike."""
        thread = threading.Thread(target=self._watch, daemon=True)
        with handling([signal.SIGINT, *unhandled_signals()], self._hear):
            try:
                thread.start()
                work()
                self.own = Ending(0)
            except BaseException as error:
                self.leaving = True
                self.own = self._ending_of(error)
            while not self.settled.wait(WATCH_SECONDS):
                pass
        if self.agreed and self.agreed.status:
            sys.exit(self.agreed.status)
        thread.join()

    def _hear(self, number: int) -> None:
        if self.leaving or self.own:
            return
        if self.rank and not self.agreed:
            self.signals.append(number)
            return
        self.leaving = True
        if self.agreed:
            raise SystemExit
        raise KeyboardInterrupt if number == signal.SIGINT else Stopped(number)

    def _ending_of(self, error: BaseException) -> Ending:
        if isinstance(error, KeyboardInterrupt):
            return Ending(128 + signal.SIGINT)
        if isinstance(error, SystemExit):
            return Ending(error.code if isinstance(error.code, int) and error.code else REPORTED)
        if self.verbose and self.agreed is None:
            traceback.print_exception(error)
        return Ending(REPORTED, in_one_line(error))

    def _watch(self) -> None:
        self.agreed = ending = self._wait_for_an_ending()
        if ending.line:
            print(f"error: {ending.line}", file=sys.stderr, flush=True)
        # A starter may kill all at the first exit, so none leaves before that line is out.
        with contextlib.suppress(RuntimeError):
            if not self.broken:
                self._exchange(None)
        if ending.status and self.own is None:
            _thread.interrupt_main(signal.SIGTERM)
        self.settled.set()
        if ending.status:
            _exit_after(GRACE_SECONDS, ending.status)

    def _wait_for_an_ending(self) -> Ending:
        """That of the run, with a line only on the rank that is to print it."""
        while True:
            signals = [self.signals.pop() for _ in range(len(self.signals))]
            try:
                endings, heard = zip(*self._exchange((self.own, signals)), strict=True)
            except RuntimeError:
                self.broken = True
                # Rank 0 may be the one that has gone.
                return Ending(REPORTED, self.lost if self.rank < 2 else "")
            failed = [rank for rank, each in enumerate(endings) if each and each.status]
            if failed:
                rank, (status, line) = failed[0], endings[failed[0]]
                where = f"rank {rank}: " if rank else ""
                return Ending(status, where + line if line and self.rank == 0 else "")
            if all(endings):
                return Ending(0)
            for number in itertools.chain(*heard) if self.rank == 0 and not self.own else ():
                _thread.interrupt_main(number)
            time.sleep(WATCH_SECONDS)

    def _exchange(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * self.processes
        distributed.all_gather_object(values, value, self.group)
        return values


def _exit_after(seconds: float, status: int) -> None:
    """For a rank that waits on a GPU, or in a long operation, where no exception reaches it."""
    time.sleep(seconds)
    os._exit(status)
