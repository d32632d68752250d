"""Exact backward passes that are shorter than those which autograd would record.

``torch.func`` and ``torch.compile`` get the plain operations, which they know how to transform.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchlink._core.tracing import is_plain

Owner = TypeVar("Owner")
Product = Callable[[Owner, Tensor], Tensor]


def is_recorded(x: Tensor) -> bool:
    """Whether an ordinary backward pass, and nothing else, may differentiate through ``x``."""
    return x.requires_grad and torch.is_grad_enabled() and is_plain(x) and not _has_tangent(x)


def with_adjoint(adjoint: Product[Any]) -> Callable[[Product[Owner]], Product[Owner]]:
    """For a method that is linear in its complex argument: its backward pass is ``adjoint``.

    That holds while nothing in the map itself is learned, which its owner's ``_is_learned`` tells.
    ``adjoint`` should name the class, since a subclass may wrap both methods.
    """

    def decorate(product: Product[Owner]) -> Product[Owner]:
        @functools.wraps(product)
        def run(owner: Any, *args: Tensor, **kwargs: Tensor) -> Tensor:
            if len(args) != 1 or not (is_recorded(args[0]) and args[0].is_complex()):
                return product(owner, *args, **kwargs)
            [x] = args
            if owner._is_learned:
                return product(owner, x)
            result = product(owner, x.detach())
            if result.requires_grad or _has_tangent(result):  # a user's part learns in its own way
                return product(owner, x)
            return _Linear.apply(x, [result], functools.partial(adjoint, owner))

        return run

    return decorate


class _Linear(torch.autograd.Function):
    """The result comes in a list, since an input that is returned could not be changed in place."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, result: list[Tensor], adjoint: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.adjoint = adjoint
        return result[0].detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.adjoint(gradient), None, None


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


def scaled_sum(*terms: tuple[Tensor, Tensor]) -> Tensor:
    """The sum of factor·values over such pairs. The factors are real; the values may be complex."""
    flat = [tensor for term in terms for tensor in term]
    if any(map(is_recorded, flat)) and not any(map(_has_tangent, flat)):
        return _ScaledSum.apply(*flat)
    return _sum_of_products(*flat)


def _sum_of_products(*flat: Tensor) -> Tensor:
    total = flat[0] * flat[1]
    for factor, values in zip(flat[2::2], flat[3::2], strict=True):
        total = torch.addcmul(total, factor, values)
    return total


class _ScaledSum(torch.autograd.Function):
    """A factor's gradient is an inner product, which needs neither a conjugate nor a copy."""

    @staticmethod
    def forward(ctx: Any, *flat: Tensor) -> Tensor:
        ctx.save_for_backward(*flat)
        return _sum_of_products(*flat)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        flat = ctx.saved_tensors
        gradients: list[Tensor | None] = [None] * len(flat)
        for index in range(0, len(flat), 2):
            factor, values = flat[index : index + 2]
            if ctx.needs_input_grad[index]:
                gradients[index] = _inner(gradient, values, factor)
            if ctx.needs_input_grad[index + 1]:
                gradients[index + 1] = gradient * factor
        return tuple(gradients)


def _inner(left: Tensor, right: Tensor, like: Tensor) -> Tensor:
    """The real part of left·conj(right). Autograd sums what is left to reach the shape ``like``."""
    if like.ndim == 0 and left.shape == right.shape:
        return torch.dot(_parts(left).flatten(), _parts(right).flatten())
    products = _parts(left) * _parts(right)
    if not left.is_complex():
        return products
    if like.ndim == 0 or like.shape[-1] == 1:
        return products.flatten(-2).sum(-1, keepdim=True)
    return torch.add(*products.unbind(-1))


def _parts(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def _has_tangent(x: Tensor) -> bool:
    return unpack_dual(x).tangent is not None
