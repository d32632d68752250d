"""How the end of one rank ends them all."""

import _thread
import contextlib
import datetime
import itertools
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import distributed

from torchlink._signals import Stopped, handling, unhandled_signals
from torchlink.cli.mistakes import REPORTED, in_one_line

SILENCE = datetime.timedelta(minutes=30)  # from a node that has lost its power or its network
WATCH_SECONDS = 0.2
GRACE_SECONDS = 10.0  # for a rank to save and leave, before it is ended where it stands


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
        distributed.destroy_process_group(self.group)
        del self.group  # which ends its threads, though this watch may live on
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
