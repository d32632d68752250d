"""From structs and cells to arrays with dotted names."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchlink._files.disk import Allowance
from torchlink._files.variables import Contents, Variable

# What a loader gives: a dict for a struct, a list for a cell, an array, or Unread.
Tree = Any


@dataclass(frozen=True)
class Unread:
    """Something that may hold numbers; ``what`` follows "it is"."""

    what: str


def flatten(path: Path, tree: Tree) -> Contents:
    """Like cells become one array along a new first axis; unlike ones are ``name.1``, …"""
    contents, allowance = Contents(path), Allowance(path)

    def add(name: str, node: Tree, depth: int, remark: str = "") -> None:
        allowance.charge(entries=1, depth=depth)
        if isinstance(node, list):
            node, remark = _merged(node, allowance)
        if isinstance(node, np.ndarray) and node.dtype.names:
            node = {field: node[field] for field in node.dtype.names}
        if isinstance(node, dict):
            for key, inner in node.items():
                add(f"{name}.{key}" if name else str(key), inner, depth + 1)
            return
        name = name or "array"
        if isinstance(node, Unread):
            contents.unread[name] = node.what
        elif _is_numeric(node):
            allowance.charge(values=node.size)
            array = node.astype(np.uint8) if node.dtype.kind == "b" else node
            # A mask is never the data, but a single flag may be a setting.
            if node.dtype.kind != "b" or node.size == 1:
                contents.variables[name] = Variable(name, array, bool(remark), remark)
            else:
                contents.labels[name] = node
        elif node.dtype.kind in "US":
            contents.labels[name] = node.ravel()

    add("", tree, 0)
    contents.join_parts()
    return contents


def _merged(cells: list[Tree], allowance: Allowance) -> tuple[Tree, str]:
    if len(cells) == 1:
        return _merged(cells[0], allowance) if isinstance(cells[0], list) else (cells[0], "")
    cells = [_merged(cell, allowance)[0] if isinstance(cell, list) else cell for cell in cells]
    if all(isinstance(cell, dict) and cell.keys() == cells[0].keys() for cell in cells):
        return {key: [cell[key] for cell in cells] for key in (cells[0] if cells else ())}, ""
    if all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" for cell in cells):
        return np.array(["".join(cell.ravel()) for cell in cells]), ""
    if all(map(_is_numeric, cells)) and (stack := _stacked(cells, allowance)):
        return stack
    return {str(place): cell for place, cell in enumerate(cells, 1)}, ""


def _stacked(cells: list[np.ndarray], allowance: Allowance) -> tuple[np.ndarray, str] | None:
    """None unless they are of one kind, as against gains beside their delays or their rate."""
    filled = [cell for cell in cells if cell.size]
    real = [cell for cell in filled if cell.dtype.kind != "c"]
    vectors = all(cell.squeeze().ndim <= 1 for cell in filled)
    if not filled or not (vectors or len({cell.shape for cell in cells}) == 1):
        return None
    longest = max(cell.size for cell in filled)
    has_setting = longest > 1 and any(cell.size == 1 for cell in real)
    if vectors and (has_setting or len(filled) > len(real) >= len(filled) / 2):
        return None
    if not vectors:
        return np.stack(cells), f"{len(cells)} cells"
    Allowance(allowance.path).charge(size=16 * len(cells) * longest)
    stack = np.zeros((len(cells), longest), float if len(real) == len(filled) else complex)
    for row, cell in zip(stack, cells, strict=True):
        row[: cell.size] = cell.ravel()
    padded = any(cell.size < longest for cell in cells)
    return stack, f"{len(cells)} cells" + ", the shorter ones padded with zeros" * padded


def _is_numeric(node: Tree) -> bool:
    return isinstance(node, np.ndarray) and node.dtype.kind in "biufc"
