"""The private parts of PyTorch that torchlink uses where they exist, each with a public fallback.

A later PyTorch may rename any of them. Links then still run and train; only ``torch.func`` and
``torch.compile`` may refuse more.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _lookup(path: str) -> Any:
    """The attribute ``torch.<path>``, or None."""
    found: Any = torch
    for name in path.split("."):
        found = getattr(found, name, None)
    return found


_innermost_transform = _lookup("_C._functorch.peek_interpreter_stack")
_all_transforms = _lookup("_C._functorch.get_interpreter_stack")
_VMAP = _lookup("_C._functorch.TransformType.Vmap")
_unsafe_view = _lookup("ops.aten._unsafe_view.default")
standard_gamma = _lookup("_standard_gamma")  # the draw behind ``torch.distributions.Gamma``

# The private form does not import the compiler until it is called, which saves a second.
disable_compiler: Callable[[Any], Any] = _lookup("_disable_dynamo") or torch.compiler.disable


def in_func_transform(tensor: Tensor) -> bool:
    """Whether the code that holds ``tensor`` runs inside any transform of ``torch.func``."""
    if _innermost_transform is None:
        return _is_wrapped(tensor)
    return _innermost_transform() is not None


def in_vmap(tensor: Tensor) -> bool:
    """Whether the code that holds ``tensor`` runs inside ``torch.func.vmap``."""
    if _all_transforms is None or _VMAP is None:
        return _is_wrapped(tensor)
    return any(each.key() == _VMAP for each in _all_transforms() or ())


def forget_base(view: Tensor) -> Tensor:
    """The same memory, as a tensor that is no longer known to be a view of another."""
    if _unsafe_view is None or _tracks_no_views():
        return view
    return _unsafe_view(view, view.shape)


def _tracks_no_views() -> bool:
    return not torch.compiler.is_compiling() and torch.is_inference_mode_enabled()


def _is_wrapped(tensor: Tensor) -> bool:
    return torch.func.debug_unwrap(tensor) is not tensor
