"""From structs and cell arrays to variables with dotted names."""

from pathlib import Path

import numpy as np

from torchlink.io.arrays.variables import Contents, Variable
from torchlink.io.formats.tree import Tree, Unreadable
from torchlink.io.limits import SizeCounter


def flatten(path: Path, tree: Tree) -> Contents:
    """Cells of one kind are stacked along a new first axis. Others are named ``name.1``, …"""
    contents = Contents(path)
    _add(contents, "", tree, SizeCounter(path), depth=0)
    contents.join_parts()
    return contents


def _add(contents: Contents, name: str, node: Tree, counter: SizeCounter, depth: int) -> None:
    counter.add(entries=1, depth=depth)
    remark = ""
    if isinstance(node, list):
        node, remark = _merge_cells(node, contents.path)
    if isinstance(node, np.ndarray) and node.dtype.names:
        node = {field: node[field] for field in node.dtype.names}
    if isinstance(node, dict):
        prefix = f"{name}." if name else ""
        for key, inner in node.items():
            _add(contents, f"{prefix}{key}", inner, counter, depth + 1)
        return
    name = name or "array"
    if isinstance(node, Unreadable):
        contents.unreadable[name] = node.what
    elif _is_numeric(node):
        counter.add(values=node.size)
        _add_numbers(contents, name, node, remark)
    elif node.dtype.kind in "US":
        contents.labels[name] = node.ravel()


def _add_numbers(contents: Contents, name: str, array: np.ndarray, remark: str) -> None:
    if array.dtype.kind == "b":
        # A mask is never the data, but a single flag may be a setting.
        if array.size != 1:
            contents.labels[name] = array
            return
        array = array.astype(np.uint8)
    contents.variables[name] = Variable(name, array, stacked=bool(remark), remark=remark)


def _merge_cells(cells: list[Tree], path: Path) -> tuple[Tree, str]:
    """One array or struct for the cells, and a remark if numbers were stacked."""
    if not cells:
        return {}, ""
    if len(cells) == 1 and isinstance(cells[0], list):
        return _merge_cells(cells[0], path)
    if len(cells) == 1:
        return cells[0], ""
    cells = [_merge_cells([cell], path)[0] for cell in cells]
    if all(isinstance(cell, dict) and cell.keys() == cells[0].keys() for cell in cells):
        return {key: [cell[key] for cell in cells] for key in cells[0]}, ""
    if all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" for cell in cells):
        return np.array(["".join(cell.ravel()) for cell in cells]), ""
    if all(map(_is_numeric, cells)) and any(cell.size for cell in cells):
        are_vectors = all(cell.squeeze().ndim <= 1 for cell in cells if cell.size)
        if are_vectors and _are_one_quantity(cells):
            return _stack_vectors(cells, path)
        if not are_vectors and len({cell.shape for cell in cells}) == 1:
            return np.stack(cells), f"{len(cells)} cells"
    return {str(place): cell for place, cell in enumerate(cells, 1)}, ""


def _are_one_quantity(vectors: list[np.ndarray]) -> bool:
    """False for gains beside their delays or beside their sample rate."""
    filled = [each for each in vectors if each.size]
    real = [each for each in filled if not np.iscomplexobj(each)]
    has_setting = any(each.size == 1 for each in real) and any(each.size > 1 for each in filled)
    # Among complex responses, a few may happen to be real.
    mixes_real_and_complex = len(filled) / 2 <= len(real) < len(filled)
    return not (has_setting or mixes_real_and_complex)


def _stack_vectors(vectors: list[np.ndarray], path: Path) -> tuple[np.ndarray, str]:
    longest = max(each.size for each in vectors)
    SizeCounter(path).add(size=16 * len(vectors) * longest)  # refuses before the padding is made
    is_complex = any(np.iscomplexobj(each) for each in vectors if each.size)
    stack = np.zeros((len(vectors), longest), complex if is_complex else float)
    for row, vector in zip(stack, vectors, strict=True):
        row[: vector.size] = vector.ravel()
    remark = f"{len(vectors)} cells"
    if any(each.size < longest for each in vectors):
        remark += ", the shorter ones padded with zeros"
    return stack, remark


def _is_numeric(node: Tree) -> bool:
    return isinstance(node, np.ndarray) and node.dtype.kind in "biufc"
