"""Reading a set of spreading matrices."""

from pathlib import Path

import numpy as np

from torchlink._core.checks import require
from torchlink.io.any_format import read_contents
from torchlink.io.arrays.variables import joined_parts, require_finite
from torchlink.io.readings import report

VARIABLE_KEY = "spreading.variable="


def read_spreading_matrices(
    path: str | Path, n: int, count: int, *, variable: str | None, matrix_axis: int | None
) -> np.ndarray:
    """The file's matrices as complex ``[matrices, rows, columns]``. The reading is reported.

    Args:
        n, count: the mapper wants ``count`` matrices of size ``n``, which settles most layouts.
        variable, matrix_axis: as in `MatrixFile`.
    """
    contents, variable = read_contents(path, variable, VARIABLE_KEY)
    found = contents.choose(variable, key=VARIABLE_KEY)
    array = found.array
    require_finite(path, array)
    from_matlab = Path(path).suffix.lower() == ".mat"

    ends_in_two = not found.is_complex and array.shape[-1:] == (2,)
    has_axis_of_parts = ends_in_two and array.size == 2 * count * n * n
    if has_axis_of_parts:
        # In MATLAB, two real pages for one matrix are as likely a wrong num_matrices.
        require(
            array.ndim == 4 or not from_matlab,
            f"{path}: shape {array.shape} is 2 matrices; set num_matrices=2, "
            "or save a complex array",
        )
        array = joined_parts(array)

    if matrix_axis is None and from_matlab and not found.stacked:
        require(
            array.shape != (n, n, n),
            f"{path}: shape {array.shape} can be read two ways; set spreading.matrix_axis to 0 "
            "for A(q,:,:) or 2 for A(:,:,q)",
        )
        if array.shape == (n, n, count):
            matrix_axis = 2
    matrices = array[np.newaxis]
    if array.ndim == 3:
        matrices = np.moveaxis(array, matrix_axis or 0, 0)

    layout = "(n, n, matrices)" if matrix_axis else "(matrices, n, n)"
    if has_axis_of_parts:
        layout += ", with real and imaginary parts on the last axis"
    report(
        path,
        f"{found} as spreading matrices {layout}",
        f"{len(matrices)} of size {n}",
        *contents.remarks,
        unused=contents.unused(found),
    )
    return np.ascontiguousarray(matrices, dtype=np.complex128)
