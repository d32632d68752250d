"""Subclasses of a link or of a meter, whose own methods a measurement must not skip."""

from collections.abc import Callable
from typing import Any

from torchlink._released.introspection import overrides


def has_own_draw(part: object, base: type) -> bool:
    """If so, a short run draws whole batches, since a short one may not be their start."""
    return isinstance(part, base) and overrides(part, base, "draw")


def own_reception(link: Any, base: type) -> Callable[[Any, float], Any] | None:
    """From a draw and a noise variance to findings, for a link with its own ``arrival`` or
    ``decide``. Any other link's points share their signal before the noise."""
    if not isinstance(link, base):
        return None
    decides = overrides(link, base, "decide")
    if not decides and not overrides(link, base, "arrival"):
        return None

    def receive(draw: Any, noise_var: float) -> Any:
        found = link.receiver.examine(link.arrival(draw, noise_var), link.layout)
        return found._replace(bits=link.decide(draw, noise_var)) if decides else found

    return receive
