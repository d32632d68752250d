"""Reading users' files as they save them, and writing ours so that a crash loses nothing."""

import codecs
import csv
import io
import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchlink._checks import require, suggest

MAX_FILE_BYTES = 2**31


def existing_file(path: str | Path) -> Path:
    path = Path(path).expanduser()
    require(path.is_file(), f"{path}: no such file; check the path")
    require(path.stat().st_size <= MAX_FILE_BYTES, f"{path}: larger than the limit of 2 GiB")
    return path


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace ``path`` in one step: a reader finds the old content or the new, never a part."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def read_text(path: str | Path) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    data = existing_file(path).read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:64].count(0) > len(data[:64]) // 4:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}, line {line}: not Unicode text; save the file as UTF-8") from None
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a\0")


@dataclass(frozen=True)
class Table:
    """The cells of a CSV file. Column names are lower case, with ``_`` between words."""

    path: Path
    columns: list[str]
    rows: dict[int, list[str]]  # by line number
    delimiter: str

    def texts(self, column: str) -> list[str]:
        require(
            self.columns.count(column) == 1,
            f"{self.path}: needs exactly one column {column}, and has {', '.join(self.columns)}",
        )
        return [cells[self.columns.index(column)] for cells in self.rows.values()]

    def numbers(self, column: str) -> list[float]:
        cells = self.texts(column)
        table = " ".join(cell for row in self.rows.values() for cell in row)
        # 1,234 is a thousand in one country and about one in the next; other cells may settle it.
        comma_is_decimal = (self.delimiter == ";" and "." not in table) or bool(
            re.search(r",(\d{1,2}|\d{4,})\b|\b0,", " ".join(cells))
        )
        doubtful = {",": not comma_is_decimal, ".": bool(re.search(r"\d,\d", table))}
        return [
            self._number(cell, f"{self.path}, line {line}: {column} is {cell!r}", doubtful)
            for line, cell in zip(self.rows, cells, strict=True)
        ]

    @staticmethod
    def _number(cell: str, where: str, doubtful: dict[str, bool]) -> float:
        grouped = re.fullmatch(r"[-−+]?[1-9]\d{0,2}([.,])\d{3}", cell)
        require(
            not (grouped and doubtful[grouped[1]]),
            f"{where}, which is ambiguous; write no thousands separators",
        )
        try:
            value = float(cell.replace("−", "-").replace(",", ".").replace("_", "?"))
        except ValueError:
            value = math.nan
        require(math.isfinite(value), f"{where}; write a plain finite number")
        return value


def read_table(path: str | Path, is_header: Callable[[list[str]], bool], expected: str) -> Table:
    """Read a CSV file from the first line that ``is_header`` accepts; titles may precede it."""
    lines = read_text(path).split("\n")
    for start, line in enumerate(lines[:100]):
        for delimiter in ",;\t|":
            header = next(csv.reader([line[:10_000]], delimiter=delimiter), [])
            columns = ["_".join(re.findall(r"[^\W_]+", name.casefold())) for name in header]
            if is_header(columns):
                rows = _read_rows(Path(path), lines, start + 1, delimiter, columns)
                return Table(Path(path), columns, rows, delimiter)
    raise ValueError(f"{path}: found no header row with {expected}")


def _read_rows(
    path: Path, lines: list[str], start: int, delimiter: str, columns: list[str]
) -> dict[int, list[str]]:
    text = io.StringIO("\n".join(lines[start:]))
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    width = max(index for index, name in enumerate(columns) if name) + 1
    rows = {}
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if not any(cells) or (cells[0].startswith("#") and len(cells) < width):
                continue
            where = f"{path}, line {start + reader.line_num}"
            require(
                cells[0].casefold() not in ("total", "sum"), f"{where}: remove the row of totals"
            )
            require(
                not any(cells[width:]),
                f"{where}: more cells than the header has; "
                "with decimal commas, separate the cells by semicolons",
            )
            rows[start + reader.line_num] = cells + [""] * (width - len(cells))
    except csv.Error as error:
        raise ValueError(f"{path}, line {start + reader.line_num}: {error}") from None
    require(bool(rows), f"{path}: no rows under the header")
    return rows


def read_array(path: str | Path, variable: str | None = None) -> np.ndarray:
    """The finite, numeric array in a ``.npy``, ``.npz`` or ``.mat`` file, as complex128."""
    path = existing_file(path)
    suffix = path.suffix.lower()
    require(suffix in (".npy", ".npz", ".mat"), f"{path}: use a .npy, .npz or .mat file")
    try:
        arrays = _load_mat(path) if suffix == ".mat" else _load_numpy(path)
    except NotImplementedError:
        raise ValueError(f"{path}: MATLAB v7.3 is not read; save with the option -v7") from None
    except Exception as error:  # the loaders raise a dozen types on damaged files
        raise ValueError(f"{path}: damaged, or not a plain numeric {suffix} file") from error
    arrays = {name: array for name, array in arrays.items() if array.dtype.kind in "iufc"}
    require(bool(arrays), f"{path}: holds no numeric array")
    if variable is None:
        names = [name for name, array in arrays.items() if array.size > 1] or list(arrays)
        require(len(names) == 1, f"{path}: holds {', '.join(names)}; name one with variable=")
        variable = names[0]
    require(variable in arrays, f"{path}: no array {variable}; {suggest(variable, arrays)}")
    array = arrays[variable]
    require(array.size > 0, f"{path}: the array is empty")
    require(bool(np.isfinite(array).all()), f"{path}: holds NaN or Inf; remove those entries")
    return np.ascontiguousarray(array, dtype=np.complex128)


def _load_numpy(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        return {"array": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)


def _load_mat(path: Path) -> dict[str, np.ndarray]:
    from scipy.io import loadmat

    return {name: value for name, value in loadmat(path).items() if isinstance(value, np.ndarray)}
