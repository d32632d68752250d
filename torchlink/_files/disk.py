"""Finding a file, bounding what it may unpack to, and replacing one safely."""

import contextlib
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from torchlink._checks import require, warn

MAX_FILE_BYTES = 2**31
MAX_VALUES = 2**28
MAX_ENTRIES = 100_000  # variables, fields and cells
MAX_DEPTH = 32


class Refusal(ValueError):
    """Our own words on a file, which ``blaming`` lets pass."""


@dataclass
class Allowance:
    """What one file has unpacked to so far. Each part is charged before it is read."""

    path: Path
    size: int = 0
    values: int = 0
    entries: int = 0

    def charge(self, *, size: int = 0, values: int = 0, entries: int = 0, depth: int = 0) -> None:
        self.size += size
        self.values += values
        self.entries += entries
        for used, limit, words in (
            (self.size, MAX_FILE_BYTES, "2 GiB"),
            (self.values, MAX_VALUES, "2^28 numbers"),
            (self.entries, MAX_ENTRIES, f"{MAX_ENTRIES:,} variables and cells"),
            (depth, MAX_DEPTH, f"{MAX_DEPTH} levels of nesting"),
        ):
            if used > limit:
                raise Refusal(
                    f"{self.path}: unpacks past the limit of {words}; "
                    "save only the part that is needed, as one array"
                )


@contextlib.contextmanager
def blaming(path: Path, fault: str) -> Iterator[None]:
    """Put one line in place of the dozen types that libraries raise on a damaged file."""
    try:
        yield
    except (Refusal, ImportError):
        raise
    except Exception as error:
        raise ValueError(f"{path}: {fault}") from error


def existing_file(path: str | Path) -> Path:
    path = newest(Path(path).expanduser())
    require(path.is_file(), f"{path}: no such file; check the path")
    require(path.stat().st_size <= MAX_FILE_BYTES, f"{path}: larger than the limit of 2 GiB")
    return path


def split_variable(source: str | Path) -> tuple[str | Path, str | None]:
    """The two parts of ``path:variable``. A colon in a file's own name splits nothing."""
    path, _, variable = str(source).rpartition(":")
    if Path(path).expanduser().is_file() and not Path(source).expanduser().is_file():
        return path, variable
    return source, None


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace ``path`` in one step: a reader finds the old content or the new, never a part.

    Windows lets nobody replace a file that a spreadsheet holds open. The content then goes to a
    stand-in beside it, which ``newest`` finds, until a later call gets through.
    """
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        written = _move(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)
    for outdated in {*_stand_ins(path)} - {written}:
        with contextlib.suppress(OSError):
            outdated.unlink()
    if written != path:
        warn(f"{path} is open in another program, so its new content is in {written.name}")


def newest(path: Path) -> Path:
    """``path``, or the stand-in that was written while another program held it open."""
    if not path.is_file():
        return path
    files = filter(Path.is_file, [*_stand_ins(path), path])
    return max(files, key=lambda file: file.stat().st_mtime_ns)


def _stand_ins(path: Path) -> list[Path]:
    """Several, since one of them may be opened too."""
    return [path.with_name(f"{path.stem}.newer{mark}{path.suffix}") for mark in ("", "2", "3")]


def _move(source: Path, path: Path) -> Path:
    for pause in (0.0, 0.02, 0.1):  # a virus scanner lets go soon
        time.sleep(pause)
        with contextlib.suppress(PermissionError):
            return source.replace(path)
    for target in _stand_ins(path) if path.is_file() else ():
        with contextlib.suppress(PermissionError):
            return source.replace(target)
    return source.replace(path)
