"""The reader of the formats that hold variables."""

from pathlib import Path

from torchlink.io.arrays.nesting import flatten
from torchlink.io.arrays.records import vector_groups
from torchlink.io.arrays.variables import Contents
from torchlink.io.formats.detection import Format
from torchlink.io.formats.hdf5 import load_hdf5
from torchlink.io.formats.json_files import load_json
from torchlink.io.formats.matlab import load_matlab
from torchlink.io.formats.numpy_files import load_numpy

LOADERS = {"numpy": load_numpy, "json": load_json, "matlab": load_matlab, "hdf5": load_hdf5}


def read_variables(path: Path, file_format: Format) -> Contents:
    tree = LOADERS[file_format](path)
    contents = flatten(path, tree)
    if file_format == "json":
        contents.vector_groups = vector_groups(tree)
    return contents
