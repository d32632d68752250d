"""A residual network of depthwise-separable convolutions over the blocks and bins of a frame."""

import torch
from torch import Tensor, nn

from torchlink._core.tensors import widened
from torchlink._core.tracing import require_compiler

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

    def __init__(self, width: int, dilation: tuple[int, int]) -> None:
        super().__init__()
        blocks, self.bins = (size // 2 * step for size, step in zip(KERNEL, dilation, strict=True))
        self.filters = nn.Conv2d(
            width, width, KERNEL, padding=(blocks, 0), dilation=dilation, groups=width, bias=False
        )
        self.mixture = nn.Linear(width, 2 * width)

    def forward(self, features: Tensor) -> Tensor:
        size = features.shape[2]
        # A channel's response is periodic in the bins.
        around = torch.arange(-self.bins, size + self.bins, device=features.device) % size
        filtered = self.filters(features.index_select(2, around).permute(0, 3, 1, 2))
        return features + nn.functional.glu(self.mixture(filtered.permute(0, 2, 3, 1)))
