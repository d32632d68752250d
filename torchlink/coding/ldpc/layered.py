"""Layered sum-product on likelihood ratios P(1)/P(0), which need no logarithm and no tanh."""

import torch
from torch import Tensor

from torchlink._tensors import as_tensor
from torchlink.coding.ldpc.checks import Checks
from torchlink.coding.ldpc.decoding import Decoding

CERTAIN = 1 - 2**-22  # the most that a check may claim, an LLR of 16; float32 resolves no more


class Layered(Decoding):
    """Each layer hears what the layers before it have found in the same iteration.

    A belief beyond an LLR of ±88 overflows and is final. Clipping it instead would flip it when
    its many messages weaken.
    """

    def __init__(self, checks: Checks, llr: Tensor) -> None:
        self.checks, (self.size, words) = checks, llr.shape
        self.rows = self.size + len(checks.variables)
        # Python numbers would be wrapped anew in each of the many small steps.
        numbers = 1, -1, CERTAIN, torch.finfo(llr.dtype).eps ** 2
        self.numbers = [as_tensor(number, llr) for number in numbers]
        self.ones = llr.new_ones(checks.widest * words)
        # Fresh memory can cost more than an iteration, so two blocks serve to the end.
        self.blocks = llr.new_empty(2, self.rows * words).unbind()
        self._arrange(words)
        torch.exp(llr, out=self.beliefs)
        self.messages.fill_(1)

    def iterate(self) -> None:
        for earlier, previous, own, messages in self.steps:
            heard = torch.index_select(earlier, 0, previous, out=own).view_as(messages)
            self._answer(heard.div_(messages), messages)
            heard.mul_(messages)
        torch.index_select(self.trail[self.size :], 0, self.checks.latest, out=self.beliefs)

    def keep(self, columns: Tensor) -> None:
        beliefs, messages = self.beliefs, self.messages
        self.blocks = self.blocks[::-1]
        self._arrange(len(columns))
        torch.index_select(beliefs, 1, columns, out=self.beliefs)
        torch.index_select(messages, 1, columns, out=self.messages)

    def _arrange(self, words: int) -> None:
        """Put the trail, which starts with the beliefs, in one block, the messages in the other."""
        self.trail, other = (block[: self.rows * words].view(-1, words) for block in self.blocks)
        self.beliefs, self.messages = self.trail[: self.size], other[self.size :]
        # For each layer: the trail so far, where to read it, the part to write, and its messages.
        self.steps, end = [], self.size
        places = self.checks.previous.split_with_sizes(self.checks.edges)
        for previous, messages in zip(places, self.checks.by_layer(self.messages), strict=True):
            start, end = end, end + previous.shape[0]
            self.steps.append((self.trail[:start], previous, self.trail[start:end], messages))

    def _answer(self, heard: Tensor, messages: Tensor) -> None:
        """Overwrite a layer's ``messages`` with its answers to ``heard``; both ``[degree, *]``.

        With t = 2/(1 + heard) − 1, the mean of (−1)^bit, and P the product of a check's t, the
        answer is (1 − P/t)/(1 + P/t) = 1 − 2P/(t + P).
        """
        one, minus_one, certain, tiny = self.numbers
        means = torch.add(heard, one, out=messages)
        torch.addcdiv(minus_one, self.ones[: means.shape[1]], means, value=2, out=means)
        product = means.add_(tiny).prod(0).mul_(certain)  # t = 0 could not be divided out
        torch.addcdiv(one, product, means.add_(product), value=-2, out=messages)
