"""A link that was built in Python, as plain values by which a folder can know it again."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlink._core.settings import Configured
from torchlink._released.stored_runs import (
    editable_settings,
    frozen_defaults,
    may_be_edited,
    source_digest,
    stored_class_name,
)
from torchlink.link import Link

Entries = Iterator[tuple[str, Any]]
PLAIN = (bool, int, float, str, type(None))


def describe_link(link: Link, *, trainable_values: bool) -> dict[str, Any]:
    """Its layers' classes, arguments and fixed tensors, by dotted key.

    An argument at its default is left out, so that a new one changes no description.

    Args:
        trainable_values: also what training changes: parameters and running statistics.
    """
    entries = dict(_arguments("", Link, vars(link._assembly.parts)))
    if link.waveform.grid.has_pulse:
        entries |= dict(describe("pulse", link.waveform.grid.pulse))
    for name, layer in link.named_modules():
        if isinstance(layer, Configured):
            entries |= {f"{name}.{key}": getattr(layer, key) for key in layer._edits}
    for name, tensor in link.state_dict(keep_vars=True).items():
        if isinstance(tensor, nn.Parameter):
            is_trained = tensor.requires_grad
        else:
            is_trained = may_be_edited(link.get_submodule(name.rpartition(".")[0]))
        if isinstance(tensor, Tensor) and (trainable_values or not is_trained):
            entries[f"{name}.values"] = _digest(tensor)
    entries |= {"dtype": str(link.anchor.dtype), "device": link.anchor.device.type}
    return json.loads(json.dumps(entries))


def describe(key: str, value: Any, inside: tuple[int, ...] = ()) -> Entries:
    """Dotted keys and plain values for any object; ``inside`` names the objects that hold it."""
    within = (*inside, id(value))
    if isinstance(value, PLAIN):
        yield key, value
    elif isinstance(value, range | Path | complex | np.complexfloating):
        yield key, str(value)
    elif isinstance(value, np.generic):
        yield key, value.item()
    elif isinstance(value, nn.Parameter):
        yield key, "<parameter>"
    elif isinstance(value, Tensor | np.ndarray):
        yield key, _digest(value)
    elif isinstance(value, list | tuple) and all(isinstance(each, PLAIN) for each in value):
        yield key, list(value)
    elif isinstance(value, list | tuple | dict):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            if callable(name):  # A loss is a key, and its weight the value.
                yield from describe(f"{key}.{_name_of(name)}.function", name, within)
                name = _name_of(name)
            yield from describe(f"{key}.{name}", item, within)
    elif isinstance(value, functools.partial):
        yield from describe(
            key, {"function": value.func, **dict(enumerate(value.args)), **value.keywords}, within
        )
    elif id(value) not in inside:
        yield key, _name_of(value)
        yield from _contents(key, value, within)


def first_difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """Such as ``channel.speed_kmh=500, not 120``."""
    for key in stored | wanted:
        old, new = (each.get(key, "its default") for each in (stored, wanted))
        if old != new:
            return f"{key}={old}, not {new}"
    return None


def _name_of(value: Any) -> str:
    return getattr(value, "__qualname__", stored_class_name(type(value)))


def _contents(key: str, value: Any, inside: tuple[int, ...]) -> Entries:
    if (digest := source_digest(value)) is not None:
        yield f"{key}.source", digest
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield from _arguments(f"{key}.", type(value), vars(value), inside)
    if isinstance(value, Configured):
        yield from _arguments(f"{key}.", type(value), value._arguments or {}, inside)
    for name, setting in editable_settings(value).items():
        if isinstance(setting, (*PLAIN, nn.Module)):
            yield from describe(f"{key}.{name}", setting, inside)


def _arguments(
    prefix: str, kind: type, arguments: dict[str, Any], inside: tuple[int, ...] = ()
) -> Entries:
    defaults = frozen_defaults(kind)
    for name, value in arguments.items():
        comparable = name in defaults and isinstance(value, (*PLAIN, tuple))
        if not (comparable and value == defaults[name]):
            yield from describe(prefix + name, value, inside)


def _digest(values: Tensor | np.ndarray) -> str:
    if isinstance(values, Tensor):
        wide = torch.complex128 if values.is_complex() else torch.float64
        values = values.detach().to("cpu", wide).resolve_conj().numpy()
    return f"<values {hashlib.sha256(values.tobytes()).hexdigest()[:16]}>"
