"""What a measurement must allow for in subclasses of a link, a layer or a meter."""

from collections.abc import Callable
from typing import Any

from torchlink._released.introspection import overrides


def may_use_autograd(layer: object) -> bool:
    """What the layer declares as ``uses_autograd``.

    The releases let a user's layer turn autograd on without saying so.
    """
    is_known = type(layer).__module__.startswith(("torchlink.", "torch.nn.modules."))
    return getattr(layer, "uses_autograd", not is_known)


def has_own_methods(part: object) -> bool:
    """If so, what is known of its parent class may not hold for it."""
    classes = type(part).__mro__[:-1]
    own = [kind for kind in classes if not kind.__module__.startswith(("torchlink.", "torch."))]
    members = [each for kind in own for name, each in vars(kind).items() if name != "__init__"]
    return any(map(callable, members))


def has_own_draw(part: object, base: type) -> bool:
    """If so, a short run draws whole batches, since a short one may not be their start."""
    return isinstance(part, base) and overrides(part, base, "draw")


def own_reception(link: Any, base: Any) -> Callable[[Any, float], Any] | None:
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
