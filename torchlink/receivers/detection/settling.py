"""The loop of a detector in which each frame stops by itself."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchlink._tracing import has_values, look_period

WORTH_DROPPING = 0.25  # the share of finished frames that pays for copying the others


class Iteration(ABC):
    """The state of an iterative detector on a flat batch of frames."""

    @abstractmethod
    def step(self) -> tuple[list[Tensor], Tensor]:
        """The results, each ``[frames, any, any]``, and the frames that are finished."""

    @abstractmethod
    def keep(self, frames: Tensor) -> None:
        """Go on with the frames of these indices alone."""


def settle(state: Iteration, iterations: int) -> list[Tensor]:
    """Each frame's results from the step that finished it, or from the last.

    When finished frames are dropped changes only the time that this takes.
    """
    latest, finished = state.step()
    results, frames = latest, torch.arange(len(finished), device=finished.device)

    def merged() -> list[Tensor]:
        return [old.index_copy(0, frames, new) for old, new in zip(results, latest, strict=True)]

    for iteration in range(1, iterations):
        if iteration % look_period(finished) == 0 and has_values(finished):
            running = (~finished).nonzero().squeeze(-1)
            if not len(running):
                break
            if len(running) <= (1 - WORTH_DROPPING) * len(frames):
                results = merged()
                frames, finished, *latest = (each[running] for each in (frames, finished, *latest))
                state.keep(running)
        fresh, now = state.step()
        frozen = finished[:, None, None]
        latest = [torch.where(frozen, old, new) for old, new in zip(latest, fresh, strict=True)]
        finished = finished | now
    return merged()
