"""Reading a constellation or a codebook, in the order of its labels."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchlink._core.checks import require, warn
from torchlink.io.any_format import read_contents
from torchlink.io.arrays.variables import Contents, Variable, joined_parts, require_finite
from torchlink.io.formats.detection import is_table_file
from torchlink.io.mapping.bit_labels import as_labels, choose_labels, label_columns
from torchlink.io.readings import report
from torchlink.io.tables.conversion import contents_of
from torchlink.io.tables.reader import read_table
from torchlink.io.wording import counted


@dataclass(frozen=True, eq=False)
class _Layout:
    """One way to read an array as codewords.

    Attributes:
        codewords: ``[codewords, n]``.
        transposed: the file has one codeword in each column.
        paired: each two neighbouring real numbers are the parts of one complex symbol.
    """

    codewords: np.ndarray
    transposed: bool = False
    paired: bool = False

    @property
    def count(self) -> int:
        return len(self.codewords)

    @property
    def n(self) -> int:
        return self.codewords.shape[1]

    @property
    def has_whole_bits(self) -> bool:
        return self.count > 1 and self.count.bit_count() == 1

    def advice(self) -> str:
        """The keys that choose this layout, and what it is."""
        keys = f"n={self.n} bits={self.count.bit_length() - 1}"
        kind = "real symbol" if np.isrealobj(self.codewords) else "complex symbol"
        return f"{keys} for {self.count} codewords of {counted(self.n, kind)}"

    def __str__(self) -> str:
        axes = "(n, codewords)" if self.transposed else "(codewords, n)"
        if self.paired:
            axes += ", with real and imaginary parts in turn"
        return f"{axes}; {self.count} codewords of length {self.n}"


def read_codebook(
    path: str | Path,
    *,
    variable: str | None = None,
    labels: str | None = None,
    n: int | None = None,
    bits: int | None = None,
) -> np.ndarray:
    """Complex ``[codewords, n]``, in which row i has the label i. The reading is reported.

    The arguments are those of `make_codebook`.
    """
    contents, found = _read_points(path, variable, labels)
    require_finite(path, found.array)
    layout = _choose_layout(path, found, n, bits)
    codewords = layout.codewords
    facts = [f"{found} as {layout}"]
    used = [found]
    if labelling := choose_labels(contents, found.name, layout.count, labels):
        codewords = codewords[np.argsort(labelling.values)]
        facts.append(f"labels from {labelling.name}, as {labelling.form}")
        used += [each for each in contents.arrays() if each.name == labelling.name]
    report(path, *facts, "mean power scaled to 1", *contents.remarks, unused=contents.unused(*used))
    return np.ascontiguousarray(codewords, dtype=np.complex128)


def _read_points(
    path: str | Path, variable: str | None, labels: str | None
) -> tuple[Contents, Variable]:
    """All that the file holds, and the array of its codewords."""
    if is_table_file(path):
        contents = _read_rows(path, variable, labels)
        return contents, contents.variables["table"]
    contents, _ = read_contents(path)
    arrays = contents.arrays(variable)
    points = [each for each in arrays if as_labels(each.name, each.array) is None]
    return contents, contents.choose(variable, points)


def _read_rows(path: str | Path, sheet: str | None, labels: str | None) -> Contents:
    """A table's codewords as the matrix ``table``, with its labels set apart."""
    table = read_table(path, sheet=sheet)
    groups = label_columns(table, labels)
    taken = [column for group in groups.values() for column in group]
    coordinates = [column for column in table.columns if column not in taken]
    contents = contents_of(replace(table, columns=coordinates))
    for name, group in groups.items():
        contents.labels[name] = np.array([table.texts(column) for column in group]).T
    return contents


def _choose_layout(path: str | Path, found: Variable, n: int | None, bits: int | None) -> _Layout:
    every_layout = _layouts(path, found)
    fitting = [
        layout
        for layout in every_layout
        if n in (None, layout.n) and (bits is None or 2**bits == layout.count)
    ]
    if not fitting:
        options = [each.advice() for each in every_layout if each.has_whole_bits]
        raise ValueError(
            f"{path}: shape {found.array.squeeze().shape} is not (2^bits, n) for bits={bits} and "
            f"n={n}: set {', or '.join(options) or 'neither'}"
        )
    if fitting[0].count > fitting[0].n and not fitting[0].has_whole_bits:
        return fitting[0]  # the mapper says that their number is no power of two
    fitting = [each for each in fitting if each.has_whole_bits] or fitting[:1]
    usual = fitting[0]
    if n is None and len(fitting) > 1:
        _check_unambiguous(f"{path}: {found}", usual, fitting, has_bits=bits is not None)
    return usual


def _check_unambiguous(source: str, usual: _Layout, fitting: list[_Layout], has_bits: bool) -> None:
    """Without ``n``, refuse or warn where another layout is at least as likely as the usual one."""
    has_two_real_columns = usual.n == 2 and np.isrealobj(usual.codewords) and not usual.transposed
    require(
        not has_two_real_columns,
        f"{source} can be read two ways; set n=1 for real and imaginary parts, "
        "or n=2 for real codewords",
    )
    # The likeliest layouts have many short codewords, of complex symbols.
    by_likelihood = sorted(fitting, key=lambda layout: (-layout.count, layout.n))
    likeliest = by_likelihood[0]
    if not has_bits and (usual.transposed or usual.count < likeliest.count):
        options = dict.fromkeys(each.advice() for each in by_likelihood)
        raise ValueError(f"{source} can be read in several ways; set {', or '.join(options)}")
    if likeliest.n < usual.n:
        warn(
            f"{source} is sent on the in-phase axis alone: set {likeliest.advice()}, "
            f"or {usual.advice()}"
        )


def _layouts(path: str | Path, found: Variable) -> list[_Layout]:
    """All that the array's shape allows, with the documented one first."""
    array = found.array.squeeze()
    has_axis_of_parts = array.ndim == 3 and array.shape[-1] == 2 and not found.is_complex
    if has_axis_of_parts:
        array = joined_parts(array)
    require(
        array.ndim in (1, 2),
        f"{path}: shape {array.shape} is not (codewords, n); save one codebook as a matrix",
    )
    matrix = array.reshape(len(array), -1)
    layouts = [
        _Layout(matrix, paired=has_axis_of_parts),
        _Layout(matrix.T, transposed=True, paired=has_axis_of_parts),
    ]
    if np.iscomplexobj(matrix):
        return layouts
    for real in layouts.copy():
        if real.n % 2 == 0:
            symbols = joined_parts(real.codewords.reshape(real.count, -1, 2))
            layouts.append(_Layout(symbols, real.transposed, paired=True))
    return layouts
