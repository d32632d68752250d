"""Iterations of exact sum-product. On likelihood ratios P(1)/P(0) they need no log and no tanh.

No step mixes words, and each rounds as IEEE 754 says, so a word's result is the same in any batch.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchlink._tensors import as_tensor
from torchlink.coding.ldpc.checks import Checks

CERTAIN = 1 - 2**-22  # the most that a check may claim, an LLR of 16; float32 resolves no more
SETTLED = 0.96  # |tanh(LLR/2)| of a bit that flooding will not change again, an LLR of 4


class Decoding(ABC):
    """The state of some words. It belongs to one call of the decoder, and so to one thread.

    Args:
        checks: the code.
        channel: the likelihood ratios of the variables, ``[size, words]``.

    Attributes:
        beliefs: of the variables, ``[size, words]``.
        messages: from the checks, ``[edges, words]``.
    """

    def __init__(self, checks: Checks, channel: Tensor) -> None:
        self.checks, (self.size, words) = checks, channel.shape
        self.rows = self.size + len(checks.variables)
        # Python numbers would be wrapped anew in each of the many small steps.
        numbers = 1, -1, CERTAIN, torch.finfo(channel.dtype).eps ** 2
        self._numbers = [as_tensor(number, channel) for number in numbers]
        self._ones = channel.new_ones(checks.widest * words)
        # Fresh memory costs more than an iteration, so one block serves to the end.
        self._front, self._back = channel.new_empty(2, self.rows * words).unbind()
        self._arrange(words)
        self.beliefs.copy_(channel)
        self.messages.fill_(1)

    @abstractmethod
    def iterate(self) -> None:
        """Update all messages and beliefs once."""

    def finished(self) -> Tensor:
        """Which words need no further iteration, ``[words]``."""
        return self.checks.hold(self.beliefs)

    def keep(self, columns: Tensor) -> None:
        """Drop all other words."""
        beliefs, messages = self.beliefs, self.messages
        self._front, self._back = self._back, self._front
        self._arrange(len(columns))
        torch.index_select(beliefs, 1, columns, out=self.beliefs)
        torch.index_select(messages, 1, columns, out=self.messages)

    def _arrange(self, words: int) -> None:
        front, back = (x[: self.rows * words].view(-1, words) for x in (self._front, self._back))
        self.beliefs, self.messages = front[: self.size], back[self.size :]
        self.trail = self._trail(front)
        # For each layer: the trail so far, where to read it, the part to write, and its messages.
        self.steps, end = [], self.size
        places = self.checks.previous.split_with_sizes(self.checks.edges)
        for previous, messages in zip(places, self.checks.by_layer(self.messages), strict=True):
            start, end = end, end + previous.shape[0]
            self.steps.append((self.trail[:start], previous, self.trail[start:end], messages))

    @abstractmethod
    def _trail(self, front: Tensor) -> Tensor:
        """Room for the trail. ``front`` has its shape, and starts with the beliefs."""

    def _answer(self, heard: Tensor, messages: Tensor) -> None:
        """Overwrite a layer's ``messages`` with its answers to ``heard``; both ``[degree, *]``.

        With t = 2/(1 + heard) − 1, the mean of (−1)^bit, and P the product of a check's t, the
        answer is (1 − P/t)/(1 + P/t) = 1 − 2P/(t + P).
        """
        one, minus_one, certain, tiny = self._numbers
        means = torch.add(heard, one, out=messages)
        torch.addcdiv(minus_one, self._ones[: means.shape[1]], means, value=2, out=means)
        product = means.add_(tiny).prod(0).mul_(certain)  # t = 0 could not be divided out
        torch.addcdiv(one, product, means.add_(product), value=-2, out=messages)


class Layered(Decoding):
    """Each layer hears what the layers before it have found in the same iteration.

    A belief beyond an LLR of ±88 overflows and is final. Clipping it instead would flip it when
    its many messages weaken.
    """

    def iterate(self) -> None:
        for earlier, previous, own, messages in self.steps:
            heard = torch.index_select(earlier, 0, previous, out=own).view_as(messages)
            self._answer(heard.div_(messages), messages)
            heard.mul_(messages)
        torch.index_select(self.trail[self.size :], 0, self.checks.latest, out=self.beliefs)

    def _trail(self, front: Tensor) -> Tensor:
        return front


class Flooding(Decoding):
    """All layers hear the beliefs of the iteration before. The trail starts with the channel."""

    def __init__(self, checks: Checks, channel: Tensor) -> None:
        # The product of a variable's 30 messages can overflow float32 on the way.
        length = (len(channel) + len(checks.variables)) * channel.shape[1]
        self._wide = channel.new_empty(length, dtype=torch.float64)
        super().__init__(checks, channel)
        self.trail[: self.size].copy_(channel)

    def iterate(self) -> None:
        layers = self.checks.variables.split_with_sizes(self.checks.edges)
        for variables, (earlier, previous, own, messages) in zip(layers, self.steps, strict=True):
            heard = self.beliefs.index_select(0, variables).view_as(messages)
            self._answer(heard.div_(messages), messages)
            torch.index_select(earlier, 0, previous, out=own).view_as(messages).mul_(messages)
        self.beliefs.copy_(self.trail[self.size :].index_select(0, self.checks.latest))

    def finished(self) -> Tensor:
        """Short codes can leave a codeword again. Waiting for firm beliefs changes no decision."""
        firmness = (2 / (1 + self.beliefs) - 1).abs_().amin(0)
        return super().finished() & (firmness > SETTLED)

    def keep(self, columns: Tensor) -> None:
        channel = self.trail[: self.size].index_select(1, columns)
        super().keep(columns)
        self.trail[: self.size].copy_(channel)

    def _trail(self, front: Tensor) -> Tensor:
        return self._wide[: front.numel()].view_as(front)


SCHEDULES: dict[str, type[Decoding]] = {"flooding": Flooding, "layered": Layered}
