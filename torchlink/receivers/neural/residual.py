"""The neural receiver's residual block, with a gradient that is fast on a CPU too.

Features are ``[blocks, size, frames, width]``. A convolution takes them as one image with the
channels last, and with so many channels that it fills the processor's vectors.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, linear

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
        self.filters = nn.Conv2d(width, width, KERNEL, groups=width, bias=False)
        self.mixture = nn.Linear(width, 2 * width)

    def forward(self, features: Tensor) -> Tensor:
        inputs = features, self.filters.weight, self.mixture.weight, self.mixture.bias
        if features.is_cpu and is_plain(features) and not torch.is_autocast_enabled("cpu"):
            return _WithOwnGradient.apply(self.dilation, *inputs)
        return _block(self.dilation, *inputs)


def _block(
    dilation: Dilation, features: Tensor, taps: Tensor, weight: Tensor, bias: Tensor
) -> Tensor:
    values, gates = _mixed(_filtered(features, taps, dilation), weight, bias)
    return torch.addcmul(features, values, gates)


class _WithOwnGradient(torch.autograd.Function):
    """`_block`, whose gradients are taken in place and by forward convolutions.

    A CPU has no fast kernel for the gradients of a dilated depthwise convolution.
    """

    @staticmethod
    def forward(ctx: Any, dilation: Dilation, *inputs: Tensor) -> Tensor:
        features, taps, weight, bias = inputs
        image = _image(features, dilation)
        filtered = _convolved(image, taps, dilation).reshape(features.shape)
        values, gates = _mixed(filtered, weight, bias)
        gated = values.mul_(gates)
        ctx.dilation = dilation
        ctx.save_for_backward(*inputs, image, filtered, gated, gates)
        ctx.save_for_forward(*inputs)
        return features + gated

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> Tensor:
        block = partial(_block, ctx.dilation)
        return torch.autograd.functional.jvp(block, ctx.saved_tensors, tangents)[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        features, taps, weight, bias, image, filtered, gated, gates = ctx.saved_tensors
        if torch.is_grad_enabled():  # This gradient is to be differentiated again.
            block = partial(_block, ctx.dilation)
            return None, *torch.func.vjp(block, features, taps, weight, bias)[1](gradient)
        of_values = (gradient * gates).flatten(0, -2)
        of_gates = gradient.flatten(0, -2).sub(of_values).mul_(gated.flatten(0, -2))
        rows = filtered.flatten(0, -2)
        of_weight = torch.cat([of_values.T @ rows, of_gates.T @ rows])
        of_bias = torch.cat([of_values.sum(0), of_gates.sum(0)])
        to_values, to_gates = weight.chunk(2)
        of_filtered = (of_values @ to_values).addmm_(of_gates, to_gates).view(features.shape)
        of_taps = _taps_gradient(image, of_filtered, ctx.dilation)
        of_features = _filtered(of_filtered, taps.flip(2, 3), ctx.dilation).add_(gradient)
        return None, of_features, of_taps, of_weight, of_bias


def _mixed(filtered: Tensor, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
    """The values and the gates. Two products leave each contiguous, as halves of one are not."""
    to_values, to_gates = zip(weight.chunk(2), bias.chunk(2), strict=True)
    return linear(filtered, *to_values), linear(filtered, *to_gates).sigmoid_()


def _filtered(features: Tensor, taps: Tensor, dilation: Dilation) -> Tensor:
    return _convolved(_image(features, dilation), taps, dilation).reshape(features.shape)


def _image(features: Tensor, dilation: Dilation) -> Tensor:
    """One image with the features of all frames. It goes on round the bins, as a response does."""
    size = features.shape[1]
    periods, rest = divmod(KERNEL[1] // 2 * dilation[1], size)
    parts = features[:, size - rest :], *[features] * (2 * periods + 1), features[:, :rest]
    return torch.cat(parts, 1).flatten(2).unsqueeze(0).permute(0, 3, 1, 2)


def _convolved(image: Tensor, taps: Tensor, dilation: Dilation) -> Tensor:
    """``[1, blocks, size, frames * width]``."""
    channels = image.shape[1]
    taps = taps.repeat(channels // len(taps), 1, 1, 1)
    filtered = conv2d(image, taps, padding=_padding(dilation), dilation=dilation, groups=channels)
    return filtered.permute(0, 2, 3, 1)


def _taps_gradient(image: Tensor, gradient: Tensor, dilation: Dilation) -> Tensor:
    """Each channel of the image, correlated with its ``gradient`` as one large filter."""
    blocks, size, frames, width = gradient.shape
    filters = gradient.view(blocks * size, -1).T.contiguous().view(-1, 1, blocks, size)
    of_frames = conv2d(image, filters, None, dilation, _padding(dilation), groups=len(filters))
    return of_frames.reshape(frames, width, 1, *KERNEL).sum(0)


def _padding(dilation: Dilation) -> tuple[int, int]:
    """Zeros lie before and after the frame."""
    return KERNEL[0] // 2 * dilation[0], 0
