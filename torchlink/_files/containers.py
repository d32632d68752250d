"""Files that hold variables, and the two simplest kinds: NumPy's and JSON."""

import json
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from torchlink._files.disk import MAX_DEPTH, Allowance, Refusal, blaming
from torchlink._files.formats import Format, refuse_sigmf_metadata
from torchlink._files.hdf5 import load_hdf5
from torchlink._files.matlab import load_matlab
from torchlink._files.nesting import Tree, Unread, flatten
from torchlink._files.numbers import is_number
from torchlink._files.records import vector_groups
from torchlink._files.text import read_users_text
from torchlink._files.variables import Contents

PICKLED = "not a plain numeric array but Python objects, whose loading could run code"
JSON_START = re.compile(r"[^\s\x1e]")  # JSON text sequences put that byte before each value


def read_variables(path: Path, kind: Format) -> Contents:
    load = {"numpy": _load_numpy, "json": _load_json, "matlab": load_matlab, "hdf5": load_hdf5}
    tree = load[kind](path, Allowance(path))
    contents = flatten(path, tree)
    if kind == "json":
        contents.vector_groups = vector_groups(tree)
    return contents


def _load_numpy(path: Path, allowance: Allowance) -> Tree:
    with blaming(path, "a damaged NumPy file; save it again"), path.open("rb") as file:
        if file.read(2) != b"PK":
            return _numpy_array(file, allowance)
        with zipfile.ZipFile(file) as archive:
            members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
            allowance.charge(size=sum(each.file_size for each in members), entries=len(members))
            return {
                each.filename.removesuffix(".npy"): _numpy_array(archive.open(each), allowance)
                for each in members
            }


def _numpy_array(file: Any, allowance: Allowance) -> np.ndarray | Unread:
    npy = np.lib.format
    file.seek(0)
    first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return Unread(PICKLED)
    allowance.charge(values=int(np.prod(shape, dtype=object)))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _json_values(text: str) -> Any:
    """The one value of a JSON text, or the list of the values of JSON Lines."""
    decoder = json.JSONDecoder()
    values: list[Any] = []
    end = 0
    while start := JSON_START.search(text, end):
        value, end = decoder.raw_decode(text, start.start())
        values.append(value)
    if len(values) == 1:
        return values[0]
    return values


def _load_json(path: Path, allowance: Allowance) -> Tree:
    def convert(node: Any, depth: int) -> Tree:
        allowance.charge(entries=1, depth=depth)
        if isinstance(node, dict):
            return {key: convert(inner, depth + 1) for key, inner in node.items()}
        try:
            array = np.array(node)
            quoted = array.dtype.kind == "U" and all(map(is_number, array.ravel()))
            return np.array(node, float) if quoted or array.dtype.kind == "O" else array
        except (ValueError, TypeError, OverflowError):
            if isinstance(node, list):
                return [convert(inner, depth + 1) for inner in node]
            return Unread("not a plain number")

    try:
        document = _json_values(read_users_text(path)[0])
        refuse_sigmf_metadata(path, document)
        return convert(document, 0)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise Refusal(f"{path}: nested past the limit of {MAX_DEPTH} levels") from None
