"""The arrays of a file by name, and the choice of one."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchlink._checks import require, suggest
from torchlink._files.readings import listed
from torchlink._files.table import words_of

# The words for the two parts of a complex number, at either end of a name.
PARTS = {"real": "imag", "re": "im", "r": "i", "i": "q"}


@dataclass(frozen=True, eq=False)
class Variable:
    """
    Attributes:
        name: with dots for what lies inside a struct or a group, as in ``meas.h``.
        array: numeric, with the axes as its writer saw them.
        stacked: the first axis counts the cells of a cell or the elements of a struct array.
        remark: on how it was put together.
    """

    name: str
    array: np.ndarray
    stacked: bool = False
    remark: str = ""

    @property
    def words(self) -> list[str]:
        """Those of the last part of its name."""
        return words_of(self.name.rpartition(".")[2])

    @property
    def is_complex(self) -> bool:
        return self.array.dtype.kind == "c"

    def __str__(self) -> str:
        if self.array.size == 1:
            return f"{self.name}={self.array.item():g}"
        shape = "×".join(map(str, self.array.shape))
        kind = "complex" if self.is_complex else "real"
        return f"{self.name} ({', '.join(filter(None, [f'{shape} {kind}', self.remark]))})"


@dataclass
class Contents:
    """
    Attributes:
        variables: the numeric ones.
        labels: arrays of text or of truth values.
        unread: what may hold numbers but cannot be read, with the reason.
        parts: the names of real and imaginary parts that are also there as one variable.
        remarks: on how the file was read, for its line.
        vector_groups: the vectors inside JSON records, by their place and their name.
    """

    path: Path
    variables: dict[str, Variable] = field(default_factory=dict)
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    unread: dict[str, str] = field(default_factory=dict)
    parts: set[str] = field(default_factory=set)
    remarks: tuple[str, ...] = ()
    vector_groups: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)

    def arrays(self, name: str | None = None) -> list[Variable]:
        """Those of several numbers; or the variable, or the arrays in the struct, of that name."""
        arrays = [v for v in self._whole() if v.array.size > 1]
        if name is None:
            return arrays
        dotted = name.replace("/", ".").strip(".")
        if exact := self.variables.get(name) or self.variables.get(dotted):
            return [exact]
        require(
            dotted not in self.unread,
            f"{self.path}: {name} is {self.unread.get(dotted)}; save it as a plain array",
        )
        inside = [each for each in arrays if f".{dotted}." in f".{each.name}."]
        require(bool(inside), f"{self.path}: no array {name}; {self._closest(name)}")
        return inside

    def choose(
        self, name: str | None = None, among: list[Variable] | None = None, key: str = "variable="
    ) -> Variable:
        """The array of that ``name``, or the only one in the file or ``among`` some."""
        found = among or self.arrays(name)
        # A number beside something unreadable is a setting; the data are in the latter.
        if not found and not self.unread:
            found = self._whole()
        require(
            bool(found),
            f"{self.path}: holds no numeric array"
            + f", only {listed(self.unused())}; save the data as a plain array" * bool(self.unread),
        )
        require(len(found) == 1, f"{self.path}: holds {listed(found)}; name one with {key}")
        require(found[0].array.size > 0, f"{self.path}: the array is empty")
        return found[0]

    def scalars(self) -> dict[str, float]:
        """The real ones, by the last part of their names in the form ``sample_rate``."""
        single = [v for v in self._whole() if v.array.size == 1 and not v.is_complex]
        return {"_".join(each.words): float(each.array.item()) for each in single}

    def unused(self, *used: Variable | None) -> list[str]:
        left = [str(each) for each in self._whole() if each not in used]
        return left + [f"{name} ({reason})" for name, reason in self.unread.items()]

    def join_parts(self) -> None:
        """Add ``h`` for ``h_re`` and ``h_im``, for ``h.real`` and ``h.imag``, and the like."""
        by_key = {name.casefold(): each for name, each in self.variables.items()}
        for real in list(self.variables.values()):
            for stem, other in partners_of(real.name):
                imaginary = by_key.get(other.casefold())
                pair = imaginary and not real.is_complex and not imaginary.is_complex
                if imaginary and pair and real.array.shape == imaginary.array.shape:
                    name = stem if stem and stem not in self.variables else f"{real.name}_complex"
                    array = real.array + 1j * imaginary.array
                    remark = f"{real.name} + j·{imaginary.name}"
                    self.variables[name] = Variable(name, array, real.stacked, remark)
                    self.parts |= {real.name, imaginary.name}
                    break

    def _whole(self) -> list[Variable]:
        return [each for name, each in self.variables.items() if name not in self.parts]

    def _closest(self, name: str) -> str:
        return suggest(name, list(self.variables)[:40])


def partners_of(name: str) -> list[tuple[str, str]]:
    """If ``name`` is that of a real part: the name of the whole, and that of the other part."""
    partners = []
    for real, imaginary in PARTS.items():
        own = rf"(?<![a-z])(?i:{real})(?![a-z])|(?<=[a-z]){real.title()}(?![a-z])"
        for match in re.finditer(own, name):
            before, after = name[: match.start()], name[match.end() :]
            stem = (before.rstrip("_ ") + after).strip("._ ()")
            spellings = [imaginary, "imaginary"] if real == "real" else [imaginary]
            partners += [(stem, before + each + after) for each in spellings]
    return partners
