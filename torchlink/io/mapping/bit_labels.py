"""The bit labels that a file gives to the points of a constellation or a codebook."""

import re
from dataclasses import dataclass

import numpy as np

from torchlink._core.checks import require, suggest
from torchlink.io.arrays.variables import Contents
from torchlink.io.tables.table import Column, Table
from torchlink.io.wording import field_words, listed, struct_of

IGNORED = "none"  # the value of the key labels that keeps the rows in their order
LABEL_WORD = re.compile(r"[lb]\d*|bits?\d*|bin\w*|lab\w*|lbls?|map\w*|gr[ae]y|\w+labels?|\w+bits")
FORMS = "all different: integers from 0 or from 1, strings of bits, or a matrix of bits"


@dataclass(frozen=True, eq=False)
class Labels:
    """
    Attributes:
        name: of the variable or the column.
        values: the label of each codeword, a permutation of 0 to M − 1.
        form: how the file writes them, in words.
    """

    name: str
    values: np.ndarray
    form: str

    @property
    def are_in_order(self) -> bool:
        return bool((self.values == np.arange(len(self.values))).all())


def as_labels(name: str, array: np.ndarray) -> Labels | None:
    """The array as the labels of as many points as it has entries; None if it cannot be that.

    >>> as_labels("L", np.array([1, 2, 4, 3])).values
    array([0, 1, 3, 2])
    >>> as_labels("L", np.array(["00", "01", "11", "10"])).values
    array([0, 1, 3, 2])
    """
    array = array.squeeze()
    if array.dtype.kind in "US":
        array = _digits_as_numbers(array)
    if array.dtype.kind == "c" or array.ndim not in (1, 2) or not np.isfinite(array).all():
        return None
    for form, values in _interpretations(array.astype(float)).items():
        count = len(values)
        if count.bit_count() == 1 and np.array_equal(np.sort(values), np.arange(count)):
            return Labels(name, values.astype(int), form)
    return None


def choose_labels(contents: Contents, points: str, count: int, wanted: str | None) -> Labels | None:
    """The labels of the ``count`` codewords in the variable ``points``, if the file has any.

    Args:
        wanted: the value of the key ``labels``.
    """
    if wanted is not None and wanted.casefold() == IGNORED:
        return None
    arrays = contents.numbers_and_labels()
    for name in (points, *contents.parts):
        arrays.pop(name, None)
    if wanted is not None:
        return _named_labels(contents, arrays, wanted, count)
    fitting = {name: array for name, array in arrays.items() if count in array.shape}
    # In a file of structs, each constellation has its labels beside it.
    structs = (struct_of(points), "")
    fitting = {name: array for name, array in fitting.items() if struct_of(name) in structs}
    return _evident_labels(contents, fitting, count)


def label_columns(table: Table, wanted: str | None) -> dict[str, list[Column]]:
    """By name, the columns that label a table's rows; a group of several has one bit in each."""
    columns = [column for column in table.columns if column.name != "skip"]
    found = {
        str(column): [column]
        for column in columns
        if str(column) == wanted or _is_label_column(table, column)
    }
    bits = [column for column in columns if _holds_bits(table, column)]
    if len(bits) > 1 and 2 ** len(bits) == len(table.rows):
        found["bits"] = bits
    taken = [column for group in found.values() for column in group]
    if len(taken) == len(columns):  # the points themselves may be 1, 2, 3, 4
        return {}
    return found


def _is_label_column(table: Table, column: Column) -> bool:
    if _holds_bits(table, column):  # one bit of each label, or a coordinate
        return False
    if column.has("label", "labels", "bits"):
        return True
    if as_labels("", np.array(table.texts(column))) is None:
        return False
    # One of two real columns may count 0, 1, 2, 3 and still be a coordinate.
    has_other_coordinates = len(table.columns) > 2 or any(map(table.is_complex, table.columns))
    return has_other_coordinates or _names_labels(column.title)


def _named_labels(
    contents: Contents, arrays: dict[str, np.ndarray], wanted: str, count: int
) -> Labels:
    names = [name for name in arrays if name == wanted]
    names = names or [name for name in arrays if name.endswith(f".{wanted}")]
    require(
        len(names) == 1,
        f"{contents.path}: no single array {wanted} for labels; "
        f"{suggest(wanted, [*arrays, IGNORED])}",
    )
    labels = as_labels(names[0], arrays[names[0]])
    if labels is None or len(labels.values) != count:
        raise _faulty_labels(contents, wanted, count)
    return labels


def _faulty_labels(contents: Contents, name: str, count: int) -> ValueError:
    return ValueError(
        f"{contents.path}: {name} does not hold {count} labels, {FORMS}; "
        f"correct it, or keep the order of the codewords with labels={IGNORED}"
    )


def _evident_labels(contents: Contents, arrays: dict[str, np.ndarray], count: int) -> Labels | None:
    """Bits, or integers with a name such as L. The user must confirm any other permutation."""
    marked = []
    unmarked = []
    for name, array in arrays.items():
        labels = as_labels(name, array)
        if labels is None or len(labels.values) != count:
            continue
        if _names_labels(name) or "bits" in labels.form:
            marked.append(labels)
        elif not labels.are_in_order:
            unmarked.append(labels)
    if marked and all(np.array_equal(each.values, marked[0].values) for each in marked):
        return marked[0]
    if candidates := marked or unmarked:
        raise ValueError(
            f"{contents.path}: the labels of the codewords may be in "
            f"{listed(each.name for each in candidates)}; name them, as in "
            f"labels='{candidates[0].name}', or keep the order of the codewords with "
            f"labels={IGNORED}"
        )
    label_sizes = (count, count * (count.bit_length() - 1))
    for name, array in arrays.items():
        if _names_labels(name) and array.size in label_sizes:
            raise _faulty_labels(contents, name, count)
    return None


def _interpretations(array: np.ndarray) -> dict[str, np.ndarray]:
    """By its form in words, each way to get labels that count from 0."""
    if array.ndim == 2:
        bits = array
        if bits.shape[0] < bits.shape[1]:
            bits = bits.T
        if 2 ** bits.shape[1] != len(bits):
            return {}
        weights = 2 ** np.arange(bits.shape[1])[::-1]
        if np.isin(bits, (0, 1)).all():
            return {"a matrix of bits": bits @ weights}
        return {}
    forms = {"integers from 0": array, "integers from 1": array - 1}
    # A spreadsheet or a JSON reader makes the number 11 of the string 0011.
    digits = [f"{value:.0f}" for value in array]
    if (array % 1 == 0).all() and all(re.fullmatch("[01]{1,16}", each) for each in digits):
        forms["strings of bits"] = np.array([int(each, 2) for each in digits])
    return forms


def _digits_as_numbers(texts: np.ndarray) -> np.ndarray:
    """NaN stands for any text that is not a whole number."""
    numbers = np.full(texts.shape, np.nan)
    for place, text in np.ndenumerate(texts.astype(str)):
        digits = re.sub(r"^0b|[ '\[\]]", "", str(text))
        if re.fullmatch(r"\d{1,16}(\.\d*)?([eE][-+]?\d\d?)?", digits):
            numbers[place] = float(digits)
    return numbers


def _names_labels(name: str) -> bool:
    return any(map(LABEL_WORD.fullmatch, field_words(name)))


def _holds_bits(table: Table, column: Column) -> bool:
    return set(_digits_as_numbers(np.array(table.texts(column)))) == {0, 1}
