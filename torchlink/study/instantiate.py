"""From a piece of config to an object, with every key and value checked first."""

import collections.abc
import importlib
import math
import re
import sys
import types
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar

from torchlink._core.checks import require, suggest
from torchlink._released.configs import accepts as accepts
from torchlink._released.configs import annotation_of, required_arguments
from torchlink._released.configs import parameters_of as parameters_of
from torchlink.study.catalogue import GROUPS, Config
from torchlink.study.ranges import NUMBER, with_ranges

Built = TypeVar("Built")

WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def construct(key: str, config: Any, **context: Any) -> Any:
    """The object that ``config["_target_"]`` names, or None if it names none.

    ``context`` holds objects already built. The target gets those that it has arguments for.
    """
    require(isinstance(config, dict), f"{key}={config}: expected keys with values")
    values = dict(config)
    name = values.pop("_target_", None)
    if name is None:
        require(not values, f"{key}.{next(iter(values), '')} is set, but no {key} is chosen")
        return None
    parts = {}
    for inner, value in config.items():
        if isinstance(value, dict) and "_target_" in value:
            full_name = inner if inner in GROUPS else f"{key}.{inner}"
            parts[inner] = construct(full_name, values.pop(inner))
    target = locate(key, name)
    for inner in parts:
        require(accepts(target, inner), f"{key}.{inner} is unknown to {name}")
    return call(key, target, values, **context | parts)


def call(key: str, target: Callable[..., Built], values: Config, **context: Any) -> Built:
    """``target(**values)``. It imports nothing, so ``values`` may come from a stored run."""
    require(isinstance(values, dict), f"{key}={values}: expected keys with values")
    parameters = parameters_of(target)
    arguments = {name: each for name, each in context.items() if name in parameters}
    for name, value in values.items():
        require(accepts(target, name), f"{key}.{name} is unknown: {suggest(name, parameters)}")
        arguments[name] = checked(f"{key}.{name}", value, annotation_of(target, name))
    for name in required_arguments(target):
        full_name = name if name in context else f"{key}.{name}"
        require(arguments.get(name) is not None, f"{key} needs a value for {full_name}")
    try:
        return target(**arguments)
    except ValueError as error:
        starts_with_a_key = str(error).partition("=")[0] in values
        separator = "." if starts_with_a_key else ": "
        raise ValueError(f"{key}{separator}{error}") from error


def locate(key: str, name: Any) -> Callable[..., Any]:
    """Import ``module.Class``; the module may lie in the working directory."""
    module, _, attribute = str(name).rpartition(".")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"{key}._target_={name} cannot be imported ({error}): give module.Class, for a module "
            "in this folder or on PYTHONPATH"
        ) from error


def own_keys(group: str, config: Config, keep: set[str]) -> Config:
    """A class need not take the keys of the option that it replaces, but for those to ``keep``."""
    target = locate(group, config["_target_"])
    return {k: v for k, v in config.items() if k in {"_target_", *keep} or accepts(target, k)}


def checked(key: str, value: Any, kind: Any) -> Any:
    """``value`` as the annotation ``kind`` wants it: 1e6 for an int, say, or "ZF" for "zf"."""
    options = typing.get_args(kind) if _is_union(kind) else (kind,)
    if value is None and type(None) in options:
        return None
    wanted = []
    for option in options:
        origin = typing.get_origin(option)
        inner = typing.get_args(option)
        if origin is Literal:
            text = str(value).lower()
            if isinstance(value, bool):  # YAML reads on and off as booleans.
                text = {False: "off", True: "on"}[value]
            if text in inner:
                return text
            wanted.append(f"one of {', '.join(inner)}")
        elif origin in (list, collections.abc.Sequence):
            items = value if inner[0] is str else with_ranges(key, value)
            if isinstance(items, list):
                return [checked(key, item, inner[0]) for item in items]
            wanted.append("a list in [brackets]")
        elif origin is dict:
            if isinstance(value, dict):
                return {str(k): checked(f"{key}.{k}", v, inner[1]) for k, v in value.items()}
            wanted.append("keys with values in {braces}")
        elif option in WORDS:
            plain = value if str in options else _unquoted(value)
            if _fits(plain, option):
                return option(plain)
            wanted.append(WORDS[option])
        elif len(options) == 1:
            return value
    if value is None:
        value = "null"
    raise ValueError(f"{key}={value}: give {' or '.join(wanted)}")


def as_list(value: Any) -> list[Any]:
    """A key that takes a list also takes one value without brackets."""
    if isinstance(value, list):
        return value
    return [value]


def _unquoted(value: Any) -> Any:
    """A number or a truth value that was written in quotation marks."""
    if not isinstance(value, str):
        return value
    if re.fullmatch(NUMBER, text := value.strip().lower()):
        return int(text) if text.lstrip("+-").isdecimal() else float(text)
    return {"true": True, "false": False}.get(text, value)


def _fits(value: Any, kind: type) -> bool:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return kind in (bool, str) and isinstance(value, kind)
    if kind is bool or not math.isfinite(value):
        return False
    return kind is not int or value == int(value)


def _is_union(kind: Any) -> bool:
    return typing.get_origin(kind) in (typing.Union, types.UnionType)
