"""Belief propagation under way, in which each word stops as soon as it is finished."""

from abc import abstractmethod
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchlink._core.early_stopping import Iteration
from torchlink._core.tracing import look_period
from torchlink.coding.ldpc.checks import Checks


class Decoding(Iteration):
    """The messages and beliefs of some words. A subclass is a schedule.

    It belongs to one call of the decoder, and so to one thread. No step mixes words or rounds by
    their number, so a word's result is the same in any batch.

    Args:
        checks: of the code.
        llr: ln P(1)/P(0) of all variables, ``[size, words]``.
        iterations: the most that a word gets.
        wanted: how many of the first variables are in the results.

    Attributes:
        beliefs: P(1)/P(0) of each variable, ``[size, words]``.
    """

    worth_dropping = 0.35
    beliefs: Tensor
    unfinished: np.ndarray

    def __init__(self, checks: Checks, llr: Tensor, iterations: int, wanted: int) -> None:
        self.checks = checks
        self.iterations_left = iterations
        self.wanted = wanted
        self._start_records(llr, words=llr.shape[1])

    @abstractmethod
    def update(self) -> None:
        """Update all messages and beliefs once."""

    @abstractmethod
    def keep_words(self, columns: Tensor) -> None:
        """Drop all other words."""

    def finished(self) -> Tensor:
        """Which words need no further iteration, ``[words]``."""
        return self.checks.hold(self.beliefs)

    def step(self) -> None:
        self.update()
        self.iterations_left -= 1

    def running(self) -> Tensor:
        """This also records the beliefs of the words that have just finished."""
        finished = self.unfinished
        if look_period(self.beliefs) == 1:  # where looking is free, a cheap test comes first
            finished = finished & self.checks.first_layer_holds(self.beliefs).numpy()
        if finished.any():
            finished = finished & self.finished().cpu().numpy()
        if finished.any():
            self._record(finished)
            self.unfinished = self.unfinished & ~finished
        return torch.from_numpy(self.unfinished)

    def results(self) -> tuple[Tensor, Tensor]:
        """The beliefs ``[words, wanted]``, and whether all checks hold.

        A word that still has iterations left gets no valid result here.
        """
        if self.iterations_left:
            return self.recorded, self.recorded.new_ones(len(self.recorded), dtype=torch.bool)
        done = self.checks.hold(self.beliefs)
        if self.unfinished.all():
            return self.beliefs[: self.wanted].T, done
        self._record(self.unfinished)
        return self.recorded, done | torch.from_numpy(~self.unfinished).to(done.device)

    def keep(self, batch: torch.Size, frames: tuple[Tensor, ...]) -> Self:
        (columns,) = frames
        self.keep_words(columns.to(self.beliefs.device))
        self._start_records(self.beliefs, words=len(columns))
        return self

    def _start_records(self, like: Tensor, words: int) -> None:
        self.recorded = like.new_empty(words, self.wanted)
        self.unfinished = np.ones(words, dtype=bool)  # on the host, so a look waits only once

    def _record(self, words: np.ndarray) -> None:
        columns = torch.from_numpy(words.nonzero()[0]).to(self.beliefs.device)
        beliefs = self.beliefs[: self.wanted].index_select(1, columns)
        self.recorded.index_copy_(0, columns, beliefs.T.contiguous())
