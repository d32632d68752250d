"""How run folders tell users' classes from torchlink's, which the stored format has fixed.

A release never changes a default, so a folder stores only the other arguments of a released class.
A user may edit a class at any time, so a folder stores all that it can see of one.
"""

import hashlib
import inspect
from typing import Any

from torch import nn

from torchlink._released import ep
from torchlink._released.configs import defaults_of
from torchlink._released.introspection import is_built_in

# With several antennas, release 0.2 drew these channels without calling `forward`.
_DREW_PAIRS = {"AWGN", "FrequencyOffset", "Kronecker", "Paths", "Varied"}
_DREW_OWN_ARRAYS = {"MeasuredPaths", "MeasuredTaps", "SionnaChannel"}
_CHANNEL_BASES = {"Channel", "Layer", "Configured"}
_FIRST_NAMES = {"HyperNetwork": "Tuner"}
_ADDED_TO_UNROLLED_EP = {"adaptive": None, "fallback": True}  # after release 0.2


def frozen_defaults(kind: type) -> dict[str, Any]:
    """The defaults that no later release may change, which a description leaves out.

    For EP's schedule that is the method from before the argument, and not today's default.
    """
    defaults = defaults_of(kind) if kind.__module__.startswith("torchlink.") else {}
    if ep.is_ep(kind):
        return defaults | {"schedule": ep.FORMER}
    if _is_unrolled_ep(kind):
        return defaults | _ADDED_TO_UNROLLED_EP
    return defaults


def _is_unrolled_ep(kind: type) -> bool:
    return any(
        each.__name__ == "UnrolledEP" and each.__module__.startswith("torchlink.")
        for each in kind.__mro__
    )


def stored_class_name(kind: type) -> str:
    """A class of torchlink's that has been renamed keeps its first name in the folders."""
    if kind.__module__.startswith("torchlink."):
        return _FIRST_NAMES.get(kind.__qualname__, kind.__qualname__)
    return kind.__qualname__


def may_be_edited(layer: nn.Module) -> bool:
    """Whether a folder cannot count on the layer's defaults and buffers to stay as they are."""
    return not is_built_in(layer)


def editable_settings(value: object) -> dict[str, Any]:
    """The public attributes and the children of a layer that may be edited."""
    if not isinstance(value, nn.Module) or not may_be_edited(value):
        return {}
    names = [name for name in vars(value) if not name.startswith("_") and name != "training"]
    attributes = {name: vars(value)[name] for name in names}
    if ep.is_ep(type(value)) and ep.owns_schedule(value) and ep.schedule_of(value) == ep.FORMER:
        del attributes["schedule"]
    if _is_unrolled_ep(type(value)):
        for name, default in _ADDED_TO_UNROLLED_EP.items():
            if name in attributes and attributes[name] is default:
                del attributes[name]
    plain = {name: each for name, each in attributes.items() if not isinstance(each, nn.Module)}
    return plain | dict(value.named_children())


def source_digest(value: object) -> str | None:
    """A hash of the text of a user's function."""
    if not inspect.isfunction(value) or value.__module__.startswith("torch"):
        return None
    try:
        return hashlib.sha256(inspect.getsource(value).encode()).hexdigest()[:16]
    except OSError:  # It was typed at a prompt.
        return None


def antennas_skipped_forward(channel: nn.Module) -> bool:
    """Whether release 0.2 ignored the ``forward`` that a user's subclass gives this channel."""
    return _has_only(channel, "forward", "draw_pairs") and _drew_pairs(channel)


def antennas_were_drawn_apart(channel: nn.Module) -> bool:
    """Whether release 0.2 hid the antennas from a model that this user's channel holds."""
    holds_one = any(map(_drew_pairs, channel.children()))
    return holds_one and _has_only(channel, "forward", "draw_pairs")


def inherited_formulas(channel: nn.Module) -> bool:
    """Whether release 0.2 trusted a parent's power and covariance beside a user's ``forward``."""
    has_model_as_parent = bool(_our_classes(channel) - _CHANNEL_BASES)
    return has_model_as_parent and _has_only(channel, "forward", "covariance")


def decisions_skipped_llrs(mapper: object, detector: object) -> bool:
    """Whether release 0.2 decided by a shortcut past the LLRs that a user's subclass gives."""
    is_equaliser = "Equaliser" in _our_classes(detector)
    mapper_decides = any(
        "decide" in vars(kind) for kind in _ours(mapper) if kind.__name__ != "Mapper"
    )
    if is_equaliser and mapper_decides and _has_only(mapper, "llr", "decide"):
        return True
    has_shortcut = is_equaliser or "ML" in _our_classes(detector)
    return has_shortcut and _has_only(detector, "forward", "decide")


def turbo_skipped_overrides(detector: object) -> bool:
    """Whether the turbo passes of release 0.2 ignored what a user's subclass has written."""
    if "EP" in _our_classes(detector):
        return bool(_written(detector) & {"forward", "estimate", "equalise"})
    return "LMMSE" in _our_classes(detector) and "forward" in _written(detector)


def _drew_pairs(channel: object) -> bool:
    if _our_classes(channel) & _DREW_OWN_ARRAYS:
        return getattr(channel, "antennas", None) is not None
    return bool(_our_classes(channel) & _DREW_PAIRS) or getattr(channel, "fading", None) == "tones"


def _has_only(part: object, method: str, without: str) -> bool:
    return method in _written(part) and without not in _written(part)


def _written(part: object) -> set[str]:
    """The members that the user's own classes define."""
    libraries = "torchlink.", "torch."
    classes = [kind for kind in type(part).__mro__ if not kind.__module__.startswith(libraries)]
    return {name for kind in classes for name in vars(kind)}


def _ours(part: object) -> list[type]:
    return [kind for kind in type(part).__mro__ if kind.__module__.startswith("torchlink.")]


def _our_classes(part: object) -> set[str]:
    return {kind.__name__ for kind in _ours(part)}
