"""MATLAB's files up to ``-v7``."""

import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from torchlink.io.formats.tree import Tree, Unreadable
from torchlink.io.limits import SizeCounter, errors_reported_as

HEADER_BYTES = 128
BYTE_ORDERS = {b"IM": "<", b"MI": ">"}  # by the last two bytes of the header
COMPRESSED = 15  # the type of a compressed variable
OBJECT = "a MATLAB object, such as a table or a string"


def load_matlab(path: Path) -> Tree:
    from scipy.io import loadmat

    counter = SizeCounter(path)
    with errors_reported_as(path, "a damaged MATLAB file; save it again, with -v7 or -v7.3"):
        counter.add(size=_unpacked_size(path))
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")  # SciPy warns that all objects have the name None
            variables = loadmat(file)
        # Names in double underscores are the file's header, and the bytes behind its objects.
        names = [name for name in variables if not name.startswith("__")]
        return {name: _to_tree(variables[name], counter, depth=1) for name in names}


def _to_tree(node: Any, counter: SizeCounter, depth: int) -> Tree:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque
    from scipy.sparse import issparse

    counter.add(entries=1, depth=depth)
    if issparse(node):
        counter.add(size=16 * node.shape[0] * node.shape[1])
        return node.toarray()
    if not isinstance(node, np.ndarray) or isinstance(node, MatlabOpaque | MatlabFunction):
        return Unreadable(OBJECT)
    elements = node.ravel("F")  # MATLAB's own order
    if fields := node.dtype.names:
        return [
            {name: _to_tree(element[name], counter, depth + 1) for name in fields}
            for element in elements
        ]
    if node.dtype.kind == "O":
        return [_to_tree(cell, counter, depth + 1) for cell in elements if cell is not None]
    return node


def _unpacked_size(path: Path) -> int:
    """The sum of the sizes that the compressed variables state in their first eight bytes."""
    total = 0
    with path.open("rb") as file:
        byte_order = BYTE_ORDERS.get(file.read(HEADER_BYTES)[-2:])
        if byte_order is None:  # -v4 has no header, and no compression
            return 0
        tag = struct.Struct(f"{byte_order}II")
        while len(data := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(data)
            start = file.tell()
            if kind == COMPRESSED:
                inner_tag = zlib.decompressobj().decompress(file.read(min(size, 4096)), tag.size)
                total += tag.unpack(inner_tag)[1]
            elif not size:
                break
            file.seek(start + size)
    return total
