"""Who does the work: the threads of one process, or the processes of a Lightning Fabric."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeVar

import torch

if TYPE_CHECKING:
    from lightning.fabric import Fabric

Item = TypeVar("Item")
Result = TypeVar("Result")

ROUND = 4  # items that each process works on between two exchanges


class Workers:
    """One process. On a CPU, a thread for each batch beats threads inside each operation."""

    rank, processes = 0, 1

    def __init__(self, device: torch.device, threads: int | None = None) -> None:
        self.device = device
        self.threads = threads or (torch.get_num_threads() if device.type == "cpu" else 1)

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
        previous = torch.get_num_threads()
        pool = ThreadPoolExecutor(self.threads, initializer=torch.set_num_threads, initargs=(1,))
        try:
            ahead = itertools.islice(items, self.threads + 1)
            pending = deque(pool.submit(work, item) for item in ahead)
            while pending:
                yield pending.popleft().result()
                pending.extend(pool.submit(work, item) for item in itertools.islice(items, 1))
        finally:
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(previous)


class FabricWorkers(Workers):
    """Processes that all run the same program. Each works on its share, and sees every result."""

    def __init__(self, fabric: Fabric, threads: int | None = None) -> None:
        super().__init__(fabric.device, threads)
        self.fabric, self.rank, self.processes = fabric, fabric.global_rank, fabric.world_size

    def share(self, value: Item) -> Item:
        return self.fabric.broadcast(value)

    def map(
        self, work: Callable[[Item], Result], items: Iterator[Item]
    ) -> Generator[Result, None, None]:
        while batch := list(itertools.islice(items, ROUND * self.threads * self.processes)):
            own = iter(batch[self.rank :: self.processes])
            shares: list[list[Result]] = [[] for _ in range(self.processes)]
            # A new thread would start on GPU 0, whatever this rank's device is.
            results = super().map(work, own) if self.device.type == "cpu" else map(work, own)
            torch.distributed.all_gather_object(shares, list(results))
            for index in range(len(batch)):
                yield shares[index % self.processes][index // self.processes]
