"""JSON, and JSON Lines, which is read as a list of its lines."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from torchlink.io.formats.detection import refuse_sigmf_metadata
from torchlink.io.formats.text import read_users_text
from torchlink.io.formats.tree import Tree, Unreadable
from torchlink.io.limits import MAX_DEPTH, SizeCounter, TooLarge
from torchlink.io.numbers import is_number

VALUE_START = re.compile(r"\S")


def load_json(path: Path) -> Tree:
    text, _ = read_users_text(path)
    try:
        document = _parse(text)
        refuse_sigmf_metadata(path, document)
        return _to_tree(document, SizeCounter(path), depth=0)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise TooLarge(f"{path}: nested past the limit of {MAX_DEPTH} levels") from None


def _parse(text: str) -> Any:
    decoder = json.JSONDecoder()
    values: list[Any] = []
    end = 0
    while start := VALUE_START.search(text, end):
        value, end = decoder.raw_decode(text, start.start())
        values.append(value)
    if len(values) == 1:
        return values[0]
    return values


def _to_tree(node: Any, counter: SizeCounter, depth: int) -> Tree:
    counter.add(entries=1, depth=depth)
    if isinstance(node, dict):
        return {key: _to_tree(inner, counter, depth + 1) for key, inner in node.items()}
    array = _to_array(node)
    if array is not None:
        return array
    if isinstance(node, list):
        return [_to_tree(inner, counter, depth + 1) for inner in node]
    return Unreadable("not a plain number")


def _to_array(node: Any) -> np.ndarray | None:
    """None for records and for lists of unequal lengths. A null becomes NaN."""
    try:
        array = np.array(node)
        has_quoted_numbers = array.dtype.kind == "U" and all(map(is_number, array.ravel()))
        if has_quoted_numbers or array.dtype.kind == "O":
            return np.array(node, float)
        return array
    except (ValueError, TypeError, OverflowError):
        return None
