"""A residual network of depthwise-separable convolutions over the blocks and bins of a frame."""

import torch
from torch import Tensor, nn

from torchlink._core.tensors import widened
from torchlink._core.tracing import require_compiler
from torchlink.receivers.neural.filters import Dilation, filter_features

KERNEL = 3, 5  # blocks and bins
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

    def forward(self, planes: Tensor, features: Tensor | float) -> tuple[Tensor, Tensor]:
        """The outputs in full precision, and the features; all ``[frames, blocks, size, any]``."""
        features = self.blocks(features + self.entry(planes))
        return widened(self.exit(features)), features

    def compile_kernels(self) -> None:
        """Fuse the gates and the sums with ``torch.compile``, which needs a compiler."""
        require_compiler()
        self.compile()


class Residual(nn.Module):
    """A filter for each feature, then a gated mixture of them.

    A gated unit can act linearly, which interpolation needs, and can multiply two features.
    """

    def __init__(self, width: int, dilation: Dilation) -> None:
        super().__init__()
        self.dilation = dilation
        self.filters = nn.Conv2d(width, width, KERNEL, groups=width, bias=False)  # holds the taps
        self.mixture = nn.Linear(width, 2 * width)

    def forward(self, features: Tensor) -> Tensor:
        filtered = filter_features(features, self.filters.weight, self.dilation)
        # Two products leave the values and the gates contiguous, which halves of one are not.
        halves = zip(self.mixture.weight.chunk(2), self.mixture.bias.chunk(2), strict=True)
        values, gates = (nn.functional.linear(filtered, *half) for half in halves)
        return torch.addcmul(features, values, gates.sigmoid())
