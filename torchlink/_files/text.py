"""From bytes to text."""

import codecs
import re
from pathlib import Path

from torchlink._checks import require
from torchlink._files.disk import existing_file
from torchlink._files.formats import refuse_foreign

MAX_TEXT_BYTES = 2**25
LEGACY = "not UTF-8, so read as Windows-1252"
STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_text(path: str | Path) -> str:
    """The text of a file that torchlink has written, even if an editor has saved it since."""
    path = existing_file(path)
    return _decoded(path, path.read_bytes())[0]


def read_users_text(path: str | Path, limit: int = MAX_TEXT_BYTES) -> tuple[str, str]:
    """The text of a file of at most ``limit`` bytes, and a remark if its encoding is a guess."""
    path = existing_file(path)
    require(
        path.stat().st_size <= limit,
        f"{path}: larger than the limit of {limit >> 20} MiB for such text; "
        "shorten it, or save large arrays as .npy or .mat",
    )
    data = path.read_bytes()
    refuse_foreign(path, data[:4096])
    return _decoded(path, data)


def _decoded(path: Path, data: bytes) -> tuple[str, str]:
    try:
        text, remark = data.decode(_unicode_form(data)), ""
    except UnicodeDecodeError:
        # Nothing marks a code page. All have ASCII's digits, and the western ones this µ.
        text, remark = data.decode("utf-8-sig", "surrogateescape").translate(STRAY_BYTES), LEGACY
    text = text.rstrip("\x1a\0").lstrip("\ufeff")
    require(
        not re.search(r"[\0-\x08\x0e-\x19]", text[:4096]),
        f"{path}: binary data of no known format, or damaged; "
        "save it as CSV, .xlsx, .npy, .mat or HDF5",
    )
    return re.sub(r"\r+\n?", "\n", text), remark


def _unicode_form(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data[:64].count(0) > len(data[:64]) // 4:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"
