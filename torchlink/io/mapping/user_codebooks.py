"""Reading the sparse codebooks of several users."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchlink._core.checks import require
from torchlink.io.any_format import read_contents
from torchlink.io.arrays.variables import Contents, Variable, joined_parts, require_finite
from torchlink.io.readings import report
from torchlink.io.wording import counted

AXES = ("user", "codeword", "resource")
MATLAB_AXES = ("resource", "codeword", "user")
ZERO = 1e-9  # of the largest entry
VARIABLE_KEY = "mapper.variable="


@dataclass(frozen=True, eq=False)
class _Layout:
    """One way to read an array.

    Attributes:
        books: ``[users, order, resources]``.
        axes: the names of the array's axes, once any that holds two has been split.
        remark: on how it was split or joined.
        is_split: the array is a matrix, which shows no end of a user's part.
    """

    books: np.ndarray
    axes: tuple[str, ...]
    remark: str
    is_split: bool

    @property
    def empty_share(self) -> float:
        """How often a user is silent on a resource. Most wrong readings mix those zeros up."""
        return float(np.mean(~occupied_resources(self.books)))

    @property
    def is_overloaded(self) -> bool:
        users, _, resources = self.books.shape
        return users > resources

    def fits(self, sizes: tuple[int | None, ...]) -> bool:
        order = self.books.shape[1]
        is_as_stated = all(a in (None, b) for a, b in zip(sizes, self.books.shape, strict=True))
        has_silent_user = not occupied_resources(self.books).any(1).all()
        return is_as_stated and order.bit_count() == 1 and not has_silent_user

    def advice(self) -> str:
        users, order, resources = self.books.shape
        return f"users={users} resources={resources} order={order} axes='{' '.join(self.axes)}'"

    def __str__(self) -> str:
        users, order, resources = self.books.shape
        return (
            f"({', '.join(self.axes)}){self.remark}; {counted(users, 'user')} with {order} "
            f"codewords on {counted(resources, 'resource')}"
        )


def occupied_resources(books: np.ndarray) -> np.ndarray:
    """Booleans ``[users, resources]``, true where any codeword of the user is not 0."""
    return abs(books).max(1) > ZERO * abs(books).max()


def read_user_codebooks(
    path: str | Path,
    *,
    variable: str | None = None,
    axes: str | None = None,
    users: int | None = None,
    resources: int | None = None,
    order: int | None = None,
) -> np.ndarray:
    """Complex ``[users, order, resources]``. The reading is reported.

    The arguments are those of `make_scma`.
    """
    contents, variable = read_contents(path, variable, VARIABLE_KEY)
    found, used = _codebook_array(contents, variable)
    require_finite(path, found.array)
    require(bool(found.array.any()), f"{path}: {found} holds only zeros")
    named_axes = None if axes is None else _named_axes(axes)
    sizes = users, order, resources
    layouts = [each for each in _layouts(path, found) if named_axes in (None, each.axes)]
    layouts = [each for each in layouts if users in (None, len(each.books))]
    # The zeros decide first, so that a missing codeword cannot make a wrong order of the axes win.
    layouts = [each for each in _sparsest(layouts) if each.fits(sizes)]
    require(
        bool(layouts),
        f"{path}: {found} cannot be read as the codebooks of several users, each with 2, 4, 8 or "
        "more codewords; check users, resources, order and axes, or leave them out",
    )
    from_matlab = Path(path).suffix.lower() == ".mat"
    layout = _choose(f"{path}: {found}", layouts, from_matlab)
    energies_db = 10 * np.log10(np.mean(abs(layout.books / abs(layout.books).max()) ** 2, (1, 2)))
    report(
        path,
        f"{found} as {layout}",
        f"the users' energies differ by {np.ptp(energies_db):.2f} dB",
        "mean power scaled to 1",
        *contents.remarks,
        unused=contents.unused(*used),
    )
    return np.ascontiguousarray(layout.books, dtype=np.complex128)


def _codebook_array(contents: Contents, name: str | None) -> tuple[Variable, list[Variable]]:
    """The array of all codebooks, and the variables that it consists of."""
    arrays = contents.arrays(name)
    if numbered := _numbered_matrices(arrays):
        stack = np.stack([each.array for each in numbered])
        return Variable(f"{numbered[0].name} to {numbered[-1].name}", stack, True), numbered
    # Such files often hold the factor graph too, as a matrix of zeros and ones.
    likely = [each for each in arrays if each.is_complex or each.array.ndim > 2]
    found = contents.choose(name, likely, VARIABLE_KEY)
    return found, [found]


def _numbered_matrices(arrays: list[Variable]) -> list[Variable]:
    """Matrices of one shape that are called CB1, CB2 and so on, unless there is any other array."""
    numbered = {}
    for each in arrays:
        if each.array.ndim > 2:
            return []
        if match := re.fullmatch(r"(.*?)(\d+)", each.name):
            numbered[match[1], each.array.shape, int(match[2])] = each
    if len(numbered) < 2 or len({key[:2] for key in numbered}) > 1:
        return []
    return [numbered[key] for key in sorted(numbered)]


def _named_axes(axes: str) -> tuple[str, ...]:
    names = tuple(word.removesuffix("s") for word in re.findall(r"[a-z]+", axes.lower()))
    require(
        sorted(names) == sorted(AXES),
        f"axes={axes} must name user, codeword and resource, in the order of the file's axes",
    )
    return names


def _layouts(path: str | Path, found: Variable) -> Iterator[_Layout]:
    """All that the array's shape allows."""
    for array, remark in _complex_forms(path, found):
        for cube, user_axis, split in _cubes(array, found.stacked):
            for names in itertools.permutations(AXES):
                has_codewords = cube.shape[names.index("codeword")] > 1
                if has_codewords and user_axis in (None, names.index("user")):
                    books = cube.transpose([names.index(name) for name in AXES])
                    yield _Layout(books, names, split + remark, is_split=array.ndim == 2)


