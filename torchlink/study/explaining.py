"""Hydra's errors in one line, with the likely fix."""

import re
from typing import Any

from hydra.errors import HydraException, MissingConfigException, OverrideParseException

from torchlink._core.checks import suggest
from torchlink.study.catalogue import CONFIG_DIR, GROUPS, Catalogue, read_yaml


def explain(error: Exception, arguments: list[str]) -> str:
    """One line on what went wrong, with the likely fix for a mistyped name."""
    message = str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename or 'output_dir'}: {error.strerror}"
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, option = error.missing_cfg_file.rpartition("/")
        return f"{group}={option} is unknown: {suggest(option, error.options)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read '{error.override}': write key=value, and quote a value with commas"
    if isinstance(error, HydraException):
        if unknown := re.match(r"Could not override '([\w.]+)'", message):
            return _explain_key(unknown[1], arguments)
        if ambiguous := re.match(r"Ambiguous value for argument '([^=]+)=(.*)'", message):
            return f"{ambiguous[1]}={ambiguous[2]}: write [{ambiguous[2]}] for a list, or add -m"
        if error.__cause__:
            message += f": {error.__cause__}"
    return " ".join(message.split("\n    full_key")[0].split())


def _explain_key(key: str, arguments: list[str]) -> str:
    catalogue = Catalogue([CONFIG_DIR], {})
    config = read_yaml(CONFIG_DIR / "config.yaml")
    chosen = {g: o for entry in config.pop("defaults")[1:] for g, o in dict(entry).items()}
    given = dict(argument.partition("=")[::2] for argument in arguments)
    if given.get("experiment") in catalogue.options("experiment"):
        for entry in catalogue.load("experiment", given["experiment"]).get("defaults", []):
            chosen |= {name.removeprefix("override /"): o for name, o in dict(entry).items()}
    *parents, name = key.split(".")
    if parents and parents[0] in GROUPS:
        group = parents[0]
        option = given.get(group, chosen[group])
        keys = {o: read_yaml(file) for o, file in catalogue.options(group).items()}
        if len(parents) > 1 and parents[1] in keys.get(option, {}):
            return f"{key} is a new key inside {group}.{parents[1]}: write +{key}"
        if owners := [o for o in keys if name in keys[o] and o != option]:
            return f"{key} is not a key of {group}={option}: choose {group}={' or '.join(owners)}"
        return f"{key} is unknown: {suggest(name, set(keys.get(option, {})) - {'_target_'})}"
    section: Any = {**config, **dict.fromkeys(chosen)}
    for parent in parents:
        if not isinstance(section.get(parent), dict):
            return f"{key} is unknown: {suggest(parent, section)}"
        section = section[parent]
    if not parents:
        inside = [f"{g}.{k}" for g in GROUPS for k in catalogue.load(g, given.get(g, chosen[g]))]
        if found := [each for each in inside if each.partition(".")[2] in (name, *name.split("_"))]:
            return f"{key} is unknown: did you mean {' or '.join(found)}?"
    return f"{key} is unknown: {suggest(name, section)}; to add a new key, write +{key}"
