"""Front ends that are plain modules, and were given blocks before there were stages."""

from functools import partial
from inspect import Parameter

from torch import nn

from torchlink._released.introspection import signature_of
from torchlink.frontend.blockwise import distort_received_blocks, distort_sent_blocks
from torchlink.frontend.stages import Stages, at_unit_power


def stages_of(frontend: nn.Module | None) -> Stages:
    """The stages that a link's ``frontend`` stands for.

    A module with ``forward(blocks, power)`` is treated like a `FrontEnd`, and its ``receive`` is
    used if it has one. A module with ``forward(samples)`` is a transmit stage.
    """
    if frontend is None:
        return Stages()
    if hasattr(frontend, "_by_end"):
        return frontend._by_end()  # type: ignore[operator]
    transmit = partial(at_unit_power, frontend)
    if _takes_power(frontend):
        transmit = partial(distort_sent_blocks, frontend)
    footprint = getattr(frontend, "oversampling", 1)
    receive = getattr(frontend, "receive", None)
    if receive is None:
        return Stages((transmit,), (), footprint)
    return Stages((transmit,), (partial(distort_received_blocks, receive),), footprint)


def _takes_power(frontend: nn.Module) -> bool:
    module = getattr(frontend, "_orig_mod", frontend)
    positional = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
    kinds = [each.kind for each in signature_of(type(module).forward).parameters.values()]
    return Parameter.VAR_POSITIONAL in kinds or sum(kind in positional for kind in kinds) > 2
