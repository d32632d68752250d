"""The neural receiver's residual block, with a gradient that is fast on a CPU too.

Features are ``[blocks, size, frames, width]``. A convolution takes them as one image with the
channels last, in whose rows the frames take turns.
"""

import math
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, linear
from torch.nn.grad import conv2d_weight

from torchlink._core.tracing import is_plain

KERNEL = 3, 5  # blocks and bins

Dilation = tuple[int, int]


class Residual(nn.Module):
    """A filter for each feature, then a gated mixture of them.

    A gated unit can act linearly, which interpolation needs, and can multiply two features.
    """

    def __init__(self, width: int, dilation: Dilation) -> None:
        super().__init__()
        self.dilation = dilation
        self.filters = nn.Conv2d(width, width, KERNEL, groups=width, bias=False)  # for its taps
        self.mixture = nn.Linear(width, 2 * width)

    def forward(self, features: Tensor) -> Tensor:
        inputs = features, self.filters.weight, self.mixture.weight, self.mixture.bias
        if features.is_cpu and is_plain(features) and not torch.is_autocast_enabled("cpu"):
            return _WithOwnGradient.apply(self.dilation, *inputs)
        return _block(self.dilation, *inputs)


def _block(
    dilation: Dilation, features: Tensor, taps: Tensor, weight: Tensor, bias: Tensor
) -> Tensor:
    filtered = _filtered(_wrapped(features, dilation), taps, dilation)
    return _gated_sum(features, *_mixed(filtered, weight, bias))


class _WithOwnGradient(torch.autograd.Function):
    """`_block`, whose gradients are taken in place, and by convolutions that have fast kernels.

    A CPU has none for the gradients of a depthwise convolution that is dilated or wide.
    """

    @staticmethod
    def forward(ctx: Any, dilation: Dilation, *inputs: Tensor) -> Tensor:
        _keep_freed_memory()
        features, taps, weight, bias = inputs
        wrapped = _wrapped(features, dilation)
        filtered = _filtered(wrapped, taps, dilation)
        values, gates = _mixed(filtered, weight, bias)
        ctx.dilation = dilation
        ctx.save_for_backward(*inputs, wrapped, filtered, values, gates)
        ctx.save_for_forward(*inputs)
        return _gated_sum(features, values, gates)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> Tensor:
        block = partial(_block, ctx.dilation)
        return torch.autograd.functional.jvp(block, ctx.saved_tensors, tangents)[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        features, taps, weight, bias, wrapped, filtered, values, gates = ctx.saved_tensors
        dilation = ctx.dilation
        if torch.is_grad_enabled():  # This gradient is to be differentiated again.
            block = partial(_block, dilation)
            return None, *torch.func.vjp(block, features, taps, weight, bias)[1](gradient)
        of_result = gradient.reshape(gates.shape)
        of_values = of_result * gates
        of_gates = of_values * values
        of_gates.addcmul_(of_gates, gates, value=-1)
        of_weight = torch.cat([of_values.T @ filtered, of_gates.T @ filtered])
        of_bias = torch.cat([of_values.sum(0), of_gates.sum(0)])
        to_values, to_gates = weight.chunk(2)
        of_filtered = (of_values @ to_values).addmm_(of_gates, to_gates).view(features.shape)
        of_taps = _taps_gradient(wrapped, of_filtered, dilation)
        of_features = _filtered(_wrapped(of_filtered, dilation), taps.flip(2, 3), dilation)
        return None, of_features.add_(of_result).view(features.shape), of_taps, of_weight, of_bias


@cache
def _keep_freed_memory() -> None:
    """Each step frees all activations, and fetching their pages anew can take a third of its time.

    The GNU allocator keeps up to twice the largest block that it has seen freed, if that is under
    32 MiB. This block is never touched, so it costs nothing.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def _mixed(filtered: Tensor, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
    """The values and the gates. Two products leave each contiguous, as halves of one are not."""
    to_values, to_gates = zip(weight.chunk(2), bias.chunk(2), strict=True)
    return linear(filtered, *to_values), linear(filtered, *to_gates).sigmoid_()


def _gated_sum(features: Tensor, values: Tensor, gates: Tensor) -> Tensor:
    return torch.addcmul(features, values.view(features.shape), gates.view(features.shape))


def _wrapped(features: Tensor, dilation: Dilation) -> Tensor:
    """Continued round the bins as far as a filter reaches, since a response is periodic."""
    size = features.shape[1]
    periods, rest = divmod(KERNEL[1] // 2 * dilation[1], size)
    parts = features[:, size - rest :], *[features] * (2 * periods + 1), features[:, :rest]
    return torch.cat(parts, 1)


def _filtered(wrapped: Tensor, taps: Tensor, dilation: Dilation) -> Tensor:
    """A row ``[width]`` for each bin. Zeros lie before and after the frame."""
    blocks, _, frames, width = wrapped.shape
    image = wrapped.reshape(1, blocks, -1, width).permute(0, 3, 1, 2)
    padding = KERNEL[0] // 2 * dilation[0], 0
    steps = dilation[0], dilation[1] * frames
    filtered = conv2d(image, taps, padding=padding, dilation=steps, groups=width)
    return filtered.permute(0, 2, 3, 1).reshape(-1, width)


def _taps_gradient(wrapped: Tensor, gradient: Tensor, dilation: Dilation) -> Tensor:
    """Row by row of the taps, which leaves narrow filters without a dilation."""
    blocks, size, frames, width = gradient.shape
    # Bins that lie between those which a filter meets are treated like further frames.
    between = math.gcd(size, dilation[1])
    inputs, outputs = (
        each.view(blocks, -1, between * frames, width).permute(0, 3, 1, 2)
        for each in (wrapped, gradient)
    )
    of_taps = gradient.new_zeros(width, 1, *KERNEL)
    for row in range(KERNEL[0]):
        offset = (row - KERNEL[0] // 2) * dilation[0]
        if (count := blocks - abs(offset)) > 0:
            of_taps[:, :, row, :, None] = conv2d_weight(
                inputs.narrow(0, max(offset, 0), count),
                [width, 1, KERNEL[1], 1],
                outputs.narrow(0, max(-offset, 0), count),
                dilation=(dilation[1] // between, 1),
                groups=width,
            )
    return of_taps
