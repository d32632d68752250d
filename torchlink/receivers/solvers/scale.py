"""Bringing a system to unit scale, so that no floor depends on the units of the channel."""

import torch
from torch import Tensor

from torchlink._core.tensors import MIN_VARIANCE, as_tensor
from torchlink.receivers.operator import Operator


def noise_tensor(noise_var: Tensor | float, like: Tensor) -> Tensor:
    """A tensor as it is, and a number as ``[1, 1]``, large enough to divide by."""
    if isinstance(noise_var, Tensor):
        return noise_var
    limits = torch.finfo(like.dtype)
    return as_tensor(max(float(noise_var), limits.tiny / limits.eps), like).view(1, 1)


def at_unit_scale(
    received: Tensor, operator: Operator, noise_var: Tensor | float
) -> tuple[Tensor, Operator, Tensor]:
    """The same system with a channel power near 1 in each frame.

    The factor is a power of two, which rounds nothing. The arguments and the results are those
    of `Equaliser.equalise`.
    """
    noise_var = noise_tensor(noise_var, received)
    exponent = torch.frexp(frame_power(operator, noise_var)).exponent
    factor = torch.exp2(-(exponent // 2).to(noise_var))
    return rescaled(received, operator, noise_var, factor)


def frame_power(operator: Operator, noise_var: Tensor) -> Tensor:
    """The channel's power ``[..., 1, 1]``: at least 1e-12 of the noise, and 1 where it is 0."""
    with torch.no_grad():
        power = operator.power()
        return torch.where(power > 0, torch.maximum(power, MIN_VARIANCE * noise_var), 1)


def rescaled(
    received: Tensor, operator: Operator, noise_var: Tensor, factor: Tensor
) -> tuple[Tensor, Operator, Tensor]:
    """The system with its amplitudes times ``factor`` ``[..., 1, 1]``, and some noise left."""
    noise_var = (noise_var * factor * factor).clamp(min=MIN_VARIANCE)
    return received * factor, operator.scaled(factor), noise_var
