"""Finding the random draws that some code makes, and replacing them by given Gaussian latents.

The code needs no change: a `TorchFunctionMode` sees its calls of ``torch.randn`` and the like.
"""

import math
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlink._core.tracing import uncompiled
from torchlink.simulation.splitting.laws import LAWS, Law

# The lines of code that lead to a draw, and how often they have led to one before.
Place = tuple[tuple[tuple[str, int], ...], int]

# A place is the same whoever sends the frames, and whether or not the compiler has been loaded.
SENDERS = ("torchlink.simulation.splitting.frames", "torchlink.simulation.errors")
PLUMBING = ("torch.", "torchlink._core.tracing", "torchlink.link.link")


class Call(NamedTuple):
    """A draw as it was recorded.

    Attributes:
        law: what it draws.
        state: that of its generator before the draw; None for PyTorch's global one.
    """

    law: Law
    state: Tensor | None


class Track(NamedTuple):
    """The latents of one draw among those of a frame.

    Attributes:
        columns: where they lie in a frame's row of latents.
        shape: of the draw for a single frame.
        axis: the one along which the draw grows with the frames; None if frames come one by one.
        is_discrete: whether it draws from a countable set, as bits and the rows of a file are.
    """

    columns: slice
    shape: tuple[int, ...]
    axis: int | None
    is_discrete: bool

    def arranged(self, latents: Tensor) -> Tensor:
        """Its part of ``[frames, width]``, in the shape of the draw for those frames."""
        own = latents[:, self.columns]
        if self.axis is None:
            return own.reshape(self.shape)
        by_frame = own.reshape(len(latents), *self.shape)
        return by_frame.movedim(0, self.axis).flatten(self.axis, self.axis + 1)


Tape = dict[Place, Track]


class VaryingDraw(ValueError):
    """A draw has another size than the tape has room for."""


class _Interceptor(TorchFunctionMode):
    """Names each draw by its place. A mode acts only on the thread that has entered it."""

    def __init__(self) -> None:
        super().__init__()
        self._visits: Counter[Any] = Counter()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func not in LAWS:
            return func(*args, **kwargs)
        return self._intercept(func, args, kwargs)

    @uncompiled
    def _intercept(self, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        path = _calling_lines()
        self._visits[path] += 1
        generators = [each for each in (*args, *kwargs.values()) if _is_generator(each)]
        plain_args = [each for each in args if not _is_generator(each)]
        plain_kwargs = {name: value for name, value in kwargs.items() if name != "generator"}
        law = LAWS[func](*plain_args, **plain_kwargs)
        result = law and self.on_draw((path, self._visits[path]), law, next(iter(generators), None))
        if result is None:
            return func(*args, **kwargs)
        return result

    def on_draw(self, place: Place, law: Law, generator: torch.Generator | None) -> Tensor | None:
        """The result of the draw, or None to leave it to PyTorch."""
        raise NotImplementedError


class Recorder(_Interceptor):
    """Notes each draw, and changes none."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: dict[Place, Call] = {}

    def on_draw(self, place: Place, law: Law, generator: torch.Generator | None) -> None:
        self.calls[place] = Call(law, None if generator is None else generator.get_state())


class Player(_Interceptor):
    """Gives each draw on the ``tape`` the values that ``latents`` ``[frames, width]`` stand for."""

    def __init__(self, tape: Tape, latents: Tensor) -> None:
        super().__init__()
        self.tape = tape
        self.latents = latents

    def on_draw(self, place: Place, law: Law, generator: torch.Generator | None) -> Tensor | None:
        if place not in self.tape:
            return None
        latents = self.tape[place].arranged(self.latents)
        if latents.shape != law.shape:
            raise VaryingDraw(
                "method=splitting cannot move a random draw whose size varies, as one of shape "
                f"{list(law.shape)} does here: draw equally many numbers for each frame, or use "
                "method=count"
            )
        return law.convert(latents)


def tape_for_batches(recordings: Mapping[int, Recorder]) -> Tape:
    """The draws that grow with the frames along one axis, from recordings by their frames."""
    (frames, first), (other_frames, second) = recordings.items()
    found = {}
    for place, call in first.calls.items():
        if place not in second.calls:
            continue
        for axis, length in enumerate(call.law.shape):
            before, after = call.law.shape[:axis], call.law.shape[axis + 1 :]
            own, rest = divmod(length, frames)
            if not rest and second.calls[place].law.shape == (*before, own * other_frames, *after):
                found[place] = (*before, own, *after), axis, call.law.is_discrete
    return _side_by_side(found)


def tape_for_single_frames(first: Recorder, second: Recorder) -> Tape:
    """All draws of one frame, less the tables that have a seed of their own."""
    found = {}
    for place, call in first.calls.items():
        other = second.calls.get(place)
        if other is None:
            continue
        if call.state is None or other.state is None or not torch.equal(call.state, other.state):
            found[place] = call.law.shape, None, call.law.is_discrete
    return _side_by_side(found)


def _side_by_side(found: Mapping[Place, tuple[tuple[int, ...], int | None, bool]]) -> Tape:
    tape = {}
    start = 0
    for place, (shape, axis, is_discrete) in found.items():
        if size := math.prod(shape):
            tape[place] = Track(slice(start, start + size), shape, axis, is_discrete)
            start += size
    return tape


def _is_generator(value: Any) -> bool:
    return isinstance(value, torch.Generator)


def _calling_lines() -> tuple[tuple[str, int], ...]:
    """The lines in the link's own code that have led to the present draw, from the innermost."""
    lines = []
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith(SENDERS):
            break
        if module != __name__ and not module.startswith(PLUMBING):
            lines.append((frame.f_code.co_filename, frame.f_lineno))
        frame = frame.f_back
    return tuple(lines)