def _complex_forms(path: str | Path, found: Variable) -> list[tuple[np.ndarray, str]]:
    """The array, or what its real numbers may stand for, with a remark on that."""
    array = found.array
    if array.ndim == 4 and not found.is_complex and 2 in (array.shape[0], array.shape[-1]):
        axis = -1 if array.shape[-1] == 2 else 0
        return [(joined_parts(array, axis), ", with an axis of real and imaginary parts")]
    require(
        array.ndim in (2, 3),
        f"{path}: {found} is no set of codebooks; save an array (resource, codeword, user)",
    )
    forms = [(array, "")]
    if array.ndim == 2 and not found.is_complex and array.shape[1] % 2 == 0:
        paired = joined_parts(array.reshape(len(array), -1, 2))
        forms.append((paired, ", with real and imaginary parts in turn"))
    return forms


def _cubes(array: np.ndarray, stacked: bool) -> Iterator[tuple[np.ndarray, int | None, str]]:
    """Arrays of three axes, each with the axis of the users if that is known, and a remark."""
    if array.ndim == 3:
        yield array, 0 if stacked else None, ""
        return
    rows, columns = array.shape
    for users in range(2, max(rows, columns)):
        if rows % users == 0 and users < rows:
            yield array.reshape(users, -1, columns), 0, ", with user below user"
        if columns % users == 0 and users < columns:
            yield array.reshape(rows, users, -1), 1, ", with user beside user"


def _sparsest(layouts: list[_Layout]) -> list[_Layout]:
    most = max((each.empty_share for each in layouts), default=0)
    return [each for each in layouts if each.empty_share == most]


def _choose(source: str, layouts: list[_Layout], from_matlab: bool) -> _Layout:
    """Among readings with the same zeros, that in which the users outnumber the resources."""
    if not layouts[0].is_split and layouts[0].empty_share > 0:
        # MATLAB's usual order is as likely as overloading, so there both must agree.
        usual = [each for each in layouts if from_matlab and each.axes == MATLAB_AXES]
        overloaded = [each for each in layouts if each.is_overloaded]
        layouts = list(dict.fromkeys(usual + overloaded)) or layouts
    if len(layouts) > 1:
        by_likelihood = sorted(layouts, key=lambda each: not each.is_overloaded)
        options = list(dict.fromkeys(each.advice() for each in by_likelihood))[:6]
        raise ValueError(f"{source} can be read in several ways; set {', or '.join(options)}")
    return layouts[0]
