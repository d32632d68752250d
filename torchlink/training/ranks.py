"""Training on several processes."""

from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from torchlink.simulation.workers import Workers
from torchlink.training.buffers import running_statistics
from torchlink.training.checkpoints import AtomicCheckpoints


def mean_over_ranks(values: Tensor, processes: int) -> Tensor:
    """The mean of what each process has. All of them must call it."""
    if processes == 1:
        return values
    # In double precision, the mean of a constant is that constant.
    total = values.to(torch.promote_types(values.dtype, torch.float64), copy=True).contiguous()
    torch.distributed.all_reduce(total)
    return total / processes


class CommonStatistics(Callback):
    """After each step, all ranks take the mean of their running statistics."""

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        for buffer in running_statistics(module.link):
            if buffer.is_floating_point() or buffer.is_complex():
                buffer.copy_(mean_over_ranks(buffer, trainer.world_size))


class _Joined(LightningEnvironment):
    """Shows Lightning each process as a node with one device, whoever has started them.

    It would otherwise go by Slurm's variables, and by the number of GPUs that it sees.
    """

    def __init__(self, workers: Workers) -> None:
        super().__init__()
        self.workers = workers
        self.set_global_rank(workers.rank)

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self.workers.rank

    def teardown(self) -> None:
        pass


def trainer_options(workers: Workers) -> dict[str, Any]:
    """The arguments that put a ``Trainer`` on the devices of the workers."""
    device = workers.device
    hardware: dict[str, Any] = {
        "accelerator": device.type,
        "devices": 1 if device.type == "cpu" else [device.index or 0],
        "num_nodes": workers.processes,
        "plugins": [AtomicCheckpoints(), _Joined(workers)],
    }
    if workers.processes > 1:
        group = getattr(workers, "gradients", None)
        hardware["strategy"] = DDPStrategy(broadcast_buffers=False, process_group=group)
    return hardware
