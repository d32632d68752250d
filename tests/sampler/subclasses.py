"""``subclasses.torchlink__channels__TDL`` is a user's subclass of that class which adds nothing."""

import functools
from pkgutil import resolve_name


def subclass_target(target):
    """The ``_target_`` of such a subclass, or None if ``target`` names no class."""
    if target is None or not isinstance(resolve_name(target), type):
        return None
    return f"{__name__}.{target.replace('.', '__')}"


@functools.cache
def __getattr__(name):
    if not name.startswith("torchlink__"):
        raise AttributeError(name)
    return type(name, (resolve_name(name.replace("__", ".")),), {"__module__": __name__})
