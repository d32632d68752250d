"""Preconditioned conjugate gradients on many systems at once."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch._C import _functorch

from torchlink._tensors import is_plain, pairs

GPU_STRIDE = 4  # steps between two looks at the residuals, each of which stalls a GPU


def conjugate_gradients(
    multiply: Callable[[Tensor], tuple[Tensor, Tensor]],
    target: Tensor,
    preconditioner: Tensor,
    tolerance: Tensor,
    *,
    axes: tuple[int, ...],
    max_steps: int,
) -> tuple[Tensor, Tensor]:
    """B·C⁻¹·target for a positive definite C, and which systems are not finished.

    Each system stops by its own residual, so the others in the batch do not affect it.

    Args:
        multiply: gives C·p and B·p, for a linear map B that is on the way to C.
        target: complex ``[..., blocks, size]``.
        preconditioner: a real diagonal near C⁻¹, which broadcasts against ``target``.
        tolerance: the mean power ``[..., blocks, 1]`` of a residual that is small enough.
        axes: the axes of one system.
        max_steps: when to give up.
    """

    def dot(left: Tensor, right: Tensor) -> Tensor:
        return (pairs(left) * pairs(right)).flatten(-2).sum(axes, keepdim=True)

    limit = tolerance * target.shape[-1] * (target.shape[-2] if len(axes) > 1 else 1)
    stride = 1 if target.device.type == "cpu" else GPU_STRIDE
    preconditioner = preconditioner.to(target.dtype)
    residual, direction = target, preconditioner * target
    energy = dot(residual, direction)
    active, result = energy > 0, target.new_zeros(())
    for step in range(1, max_steps + 1):
        product, image = multiply(direction)
        length = _ratio(energy, dot(direction, product), active)
        result = torch.addcmul(result, length, image)
        residual = torch.addcmul(residual, length, product, value=-1)
        active = active & (dot(residual.detach(), residual.detach()) > limit)
        if step % stride == 0 and is_readable(active) and not active.any():
            break
        weighted = preconditioner * residual
        energy, previous = dot(residual, weighted), energy
        direction = torch.addcmul(weighted, _ratio(energy, previous, active), direction)
    return result, active


def is_readable(tensor: Tensor) -> bool:
    """Whether the values can steer the program: not when fake, meta or under ``vmap``."""
    transforms = _functorch.get_interpreter_stack() or []
    mapped = any(each.key() == _functorch.TransformType.Vmap for each in transforms)
    return is_plain(tensor) and not tensor.is_meta and not mapped


def _ratio(top: Tensor, bottom: Tensor, active: Tensor) -> Tensor:
    """0 for finished systems, whose 0/0 must not reach the gradient either."""
    return top * active / torch.where(active, bottom, 1)
