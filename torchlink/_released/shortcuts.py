"""Keeps a faster method from bypassing what a subclass has overridden.

`QAM.decide` finds the nearest points without calling `llr`. A released subclass that writes its own
`llr` had no way to say that this no longer holds, so it gets the general `Mapper.decide` back.
"""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

from torchlink._released.introspection import overrides

Member = TypeVar("Member")


def shortcut_for(*methods: str) -> Callable[[Member], Member]:
    """Mark a method or a property that holds only while none of ``methods`` is overridden.

    For a subclass that overrides one, the member of the same name in the base class takes over.
    """

    def mark(member: Member) -> Member:
        return cast(Member, _Shortcut(member, methods))

    return mark


class _Shortcut:
    """Stands in a class body until the class exists, and then installs the guarded member."""

    def __init__(self, member: Any, methods: tuple[str, ...]) -> None:
        self.member = member
        self.methods = methods

    def __set_name__(self, owner: Any, name: str) -> None:
        guard = _guarded_property if isinstance(self.member, property) else _guarded_method
        setattr(owner, name, guard(self.member, owner, name, self.methods))


def _guarded_property(member: Any, owner: Any, name: str, methods: tuple[str, ...]) -> property:
    @functools.wraps(member.fget)
    def getter(self: Any) -> Any:
        if type(self) is not owner and _overrides_any(self, owner, methods):
            return getattr(super(owner, self), name)
        return member.fget(self)

    return property(getter)


def _guarded_method(member: Any, owner: Any, name: str, methods: tuple[str, ...]) -> Any:
    redirected = threading.local()
    # A method may also be replaced on the owner itself, as `mock.patch` does.
    written = {each: vars(owner).get(each) for each in methods}
    written = {each: value for each, value in written.items() if inspect.isfunction(value)}

    def holds(layer: Any) -> bool:
        for each, function in written.items():
            if getattr(owner, each) is not function:
                return False
        return type(layer) is owner or not _overrides_any(layer, owner, methods)

    @functools.wraps(member)
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        if holds(self):
            return member(self, *args, **kwargs)
        # The override may itself call the shortcut, as LLRs made from hard decisions do.
        outer = getattr(redirected, "layer", None)
        if outer is self:
            return member(self, *args, **kwargs)
        redirected.layer = self
        try:
            return getattr(super(owner, self), name)(*args, **kwargs)
        finally:
            redirected.layer = outer

    return method


def _overrides_any(layer: Any, owner: type, methods: tuple[str, ...]) -> bool:
    return any(overrides(layer, owner, method) for method in methods)
