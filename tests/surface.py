"""What a program may rely on in torchlink, as plain data.

That is what the reference and the manual name, the config keys and the result columns. At a
release, `python tests/surface.py` adds today's surface to data/surface.json.
"""

import csv
import inspect
import json
import pkgutil
import sys
from pathlib import Path

from torchlink.cli.catalogue import CONFIG_DIR, read_yaml
from torchlink.cli.overrides import flattened

import torchlink

ROOT = Path(__file__).parents[1]
SNAPSHOT = ROOT / "tests" / "data" / "surface.json"
RESULTS = ROOT / "experiments" / "results"
# The manual and the examples use these attributes, although the reference does not list them.
NAMED_IN_THE_MANUAL = {
    "Channel": ["anchor"],
    "Layout": ["mapper", "waveform"],
    "Link": ["channel", "detector", "mapper", "pilots", "waveform"],
    "Mapper": ["anchor"],
    "Waveform": ["blocks", "size"],
}


def parameters(target):
    """[name, kind, default] of each; a default that is not a plain value is just "set"."""
    try:
        signature = inspect.signature(target)
    except (TypeError, ValueError):
        return None

    def default(value):
        plain = value is None or isinstance(value, bool | int | float | str | tuple)
        return None if value is inspect.Parameter.empty else repr(value) if plain else "set"

    return [[p.name, p.kind.name, default(p.default)] for p in signature.parameters.values()]


def describe(value, found, api):
    """What the reference shows of an object, which the docs' builder has ``found`` in ``api``."""
    from public_api import arguments, entries, is_record, lineage

    if not inspect.isclass(value):
        return {"parameters": parameters(value)} if inspect.isfunction(value) else {}
    members = {
        member.name: getattr(value, member.name)
        for member, _, owner in api.documented()
        if owner is found
    }
    attributes = {*entries(found, "Attributes"), *NAMED_IN_THE_MANUAL.get(found.name, ())}
    if is_record(found):
        attributes.update(arguments(found))
    return {
        "parameters": parameters(value),
        "abstract": sorted(getattr(value, "__abstractmethods__", ())),
        "bases": [api.paths[base.path] for base in lineage(found)[1:] if base.path in api.paths],
        "attributes": sorted(attributes),
        "members": {
            name: parameters(member) if inspect.isroutine(member) else None
            for name, member in sorted(members.items())
        },
    }


def modules():
    """The names of the reference. Each is described at its own page, and listed at the others."""
    import griffe

    sys.path.append(str(ROOT / "docs" / "builder"))
    from public_api import PublicApi

    api = PublicApi(griffe.load("torchlink", search_paths=[Path(torchlink.__file__).parents[1]]))
    surface = {page.path: {str(name): {} for name in page.exports} for page in api.modules}
    for definition, found in api.objects.items():
        path = api.paths[definition]
        page, _, name = path.rpartition(".")
        surface[page][name] = describe(pkgutil.resolve_name(path), found, api)
    return surface


def config():
    """The keys of each option with their defaults, and the curves of each experiment."""
    files = {
        file.relative_to(CONFIG_DIR).with_suffix("").as_posix(): read_yaml(file)
        for file in sorted(CONFIG_DIR.rglob("*.yaml"))
    }
    base = files["config"]
    chosen = {group: o for entry in base.pop("defaults")[1:] for group, o in entry.items()}
    files["config"] = {key: value for key, value in base.items() if key != "hydra"} | chosen
    return {
        name: dict.fromkeys(keys["curves"]) if "experiment/" in name else dict(flattened(keys))
        for name, keys in files.items()
    }


def columns(folder):
    """The columns of each table of a run."""
    tables = {}
    for file in sorted(folder.glob("*.csv")):
        with file.open(encoding="utf-8") as text:
            tables[file.name] = next(csv.reader(text))
    return tables


def added_keys(released, today):
    """The keys that each released option of a group has gained."""
    added = {}
    for option, keys in released.items():
        gained = sorted(today[option].keys() - keys.keys())
        if gained and option.partition("/")[0] not in ("config", "experiment"):
            added[option] = gained
    return added


def merged(old, new):
    """Dicts and lists of names only grow. Signatures and defaults are those of the new release."""
    if isinstance(old, dict) and isinstance(new, dict):
        grown = old | {key: merged(old.get(key), value) for key, value in new.items()}
        # A method that has stopped being abstract must stay so.
        return grown | {key: new[key] for key in new.keys() & {"abstract"}}
    if isinstance(old, list) and all(isinstance(each, str) for each in old + new):
        return list(dict.fromkeys(old + new))
    return new


if __name__ == "__main__":
    released = json.loads(SNAPSHOT.read_text())
    runs = {run.parent.name: columns(run.parent) for run in sorted(RESULTS.glob("*/run.json"))}
    today = {"modules": modules(), "config": config(), "columns": runs}
    today["added_keys"] = added_keys(released["config"], today["config"])
    whole = merged(released, today)
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f'"{name}": {json.dumps(entry)}' for name, entry in entries.items())
        + "\n}"
        for part, entries in whole.items()
    ]
    SNAPSHOT.write_text("{\n" + ",\n".join(parts) + "\n}\n")
