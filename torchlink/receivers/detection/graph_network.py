"""The graph network of `GraphEP`: the symbols' axes are its nodes, their correlations its edges."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

FEATURES = 15
POWERS = 4  # of the correlation; the k-th carries a neighbour's k-th cumulant
MESSAGE_SIZE = 8
SOFT_LIMIT = 4.0
OUTPUT_SCALE = 0.25  # Large early changes make the iteration chaotic, and its gradient useless.


class Corrections(NamedTuple):
    """What the network changes at each node, ``[..., nodes]``. Zeros give annealed EP.

    Attributes:
        shift: of the cavity's mean before the posterior is taken, in standard deviations.
        heat: the logarithm of a factor on the cavity's variance there.
        floor: the logarithm of a factor on the least variance of the posterior.
        divisor_shift: of the mean of the cavity by which the posterior is divided.
        step: is added to the logit of the damping.
        result_shift, result_heat: ``shift`` and ``heat`` for the estimate that is demapped.
    """

    shift: Tensor
    heat: Tensor
    floor: Tensor
    divisor_shift: Tensor
    step: Tensor
    result_shift: Tensor
    result_heat: Tensor


class GraphNetwork(nn.Module):
    """One round of messages between the nodes of each linear system.

    Args:
        width: the size of the state that each node keeps from one round to the next.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.entry = nn.Linear(FEATURES + width, width)
        self.messages = nn.Linear(width, POWERS * MESSAGE_SIZE)
        self.update = nn.Linear(width + POWERS * MESSAGE_SIZE, width)
        self.summary = nn.Linear(width, width, bias=False)
        self.exit = nn.Linear(width, len(Corrections._fields))
        nn.init.zeros_(self.exit.weight)
        nn.init.zeros_(self.exit.bias)

    def forward(
        self, features: Tensor, correlation: Tensor, state: Tensor, share: Tensor
    ) -> tuple[Corrections, Tensor]:
        """The corrections, and the next state.

        Args:
            features: ``[FEATURES, ..., nodes]``, of about unit size.
            correlation: ``[..., nodes, nodes]``, with zeros on the diagonal.
            state: ``[..., nodes, width]``.
            share: each node's weight in a mean over its system, ``[..., nodes]``.
        """
        hidden = self.entry(torch.cat([_limited(features).movedim(0, -1), state], -1)).relu()
        square = correlation.square()
        edges = correlation, square, square * correlation, square.square()
        sent = self.messages(hidden).chunk(POWERS, -1)
        received = [edge @ message for edge, message in zip(edges, sent, strict=True)]
        of_system = self.summary((hidden * share.unsqueeze(-1)).sum(-2, keepdim=True))
        state = (self.update(torch.cat([hidden, *received], -1)) + of_system).relu()
        # The limits keep the corrections moderate on links unlike those of the training.
        state = state * (1 + state.square().mean(-1, keepdim=True)).rsqrt()
        outputs = OUTPUT_SCALE * self.exit(state).movedim(-1, 0).contiguous()
        return Corrections(*_limited(outputs)), state


def _limited(values: Tensor) -> Tensor:
    return SOFT_LIMIT * nn.functional.softsign(values / SOFT_LIMIT)
