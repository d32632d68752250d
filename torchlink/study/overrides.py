"""Applying a curve's overrides to the base config."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from omegaconf import OmegaConf

from torchlink._checks import require, suggest
from torchlink.study.catalogue import GROUPS, Catalogue, Config
from torchlink.study.instantiate import accepts, locate


@dataclass
class Variant:
    """A config, its interpolations still open, and the option that each group is on.

    Attributes:
        given: the dotted keys set on the command line.
    """

    config: Config
    choices: dict[str, str]
    catalogue: Catalogue
    given: frozenset[str]

    def changed(self, overrides: Config) -> "Variant":
        """A group's override is an option's name, keys to set, or ``{use: option, key: value}``."""
        variant = Variant(
            copy.deepcopy(self.config), dict(self.choices), self.catalogue, self.given
        )
        for dotted, value in overrides.items():
            key, *inner = str(dotted).split(".")
            for name in reversed(inner):
                value = {name: value}
            require(key in variant.config, f"{key} is unknown: {suggest(key, variant.config)}")
            if key in GROUPS:
                value = dict(value) if isinstance(value, dict) else {"use": value}
                if "use" in value:
                    variant._switch(key, str(value.pop("use")))
            variant.config[key] = value if key == "sweep" else merged(variant.config[key], value)
        return variant

    def resolved(self) -> Config:
        config: Any = OmegaConf.to_container(OmegaConf.create(self.config), resolve=True)
        for group in GROUPS:
            default, own = self._default(group), config[group]
            if own.get("_target_") not in (None, default.get("_target_")):
                # A user's class need not take the keys of the option that it replaces.
                target, keep = locate(group, own["_target_"]), {"_target_", *self._altered(group)}
                config[group] = {k: v for k, v in own.items() if k in keep or accepts(target, k)}
        return config

    def _switch(self, group: str, option: str) -> None:
        """Values that the experiment or the command line set carry over, where the key exists."""
        new, kept = self.catalogue.load(group, option), self._altered(group)
        if option != self.choices[group]:
            self.config[group] = new | {
                k: v for k, v in kept.items() if k in new and k != "_target_"
            }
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


def merged(old: Any, new: Any) -> Any:
    if isinstance(old, dict) and isinstance(new, dict):
        return old | {key: _nested(old.get(key), value) for key, value in new.items()}
    return new


def _nested(old: Any, new: Any) -> Any:
    """An inner object with a ``_target_`` of its own takes no keys from the one it replaces."""
    return new if isinstance(new, dict) and "_target_" in new else merged(old, new)


def flattened(config: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys and their values."""
    for key, value in config.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
