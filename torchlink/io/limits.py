"""How large a file may be, and the errors for one that is too large or damaged."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

MAX_FILE_BYTES = 2**31
MAX_TEXT_BYTES = 2**25
MAX_VALUES = 2**28
MAX_ENTRIES = 100_000  # variables, fields and cells
MAX_DEPTH = 32
MAX_TABLE_ROWS = 100_000
MAX_TABLE_CELLS = 2**20
MAX_PATHS = 4096  # of a profile, or taps of a response


class TooLarge(ValueError):
    """A file exceeds one of the limits."""


@dataclass
class SizeCounter:
    """What one file has unpacked to so far. Each part is added before it is read."""

    path: Path
    size: int = 0
    values: int = 0
    entries: int = 0

    def add(self, *, size: int = 0, values: int = 0, entries: int = 0, depth: int = 0) -> None:
        """Count bytes, numbers and variables, and raise `TooLarge` beyond a limit."""
        self.size += size
        self.values += values
        self.entries += entries
        for used, limit, in_words in (
            (self.size, MAX_FILE_BYTES, "2 GiB"),
            (self.values, MAX_VALUES, "2^28 numbers"),
            (self.entries, MAX_ENTRIES, f"{MAX_ENTRIES:,} variables and cells"),
            (depth, MAX_DEPTH, f"{MAX_DEPTH} levels of nesting"),
        ):
            if used > limit:
                raise TooLarge(
                    f"{self.path}: unpacks past the limit of {in_words}; "
                    "save only the part that is needed, as one array"
                )


def require_table_size(path: Path, rows: int = 0, cells: int = 0) -> None:
    if rows > MAX_TABLE_ROWS:
        excess = f"{rows:,} rows"
    elif cells > MAX_TABLE_CELLS:
        excess = f"{cells:,} cells"
    else:
        return
    raise TooLarge(
        f"{path}: {excess} are past the limit of a table, {MAX_TABLE_ROWS:,} rows and 2^20 cells; "
        f"a profile has at most {MAX_PATHS:,} paths, and large arrays go into .npy or .mat files"
    )


@contextlib.contextmanager
def errors_reported_as(path: Path, message: str) -> Iterator[None]:
    """Raise one line in place of the dozen types that libraries raise on a damaged file."""
    try:
        yield
    except (TooLarge, ImportError):
        raise
    except Exception as error:
        raise ValueError(f"{path}: {message}") from error
