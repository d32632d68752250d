"""Between config keys, the command line and a link."""

import copy
import functools
import json
import math
import shlex

import torch
import yaml
from omegaconf import OmegaConf
from torchlink.cli.build import build_link
from torchlink.cli.catalogue import register_resolvers

from .options import read_options

LONGEST_CODE = 256
CODE_RATES = (1 / 2, 1 / 3, 3 / 4)
FEWEST_LDPC_BITS = 12


def config_of(keys):
    """What Hydra composes from these overrides. Hydra itself takes longer than most links run."""
    return copy.deepcopy(_composed(json.dumps(keys)))


@functools.lru_cache(16)
def _composed(text):
    keys = json.loads(text)
    options = read_options()
    config = {key: value for key, value in options.root.items() if "${" not in repr(value)}
    for group, contents in options.groups.items():
        config[group] = contents[keys.get(group, options.default(group))]
    config = copy.deepcopy(config)
    for name, value in keys.items():
        group, _, key = name.partition(".")
        if key:
            config[group][key] = value
        elif name not in options.groups:
            config[name] = value
    if any("${" in repr(config[group]) for group in options.groups):
        register_resolvers()
        read = [*options.groups, "oversampling", "turbo"]
        linked = OmegaConf.create({key: config[key] for key in read})
        config |= OmegaConf.to_container(linked, resolve=True)
    return config


def build(keys):
    return build_link(config_of(keys), torch.device("cpu"))


def without(keys, *names):
    """The keys, with these groups or keys back at their defaults."""
    return {
        key: value
        for key, value in keys.items()
        if key not in names and key.partition(".")[0] not in names
    }


def uncoded(keys):
    return without(keys, "code", "turbo", "interleave", "code_index_bits")


def with_iterations(keys, count):
    """Of the estimator, which may have been left to ``csi=auto``."""
    return {"csi": "iterative"} | keys | {"csi.iterations": count}


def fit_code(keys):
    """The keys with a code length that divides what each stream has to protect."""
    if "n" not in config_of(keys)["code"] or "code.n" in keys:
        return keys
    link = build(uncoded(keys))
    bits = link.bits_per_frame
    if not keys.get("code_index_bits"):
        if link.pilots is not None:
            bits -= link.pilots.bits * link.waveform.blocks
        bits -= bits // link.mapper.bits_per_group * link.mapper.index_bits
    bits //= link.layout.streams.users // link.mapper.antennas
    lengths = [n for n in range(1, LONGEST_CODE + 1) if bits % n == 0]
    rate = CODE_RATES[keys["seed"] % len(CODE_RATES)]
    if keys["code"] == "sionna":  # k follows from n
        return keys | {"code.n": lengths[-1]}
    if keys["code"] == "ldpc":
        n = lengths[-1]
        k = max(math.ceil(rate * n), FEWEST_LDPC_BITS)
    else:
        n = max(n for n in lengths if n.bit_count() == 1)
        k = max(int(rate * n), 1)
    return keys | {"code.k": k, "code.n": n}


def arguments_of(keys):
    """As ``torchlink`` and this sampler take them."""

    def written(value):
        return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))

    return [f"{key}={written(value)}" for key, value in keys.items()]


def parse(line):
    """The keys of a command line, whose arguments hold no spaces."""

    def read(text):
        return text if text in ("on", "off") else yaml.safe_load(text)

    return {key: read(text) for key, _, text in (each.partition("=") for each in line.split())}


def command_of(keys):
    return shlex.join(["python", "-m", "tests.sampler", *arguments_of(keys)])
