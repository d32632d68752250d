"""A decoding under way, and the loop that stops for each word as soon as it is finished."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from torchlink._tracing import has_values, look_period
from torchlink.coding.ldpc.checks import Checks

WORTH_DROPPING = 0.35  # the share of finished words that pays for copying the others


class Decoding(ABC):
    """The state of some words, made from the checks and the LLRs ``[size, words]``.

    It belongs to one call of the decoder, and so to one thread. No step mixes words or rounds by
    their number, so a word's result is the same in any batch.

    Attributes:
        beliefs: P(1)/P(0) of each variable, ``[size, words]``.
    """

    checks: Checks
    beliefs: Tensor

    @abstractmethod
    def iterate(self) -> None:
        """Update all messages and beliefs once."""

    @abstractmethod
    def keep(self, columns: Tensor) -> None:
        """Drop all other words."""

    def finished(self) -> Tensor:
        """Which words need no further iteration, ``[words]``."""
        return self.checks.hold(self.beliefs)


def converge(state: Decoding, iterations: int, wanted: int) -> tuple[Tensor, Tensor]:
    """The beliefs ``[words, wanted]`` of the first variables, and whether all checks hold.

    A word's beliefs are those of the first look that finds it finished, whenever it is dropped.
    """
    like, words = state.beliefs, state.beliefs.shape[1]
    beliefs, done = like.new_empty(words, wanted), like.new_ones(words, dtype=torch.bool)
    if not has_values(like):
        for _ in range(iterations):
            state.iterate()
        return state.beliefs[:wanted].T, state.checks.hold(state.beliefs)

    def on_device(indices: np.ndarray) -> Tensor:
        return torch.from_numpy(indices).to(like.device)

    def record(columns: np.ndarray) -> None:
        chosen = state.beliefs[:wanted].index_select(1, on_device(columns))
        beliefs.index_copy_(0, on_device(word_of[columns]), chosen.T.contiguous())

    word_of, running = np.arange(words), np.ones(words, dtype=bool)  # for each column of the state
    for iteration in range(1, iterations + 1):
        state.iterate()
        if iteration == iterations or iteration % look_period(like):
            continue
        finished = _finished(state, running)
        if finished.any():
            record(finished.nonzero()[0])
            running &= ~finished
        if not running.any():
            return beliefs, done
        if running.mean() <= 1 - WORTH_DROPPING:
            state.keep(on_device(running.nonzero()[0]))
            word_of, running = word_of[running], running[running]
    last = running.nonzero()[0]
    record(last)
    done[on_device(word_of[last])] = state.checks.hold(state.beliefs)[on_device(last)]
    return beliefs, done


def _finished(state: Decoding, running: np.ndarray) -> np.ndarray:
    """Which of the running words are finished now."""
    if look_period(state.beliefs) == 1:  # where looking is free, a cheap test comes first
        running = running & state.checks.first_layer_holds(state.beliefs).numpy()
    if running.any():
        running = running & state.finished().cpu().numpy()
    return running
