"""Whether so many frames fit into memory at once."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchlink._checks import floor_power_of_two
from torchlink._memory import free_bytes, is_out_of_memory


def require_room(key: str, frames: int, bytes_each: int, device: torch.device) -> None:
    """Refuse frames that cannot fit. A system that overcommits would kill the run without a word.

    Args:
        key: the setting that gives their number.
        frames: its value.
        bytes_each: the least that one frame takes.
        device: where they would be.
    """
    if frames * bytes_each > (free := free_bytes(device)):
        fitting = floor_power_of_two(free // (2 * bytes_each))
        raise ValueError(
            f"{key}={frames} needs at least {frames * bytes_each / 2**30:,.1f} GiB, and {device} "
            f"has {free / 2**30:,.1f} free: try {key}={fitting}"
        )


@contextlib.contextmanager
def blaming_memory_on(key: str, frames: int) -> Iterator[None]:
    """Name the setting to lower in place of the allocator's error."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        fewer = f"{key}={frames}" if frames > 1 else "waveform.blocks"
        raise ValueError(f"out of memory: lower {fewer}") from error


def kept_for_backward(forward: Callable[[], Tensor]) -> int:
    """The bytes that autograd holds once ``forward`` has run."""
    storages: dict[int, Tensor] = {}

    def note(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            storages[tensor.untyped_storage().data_ptr()] = tensor.detach()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        forward()
    return sum(tensor.untyped_storage().nbytes() for tensor in storages.values())
