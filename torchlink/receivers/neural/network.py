"""A residual network of depthwise-separable convolutions over the blocks and bins of a frame."""

import torch
from torch import Tensor, nn

from torchlink._core.tensors import widened
from torchlink._core.tracing import require_compiler
from torchlink.receivers.neural.residual import Residual

DILATIONS = (1, 1), (3, 2), (2, 4), (1, 1)  # in turn; four reach 7 blocks and 16 bins each way


class Network(nn.Module):
    """Adds its inputs to the features so far, refines them, and reads its outputs off them.

    Args:
        inputs, outputs: how many planes.
        width: the features of each bin.
        depth: how many residual blocks.
    """

    def __init__(self, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.entry = nn.Linear(inputs, width)
        self.blocks = nn.Sequential(
            *(Residual(width, DILATIONS[index % len(DILATIONS)]) for index in range(depth))
        )
        self.exit = nn.Linear(width, outputs)
        with torch.no_grad():  # each stage starts near what the one before has found
            self.exit.weight *= 0.1
            self.exit.bias.zero_()

    def forward(self, planes: Tensor, features: Tensor | None) -> tuple[Tensor, Tensor]:
        """The outputs in full precision, ``[outputs, blocks, size, frames]``, and the features.

        Args:
            planes: ``[inputs, blocks, size, frames]``.
            features: of the stage before, if there is one: ``[blocks, size, frames, width]``.
        """
        frame = planes.shape[1:]
        # In these layouts, the products of the gradients run along the long axis.
        weight = self.entry.weight.T.contiguous()
        entered = torch.addmm(self.entry.bias, planes.flatten(1).T, weight).unflatten(0, frame)
        features = self.blocks(entered if features is None else features + entered)
        rows = features.flatten(0, -2)
        outputs = torch.addmm(self.exit.bias.unsqueeze(1), self.exit.weight, rows.T)
        return widened(outputs).unflatten(1, frame), features

    def compile_kernels(self) -> None:
        """Fuse the gates and the sums with ``torch.compile``, which needs a compiler."""
        require_compiler()
        self.compile()
