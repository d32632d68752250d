"""When a tensor's values may steer the program, and what PyTorch's tracers must not see."""

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from torchlink._core.torch_internals import disable_compiler, in_func_transform, in_vmap

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Rows = Callable[[Tensor], tuple[Tensor, ...]]

# Iterations between two looks at what has finished. A look makes the host wait for a GPU.
LOOK_PERIOD = {"cpu": 1, "gpu": 4}


def kind_of(device: torch.device) -> str:
    """``cpu`` or ``gpu``; ``meta`` is sized and steered like a GPU."""
    return "cpu" if device.type == "cpu" else "gpu"


def look_period(like: Tensor) -> int:
    return LOOK_PERIOD[kind_of(like.device)]


def is_real(tensor: Tensor) -> bool:
    """False for the stand-ins of ``torch.compile`` and of fake modes."""
    return not torch.compiler.is_compiling() and type(tensor) in (Tensor, nn.Parameter)


def is_plain(tensor: Tensor) -> bool:
    """Whether what is computed from it now may be kept: also not inside ``torch.func``."""
    return is_real(tensor) and not in_func_transform(tensor)


def has_values(tensor: Tensor) -> bool:
    """Whether its values can be branched on: not when traced, fake, meta or under ``vmap``."""
    return is_real(tensor) and not tensor.is_meta and not in_vmap(tensor)


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep ``torch.compile`` out of a function that values steer, or that calls NumPy.

    Unlike ``torch.compiler.disable``, this does not import the compiler, which takes a second.
    """
    hidden = disable_compiler(function)

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # The compiler may skip this frame and still enter the next one.
        may_trace = torch.compiler.is_compiling() or "torch._dynamo" in sys.modules
        return (hidden if may_trace else function)(*args, **kwargs)

    return run


def row_by_row(function: Rows, rows: Tensor) -> tuple[Tensor, ...]:
    """``function(rows)`` without gradients, on plain tensors even inside ``torch.func``.

    It must treat the rows of its input apart, and return tensors with a row for each.
    """
    if is_plain(rows) or not is_real(rows):
        return function(rows.detach())
    return _RowByRow.apply(function, rows.detach())


class _RowByRow(torch.autograd.Function):
    @staticmethod
    def forward(function: Rows, rows: Tensor) -> tuple[Tensor, ...]:
        return function(rows)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(_: Any, in_dims: Any, function: Rows, rows: Tensor) -> Any:
        rows = rows.movedim(in_dims[1], 0)
        results = _RowByRow.apply(function, rows.flatten(0, 1))
        return tuple(each.unflatten(0, rows.shape[:2]) for each in results), (0,) * len(results)


@functools.cache
def require_compiler() -> None:
    """Find out now, and not in the middle of a run."""
    device = "cuda" if torch.cuda.is_initialized() else "cpu"
    try:
        torch.compile(lambda x: x.exp() + 1)(torch.zeros(2, device=device))
    except RuntimeError as error:
        raise ValueError(
            "compile=true failed: install a C++ compiler (and Triton for a GPU), or use "
            "compile=false"
        ) from error
