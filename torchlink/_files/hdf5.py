"""HDF5 files, and MATLAB's ``-v7.3``, which is one. Nothing outside the file is opened."""

from pathlib import Path
from typing import Any

import numpy as np

from torchlink._files.disk import Allowance, blaming
from torchlink._files.matlab import OBJECT
from torchlink._files.nesting import Tree, Unread

OUTSIDE = "a link to another file, which is never followed"
MATLAB_OWN = ("#refs#", "#subsystem#")


def load_hdf5(path: Path, allowance: Allowance) -> Tree:
    import h5py

    def convert(node: Any, depth: int) -> Tree:
        allowance.charge(entries=1, depth=depth)
        if "MATLAB_object_decode" in node.attrs:
            return Unread(OBJECT)
        if "MATLAB_sparse" in node.attrs:
            return Unread("a sparse matrix")
        if isinstance(node, h5py.Group):
            return group(node, depth)
        return dataset(node, depth) if isinstance(node, h5py.Dataset) else {}

    def group(node: Any, depth: int) -> Tree:
        members = _settings(node)
        for name in node:
            link = node.get(name, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                members[name] = Unread(OUTSIDE)
            # A soft link may lead through an external one; what it finds inside has its own name.
            elif isinstance(link, h5py.SoftLink):
                members[name] = Unread(f"a link to {link.path}")
            elif name not in MATLAB_OWN:
                members[name] = convert(inner := node[name], depth + 1)
                if isinstance(inner, h5py.Dataset):
                    members |= {f"{name}.{k}": v for k, v in _settings(inner).items()}
        return members

    def dataset(node: Any, depth: int) -> Tree:
        if node.is_virtual or node.external:
            return Unread(OUTSIDE)
        if node.shape is None or "MATLAB_empty" in node.attrs:
            return np.zeros(0)
        is_cell = h5py.check_ref_dtype(node.dtype) is h5py.Reference
        if node.dtype.hasobject and not is_cell:
            return {} if h5py.check_string_dtype(node.dtype) else Unread("a ragged array")
        allowance.charge(size=node.size * node.dtype.itemsize, values=node.size)
        if is_cell:
            Allowance(path).charge(entries=node.size)
            return [convert(node.file[each], depth + 1) for each in np.ravel(node[()]) if each]
        return _as_written(np.asarray(node[()]), node.attrs.get("MATLAB_class"))

    fault = "a damaged HDF5 or MATLAB -v7.3 file, or one with a rare compression; save it again"
    with blaming(path, fault), h5py.File(path, "r", locking=False) as file:
        return convert(file, 0)


def _settings(node: Any) -> dict[str, Tree]:
    """The attributes that are single numbers, such as a sample rate."""
    names = [name for name in node.attrs if not name.startswith(("MATLAB_", "H5", "_"))]
    kinds = {name: node.attrs.get_id(name) for name in names}
    single = [name for name, k in kinds.items() if k.dtype.kind in "iuf" and k.shape in ((), (1,))]
    return {name: np.asarray(node.attrs[name]) for name in single}


def _as_written(array: np.ndarray, matlab_class: bytes | str | None) -> np.ndarray:
    if array.dtype.names in (("real", "imag"), ("re", "im")):
        real, imaginary = array.dtype.names
        array = np.asarray(array[real] + 1j * array[imaginary])
    if matlab_class is None:
        return array
    if matlab_class in (b"char", "char"):
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array.T)])
    # MATLAB stores its columns as HDF5's rows.
    return array.T.astype(bool) if matlab_class in (b"logical", "logical") else array.T
