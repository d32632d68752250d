"""What a program may rely on in torchlink, as plain data.

At a release, `python tests/surface.py` adds today's surface to data/surface.json.
"""

import csv
import importlib
import inspect
import json
import pkgutil
from pathlib import Path

from torchlink.cli.catalogue import CONFIG_DIR, read_yaml
from torchlink.cli.overrides import flattened

import torchlink

SNAPSHOT = Path(__file__).parent / "data" / "surface.json"
RESULTS = Path(__file__).parents[1] / "experiments" / "results"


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


def describe(value):
    if not inspect.isclass(value):
        return {"parameters": parameters(value)} if inspect.isfunction(value) else {}
    own = [kind for kind in value.__mro__ if kind.__module__.startswith("torchlink")]
    members = {name for kind in own for name in vars(kind) if not name.startswith("_")}
    return {
        "parameters": parameters(value),
        "abstract": sorted(getattr(value, "__abstractmethods__", ())),
        "members": {
            name: parameters(member) if inspect.isroutine(member) else None
            for name in sorted(members)
            for member in [getattr(value, name)]
        },
    }


def modules():
    names = [each.name for each in pkgutil.walk_packages(torchlink.__path__, "torchlink.")]
    surface = {}
    for name in ["torchlink", *(name for name in names if "._" not in name)]:
        module = importlib.import_module(name)
        source = inspect.getsource(module)
        surface[name] = {key: {} for key in getattr(module, "__all__", ())} | {
            key: describe(value)
            for key, value in vars(module).items()
            if not key.startswith("_")
            and (getattr(value, "__module__", None) == name or f"\n{key} = " in source)
        }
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


def merged(old, new):
    if isinstance(old, dict) and isinstance(new, dict):
        return old | {key: merged(old.get(key), value) for key, value in new.items()}
    return new


if __name__ == "__main__":
    runs = {run.parent.name: columns(run.parent) for run in sorted(RESULTS.glob("*/run.json"))}
    today = {"modules": modules(), "config": config(), "columns": runs}
    whole = merged(json.loads(SNAPSHOT.read_text()) if SNAPSHOT.exists() else {}, today)
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f'"{name}": {json.dumps(entry)}' for name, entry in entries.items())
        + "\n}"
        for part, entries in whole.items()
    ]
    SNAPSHOT.write_text("{\n" + ",\n".join(parts) + "\n}\n")
