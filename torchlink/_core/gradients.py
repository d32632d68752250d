"""Exact backward passes that are shorter than those which autograd would record.

``torch.func`` and ``torch.compile`` get the plain operations, which they know how to transform.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchlink._core.tracing import is_plain


def is_recorded(x: Tensor) -> bool:
    """Whether an ordinary backward pass, and nothing else, may differentiate through ``x``."""
    if not (x.requires_grad and torch.is_grad_enabled() and is_plain(x)):
        return False
    return unpack_dual(x).tangent is None


class Squares(torch.autograd.Function):
    """``function(x)``, which is ``scale`` times |x|² or a sum of those with its axes kept."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Callable[[Tensor], Tensor], scale: float) -> Tensor:
        ctx.save_for_backward(x)
        ctx.scale = scale
        return function(x).contiguous().detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        [x] = ctx.saved_tensors
        return x * (2 * ctx.scale * gradient), None, None
