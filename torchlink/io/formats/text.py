"""From bytes to text."""

import codecs
import re
from pathlib import Path

from torchlink._core.checks import require
from torchlink.io.disk import existing_file
from torchlink.io.formats.detection import refuse_unsupported
from torchlink.io.limits import MAX_TEXT_BYTES

GUESSED_ENCODING = "not UTF-8, so read as Windows-1252"
# Python decodes a byte that is not UTF-8 as the surrogate 0xDC00 + byte.
SURROGATES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
CONTROL_CHARACTER = re.compile(r"[\0-\x08\x0e-\x19]")


def read_text(path: str | Path) -> str:
    """The text of a file that torchlink has written, even if an editor has saved it since."""
    path = existing_file(path)
    text, _ = _decode(path, path.read_bytes())
    return text


def read_users_text(path: str | Path, limit: int = MAX_TEXT_BYTES) -> tuple[str, list[str]]:
    """The text of a file of at most ``limit`` bytes, and a remark if its encoding is a guess."""
    path = existing_file(path)
    require(
        path.stat().st_size <= limit,
        f"{path}: larger than the limit of {limit >> 20} MiB for such text; "
        "shorten it, or save large arrays as .npy or .mat",
    )
    data = path.read_bytes()
    refuse_unsupported(path, data[:4096])
    return _decode(path, data)


def _decode(path: Path, data: bytes) -> tuple[str, list[str]]:
    remarks = []
    try:
        text = data.decode(_unicode_encoding(data))
    except UnicodeDecodeError:
        # A file does not state its code page. All share ASCII's digits, and the western ones µ.
        text = data.decode("utf-8-sig", "surrogateescape").translate(SURROGATES)
        remarks.append(GUESSED_ENCODING)
    text = text.rstrip("\x1a\0").lstrip("\ufeff")
    require(
        not CONTROL_CHARACTER.search(text[:4096]),
        f"{path}: binary data of no known format, or damaged; "
        "save it as CSV, .xlsx, .npy, .mat or HDF5",
    )
    return re.sub(r"\r+\n?", "\n", text), remarks


def _unicode_encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # In UTF-16 without a byte-order mark, every other byte of Latin text is zero.
    start = data[:64]
    if start.count(0) <= len(start) // 4:
        return "utf-8-sig"
    if start[0] == 0:
        return "utf-16-be"
    return "utf-16-le"
