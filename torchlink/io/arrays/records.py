"""The lists of numbers inside JSON records, whose lengths may differ from record to record."""

from collections.abc import Iterator
from typing import Any

import numpy as np

Place = tuple[int, ...]
VectorGroups = dict[str, dict[str, np.ndarray]]


def vector_groups(tree: Any) -> VectorGroups:
    """The vectors in a tree of records, by their place and then by their dotted name.

    A place such as ``2/1`` is the first list of the second record. A ray tracer has the delays and
    the powers of one list of paths at each place.

    >>> vector_groups([{"tau": np.array([0, 5])}, {"tau": np.array([7])}])
    {'1': {'tau': array([0, 5])}, '2': {'tau': array([7])}}
    """
    groups: dict[Place, dict[str, np.ndarray]] = {}
    for place, name, vector in _vectors(tree, (), ""):
        groups.setdefault(place, {})[name] = vector
    return {"/".join(map(str, place)): vectors for place, vectors in groups.items() if place}


def _vectors(node: Any, place: Place, name: str) -> Iterator[tuple[Place, str, np.ndarray]]:
    if isinstance(node, dict):
        for key, inner in node.items():
            yield from _vectors(inner, place, f"{name}.{key}".lstrip("."))
    elif isinstance(node, np.ndarray):
        if node.ndim == 1 and node.size:
            yield place, name, node
        elif node.ndim == 2 and place:  # outside a record, a matrix is an ordinary array
            yield from _vectors(list(node), place, name)
    elif isinstance(node, list) and place and _are_paths(node):
        yield from _vectors(_by_field(node), place, name)
    elif isinstance(node, list):
        for position, inner in enumerate(node, 1):
            yield from _vectors(inner, (*place, position), name)


def _are_paths(records: list[Any]) -> bool:
    """Whether the records have the same fields, of which at least two are single numbers."""
    if not all(isinstance(each, dict) and each.keys() == records[0].keys() for each in records):
        return False
    return bool(records) and len(_by_field(records)) > 1


def _by_field(records: list[dict[str, Any]]) -> dict[str, Any]:
    """The fields that hold one value in each record, as vectors."""
    fields: dict[str, Any] = {}
    for key in records[0]:
        values: list[Any] = [each.get(key) for each in records]
        if all(isinstance(each, dict) for each in values):
            fields[key] = _by_field(values)
        elif all(isinstance(each, np.ndarray) and each.ndim == 0 for each in values):
            fields[key] = np.array(values)
    return fields
