"""Systematic encoding, by solving the checks one row after another."""

import numpy as np
import torch
from torch import Tensor

from torchlink._core.tensors import Layer
from torchlink.coding.ldpc.graph import CORE_ROWS, TannerGraph


class Encoder(Layer):
    """Finds the parity bits of ``graph``. Each step has one unknown in each check, the last."""

    known: Tensor

    def __init__(self, graph: TannerGraph) -> None:
        super().__init__()
        # The sum of the core rows stands in for the last of them.
        rows = [graph.first_parity_checks(), *graph.rows[: CORE_ROWS - 1], *graph.rows[CORE_ROWS:]]
        known = [row[:-1, row[-1].argsort()] for row in rows]
        self.size = graph.size
        self.first_parity = graph.fillers.stop
        self.shapes = [each.shape for each in known]
        self.store_index("known", torch.from_numpy(np.concatenate(known, axis=None)))

    def forward(self, messages: Tensor) -> Tensor:
        """Bits ``[words, k]`` to all variables, int8 ``[words, size]``."""
        words, k = messages.shape
        bits = messages.new_zeros(self.size, words, dtype=torch.int8)
        bits[:k].copy_(messages.to(torch.int8).T)
        steps = self.known.split_with_sizes([terms * checks for terms, checks in self.shapes])
        unknowns = bits[self.first_parity :].split_with_sizes([checks for _, checks in self.shapes])
        for known, shape, unknown in zip(steps, self.shapes, unknowns, strict=True):
            terms = bits.index_select(0, known).view(*shape, words)
            torch.sum(terms, 0, dtype=torch.int8, out=unknown)
            unknown.bitwise_and_(1)
        return bits.T
