"""The arrays of a file by name, and the choice of one."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchlink._core.checks import require, suggest
from torchlink.io.wording import field_words, listed, struct_of

# The words for a real part, each with those for its imaginary part.
PART_WORDS = {"real": ("imag", "imaginary"), "re": ("im",), "r": ("i",), "i": ("q",)}


@dataclass(frozen=True, eq=False)
class Variable:
    """
    Attributes:
        name: with dots for what lies inside a struct or a group, as in ``meas.h``.
        array: numeric, with the axes as its writer saw them.
        stacked: the first axis counts the cells of a cell array or the elements of a struct array.
        remark: on how it was put together.
    """

    name: str
    array: np.ndarray
    stacked: bool = False
    remark: str = ""

    @property
    def words(self) -> list[str]:
        return field_words(self.name)

    @property
    def struct(self) -> str:
        return struct_of(self.name)

    @property
    def is_complex(self) -> bool:
        return self.array.dtype.kind == "c"

    def __str__(self) -> str:
        if self.array.size == 1:
            return f"{self.name}={self.array.item():g}"
        shape = "×".join(map(str, self.array.shape))
        kind = "complex" if self.is_complex else "real"
        if self.remark:
            return f"{self.name} ({shape} {kind}, {self.remark})"
        return f"{self.name} ({shape} {kind})"


@dataclass
class Contents:
    """All that a file holds.

    Attributes:
        variables: the numeric ones.
        labels: arrays of text or of truth values.
        unreadable: what may hold numbers but cannot be read, with the reason.
        parts: the names of real and imaginary parts that are also there as one variable.
        remarks: on how the file was read, for its line.
        vector_groups: the vectors inside JSON records, by their place and their name.
    """

    path: Path
    variables: dict[str, Variable] = field(default_factory=dict)
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)
    parts: set[str] = field(default_factory=set)
    remarks: tuple[str, ...] = ()
    vector_groups: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)

    def without_parts(self) -> list[Variable]:
        """The variables, with each pair of real and imaginary parts as one."""
        return [each for name, each in self.variables.items() if name not in self.parts]

    def numbers_and_labels(self) -> dict[str, np.ndarray]:
        """Every array by its name, whatever it holds."""
        return {name: each.array for name, each in self.variables.items()} | self.labels

    def arrays(self, name: str | None = None) -> list[Variable]:
        """The variables of several numbers; or the one called ``name``, or those in that struct."""
        arrays = [each for each in self.without_parts() if each.array.size > 1]
        if name is None:
            return arrays
        dotted = name.replace("/", ".").strip(".")
        if exact := self.variables.get(name) or self.variables.get(dotted):
            return [exact]
        require(
            dotted not in self.unreadable,
            f"{self.path}: {name} is {self.unreadable.get(dotted)}; save it as a plain array",
        )
        inside = [each for each in arrays if f".{dotted}." in f".{each.name}."]
        require(
            bool(inside),
            f"{self.path}: no array {name}; {suggest(name, list(self.variables)[:40])}",
        )
        return inside

    def choose(
        self, name: str | None = None, among: list[Variable] | None = None, key: str = "variable="
    ) -> Variable:
        """The only variable ``among`` some, or else the only one of that ``name`` or in the file.

        Args:
            key: how the user names a variable, for the advice when there are several.
        """
        found = among or self.arrays(name)
        if not found:
            # A number beside something unreadable is a setting, and the data are in the latter.
            require(
                not self.unreadable,
                f"{self.path}: holds no numeric array, only {listed(self.unused())}; "
                "save the data as a plain array",
            )
            found = self.without_parts()
        require(bool(found), f"{self.path}: holds no numeric array")
        require(len(found) == 1, f"{self.path}: holds {listed(found)}; name one with {key}")
        require(found[0].array.size > 0, f"{self.path}: the array is empty")
        return found[0]

    def scalars(self) -> dict[str, float]:
        """The single real numbers, by the last part of their names in the form ``sample_rate``."""
        return {
            "_".join(each.words): float(each.array.item())
            for each in self.without_parts()
            if each.array.size == 1 and not each.is_complex
        }

    def unused(self, *used: Variable | None) -> list[str]:
        """In words, all but the ``used`` variables."""
        others = [str(each) for each in self.without_parts() if each not in used]
        return others + [f"{name} ({reason})" for name, reason in self.unreadable.items()]

    def join_parts(self) -> None:
        """Add ``h`` for ``h_re`` and ``h_im``, for ``h.real`` and ``h.imag``, and the like."""
        reals = [each for each in self.variables.values() if not each.is_complex]
        by_name = {each.name.casefold(): each for each in reals}
        for real in reals:
            for name, imaginary_name in complex_names(real.name):
                imaginary = by_name.get(imaginary_name.casefold())
                if imaginary and imaginary.array.shape == real.array.shape:
                    self._add_complex(name, real, imaginary)
                    break

    def _add_complex(self, name: str, real: Variable, imaginary: Variable) -> None:
        if not name or name in self.variables:
            name = f"{real.name}_complex"
        array = real.array + 1j * imaginary.array
        remark = f"{real.name} + j·{imaginary.name}"
        self.variables[name] = Variable(name, array, real.stacked, remark)
        self.parts |= {real.name, imaginary.name}


def complex_names(name: str) -> list[tuple[str, str]]:
    """If ``name`` is that of a real part: the names of the whole and of the imaginary part.

    >>> complex_names("h_re")
    [('h', 'h_im')]
    """
    names = []
    for real, spellings in PART_WORDS.items():
        as_a_word = rf"(?<![a-z])(?i:{real})(?![a-z])|(?<=[a-z]){real.title()}(?![a-z])"
        for match in re.finditer(as_a_word, name):
            before = name[: match.start()]
            after = name[match.end() :]
            whole = (before.rstrip("_ ") + after).strip("._ ()")
            names += [(whole, before + imaginary + after) for imaginary in spellings]
    return names


def joined_parts(array: np.ndarray, axis: int = -1) -> np.ndarray:
    """The complex array whose real and imaginary parts lie along ``axis``."""
    real, imaginary = np.moveaxis(array, axis, 0)
    return real + 1j * imaginary


def require_finite(path: str | Path, array: np.ndarray) -> None:
    require(bool(np.isfinite(array).all()), f"{path}: holds NaN or Inf; remove those entries")
