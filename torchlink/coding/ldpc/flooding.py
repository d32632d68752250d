"""Flooding sum-product on LLRs, in Gallager's form: a check adds φ(|LLR|) of its other bits.

It rounds and clips as Sionna does, in single precision. Strong messages are coarse there, and the
bits of a failed word depend on that, so a faster form would change the counts of stored runs.
"""

import functools

import torch
from torch import Tensor

from torchlink.coding.ldpc.checks import Checks
from torchlink.coding.ldpc.decoding import Decoding

PHI_RANGE = 8.5e-8, 16.635532  # where float32 tells eˣ from 1, and eˣ + 1 from eˣ − 1
FIRM_LLR = 4.0
LARGEST_TOTAL = 80.0  # whose exponential is finite


class Flooding(Decoding):
    """All checks work on the total LLRs of the iteration before, here ln P(0)/P(1)."""

    def __init__(self, checks: Checks, llr: Tensor, iterations: int, wanted: int) -> None:
        super().__init__(checks, llr, iterations, wanted)
        self.dtype = llr.dtype
        self.channel = -llr.float()
        self.messages = self.channel.new_zeros(len(checks.variables), llr.shape[1])
        self._set_totals(self.channel)

    def update(self) -> None:
        sums = torch.zeros_like(self.channel)
        layers = self.checks.variables.split_with_sizes(self.checks.edges)
        for variables, messages in zip(layers, self.checks.by_layer(self.messages), strict=True):
            incoming = self.totals.index_select(0, variables).view_as(messages).sub_(messages)
            signs = torch.ones_like(incoming).copysign_(incoming)
            phis = _phi(incoming.abs_())
            # sum() would choose its order, and so its rounding, by the size of the batch.
            magnitudes = _phi(functools.reduce(torch.add, phis.unbind()) - phis)
            torch.mul(magnitudes, signs.mul_(signs.prod(0)), out=messages)
            sums.index_add_(0, variables, messages.view(len(variables), -1))
        self._set_totals(sums.add_(self.channel))

    def finished(self) -> Tensor:
        """A short code can leave a codeword again, unless every bit is firm."""
        return super().finished() & (self.totals.abs().amin(0) > FIRM_LLR)

    def keep_words(self, columns: Tensor) -> None:
        self.channel = self.channel.index_select(1, columns)
        self.messages = self.messages.index_select(1, columns)
        self._set_totals(self.totals.index_select(1, columns))

    def _set_totals(self, totals: Tensor) -> None:
        self.totals = totals
        self.beliefs = totals.clamp(-LARGEST_TOTAL, LARGEST_TOTAL).neg_().exp_().to(self.dtype)


def _phi(x: Tensor) -> Tensor:
    """−ln tanh(x/2), which is its own inverse. It overwrites ``x``."""
    power = x.clamp_(*PHI_RANGE).exp_()
    return (power + 1).log_().sub_(power.sub_(1).log_())
