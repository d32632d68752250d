"""A tiny network that sets the constants of an iteration."""

import torch
from torch import Tensor, nn

from torchlink._streams import stream
from torchlink._tensors import full_precision

HIDDEN = 24
FEATURE_RANGE = 8.0  # features level off here, so that nothing far from the training set surprises


class Tuner(nn.Module):
    """From a few features of a block or a frame to a few knobs, all 0 until it is trained.

    The layers of the iteration share the weights, and have biases of their own.

    Args:
        layers: of the iteration.
        features, knobs: how many.
    """

    def __init__(self, layers: int, features: int, knobs: int) -> None:
        super().__init__()
        first = torch.randn(features, HIDDEN, generator=stream("tuner")) / (2 * features**0.5)
        self.hidden_weight = nn.Parameter(first)
        self.hidden_bias = nn.Parameter(torch.zeros(layers, HIDDEN))
        self.knob_weight = nn.Parameter(torch.zeros(HIDDEN, knobs))
        self.knob_bias = nn.Parameter(torch.zeros(layers, knobs))

    @full_precision
    def forward(self, layer: int, features: list[Tensor]) -> tuple[Tensor, ...]:
        """The knobs of this layer. Each is ``[..., 1]``, as the features are when broadcast."""
        inputs = torch.cat(torch.broadcast_tensors(*features), -1)
        inputs = FEATURE_RANGE * torch.tanh(inputs / FEATURE_RANGE)
        hidden = torch.tanh(inputs @ self.hidden_weight + self.hidden_bias[layer])
        return (hidden @ self.knob_weight / HIDDEN**0.5 + self.knob_bias[layer]).split(1, -1)
