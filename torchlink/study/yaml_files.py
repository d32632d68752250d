"""Reading YAML within limits, and without its base 60, in which ``1:10`` is 70."""

import copy
import functools
import itertools
import re
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchlink._core.checks import require, warn
from torchlink.io.formats.text import read_users_text
from torchlink.io.limits import MAX_DEPTH
from torchlink.study.ranges import RANGE

MAX_BYTES = 2**20
MAX_NODES = 50_000
TOO_LARGE = f"expands to more than the limit of {MAX_NODES:,} keys and values"
TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels"


def load_yaml(path: str | Path) -> Any:
    """The file's content, with its interpolations still open."""
    text, remark = read_users_text(path, MAX_BYTES)
    if remark:
        warn(f"{path} is {remark}: if its names look wrong, save it as UTF-8")
    return copy.deepcopy(_parsed(path, text))


def check_for_hydra(path: Path) -> None:
    """Refuse a file that Hydra's own reader would take too long for, or misread."""
    load_yaml(path)
    for event in _bare_ranges(path, read_users_text(path)[0]):
        require(
            isinstance(yaml.safe_load(event.value), str),
            f"{path}, line {event.start_mark.line + 1}: Hydra reads {event.value} in base 60; "
            "put it in quotation marks",
        )


def require_shallow(where: str, text: str) -> None:
    """For what Hydra and OmegaConf parse by recursion."""
    steps = (1 if bracket in "[{(" else -1 for bracket in re.findall(r"[][{}()]", text))
    require(max(itertools.accumulate(steps), default=0) <= MAX_DEPTH, f"{where}: {TOO_DEEP}")


@functools.lru_cache(maxsize=256)
def _parsed(path: str | Path, text: str) -> Any:
    try:
        for event in reversed(_bare_ranges(path, text)):
            stop = event.end_mark.index
            text = f"{text[: stop - len(event.value)]}'{event.value}'{text[stop:]}"
        content = OmegaConf.to_container(OmegaConf.create(text))
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        raise ValueError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from None
    except AssertionError:  # OmegaConf's answer to a lone number
        return None
    _require_small_interpolations(path, content)
    return content


def _bare_ranges(path: str | Path, text: str) -> list[Any]:
    """The events of ranges without quotation marks. The limits are checked on the way."""
    ranges = []
    nodes = 0
    anchors: dict[str, tuple[int, int]] = {}  # the nodes and the levels that an alias brings
    opened: list[tuple[str, int]] = []  # each open collection's anchor, and the nodes before it
    deepest = [0]  # the level that has been reached within each
    for event in yaml.parse(text, Loader=yaml.SafeLoader):
        where = f"{path}, line {event.start_mark.line + 1}"
        if isinstance(event, yaml.CollectionStartEvent):
            anchors[event.anchor] = MAX_NODES, 0  # endless, for an alias inside itself
            opened.append((event.anchor, nodes))
            deepest.append(len(opened))
            nodes += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            level = deepest.pop()
            anchors[anchor] = nodes - before, level - len(opened)
            deepest[-1] = max(deepest[-1], level)
        elif isinstance(event, yaml.AliasEvent):
            count, levels = anchors.get(event.anchor, (1, 0))
            nodes += count
            deepest[-1] = max(deepest[-1], len(opened) + levels)
        elif isinstance(event, yaml.ScalarEvent):
            nodes += 1
            if "${" in event.value:
                require_shallow(where, event.value)
            if event.style is None and RANGE.fullmatch(event.value):
                ranges.append(event)
        require(deepest[-1] <= MAX_DEPTH, f"{where}: {TOO_DEEP}")
        require(nodes <= MAX_NODES, f"{where}: {TOO_LARGE}; use fewer aliases, or a sweep")
    return ranges


def _require_small_interpolations(path: str | Path, content: Any) -> None:
    """``${key}`` multiplies a file as an alias does."""
    nodes = 0
    waiting: list[tuple[Any, tuple[Any, ...]]] = [(content, ())]  # each with what holds it
    while waiting:
        node, parents = waiting.pop()
        if isinstance(node, dict | list):
            inner = node.values() if isinstance(node, dict) else node
            found = [(each, (*parents, node)) for each in inner]
        else:
            keys = re.findall(r"\$\{\s*(\.*)([\w.\[\]-]+)\s*\}", str(node))
            found = [_target(dots, key, parents) for dots, key in keys]
            # In an option's file, a key that seems to name itself names one of the whole config.
            found = [each for each in found if not any(each[0] is own for own in (node, *parents))]
        waiting += found
        nodes += len(found)
        require(
            nodes <= MAX_NODES, f"{path}: {TOO_LARGE}; use fewer ${{keys}}, and none in a circle"
        )


def _target(dots: str, key: str, parents: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """What an interpolation names, with what holds it; None if that is not in this file."""
    if not parents:
        return None, ()
    # No dot starts at the root, one at the node's own level, and each further one a level above.
    depth = len(parents) - len(dots) + 1 if dots else 1
    if depth < 1:
        return None, ()
    chain = list(parents[:depth])
    for name in re.findall(r"[\w-]+", key):
        chain.append(_child(chain[-1], name))
    return chain[-1], tuple(chain[:-1])


def _child(node: Any, name: str) -> Any:
    if isinstance(node, list) and name.isdecimal() and int(name) < len(node):
        return node[int(name)]
    if isinstance(node, dict):
        return node.get(name)
    return None
