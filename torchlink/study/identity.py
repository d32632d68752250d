"""What decides a curve's counts, and whether a stored curve is the same one."""

import functools
import hashlib
import json
from pathlib import Path
from typing import Any

import torch

from torchlink._released import ep
from torchlink._released.configs import defaults_of
from torchlink._released.pretrained import keep_former_weights
from torchlink.io.disk import existing_file, split_variable
from torchlink.link import Link
from torchlink.simulation.folder import Identity, stored_records
from torchlink.study.catalogue import CONFIG_DIR, CORRELATIONS, LINK_KEYS, Config, read_yaml
from torchlink.study.instantiate import locate
from torchlink.study.overrides import flattened
from torchlink.weights import FORMER_PRETRAINED, weights_file

MEASURING_KEYS = ("theory", "method", "seed", "oversampling", "include_prefix")
RENAMED_TARGETS = {"torchlink.interop.LDPC": "torchlink.coding.LDPC"}
# How earlier releases computed, where today's defaults or experiments choose a better way.
FORMER_METHODS = {
    "detector.solver": "dense",
    "code.schedule": "flooding",
    "detector.schedule": ep.FORMER,
}
EP_SCHEDULE = "detector.schedule"  # the only one of those that release 0.2.0 still had
# In a folder of that release, "pretrained" keeps its meaning even if the command names it again.
PRETRAINED_KEY = "detector.weights"
# Release 0.2.0 ignored the labels in a codebook's file.
UNLABELLED = {"mapper.labels": "none"}
UNWRAPPED = {"waveform.prefix": "cyclic"}  # no class takes this key, so none has its default


def identity_of(config: Config, device: torch.device) -> Identity:
    """Everything that decides the counts of a frame. Files count by content, wherever they lie."""
    keys = [*LINK_KEYS, *MEASURING_KEYS, "dtype"]
    keys.remove("spreading")  # it counts through the mapper that uses it
    if config["pick"]["rank"] is not None:
        keys.append("pick")
    identity = dict(flattened({key: config[key] for key in keys if key in config}))
    for key, value in identity.items():
        is_file = key in CORRELATIONS and isinstance(value, str)
        if is_file or (key.rpartition(".")[2] in ("path", "weights") and value is not None):
            path, variable = split_variable(str(value))
            digest = hashlib.sha256(_file(key, str(path), identity).read_bytes()).hexdigest()
            identity[key] = f"<file {digest[:16]}>"
            if variable is not None:
                identity[key] += f":{variable}"
    return json.loads(json.dumps(identity | {"device": device.type}))


def difference(stored: Identity, wanted: Identity) -> str | None:
    """The first setting in which they differ. A key that one lacks has its released value."""
    for key in stored | wanted:
        missing: Any = None
        if key not in stored or key not in wanted:
            missing = _released_value(key, wanted)
        old = stored.get(key, missing)
        new = wanted.get(key, missing)
        if key.endswith("_target_"):
            old, new = (RENAMED_TARGETS.get(each, each) for each in (old, new))
        if key.endswith("code.bit_interleaver") and not old and not new:
            continue  # Unset and false differ only in a warning.
        if old != new:
            return f"{key}={old}, not {new}"
    return None


def former_methods(folder: Path) -> Config:
    """What a folder of an earlier release goes on with, unless the command says otherwise."""
    try:
        records = stored_records(folder).values()
    except ValueError:
        return {}  # the run says what is wrong with the folder, once it holds its lock
    methods: Config = {}
    if any("version" not in each.notes for each in records):
        methods |= FORMER_METHODS
    if any(each.notes.get("version") == "0.2.0" for each in records):
        methods[EP_SCHEDULE] = FORMER_METHODS[EP_SCHEDULE]
        methods[PRETRAINED_KEY] = FORMER_PRETRAINED
    if any(_ignored_labels(each.identity) for each in records):
        methods |= UNLABELLED
    return methods


def with_former_methods(link: Link, pinned: Config) -> Link:
    """Apply `former_methods` where no key reaches: to links from Python, and to users' classes."""
    if EP_SCHEDULE in pinned:
        ep.keep_former_schedule(link)
    if PRETRAINED_KEY in pinned:
        keep_former_weights(link)
    return link


def _ignored_labels(identity: Identity) -> bool:
    is_codebook = str(identity.get("mapper._target_")).endswith(".make_codebook")
    return is_codebook and "mapper.labels" not in identity


def _file(key: str, name: str, identity: Identity) -> Path:
    part, _, last = key.rpartition(".")
    if last == "weights" and (target := identity.get(f"{part}._target_")):
        return weights_file(name, locate(part, target))
    return existing_file(name)


def _released_value(key: str, wanted: Identity) -> Any:
    """A new key's default is the behaviour from before it existed."""
    part, _, name = key.rpartition(".")
    own = key.removeprefix("train.link.")
    if target := wanted.get(f"{part}._target_"):
        default = defaults_of(locate(part, target)).get(name, UNWRAPPED.get(own))
        if isinstance(default, tuple):
            default = list(default)
        return (FORMER_METHODS | UNLABELLED).get(own, default)
    return _defaults().get(own)


@functools.cache
def _defaults() -> Config:
    return dict(flattened(read_yaml(CONFIG_DIR / "config.yaml")))
