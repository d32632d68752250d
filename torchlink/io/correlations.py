"""Reading the correlation matrix of an antenna array."""

import re
from pathlib import Path

import numpy as np

from torchlink.io.any_format import read_contents
from torchlink.io.arrays.variables import require_finite
from torchlink.io.disk import split_variable
from torchlink.io.readings import report

# The names that people give to each end's matrix: R_rx, Rr, corr_receive and so on.
END_NAMES = {
    "rx": re.compile(r"rx(?!x)|receiv|^r_?r$", re.IGNORECASE),
    "tx": re.compile(r"tx|transmit|^r_?t$", re.IGNORECASE),
}


def read_correlation(source: str | Path, end: str) -> np.ndarray:
    """The matrix of the ``end``, ``rx`` or ``tx``, as complex128. The reading is reported.

    Args:
        source: a path, or ``path:variable``. Of several arrays, the one that is named after the
            end is the default.
    """
    key = f"{end}_correlation"
    path, variable = split_variable(source)
    choosing_key = f"{key}={path}:NAME"
    contents, variable = read_contents(path, variable, choosing_key)
    candidates = contents.arrays(variable)
    named_after_end = [each for each in candidates if END_NAMES[end].search(each.name)]
    found = contents.choose(variable, named_after_end, choosing_key)
    require_finite(path, found.array)
    report(path, f"{found} as {key}", *contents.remarks, unused=contents.unused(found))
    return found.array.astype(np.complex128)
