"""Which keys of a config a class gets.

The releases promise that a class named by ``_target_`` gets those keys of the option it replaces,
and those earlier parts, for which it has arguments. Only its signature can tell.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from torchlink._released.introspection import constructor_signature

# Keys that released options have gained. A user's class that replaces one never asked for them.
ADDED_KEYS = {
    "mapper": {"labels"},
    "detector": {"adaptive", "fallback", "schedule", "solver"},
    "csi": {"extra_iterations", "phase_noise_hz", "timing_slack"},
    "pilots": {"values"},
    "code": {"schedule", "bit_interleaver"},
    "waveform": {"prefix", "c1"},
    "channel": {
        *("doppler_hz", "fading", "round_delays", "cfo_hz"),
        *("columns", "delay_unit", "power_unit", "select", "line_of_sight", "remove_delay"),
        *("axes", "domain", "sample_rate_hz", "time_step_s"),
    },
}


def parameters_of(target: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    return dict(_signature(target).parameters)


def accepts(target: Callable[..., Any], name: str) -> bool:
    parameters = parameters_of(target)
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return name in parameters or takes_any


def required_arguments(target: Callable[..., Any]) -> list[str]:
    return [
        name
        for name, each in parameters_of(target).items()
        if each.default is each.empty and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]


def annotation_of(target: Callable[..., Any], name: str) -> Any:
    parameter = parameters_of(target).get(name)
    return Any if parameter is None else parameter.annotation


def defaults_of(target: Callable[..., Any]) -> dict[str, Any]:
    parameters = parameters_of(target).items()
    return {name: each.default for name, each in parameters if each.default is not each.empty}


def withheld_keys(group: str, target: Any, replaced: Any) -> set[str]:
    """The keys of the ``replaced`` class that ``target`` gets only if the user sets them.

    A class from before these keys may have an argument of the same name with another meaning.
    """
    if getattr(target, "__module__", "").startswith("torchlink."):
        return set()
    if isinstance(target, type) and isinstance(replaced, type) and issubclass(target, replaced):
        return set()
    return ADDED_KEYS.get(group, set())


def settings_of(layer: Any) -> dict[str, Any]:
    """The arguments that a layer was built with, and the defaults behind its ``**kwargs``."""
    settings = dict(layer._arguments or {})
    for name, parameter in constructor_signature(type(layer)).parameters.items():
        if parameter.kind is parameter.VAR_POSITIONAL:
            settings.pop(name, None)
        elif parameter.kind is parameter.VAR_KEYWORD:
            passed_on = settings.pop(name, {})
            for base in type(layer).__mro__[1:-1]:
                inherited = constructor_signature(base).parameters.items()
                defaults = {
                    k: each.default for k, each in inherited if each.default is not each.empty
                }
                passed_on = defaults | passed_on
            settings = passed_on | settings
    return settings


def built_again(layer: Any, changes: dict[str, Any]) -> Any:
    """A new layer of the same class, from the same call but for the ``changes``."""
    signature = constructor_signature(type(layer))
    call = inspect.BoundArguments(signature, dict(layer._arguments))
    named = {name: value for name, value in changes.items() if name in signature.parameters}
    call.arguments.update(named)
    passed_on = {name: value for name, value in changes.items() if name not in named}
    try:
        other = type(layer)(*call.args, **call.kwargs | passed_on)
    except TypeError as error:
        raise ValueError(
            f"{type(layer).__name__} cannot be built with {changes}: {error}"
        ) from error
    for name in layer._edits:
        setattr(other, name, getattr(layer, name))
    return other


@functools.lru_cache(256)
def _signature(target: Any) -> inspect.Signature:
    try:
        return inspect.signature(target, eval_str=True)
    except NameError:  # An annotation is imported for type checkers only.
        return inspect.signature(target)
