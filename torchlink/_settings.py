"""Modules that remember how they were built, and refuse changes that would do nothing."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import nn


class Configured(nn.Module):
    """Keeps its constructor's arguments, and a trace of its first parameters.

    Assigning to an argument of one of torchlink's own layers either takes full effect or raises.
    """

    _fixed: tuple[str, ...] = ()  # attributes from which others were derived
    _arguments: dict[str, Any] | None = None
    _edits: tuple[str, ...] = ()  # other attributes that were changed later
    _first_trace: list[float] | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = _remembering(cls.__init__)  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        arguments = self._arguments
        if arguments is not None and name != "training" and not name.startswith("_"):
            stored = name in vars(self) or name in self._modules or name in self._parameters
            if is_built_in(self) and (name in self._fixed or (name in arguments and not stored)):
                raise AttributeError(
                    f"{type(self).__name__}.{name} cannot change once the layer is built and in "
                    f"use: build a new {type(self).__name__}, and assign that to the link"
                )
            if name in arguments or (name in vars(self) and isinstance(value, int | float | str)):
                self._change(name, value)
                if name in arguments:
                    self._arguments = arguments | {name: value}
                else:
                    self._edits = (*self._edits, name)
                return
        super().__setattr__(name, value)

    def _change(self, name: str, value: Any) -> None:
        """Give a setting a new value; a subclass also updates what follows from it."""
        super().__setattr__(name, value)


def _remembering(init: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(init)
    def build(self: Configured, *args: Any, **kwargs: Any) -> None:
        init(self, *args, **kwargs)
        if type(self).__init__ is build:
            bound = signature_of(init).bind(self, *args, **kwargs)
            bound.apply_defaults()
            self._arguments = dict(list(bound.arguments.items())[1:])
            self._first_trace = _trace(self)

    return build


signature_of = functools.cache(inspect.signature)


def is_built_in(module: object) -> bool:
    return type(module).__module__.startswith("torchlink.")


def fix_settings(layer: Configured, *others: str) -> None:
    """Refuse changes to the layer's arguments from now on: something has been derived from it."""
    layer._fixed = tuple({*layer._fixed, *(layer._arguments or ()), *others})


def is_untrained(module: nn.Module) -> bool:
    """Whether it has trainable parameters, all still at the values that it was built with."""
    first, now = getattr(module, "_first_trace", None), _trace(module)
    return (
        bool(first)
        and any(parameter.requires_grad for parameter in module.parameters())
        and len(first or ()) == len(now)
        and all(abs(a - b) <= 1e-7 * abs(a) for a, b in zip(first or (), now, strict=True))
    )


def count_as_trained(module: nn.Module) -> None:
    """For a layer whose first parameters were kept because training found none better."""
    if isinstance(module, Configured):
        module._first_trace = None


def _trace(module: nn.Module) -> list[float]:
    values = [p.detach() for p in module.parameters() if type(p) is nn.Parameter and not p.is_meta]
    return [float(value.abs().sum(dtype=torch.float64)) for value in values]
