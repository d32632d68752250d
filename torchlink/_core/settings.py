"""Modules that remember how they were built, and refuse changes that would do nothing."""

from abc import ABCMeta
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchlink._released.assignments import refuse_assignment
from torchlink._released.introspection import constructor_signature, named_arguments

Conversion = Callable[[Tensor], Tensor]


class _RecordsArguments(ABCMeta):
    """Notes a layer's arguments and first parameters once its constructor has returned."""

    __signature__ = property(constructor_signature)

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        layer = super().__call__(*args, **kwargs)
        layer._arguments = named_arguments(cls, args, kwargs)
        layer._first_norms = _parameter_norms(layer)
        return layer


class Configured(nn.Module, metaclass=_RecordsArguments):
    """A module that knows its constructor's arguments, by which a run folder recognises it.

    Assigning to one of those arguments either takes full effect or is refused. Complex parameters
    and buffers stay complex when the module changes its precision.
    """

    # Other values were derived from these attributes, so they cannot change.
    _fixed: tuple[str, ...] = ()
    # This is None while the constructor runs.
    _arguments: dict[str, Any] | None = None
    # These attributes are no arguments, and were changed later.
    _edits: tuple[str, ...] = ()
    _first_norms: list[float] | None = None

    def __init__(self) -> None:
        super().__init__()

    def __setattr__(self, name: str, value: Any) -> None:
        arguments = self._arguments
        if arguments is None or name == "training" or name.startswith("_"):
            super().__setattr__(name, value)
            return
        if name in self._fixed or (name in arguments and not self._keeps(name)):
            kind = type(self).__name__
            refuse_assignment(
                self,
                f"{kind}.{name} cannot change once the layer is built and in use: "
                f"build a new {kind}, and assign that to the link",
            )
        if name in arguments:
            self._change(name, value)
            self._arguments = arguments | {name: value}
        elif name in vars(self) and isinstance(value, int | float | str):
            self._change(name, value)
            self._edits = tuple(dict.fromkeys([*self._edits, name]))
        else:
            super().__setattr__(name, value)

    def _change(self, name: str, value: Any) -> None:
        """Give a setting a new value; a subclass also updates what follows from it."""
        super().__setattr__(name, value)

    def _keeps(self, name: str) -> bool:
        """Whether an assignment to ``name`` reaches something that the layer reads."""
        stores = vars(self), self._modules, self._parameters, self._buffers
        has_setter = getattr(getattr(type(self), name, None), "fset", None) is not None
        return has_setter or any(name in store for store in stores)

    def _apply(self, fn: Conversion, recurse: bool = True) -> Self:
        return super()._apply(keeping_complex(fn), recurse)


def keeping_complex(convert: Conversion) -> Conversion:
    """``convert``, applied to the real and imaginary parts of a complex tensor.

    PyTorch's ``.to(torch.float32)`` drops the imaginary part of a complex weight, and its
    ``.double()`` leaves such a weight in single precision.
    """

    def converted(tensor: Tensor) -> Tensor:
        if not tensor.is_complex():
            return convert(tensor)
        parts = torch.view_as_real(tensor.resolve_conj())
        result = convert(parts)
        if result is parts:
            return tensor
        if result.is_complex():
            return convert(tensor)
        if result.dtype != torch.float64:
            result = result.float()  # Few operations take complex numbers of half precision.
        return torch.view_as_complex(result).clone()

    return converted


def fix_settings(layer: Configured, *others: str) -> None:
    """Refuse changes to the layer's arguments from now on: something has been derived from it."""
    layer._fixed = tuple({*layer._fixed, *(layer._arguments or ()), *others})


def is_untrained(module: nn.Module) -> bool:
    """Whether it has trainable parameters, all still at the values that it was built with."""
    first = getattr(module, "_first_norms", None)
    if not first or not any(parameter.requires_grad for parameter in module.parameters()):
        return False
    now = _parameter_norms(module)
    if len(now) != len(first):
        return False
    return all(abs(old - new) <= 1e-7 * old for old, new in zip(first, now, strict=True))


def count_as_trained(module: nn.Module) -> None:
    """For a layer whose first parameters were kept because training found none better."""
    if isinstance(module, Configured):
        module._first_norms = None


def _parameter_norms(module: nn.Module) -> list[float]:
    """The 1-norm of each parameter that has values."""
    plain = [each.detach() for each in module.parameters() if type(each) is nn.Parameter]
    return [float(each.abs().sum(dtype=torch.float64)) for each in plain if not each.is_meta]
