"""Finding a file, and replacing one safely."""

import contextlib
import os
import time
from pathlib import Path

from torchlink._core.checks import require, warn
from torchlink.io.limits import MAX_FILE_BYTES

RETRY_PAUSES_S = (0.0, 0.02, 0.1)  # a virus scanner holds a file only briefly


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
    fallback file beside it, which ``newest`` finds, until a later call succeeds.
    """
    if isinstance(content, str):
        content = content.encode()
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        written = _move(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)
    for outdated in set(_fallback_files(path)) - {written}:
        with contextlib.suppress(OSError):
            outdated.unlink()
    if written != path:
        warn(f"{path} is open in another program, so its new content is in {written.name}")


def newest(path: Path) -> Path:
    """``path``, or the fallback file that was written while another program held it open."""
    if not path.is_file():
        return path
    files = filter(Path.is_file, [*_fallback_files(path), path])
    return max(files, key=lambda file: file.stat().st_mtime_ns)


def _fallback_files(path: Path) -> list[Path]:
    """There are several, since the user may open one of them too."""
    return [path.with_name(f"{path.stem}.newer{mark}{path.suffix}") for mark in ("", "2", "3")]


def _move(source: Path, path: Path) -> Path:
    """Move ``source`` to ``path`` or to a fallback file, and return where it went."""
    for pause in RETRY_PAUSES_S:
        time.sleep(pause)
        with contextlib.suppress(PermissionError):
            return source.replace(path)
    if path.is_file():
        for fallback in _fallback_files(path):
            with contextlib.suppress(PermissionError):
                return source.replace(fallback)
    return source.replace(path)
