"""The loop of an iteration in which each frame stops by itself."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchlink._core.frames import PerFrame
from torchlink._core.tracing import has_values, look_period


class Iteration(PerFrame, ABC):
    """The state of an iteration on a batch of frames.

    A finished frame may go through further steps, which must leave its results as they are; see
    `hold`. When it is dropped then changes only the time that the loop takes.

    Attributes:
        worth_dropping: the share of finished frames that pays for copying the others.
    """

    worth_dropping = 0.25

    @abstractmethod
    def step(self) -> None:
        """Advance all frames once."""

    @abstractmethod
    def running(self) -> Tensor:
        """The frames that need more steps: booleans, shaped like the batch."""

    @abstractmethod
    def results(self) -> Sequence[Tensor]:
        """Tensors that start with the batch axes."""

    def keep(self, batch: torch.Size, frames: tuple[Tensor, ...]) -> Self:
        """The state of these frames alone, on one batch axis. This state is not used again.

        Args:
            batch: the shape of the batch so far.
            frames: one tensor of indices for each of its axes.
        """
        return self.expand(batch)[frames]


def iterate(
    state: Iteration, max_steps: int, like: Tensor, period: int | None = None
) -> Sequence[Tensor]:
    """The results of each frame once it has finished, or after ``max_steps``.

    Args:
        like: a tensor of the state. If it has no values to look at, all steps run on all frames.
        period: steps between two looks at the frames; by default, what suits the device.
    """
    period = period or look_period(like)
    can_look = has_values(like)
    set_aside = []
    for step in range(1, max_steps + 1):
        state.step()
        if not can_look or step % period or step == max_steps:
            continue
        running = state.running()
        finished = running.numel() - int(running.sum())
        if finished == running.numel():
            break
        if finished and finished >= state.worth_dropping * running.numel():
            frames = running.nonzero(as_tuple=True)
            set_aside.append((frames, state.results()))
            state = state.keep(running.shape, frames)
    results = state.results()
    for frames, earlier in reversed(set_aside):
        results = [old.index_put(frames, new) for old, new in zip(earlier, results, strict=True)]
    return results


def hold(running: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """``new`` in the frames ``[...]`` that are running, and ``old`` in the finished ones."""
    own_axes = new.ndim - running.ndim
    return torch.where(running.view(*running.shape, *[1] * own_axes), new, old)
