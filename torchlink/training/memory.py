"""Whether so many frames fit into memory at once."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from torchlink._core.checks import floor_power_of_two
from torchlink._core.memory import free_bytes, is_out_of_memory
from torchlink.link import Link

PEAK_FACTOR = 2  # Temporary values take about as much again as those that are kept.


def require_room(key: str, frames: int, bytes_each: int, device: torch.device) -> None:
    """Refuse frames that cannot fit. A system that overcommits would kill the run without a word.

    Args:
        key: the setting that gives their number.
        frames: its value.
        bytes_each: what is kept for one frame.
        device: where they would be.
    """
    # A GPU reports that it is full, so there only what surely fails is refused.
    needed = frames * bytes_each
    if device.type == "cpu":
        needed *= PEAK_FACTOR
    if needed > (free := free_bytes(device)):
        fitting = floor_power_of_two(free // (PEAK_FACTOR * bytes_each))
        raise ValueError(
            f"{key}={frames} needs about {needed / 2**30:,.1f} GiB, and {device} has "
            f"{free / 2**30:,.1f} free: try {key}={fitting}"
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


def drawn_bytes(link: Link) -> int:
    """What the bits, the channel and the noise of one frame take."""
    draw = link.draw(1, "check")
    return draw.bits.nbytes + draw.channel.terms.nbytes + draw.noise.nbytes


def kept_for_backward(forward: Callable[[], Tensor]) -> int:
    """The bytes that autograd holds once ``forward`` has run."""
    storages: dict[int, Tensor] = {}

    def note(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            storages[tensor.untyped_storage().data_ptr()] = tensor.detach()
        return tensor.detach()

    # A layer that uses torch.func allows no such hooks; what came before it is still a lower bound.
    with contextlib.suppress(RuntimeError), saved_tensors_hooks(note, lambda tensor: tensor):
        forward()
    return sum(tensor.untyped_storage().nbytes() for tensor in storages.values())
