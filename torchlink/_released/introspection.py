"""What the adapters may ask about a class."""

import functools
import inspect
from typing import Any


def is_built_in(part: object) -> bool:
    """Whether the class of ``part`` is one of torchlink's own."""
    return type(part).__module__.startswith("torchlink.")


def overrides(part: object, base: type, method: str) -> bool:
    """Whether the class of ``part`` has another ``method`` than ``base`` has."""
    return getattr(type(part), method) is not getattr(base, method)


signature_of = functools.cache(inspect.signature)


def constructor_signature(kind: type) -> inspect.Signature:
    """The signature of ``kind(...)``, with annotations in quotes resolved where they can be."""
    return _without_self(kind.__init__)  # type: ignore[misc]


def named_arguments(kind: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Every argument of the call ``kind(*args, **kwargs)`` by name, as run folders store them."""
    bound = constructor_signature(kind).bind(*args, **kwargs)
    bound.apply_defaults()
    return dict(bound.arguments)


@functools.cache
def _without_self(method: Any) -> inspect.Signature:
    try:
        signature = inspect.signature(method, eval_str=True)
    except (NameError, AttributeError, SyntaxError, TypeError):
        signature = inspect.signature(method)
    first, *others = signature.parameters.values()
    if first.kind is first.VAR_POSITIONAL:
        return signature
    return signature.replace(parameters=others)
