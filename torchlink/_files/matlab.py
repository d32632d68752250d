"""MATLAB's files up to ``-v7``."""

import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from torchlink._files.disk import Allowance, blaming
from torchlink._files.nesting import Tree, Unread

HEADER_BYTES, COMPRESSED = 128, 15
OBJECT = "a MATLAB object, such as a table or a string"


def load_matlab(path: Path, allowance: Allowance) -> Tree:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabFunction, MatlabOpaque
    from scipy.sparse import issparse

    def convert(node: Any, depth: int) -> Tree:
        allowance.charge(entries=1, depth=depth)
        if issparse(node):
            allowance.charge(size=16 * node.shape[0] * node.shape[1])
            return node.toarray()
        if not isinstance(node, np.ndarray) or isinstance(node, MatlabOpaque | MatlabFunction):
            return Unread(OBJECT)
        elements = node.ravel("F")  # MATLAB's own order
        if fields := node.dtype.names:
            return [{name: convert(each[name], depth + 1) for name in fields} for each in elements]
        if node.dtype.kind == "O":
            return [convert(each, depth + 1) for each in elements if each is not None]
        return node

    with blaming(path, "a damaged MATLAB file; save it again, with -v7 or -v7.3"):
        allowance.charge(size=_unpacked_size(path))
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")  # objects all have the name None, which SciPy remarks
            variables = loadmat(file)
        # Names in double underscores are the file's header, and the bytes behind its objects.
        return {k: convert(v, 1) for k, v in variables.items() if not k.startswith("__")}


def _unpacked_size(path: Path) -> int:
    """The sum of what the compressed variables state in their first eight bytes."""
    total = 0
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
        tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
        while header.endswith((b"IM", b"MI")) and len(data := file.read(tag.size)) == tag.size:
            (kind, size), start = tag.unpack(data), file.tell()
            if kind == COMPRESSED:
                inner = zlib.decompressobj().decompress(file.read(min(size, 4096)), tag.size)
                total += tag.unpack(inner)[1]
            elif not size:
                break
            file.seek(start + size)
    return total
