"""How much memory a device has left, and how it says that it has none."""

import contextlib
import functools
from pathlib import Path

import torch
from torch import Tensor

from torchlink._core.checks import floor_power_of_two
from torchlink._core.tracing import is_real

NOMINAL_GPU_BYTES = 2**34  # for ``meta`` and fake tensors, which stand for a GPU
SLICE_BYTES = 256  # of free memory for each value of a slice: it has copies, and is not alone
LARGEST_SLICE = 2**27  # more gains nothing, and nears the 32-bit indices of some kernels

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_NO_MEMORY = ("out of memory", "can't allocate memory", "not enough memory", "alloc_failed")


def free_bytes(device: torch.device) -> int:
    """What new tensors on ``device`` may take."""
    if device.type == "cpu":
        import psutil  # slow to import, and no layer needs it

        used = psutil.Process().memory_info().rss
        left = (max(limit - used, 0) for limit in _job_limits(_CGROUPS, _MEMBERSHIP))
        return min([psutil.virtual_memory().available, *left])
    if device.type == "cuda" and torch.cuda.is_available():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return NOMINAL_GPU_BYTES


def slice_values(like: Tensor, on_cpu: int) -> int:
    """How many values a layer should work on at once, where it cuts its work into slices.

    On a CPU that is ``on_cpu``, which fits the cache. On a GPU it follows the free memory.
    """
    if like.device.type == "cpu":
        return on_cpu
    free = free_bytes(like.device) if is_real(like) else NOMINAL_GPU_BYTES
    return max(on_cpu, min(LARGEST_SLICE, floor_power_of_two(free // SLICE_BYTES)))


@functools.cache
def _job_limits(cgroups: Path, membership: Path) -> list[int]:
    """The memory limits that Slurm or a container has set. Past one, Linux kills the process."""
    limits = []
    with contextlib.suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controllers)
            if name is None:
                continue
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int((cgroups / controllers / folder / name).read_text()))
    return limits


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA's allocator has an error class; the CPU's, cuFFT and cuBLAS say it in words."""
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    return isinstance(error, RuntimeError) and any(w in str(error).lower() for w in _NO_MEMORY)
