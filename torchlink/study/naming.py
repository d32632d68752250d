"""Names, labels and titles that are true of what was run."""

import hashlib
import re
from typing import Any

from torchlink.study.catalogue import LINK_KEYS, Catalogue, Config
from torchlink.study.instantiate import locate
from torchlink.study.overrides import Variant, flattened


def name_of(config: Config, catalogue: Catalogue) -> str:
    """Of a run's only curve, such as ``qam_otfs_ep``, from the classes that it really has."""
    last = "detector" if config["receiver"]["_target_"] is None else "receiver"
    groups = "mapper", "waveform", last
    return "_".join(_option(group, config[group], catalogue) for group in groups)


def file_name(curve: str) -> str:
    """A hash keeps apart the names that differ only in letters which a path cannot have."""
    plain = re.sub(r"[^\w-]", "_", curve)
    if plain == curve:
        return plain
    return f"{plain}_{hashlib.sha256(curve.encode()).hexdigest()[:6]}"


def _option(group: str, values: Config, catalogue: Catalogue) -> str:
    """The option that has this class, or else the name of the class in snake case."""
    target = str(values.get("_target_"))
    name = target.rpartition(".")[2]
    options = [
        option
        for option in catalogue.options(group)
        if _is_same_class(target, str(catalogue.load(group, option).get("_target_")))
    ]
    if catalogue.choices[group] in options:
        return catalogue.choices[group]
    if not options:
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()
    if name == "IndexMapper":
        return _index_scheme(values)
    return options[0]


def _is_same_class(one: str, other: str) -> bool:
    """A class can be imported by several paths."""
    if one == other:
        return True
    if one.rpartition(".")[2] != other.rpartition(".")[2]:
        return False
    try:
        return locate("", one) is locate("", other)
    except ValueError:
        return False  # Building the link will say that it cannot be imported.


def _index_scheme(values: Config) -> str:
    if not values.get("spreading"):
        return "im"
    if values.get("num_matrices", 1) == 1:
        return "spim"
    return "smim" if values.get("k") == values.get("n") else "jmsim"


def changes_of(base: Variant, variants: dict[str, Variant], curves: Config) -> dict[str, Config]:
    """For each curve of an experiment, the settings of its link that the command line has made."""
    settings = dict(flattened(base.config)) | base.choices
    given = {
        key: settings[key]
        for key in sorted(base.given)
        if key.partition(".")[0] in LINK_KEYS and key in settings
    }
    changes = {}
    for name, variant in variants.items():
        own = dict(flattened(variant.config)) | variant.choices
        swept = dict(flattened(variant.config["sweep"] or {}))
        changes[name] = {k: v for k, v in given.items() if own.get(k) == v and k not in swept}
        for key, value in flattened(curves.get(name) or {}):
            asked = any(f"curves.{name}.{key}.".startswith(f"{each}.") for each in base.given)
            if asked and key.partition(".")[0] in LINK_KEYS:
                changes[name][key] = value
    return changes


def amended(label: str, changes: Config, common: Config, catalogue: Catalogue) -> str:
    """The label with the changes that may have made it untrue.

    A change that is ``common`` to all curves cannot touch what tells them apart. It is added only
    where the label quotes a number, a constellation or an option of the changed group.
    """

    def may_be_quoted(key: str) -> bool:
        words = [r"\d"]
        if key.startswith("mapper"):
            words += ["psk", "qam"]
        words += [re.escape(option.replace("_", "")) for option in catalogue.options(key)]
        return bool(re.search("|".join(words), re.sub(r"[\W_]", "", label).lower()))

    relevant = {k: v for k, v in changes.items() if k not in common or may_be_quoted(k)}
    return with_changes(label, relevant)


def with_changes(text: str, changes: dict[str, Any]) -> str:
    if not changes:
        return text
    listed = ", ".join(f"{key}={value}" for key, value in changes.items())
    return f"{text} (but {listed})"


def as_printed(row: dict[str, Any]) -> dict[str, Any]:
    """The terminal shows names, not labels; a changed curve's name gets the label's remark."""
    _, but, changes = str(row.get("label", "")).partition(" (but ")
    return row | {"curve": row["curve"] + but + changes}
