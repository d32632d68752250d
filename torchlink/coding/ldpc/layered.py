"""Layered sum-product on likelihood ratios P(1)/P(0), which need no logarithm and no tanh."""

import torch
from torch import Tensor

from torchlink._core.tensors import as_tensor
from torchlink.coding.ldpc.checks import Checks
from torchlink.coding.ldpc.decoding import Decoding

CERTAIN = 1 - 2**-22  # the most that a check may claim, an LLR of 16; float32 resolves no more


class Layered(Decoding):
    """Each layer uses what the layers before it have found in the same iteration.

    A belief beyond an LLR of ±88 overflows and is final. Clipping it instead would flip it when
    its many messages weaken.
    """

    def __init__(self, checks: Checks, llr: Tensor, iterations: int, wanted: int) -> None:
        super().__init__(checks, llr, iterations, wanted)
        self.size, words = llr.shape
        self.rows = self.size + len(checks.variables)
        # Python numbers would be wrapped anew in each of the many small steps.
        numbers = 1, -1, CERTAIN, torch.finfo(llr.dtype).eps ** 2
        self.numbers = [as_tensor(number, llr) for number in numbers]
        self.ones = llr.new_ones(checks.widest * words)
        # Fresh memory can cost more than an iteration, so two buffers serve to the end.
        self.buffers = llr.new_empty(2, self.rows * words).unbind()
        self._arrange(words)
        torch.exp(llr, out=self.beliefs)
        self.messages.fill_(1)

    def update(self) -> None:
        for earlier, previous, own, messages in self.steps:
            incoming = torch.index_select(earlier, 0, previous, out=own).view_as(messages)
            self._check_update(incoming.div_(messages), messages)
            incoming.mul_(messages)
        torch.index_select(self.history[self.size :], 0, self.checks.latest, out=self.beliefs)

    def keep_words(self, columns: Tensor) -> None:
        beliefs = self.beliefs
        messages = self.messages
        self.buffers = self.buffers[::-1]
        self._arrange(len(columns))
        torch.index_select(beliefs, 1, columns, out=self.beliefs)
        torch.index_select(messages, 1, columns, out=self.messages)

    def _arrange(self, words: int) -> None:
        """Put the history of beliefs in one buffer, and the messages in the other."""
        self.history, other = (each[: self.rows * words].view(-1, words) for each in self.buffers)
        self.beliefs = self.history[: self.size]
        self.messages = other[self.size :]
        # For each layer: the history so far, where to read it, the part to write, and its messages.
        self.steps = []
        end = self.size
        places = self.checks.previous.split_with_sizes(self.checks.edges)
        for previous, messages in zip(places, self.checks.by_layer(self.messages), strict=True):
            start = end
            end = start + previous.shape[0]
            self.steps.append((self.history[:start], previous, self.history[start:end], messages))

    def _check_update(self, incoming: Tensor, messages: Tensor) -> None:
        """Overwrite a layer's ``messages`` to its variables; both tensors are ``[degree, *]``.

        With t = 2/(1 + incoming) − 1, the mean of (−1)^bit, and P the product of a check's t, the
        message is (1 − P/t)/(1 + P/t) = 1 − 2P/(t + P).
        """
        one, minus_one, certain, tiny = self.numbers
        means = torch.add(incoming, one, out=messages)
        torch.addcdiv(minus_one, self.ones[: means.shape[1]], means, value=2, out=means)
        product = means.add_(tiny).prod(0).mul_(certain)  # t = 0 could not be divided out
        torch.addcdiv(one, product, means.add_(product), value=-2, out=messages)
