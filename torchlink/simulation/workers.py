"""Who does the work: the threads of one process, or a group of processes."""

from __future__ import annotations

import itertools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import distributed

if TYPE_CHECKING:
    from lightning.fabric import Fabric

Item = TypeVar("Item")
Result = TypeVar("Result")

ROUND = 4  # items that each process works on between two exchanges


class Workers:
    """One process. On a CPU, a thread for each batch beats threads inside each operation.

    Args:
        device: where the links are.
        threads: by default as many as PyTorch uses on a CPU, and one for a GPU.

    Attributes:
        abandoned: set once nobody waits for the work of `map`, so that a long item can give up.
    """

    rank = 0
    processes = 1

    def __init__(self, device: torch.device, threads: int | None = None) -> None:
        self.device = device
        default = torch.get_num_threads() if device.type == "cpu" else 1
        self.threads = threads or default
        self.abandoned = threading.Event()

    def share(self, value: Item) -> Item:
        """The value of rank 0, on every rank."""
        return value

    def map(
        self, work: Callable[[Item], Result], items: Iterator[Item]
    ) -> Generator[Result, None, None]:
        """The results in order, computed a little ahead of the consumer."""
        # Once glibc has seen a block this large freed, it reuses memory instead of returning it
        # to the kernel after every operation. That nearly doubles the speed of a light link.
        torch.empty(30 * 2**20, dtype=torch.uint8)
        self.abandoned.clear()
        previous = torch.get_num_threads()
        pool = ThreadPoolExecutor(self.threads, initializer=self._set_up_thread)
        try:
            ahead = itertools.islice(items, self.threads + 1)
            pending = deque(pool.submit(work, item) for item in ahead)
            while pending:
                yield pending.popleft().result()
                pending.extend(pool.submit(work, item) for item in itertools.islice(items, 1))
        finally:
            self.abandoned.set()
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(previous)

    def _set_up_thread(self) -> None:
        torch.set_num_threads(1)
        if self.device.type == "cuda" and self.device.index:
            torch.cuda.set_device(self.device)  # a new thread starts on GPU 0


class GroupWorkers(Workers):
    """The processes of PyTorch's default group. All run the same program: each works on its
    share, and sees every result.

    Args:
        device: that of this process.
        threads: of this process.

    Attributes:
        gradients: a faster group for the gradients of training, if there is one.
    """

    def __init__(self, device: torch.device, threads: int | None = None) -> None:
        super().__init__(device, threads)
        self.gradients: Any = None
        if distributed.is_initialized():
            self.rank = distributed.get_rank()
            self.processes = distributed.get_world_size()

    def share(self, value: Item) -> Item:
        values = [value]
        if self.processes > 1:
            distributed.broadcast_object_list(values)
        return values[0]

    def gather(self, value: Item) -> list[Item]:
        """The values of all ranks in order, on every rank."""
        values = [value] * self.processes
        if self.processes > 1:
            distributed.all_gather_object(values, value)
        return values

    def map(
        self, work: Callable[[Item], Result], items: Iterator[Item]
    ) -> Generator[Result, None, None]:
        # Nodes may differ in their cores, and all must cut the items alike.
        length = self.share(ROUND * self.threads * self.processes)
        while batch := list(itertools.islice(items, length)):
            own = iter(batch[self.rank :: self.processes])
            shares = self.gather(list(super().map(work, own)))
            for index in range(len(batch)):
                yield shares[index % self.processes][index // self.processes]


class FabricWorkers(GroupWorkers):
    """The processes of a Lightning Fabric.

    Args:
        fabric: one that has been launched.
        threads: of this process.
    """

    def __init__(self, fabric: Fabric, threads: int | None = None) -> None:
        super().__init__(fabric.device, threads)
        self.fabric = fabric
