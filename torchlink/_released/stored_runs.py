"""How run folders tell users' classes from torchlink's, which the stored format has fixed.

A release never changes a default, so a folder stores only the other arguments of a released class.
A user may edit a class at any time, so a folder stores all that it can see of one.
"""

import hashlib
import inspect
from typing import Any

from torch import nn

from torchlink._released.configs import defaults_of
from torchlink._released.introspection import is_built_in

# With several antennas, release 0.2 drew these channels without calling `forward`.
_DREW_PAIRS = {"AWGN", "FrequencyOffset", "Kronecker", "Paths", "Varied"}
_DREW_OWN_ARRAYS = {"MeasuredPaths", "MeasuredTaps", "SionnaChannel"}


def frozen_defaults(kind: type) -> dict[str, Any]:
    """The defaults that no later release may change."""
    return defaults_of(kind) if kind.__module__.startswith("torchlink.") else {}


def may_be_edited(layer: nn.Module) -> bool:
    """Whether a folder cannot count on the layer's defaults and buffers to stay as they are."""
    return not is_built_in(layer)


def editable_settings(value: object) -> dict[str, Any]:
    """The public attributes and the children of a layer that may be edited."""
    if not isinstance(value, nn.Module) or not may_be_edited(value):
        return {}
    names = [name for name in vars(value) if not name.startswith("_") and name != "training"]
    attributes = {name: vars(value)[name] for name in names}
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


def antennas_skipped_forward(channel: object) -> bool:
    """Whether release 0.2 ignored the ``forward`` that a user's subclass gives this channel."""
    classes = type(channel).__mro__
    ours = {kind.__name__ for kind in classes if kind.__module__.startswith("torchlink.")}
    users = [kind for kind in classes if not kind.__module__.startswith(("torchlink.", "torch."))]
    written = {name for kind in users for name in vars(kind)}
    if "forward" not in written or "draw_pairs" in written:
        return False
    if ours & _DREW_OWN_ARRAYS:
        return getattr(channel, "antennas", None) is not None
    return bool(ours & _DREW_PAIRS) or getattr(channel, "fading", None) == "tones"
