"""The signals by which a scheduler ends a job."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

# Slurm sends the first at a time limit, and whichever was asked for as a warning before it.
STOP_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)
)


class Stopped(SystemExit):
    """A signal has ended the work. The exit status is a shell's: 128 plus the signal's number."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.name = signal.Signals(number).name


@contextlib.contextmanager
def handling(numbers: Iterable[int], handler: Callable[[int], None]) -> Iterator[dict[int, Any]]:
    """Give these signals to ``handler`` for a while, and yield their former handlers.

    Only the main thread can, and only for signals that Python itself manages.
    """
    former: dict[int, Any] = {}
    try:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) is not None:
                former[number] = signal.signal(number, lambda number, _: handler(number))
        yield former
    finally:
        for number, each in former.items():
            signal.signal(number, each)


def unhandled_signals() -> list[int]:
    """Those that would kill the process. Submitit has handlers of its own, by which it requeues."""
    return [number for number in STOP_SIGNALS if signal.getsignal(number) == signal.SIG_DFL]


def stopping() -> contextlib.AbstractContextManager[Any]:
    """Raise ``Stopped`` at the first unhandled signal. Later ones must not disturb the saving."""
    seen: list[int] = []

    def stop(number: int) -> None:
        if not seen:
            seen.append(number)
            raise Stopped(number)

    return handling(unhandled_signals(), stop)


class HeldSignals:
    """Keeps the signals back from their handlers until the work has been saved.

    Attributes:
        pending: those that have come since the last ``release``.
    """

    def __init__(self) -> None:
        self.pending: list[int] = []
        self._former: dict[int, Any] = {}

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        with handling(STOP_SIGNALS, self.pending.append) as self._former:
            yield
        self.release()

    def renew(self) -> None:
        """Take the signals back from a library that has set handlers of its own."""
        for number in self._former:
            signal.signal(number, lambda number, _: self.pending.append(number))

    def release(self) -> None:
        while self.pending:
            number = self.pending.pop(0)
            if callable(handler := self._former[number]):
                handler(number, None)
            elif handler == signal.SIG_DFL:
                raise Stopped(number)
