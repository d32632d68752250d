"""A filter for each feature over the blocks and bins of a frame, with a fast gradient.

Features are ``[frames, blocks, size, width]``, which is the layout that convolutions call channels
last. Taps are ``[width, 1, blocks, bins]``, with odd numbers of both.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from torchlink._core.tracing import is_plain

Dilation = tuple[int, int]


def filter_features(features: Tensor, taps: Tensor, dilation: Dilation) -> Tensor:
    """Correlate with zeros beyond the frame, and round the bins, as a response is periodic."""
    if features.is_cpu and is_plain(features) and not torch.is_autocast_enabled("cpu"):
        return _Filter.apply(features, taps, dilation)
    return _filtered(features, taps, dilation)


class _Filter(torch.autograd.Function):
    """Takes both gradients by forward convolutions.

    A CPU has no fast kernel for the gradients of a dilated depthwise convolution.
    """

    @staticmethod
    def forward(ctx: Any, features: Tensor, taps: Tensor, dilation: Dilation) -> Tensor:
        ctx.save_for_backward(features, taps)
        ctx.save_for_forward(features, taps)
        ctx.dilation = dilation
        return _filtered(features, taps, dilation)

    @staticmethod
    def jvp(ctx: Any, features_tangent: Tensor, taps_tangent: Tensor, _: None) -> Tensor:
        features, taps = ctx.saved_tensors
        by_features = _filtered(features_tangent, taps, ctx.dilation)
        return by_features + _filtered(features, taps_tangent, ctx.dilation)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        features, taps = ctx.saved_tensors
        of_features = of_taps = None
        if ctx.needs_input_grad[0]:
            of_features = _filtered(gradient, taps.flip(2, 3), ctx.dilation)
        if ctx.needs_input_grad[1]:
            of_taps = _taps_gradient(features, gradient, taps, ctx.dilation)
        return of_features, of_taps, None


def _filtered(features: Tensor, taps: Tensor, dilation: Dilation) -> Tensor:
    blocks, bins = _reach(taps, dilation)
    image = _wrapped(features, bins, 2).permute(0, 3, 1, 2)
    filtered = conv2d(image, taps, padding=(blocks, 0), dilation=dilation, groups=len(taps))
    return filtered.permute(0, 2, 3, 1)


def _taps_gradient(features: Tensor, gradient: Tensor, taps: Tensor, dilation: Dilation) -> Tensor:
    """Each frame's features, correlated with its ``gradient`` as one large filter."""
    blocks, bins = _reach(taps, dilation)
    side_by_side = _wrapped(features.permute(1, 2, 0, 3), bins, 1).flatten(2)
    image = side_by_side.unsqueeze(0).permute(0, 3, 1, 2)
    filters = gradient.permute(0, 3, 1, 2).reshape(-1, 1, *gradient.shape[1:3])
    of_frames = conv2d(image, filters, stride=dilation, padding=(blocks, 0), groups=len(filters))
    return of_frames.reshape(-1, *taps.shape).sum(0)


def _reach(taps: Tensor, dilation: Dilation) -> tuple[int, int]:
    """How many blocks and bins a filter sees on either side."""
    return taps.shape[2] // 2 * dilation[0], taps.shape[3] // 2 * dilation[1]


def _wrapped(values: Tensor, reach: int, dim: int) -> Tensor:
    """Extended periodically by ``reach`` places at both ends."""
    size = values.shape[dim]
    periods, rest = divmod(reach, size)
    before = values.narrow(dim, size - rest, rest)
    after = values.narrow(dim, 0, rest)
    return torch.cat([before, *[values] * (2 * periods + 1), after], dim)
