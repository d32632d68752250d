"""HDF5 files, and MATLAB's ``-v7.3``, which is HDF5 too. Nothing outside the file is opened."""

from pathlib import Path
from typing import Any

import numpy as np

from torchlink.io.formats.matlab import OBJECT
from torchlink.io.formats.tree import Tree, Unreadable
from torchlink.io.limits import SizeCounter, errors_reported_as

DAMAGED = "a damaged HDF5 or MATLAB -v7.3 file, or one with a rare compression; save it again"
EXTERNAL = "a link to another file, which is never followed"
MATLAB_INTERNALS = ("#refs#", "#subsystem#")


def load_hdf5(path: Path) -> Tree:
    import h5py

    with errors_reported_as(path, DAMAGED), h5py.File(path, "r", locking=False) as file:
        return _to_tree(file, SizeCounter(path), depth=0)


def _to_tree(node: Any, counter: SizeCounter, depth: int) -> Tree:
    import h5py

    counter.add(entries=1, depth=depth)
    if "MATLAB_object_decode" in node.attrs:
        return Unreadable(OBJECT)
    if "MATLAB_sparse" in node.attrs:
        return Unreadable("a sparse matrix")
    if isinstance(node, h5py.Group):
        return _read_group(node, counter, depth)
    if isinstance(node, h5py.Dataset):
        return _read_dataset(node, counter, depth)
    return {}


def _read_group(group: Any, counter: SizeCounter, depth: int) -> Tree:
    import h5py

    members = _scalar_attributes(group)
    for name in group:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            members[name] = Unreadable(EXTERNAL)
        elif isinstance(link, h5py.SoftLink):
            # It may lead through an external link. A target inside the file has its own name.
            members[name] = Unreadable(f"a link to {link.path}")
        elif name not in MATLAB_INTERNALS:
            member = group[name]
            members[name] = _to_tree(member, counter, depth + 1)
            if isinstance(member, h5py.Dataset):
                for key, value in _scalar_attributes(member).items():
                    members[f"{name}.{key}"] = value
    return members


def _read_dataset(dataset: Any, counter: SizeCounter, depth: int) -> Tree:
    import h5py

    if dataset.is_virtual or dataset.external:
        return Unreadable(EXTERNAL)
    if dataset.shape is None or "MATLAB_empty" in dataset.attrs:
        return np.zeros(0)
    is_cell_array = h5py.check_ref_dtype(dataset.dtype) is h5py.Reference
    if dataset.dtype.hasobject and not is_cell_array:
        if h5py.check_string_dtype(dataset.dtype):
            return {}
        return Unreadable("a ragged array")
    counter.add(size=dataset.size * dataset.dtype.itemsize, values=dataset.size)
    if is_cell_array:
        SizeCounter(counter.path).add(entries=dataset.size)  # refuses before any cell is read
        references = [each for each in np.ravel(dataset[()]) if each]
        return [_to_tree(dataset.file[each], counter, depth + 1) for each in references]
    return _as_written(np.asarray(dataset[()]), dataset.attrs.get("MATLAB_class"))


def _scalar_attributes(node: Any) -> dict[str, Tree]:
    """The attributes that are single numbers, such as a sample rate."""
    scalars = {}
    for name in node.attrs:
        if name.startswith(("MATLAB_", "H5", "_")):
            continue
        attribute = node.attrs.get_id(name)
        if attribute.dtype.kind in "iuf" and attribute.shape in ((), (1,)):
            scalars[name] = np.asarray(node.attrs[name])
    return scalars


def _as_written(array: np.ndarray, matlab_class: bytes | str | None) -> np.ndarray:
    """The array with the type and the axes that its writer saw."""
    if array.dtype.names in (("real", "imag"), ("re", "im")):
        real, imaginary = array.dtype.names
        array = np.asarray(array[real] + 1j * array[imaginary])
    if matlab_class is None:
        return array
    array = array.T  # MATLAB stores its columns as HDF5's rows
    if matlab_class in (b"char", "char"):
        return np.array(["".join(map(chr, row.ravel())) for row in np.atleast_2d(array)])
    if matlab_class in (b"logical", "logical"):
        return array.astype(bool)
    return array
