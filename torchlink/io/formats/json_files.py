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
        return [_to_tree(inner, counter, depth + 1) for inner in _with_same_fields(node, counter)]
    return Unreadable("not a plain number")


def _with_same_fields(records: list[Any], counter: SizeCounter) -> list[Any]:
    """Records of one kind, with a gap for each field that one leaves out. Other lists pass."""
    if not all(isinstance(record, dict) for record in records):
        return records
    examples = {key: value for record in records for key, value in record.items()}
    if len(set(examples).intersection(*records)) < 2:
        return records
    SizeCounter(counter.path).add(entries=len(records) * len(examples))  # before they are made
    fields = {
        key: _without_stray_text([record.get(key, _gap_like(example)) for record in records])
        for key, example in examples.items()
    }
    return [{key: fields[key][row] for key in fields} for row in range(len(records))]


def _gap_like(value: Any) -> Any:
    if isinstance(value, str | list | dict):
        return type(value)()
    return None


def _without_stray_text(values: list[Any]) -> list[Any]:
    """Text among numbers, such as "n/a", becomes a gap, so that the rest still count as numbers."""
    has_numbers = any(isinstance(value, int | float) for value in values)
    cleaned: list[Any] = []
    for value in values:
        if isinstance(value, list):
            cleaned.append(_without_stray_text(value))
        elif has_numbers and isinstance(value, str) and not is_number(value):
            cleaned.append(None)
        else:
            cleaned.append(value)
    return cleaned


def _to_array(node: Any) -> np.ndarray | None:
    """None for records and for lists of unequal lengths. A null becomes NaN."""
    try:
        array = np.array(node)
        if array.dtype.kind == "U" and isinstance(node, list):
            node = _without_stray_text(node)
            array = np.array(node)
        has_quoted_numbers = array.dtype.kind == "U" and all(map(is_number, array.ravel()))
        if has_quoted_numbers or array.dtype.kind == "O":
            return np.array(node, float)
        return array
    except (ValueError, TypeError, OverflowError):
        return None
