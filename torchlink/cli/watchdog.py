"""Ending all ranks when one of them fails or is told to stop.

The agent of ``torch.distributed.elastic`` cannot do this job. It does not exist under srun, and it
terminates the other ranks and prints their tracebacks. Here rank 0 saves its work, one line is
printed, and all ranks exit with the same status.
"""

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

from torchlink._core.signals import Stopped, handling, unhandled_signals
from torchlink.cli.mistakes import REPORTED, in_one_line

NODE_TIMEOUT = datetime.timedelta(minutes=30)  # for a node that has lost its power or its network
POLL_SECONDS = 0.2
GRACE_SECONDS = 10.0  # for a rank to save and exit, before it is forced to


class Outcome(NamedTuple):
    """How a rank or a run has ended: the exit status, and the error to print, if any."""

    status: int
    message: str = ""


class Watchdog:
    """A thread on each rank that polls all the others a few times a second.

    It has a process group of its own, so it hears them whatever the work is waiting for. Rank 0
    prints the first failure. It alone acts on signals, since it alone has anything to save.

    Args:
        lost_rank_message: for a process that has vanished; empty if its launcher reports that.
        verbose: print the traceback of a failure too.
    """

    def __init__(self, lost_rank_message: str, verbose: bool = False) -> None:
        self.lost_rank_message = lost_rank_message
        self.verbose = verbose
        self.rank = distributed.get_rank()
        self.processes = distributed.get_world_size()
        self.group = distributed.new_group(backend="gloo", timeout=NODE_TIMEOUT)
        self.signals_to_forward: list[int] = []
        self.own_outcome: Outcome | None = None
        self.run_outcome: Outcome | None = None
        self.is_stopping = False
        self.is_disconnected = False
        self.may_exit = threading.Event()

    def run(self, work: Callable[[], None]) -> None:
        """Do the work, and return if it succeeded on all ranks. Otherwise all exit alike."""
        thread = threading.Thread(target=self._monitor, daemon=True)
        with handling([signal.SIGINT, *unhandled_signals()], self._on_signal):
            try:
                thread.start()
                work()
                self.own_outcome = Outcome(0)
            except BaseException as error:
                self.is_stopping = True
                self.own_outcome = self._outcome_of(error)
            while not self.may_exit.wait(POLL_SECONDS):
                pass
        distributed.destroy_process_group(self.group)
        del self.group  # this ends its threads, though the watchdog itself may live on
        if self.run_outcome and self.run_outcome.status:
            sys.exit(self.run_outcome.status)
        thread.join()

    def _on_signal(self, number: int) -> None:
        if self.is_stopping or self.own_outcome:
            return
        if self.rank != 0 and not self.run_outcome:
            self.signals_to_forward.append(number)
            return
        self.is_stopping = True
        if self.run_outcome:  # the signal is the monitor's, since another rank has failed
            raise SystemExit
        if number == signal.SIGINT:
            raise KeyboardInterrupt
        raise Stopped(number)

    def _outcome_of(self, error: BaseException) -> Outcome:
        if isinstance(error, KeyboardInterrupt):
            return Outcome(128 + signal.SIGINT)
        if isinstance(error, SystemExit):
            if isinstance(error.code, int) and error.code:
                return Outcome(error.code)
            return Outcome(REPORTED)
        if self.verbose and self.run_outcome is None:
            traceback.print_exception(error)
        return Outcome(REPORTED, in_one_line(error))

    def _monitor(self) -> None:
        while (outcome := self._poll()) is None:
            time.sleep(POLL_SECONDS)
        self.run_outcome = outcome
        if outcome.message:
            print(f"error: {outcome.message}", file=sys.stderr, flush=True)
        if not self.is_disconnected:
            # A launcher may kill all ranks at the first exit, so they wait until the error is out.
            with contextlib.suppress(RuntimeError):
                self._all_gather(None)
        if outcome.status and self.own_outcome is None:
            _thread.interrupt_main(signal.SIGTERM)
        self.may_exit.set()
        if outcome.status:
            # No exception reaches a rank that waits on a GPU or is inside a long operation.
            time.sleep(GRACE_SECONDS)
            os._exit(outcome.status)

    def _poll(self) -> Outcome | None:
        """The run's outcome once it has one, with a message only on the rank that prints it."""
        own_signals = [self.signals_to_forward.pop() for _ in range(len(self.signals_to_forward))]
        try:
            outcomes, signals = zip(*self._all_gather((self.own_outcome, own_signals)), strict=True)
        except RuntimeError:
            self.is_disconnected = True
            if self.rank < 2:  # rank 0 may be the one that has vanished
                return Outcome(REPORTED, self.lost_rank_message)
            return Outcome(REPORTED)
        for rank, outcome in enumerate(outcomes):
            if outcome and outcome.status:
                return self._failure_of(rank, outcome)
        if all(outcomes):
            return Outcome(0)
        if self.rank == 0 and not self.own_outcome:
            for number in itertools.chain(*signals):
                _thread.interrupt_main(number)
        return None

    def _failure_of(self, failed_rank: int, outcome: Outcome) -> Outcome:
        if self.rank != 0 or not outcome.message:
            return Outcome(outcome.status)
        if failed_rank == 0:
            return outcome
        return Outcome(outcome.status, f"rank {failed_rank}: {outcome.message}")

    def _all_gather(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * self.processes
        distributed.all_gather_object(values, value, self.group)
        return values
