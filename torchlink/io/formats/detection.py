"""The format of a file, from its first bytes, which are more reliable than its suffix."""

import re
import zipfile
from pathlib import Path
from typing import Literal

from torchlink._core.checks import require
from torchlink.io.disk import existing_file
from torchlink.io.limits import errors_reported_as

Format = Literal["text", "workbook", "json", "numpy", "matlab", "hdf5"]

TABLE_FORMATS = ("text", "workbook")
HDF5 = b"\x89HDF\r\n\x1a\n"
HDF5_STARTS = (0, 512, 1024, 2048)  # behind a block of the writer's own, such as MATLAB's header
UNPACK = "unpack it first"
DIGITISE = "save its numbers as CSV; WebPlotDigitizer takes them from a figure"
RESAVE = "loading it could run code; save the array with numpy.save"
SIGMF = (
    "part of a SigMF recording, which holds a radio's received samples, and no channel or table; "
    "decode it with task=listen recording.path=FILE, or without a preamble read it with "
    "sigmf.fromfile and use link.receiver.listen; or estimate taps from it and save those as .npy"
)
# By its first bytes, what a file is and what to do about it.
UNSUPPORTED = {
    b"%PDF": f"a PDF document; {DIGITISE}",
    b"\x89PNG": f"a PNG image; {DIGITISE}",
    b"\xff\xd8\xff": f"a JPEG image; {DIGITISE}",
    b"GIF8": f"a GIF image; {DIGITISE}",
    b"{\\rtf": "a document in rich text; save it as plain text",
    b"<?xml": "an XML document; save the table as CSV",
    b"<!DOCTYPE": "a web page; download the raw file",
    b"<!doctype": "a web page; download the raw file",
    b"<html": "a web page; download the raw file",
    b"\x1f\x8b": f"a gzip archive; {UNPACK}",
    b"BZh9": f"a bzip2 archive; {UNPACK}",
    b"\xfd7zXZ": f"an xz archive; {UNPACK}",
    b"7z\xbc\xaf": f"a 7-Zip archive; {UNPACK}",
    b"Rar!": f"a RAR archive; {UNPACK}",
    b"PAR1": "a Parquet table; save it as CSV",
    b"SQLite format": "an SQLite database; save the table as CSV",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file with git lfs pull",
    b"# Created by Octave": "in Octave's own text format; save with -v7",
    b"Octave-1-": "in Octave's own binary format; save with -v7",
    **{bytes([0x80, protocol]): f"a Python pickle, and {RESAVE}" for protocol in range(2, 6)},
}


def format_of(path: Path) -> Format:
    """For a format that is not supported, the error names it and says what to do."""
    with path.open("rb") as file:
        head = file.read(4096)
    suffix = path.suffix.lower()
    refuse_unsupported(path, head)
    require(not suffix.startswith(".sigmf"), f"{path}: is {SIGMF}")
    if head.startswith(b"\x93NUMPY"):
        return "numpy"
    if head.startswith(b"PK\3\4"):
        return _zipped_format(path)
    if head.startswith(b"\xd0\xcf\x11\xe0"):  # the older Office files, such as .xls
        return "workbook"
    if head.startswith(b"MATLAB 7.3") or any(head.startswith(HDF5, at) for at in HDF5_STARTS):
        return "hdf5"
    if head.startswith(b"MATLAB 5") or (suffix == ".mat" and b"\0" in head):
        return "matlab"
    require(
        suffix not in (".npy", ".npz"),
        f"{path}: damaged, or not written by NumPy; if it is text, name it .csv",
    )
    # Without the zeros and the byte-order mark, the start is the same in each form of Unicode.
    start = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe\x1e")
    if suffix in (".json", ".jsonl", ".ndjson") or re.match(rb"[\s\[]*\{", start):
        return "json"
    return "text"


def is_table_file(path: str | Path) -> bool:
    """Whether the file is text or a workbook, and not a set of variables."""
    return format_of(existing_file(path)) in TABLE_FORMATS


def refuse_unsupported(path: Path, head: bytes) -> None:
    for start, what in UNSUPPORTED.items():
        require(not head.lstrip().startswith(start), f"{path}: is {what}")


def refuse_sigmf_metadata(path: Path, document: object) -> None:
    """SigMF's metadata is JSON, and is recognised by its content under any name."""
    if isinstance(document, dict) and isinstance(document.get("global"), dict):
        require("core:datatype" not in document["global"], f"{path}: is {SIGMF}")


def _zipped_format(path: Path) -> Format:
    with (
        errors_reported_as(path, "a damaged zip archive; copy it again"),
        zipfile.ZipFile(path) as archive,
    ):
        names = archive.namelist()
    if any(name.startswith("xl/") for name in names) or "content.xml" in names:
        return "workbook"
    for marker, what in {
        "data.pkl": f"a PyTorch file, and {RESAVE}",
        "word/document.xml": "a Word document; save the table as CSV",
    }.items():
        require(not any(name.endswith(marker) for name in names), f"{path}: is {what}")
    require(any(name.endswith(".npy") for name in names), f"{path}: is a zip archive; {UNPACK}")
    return "numpy"
