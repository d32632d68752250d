"""Bringing a system to unit scale, so that no floor depends on the units of the channel."""

import torch
from torch import Tensor

from torchlink._tensors import MIN_VARIANCE
from torchlink.receivers.operator import Operator


def at_unit_scale(
    received: Tensor, operator: Operator, noise_var: Tensor
) -> tuple[Tensor, Operator, Tensor]:
    """The same system with a channel power near 1 in each frame.

    The factor is a power of two, which rounds nothing. The arguments and the results are those
    of `Equaliser.equalise`.
    """
    exponent = torch.frexp(frame_power(operator, noise_var)).exponent
    return rescaled(received, operator, noise_var, torch.exp2(-(exponent // 2).to(noise_var)))


def frame_power(operator: Operator, noise_var: Tensor) -> Tensor:
    """The channel's power ``[..., 1, 1]``, as a unit: never 0, and never lost in the noise."""
    with torch.no_grad():
        power = operator.power()
        return torch.where(power > 0, torch.maximum(power, MIN_VARIANCE * noise_var), 1)


def rescaled(
    received: Tensor, operator: Operator, noise_var: Tensor, factor: Tensor
) -> tuple[Tensor, Operator, Tensor]:
    """The system with its amplitudes times ``factor`` ``[..., 1, 1]``, and some noise left."""
    noise_var = (noise_var * factor * factor).clamp(min=MIN_VARIANCE)
    return received * factor, operator.scaled(factor), noise_var
