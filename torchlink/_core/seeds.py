"""Independent random generators, each seeded by the hash of its name."""

import contextlib
import hashlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import torch

Drawn = TypeVar("Drawn", bound=Any)

_GLOBAL_LOCK = threading.RLock()


def _digest(*names: int | str) -> int:
    # A CPU generator keeps only the low 32 bits of its seed; after hashing, every bit counts.
    digest = hashlib.blake2b("/".join(map(str, names)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little")


def derived_seed(*names: int | str) -> int:
    """A seed for a family of generators that shares none with any other."""
    return _digest(*names)


def seeded_generator(*names: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    """The generator named by a seed and any further names, such as a batch number."""
    device = "cpu" if torch.device(device).type == "meta" else device  # meta has no generator
    return torch.Generator(device).manual_seed(_digest(*names))


def drawn_from(generator: torch.Generator | None) -> dict[str, Any]:
    """Keywords for ``torch.rand`` and its like. With ``generator=None`` they cannot be compiled
    for a batch of any size."""
    return {} if generator is None else {"generator": generator}


class PartialGenerator(torch.Generator):
    """A generator for some ``frames`` of a piece of ``total``, which had to be split.

    A layer that draws for all of the piece from ``whole``, and keeps its frames, gets the numbers
    that it would have got without the split.
    """

    whole: torch.Generator
    frames: slice
    total: int


def partial_generator(whole: torch.Generator, frames: slice, total: int) -> PartialGenerator:
    part = PartialGenerator(whole.device)
    part.manual_seed(_digest(whole.initial_seed(), "part", frames.start))
    part.whole = whole
    part.frames = frames
    part.total = total
    return part


def for_frames(
    draw: Callable[[tuple[int, ...], torch.Generator | None], Drawn],
    frames: Sequence[int],
    generator: torch.Generator | None,
) -> Drawn:
    """``draw(frames, generator)``. A part of a split piece gets its share of the whole's draw."""
    if isinstance(generator, PartialGenerator):
        return draw((generator.total, *frames[1:]), generator.whole)[generator.frames]
    return draw(tuple(frames), generator)


def fixed_rng(*names: int | str) -> np.random.RandomState:
    """A generator for tables that define a layer. NumPy promises never to change this one."""
    return np.random.RandomState(_digest(*names) % 2**32)


@contextlib.contextmanager
def global_seed(*names: int | str, device: torch.device | str = "cpu") -> Iterator[None]:
    """Seed PyTorch's global generators for a while: users' layers, such as dropout, use those."""
    device = torch.device(device)
    gpus = [device] if device.type == "cuda" else []
    with _GLOBAL_LOCK, torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(_digest(*names, "global"))
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(_digest(*names, "global"))
        yield


class GlobalState:
    """The present state of PyTorch's global generators, to tell later whether a layer used them."""

    def __init__(self, device: torch.device) -> None:
        generators = [torch.default_generator]
        if device.type == "cuda" and torch.cuda.is_initialized():
            generators += torch.cuda.default_generators
        with _GLOBAL_LOCK:
            self._states = [(generator, generator.get_state()) for generator in generators]

    def has_changed(self) -> bool:
        # The lock hides what another thread does for a while under `global_seed`.
        with _GLOBAL_LOCK:
            return not all(torch.equal(each.get_state(), state) for each, state in self._states)

    def restore(self) -> None:
        with _GLOBAL_LOCK:
            for generator, state in self._states:
                generator.set_state(state)
