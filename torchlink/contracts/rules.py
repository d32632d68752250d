"""What a rule is, and the rules that every layer shares."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchlink._core.checks import require
from torchlink._core.tensors import complex_normal

# A rule's docstring says what must hold, and is the message. It raises what it found instead.
Rule = Callable[[Any], None]


@dataclass(frozen=True)
class Contract:
    """The rules of one interface.

    Attributes:
        rules: in order; the first one, on shapes, has to hold for the others to be tried.
        exercise: runs a part on fixed inputs at its own device and precision.
    """

    rules: tuple[Rule, ...]
    exercise: Callable[[Any], Tensor]

    def precision(self, part: nn.Module) -> None:
        """after .double() it computes in float64; register constants as buffers"""
        result = self.exercise(copy.deepcopy(part).double())
        require(result.dtype.to_real() == torch.float64, f"it gives {result.dtype}")

    def gpu(self, part: nn.Module) -> None:
        """it makes its tensors on its own device, and reads no value, which would stall a GPU"""
        require(self.exercise(copy.deepcopy(part).to("meta")).is_meta, "the result is elsewhere")


def noise(part: Any, *shape: int) -> Tensor:
    return complex_normal(shape, part.anchor)


def require_shape(what: str, values: Any, *shape: int, is_complex: bool | None = None) -> None:
    require(isinstance(values, Tensor), f"{what} gives a {type(values).__name__}, not a tensor")
    require(values.shape == shape, f"{what} gives {list(values.shape)}, not {list(shape)}")
    require(is_complex in (None, values.is_complex()), f"{what} gives {values.dtype}")


def require_close(actual: Tensor, expected: Tensor, tolerance: float = 1e-3) -> None:
    error = float((actual - expected).abs().max() / expected.abs().max().clamp(min=1e-30))
    require(error <= tolerance, f"they differ by {error:.2g} of the largest value")


def require_gradient(function: Callable[[Tensor], Tensor], inputs: Tensor) -> None:
    with torch.enable_grad():
        inputs = inputs.detach().clone().requires_grad_()
        outputs = function(inputs)
        require(outputs.requires_grad, "the result is cut off from the input")
        [gradient] = torch.autograd.grad(outputs.real.sigmoid().sum(), inputs)
    require(bool(gradient.isfinite().all()), "the gradient holds NaN or Inf")
