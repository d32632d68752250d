"""A small network that sets the constants of an unrolled iteration."""

import torch
from torch import Tensor, nn

from torchlink._core.seeds import seeded_generator
from torchlink._core.tensors import broadcast_shape, full_precision

HIDDEN = 24
FEATURE_RANGE = 8.0  # features saturate here, which bounds the effect of inputs never trained on


class HyperNetwork(nn.Module):
    """Maps a few features of a block or a frame to a few outputs, all 0 until it is trained.

    The layers of the iteration share the weights, and have biases of their own.

    Args:
        layers: of the iteration.
        features, outputs: how many.
    """

    def __init__(self, layers: int, features: int, outputs: int) -> None:
        super().__init__()
        # Seeded runs and stored weights depend on the names of the stream and of the parameters.
        first = torch.randn(features, HIDDEN, generator=seeded_generator("tuner")) / (
            2 * features**0.5
        )
        self.hidden_weight = nn.Parameter(first)
        self.hidden_bias = nn.Parameter(torch.zeros(layers, HIDDEN))
        self.knob_weight = nn.Parameter(torch.zeros(HIDDEN, outputs))
        self.knob_bias = nn.Parameter(torch.zeros(layers, outputs))

    @full_precision
    def forward(self, layer: int, features: list[Tensor]) -> tuple[Tensor, ...]:
        """The outputs for this layer. Each is ``[..., 1]``; features may come several at once."""
        batch = broadcast_shape(*(each.shape[:-1] for each in features))
        inputs = torch.cat([each.expand(*batch, -1) for each in features], -1)
        inputs = FEATURE_RANGE * torch.tanh(inputs / FEATURE_RANGE)
        rows = inputs.reshape(-1, inputs.shape[-1])
        hidden = torch.addmm(self.hidden_bias[layer], rows, self.hidden_weight).tanh()
        outputs = torch.addmm(self.knob_bias[layer], hidden, self.knob_weight, alpha=HIDDEN**-0.5)
        return outputs.view(*batch, -1).split(1, -1)
