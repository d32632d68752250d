"""Assignments to users' layers, which the releases so far never refused."""

from torchlink._core.checks import warn
from torchlink._released.introspection import is_built_in


def refuse_assignment(layer: object, message: str) -> None:
    """Raise ``AttributeError``. A user's program that ran before gets a warning, and goes on."""
    if is_built_in(layer):
        raise AttributeError(message)
    warn(message)
