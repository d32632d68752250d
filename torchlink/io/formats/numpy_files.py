"""NumPy's ``.npy`` and ``.npz`` files. Pickled objects are never loaded."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from torchlink.io.formats.tree import Tree, Unreadable
from torchlink.io.limits import SizeCounter, errors_reported_as

PICKLED = "not a plain numeric array but Python objects, whose loading could run code"


def load_numpy(path: Path) -> Tree:
    counter = SizeCounter(path)
    with errors_reported_as(path, "a damaged NumPy file; save it again"), path.open("rb") as file:
        if file.read(2) != b"PK":
            return _read_array(file, counter)
        with zipfile.ZipFile(file) as archive:
            members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
            counter.add(size=sum(each.file_size for each in members), entries=len(members))
            return {
                each.filename.removesuffix(".npy"): _read_array(archive.open(each), counter)
                for each in members
            }


def _read_array(file: IO[bytes], counter: SizeCounter) -> np.ndarray | Unreadable:
    """The header is checked first, since it may state any size."""
    npy = np.lib.format
    file.seek(0)
    if npy.read_magic(file) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy.read_array_header_2_0(file)
    if dtype.hasobject:
        return Unreadable(PICKLED)
    counter.add(values=math.prod(shape))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
