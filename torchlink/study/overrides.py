"""Applying a curve's overrides to the base config."""

import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from omegaconf import OmegaConf

from torchlink._core.checks import require, suggest
from torchlink._released import ep
from torchlink._released.configs import withheld_keys
from torchlink.study.catalogue import GROUPS, Catalogue, Config
from torchlink.study.instantiate import locate, own_keys
from torchlink.weights import PRETRAINED, is_shipped


@dataclass
class Variant:
    """A config, its interpolations still unresolved, and the option that each group is on.

    Attributes:
        given: the dotted keys set on the command line.
        pinned: values that replace the defaults, so that a stored run goes on as it began.
    """

    config: Config
    choices: dict[str, str]
    catalogue: Catalogue
    given: frozenset[str]
    pinned: Config = field(default_factory=dict)

    def changed(self, overrides: Config) -> "Variant":
        """A group's override is an option's name, keys to set, or ``{use: option, key: value}``."""
        variant = replace(self, config=copy.deepcopy(self.config), choices=dict(self.choices))
        for dotted in _classes_first(overrides):
            value = overrides[dotted]
            key, *inner = str(dotted).split(".")
            for name in reversed(inner):
                value = {name: value}
            require(key in variant.config, f"{key} is unknown: {suggest(key, variant.config)}")
            if key in GROUPS:
                if not isinstance(value, dict):
                    value = {"use": value}
                value = dict(value)
                if "use" in value:
                    variant._switch(key, str(value.pop("use")))
            if key != "sweep":
                value = merged(variant.config[key], value)
            variant.config[key] = value
        return variant

    def resolved(self) -> Config:
        config = _interpolated(self.config)
        for group in GROUPS:
            if config[group].get("_target_") not in (None, self._default(group).get("_target_")):
                config[group] = self._for_other_class(group, config[group])
        config["detector"] = self._pretrained(config["detector"])
        for group, values in self.pinned_values(config).items():
            config[group] |= values
        return config

    def pinned_values(self, config: Config) -> dict[str, Config]:
        """By group: those that ``config`` has a key for, and that the user has left alone."""
        values: dict[str, Config] = {}
        for dotted, value in self.pinned.items():
            group, key = dotted.split(".")
            free = self.catalogue.is_shipped() or key not in self._altered(group)
            if dotted == "detector.schedule":  # any other value was chosen, or is not EP's
                free = config[group].get(key) == ep.DEFAULT
            if dotted == "detector.weights":
                free = config[group].get(key) == PRETRAINED
            if free and key in config[group]:
                values.setdefault(group, {})[key] = value
        return values

    def _for_other_class(self, group: str, values: Config) -> Config:
        """The keys for a class that replaces the option's own. All that the user set stay."""
        altered = set(self._altered(group))
        name = self._default(group).get("_target_")
        replaced = name and locate(group, name)
        withheld = withheld_keys(group, locate(group, values["_target_"]), replaced) - altered
        return {k: v for k, v in own_keys(group, values, altered).items() if k not in withheld}

    def _pretrained(self, detector: Config) -> Config:
        """``unrolled`` with the weights that ship is the architecture that they belong to."""
        released = self.catalogue.load("detector", "unrolled")["_target_"]
        if detector.get("_target_") != released or not is_shipped(detector.get("weights")):
            return detector
        altered = {key: detector[key] for key in self._altered("detector") if key != "_target_"}
        return self.catalogue.load("detector", "unrolled_ep") | altered

    def _switch(self, group: str, option: str) -> None:
        """Values that the experiment or the command line set carry over, where the key exists."""
        new = self.catalogue.load(group, option)
        if option != self.choices[group]:
            altered = self._altered(group)
            kept = {key: altered[key] for key in altered if key in new and key != "_target_"}
            self.config[group] = new | kept
            self.choices[group] = option

    def _default(self, group: str) -> Config:
        return self.catalogue.load(group, self.choices[group])

    def _altered(self, group: str) -> Config:
        default = self._default(group)
        return {
            key: value
            for key, value in self.config[group].items()
            if key not in default or default[key] != value or f"{group}.{key}" in self.given
        }


def _interpolated(config: Config) -> Config:
    """OmegaConf is slow, so it gets only the keys with a ``${by_budget:…}`` if those are all."""
    needed = {key: value for key, value in config.items() if key == "budget" or "${" in repr(value)}
    if re.search(r"\$\{(?!by_budget:)", repr(needed)):
        needed = config
    values: Any = OmegaConf.to_container(OmegaConf.create(needed), resolve=True)
    return copy.deepcopy(config | values)


def _classes_first(overrides: Config) -> list[str]:
    """The keys in their order, but each ``_target_`` before its arguments, which it would clear."""
    keys = list(overrides)
    for target in [key for key in keys if str(key).endswith("._target_")]:
        stem = target.removesuffix("_target_")
        first = next(i for i, key in enumerate(keys) if str(key).startswith(stem))
        keys.insert(first, keys.pop(keys.index(target)))
    return keys


def merged(old: Any, new: Any) -> Any:
    if isinstance(old, dict) and isinstance(new, dict):
        return old | {key: _nested(old.get(key), value) for key, value in new.items()}
    return new


def _nested(old: Any, new: Any) -> Any:
    """An inner object with a ``_target_`` of its own takes no keys from the one it replaces."""
    if isinstance(new, dict) and "_target_" in new:
        return new
    return merged(old, new)


def flattened(config: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys and their values."""
    for key, value in config.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
