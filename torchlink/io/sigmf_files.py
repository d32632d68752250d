"""Recordings in the Signal Metadata Format, through the ``sigmf`` library."""

import io
import json
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchlink._core.checks import require, require_choice, warn
from torchlink.io.arrays.variables import require_finite
from torchlink.io.disk import existing_file, write_atomically
from torchlink.io.formats.text import read_users_text
from torchlink.io.limits import MAX_VALUES, errors_reported_as

META = ".sigmf-meta"
DATA = ".sigmf-data"
ARCHIVE = ".sigmf"
KINDS = ("cf64", "cf32", "ci32", "ci16", "ci8", "cu32", "cu16", "cu8")
DATATYPES = [kind + order for kind in KINDS for order in ("_le", "_be", "")]
WRITTEN_TYPES = {"cf32_le": "<f4", "ci16_le": "<i2"}
HEADROOM = 0.9  # the largest part of a written sample, over full scale


@dataclass(frozen=True)
class SigMFRecording:
    """
    Attributes:
        samples: complex64 ``[channels, samples]``; integers are scaled to a full scale of 1.
        sample_rate_hz: None if the file states none.
    """

    samples: np.ndarray
    sample_rate_hz: float | None
    datatype: str


def read_sigmf(source: str | Path) -> SigMFRecording:
    """The recording named by either of its two files, by their common stem, or by an archive."""
    path = _file_to_open(Path(source).expanduser())
    # The library warns of details that are checked here, with advice.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="sigmf")
        handle = _open_pair(path) if path.suffix == META else _open_archive(path)
        fields = handle.get_global_info()
        datatype = _checked_datatype(path, fields)
        count = handle.sample_count * int(fields.get("core:num_channels", 1))
        require(count > 0, f"{path}: holds no samples")
        require(count <= MAX_VALUES, f"{path}: holds over 2^28 samples; cut out a shorter part")
        require(
            not any(each.get("core:header_bytes") for each in handle.get_captures()[1:]),
            f"{path}: has headers between its captures; save the samples alone",
        )
        with errors_reported_as(path, "its samples cannot be read; check core:datatype"):
            samples = np.asarray(handle.read_samples()).reshape(handle.sample_count, -1).T
    require_finite(path, samples)
    sample_rate_hz = _number(path, fields, "core:sample_rate")
    return SigMFRecording(np.array(samples, order="C"), sample_rate_hz, datatype)


def write_sigmf(
    stem: Path,
    samples: np.ndarray,
    sample_rate_hz: float,
    datatype: str,
    frames: Sequence[tuple[int, int]],
    description: str,
) -> Path:
    """Write ``[channels, samples]``, scaled to just below full scale; return the metadata's path.

    Args:
        frames: the first sample and the length of each, for the annotations.
    """
    from sigmf import SigMFFile

    require_choice("recording.datatype", datatype, WRITTEN_TYPES)
    parts = np.stack([samples.T.real, samples.T.imag], -1)
    parts = parts * (HEADROOM / abs(parts).max())
    kind = np.dtype(WRITTEN_TYPES[datatype])
    if kind.kind == "i":
        parts = np.round(parts * -np.iinfo(kind).min)
    data = parts.astype(kind).tobytes()
    fields = {
        "core:datatype": datatype,
        "core:sample_rate": sample_rate_hz,
        "core:num_channels": len(samples),
        "core:description": description,
        "core:recorder": "torchlink",
    }
    captures = [{"core:sample_start": 0}]
    annotations = [
        {"core:sample_start": first, "core:sample_count": length, "core:label": f"frame {index}"}
        for index, (first, length) in enumerate(frames)
    ]
    handle = SigMFFile({"global": fields, "captures": captures, "annotations": annotations})
    handle.set_data_file(data_buffer=io.BytesIO(data))
    handle.validate()
    write_atomically(stem.with_name(stem.name + DATA), data)
    write_atomically(stem.with_name(stem.name + META), handle.dumps() + "\n")
    return stem.with_name(stem.name + META)


def _file_to_open(path: Path) -> Path:
    if path.suffix == DATA:
        meta = path.with_suffix(META)
        require(
            meta.is_file() or not path.is_file(),
            f"{path}: its metadata {meta.name} is missing; put that beside it",
        )
        return existing_file(meta)
    for ending in (META, ARCHIVE):
        if not path.is_file() and path.with_name(path.name + ending).is_file():
            return existing_file(path.with_name(path.name + ending))
    require(
        ARCHIVE in existing_file(path).name,
        f"{path}: not a SigMF recording; give its {META} file, or a {ARCHIVE} archive",
    )
    return path


def _open_pair(path: Path) -> Any:
    from sigmf import SigMFFile

    metadata = _metadata(path)
    fields = metadata["global"]
    fields["core:datatype"] = _checked_datatype(path, fields)
    channels = _number(path, fields, "core:num_channels") or 1
    require(channels == int(channels), f"{path}: core:num_channels must be a whole number")
    fields["core:num_channels"] = int(channels)
    data = path.with_suffix(DATA)
    if fields.get("core:dataset"):
        data = path.with_name(Path(str(fields["core:dataset"])).name)
    require(data.is_file(), f"{path}: its samples {data.name} are missing; put them beside it")
    require(existing_file(data).stat().st_size > 0, f"{data}: holds no samples")
    stated_hash = str(fields.pop("core:sha512", None) or "").strip().lower()
    misfit = (
        f"its size does not fit core:datatype={fields['core:datatype']} and core:num_channels="
        f"{int(channels)}; check these and the captures in {path.name}"
    )
    with errors_reported_as(data, misfit):
        handle = SigMFFile(metadata, data, skip_checksum=not stated_hash)
    if stated_hash and stated_hash != handle.get_global_field("core:sha512"):
        warn(f"{data} has changed since {path.name} was written: core:sha512 does not match")
    return handle


def _open_archive(path: Path) -> Any:
    from sigmf.sigmffile import fromarchive

    with errors_reported_as(path, f"not a SigMF archive, or damaged; give its {META} file"):
        return fromarchive(path)


def _metadata(path: Path) -> dict[str, Any]:
    """The library reads only UTF-8 without a byte-order mark, which Windows does not write."""
    text, _ = read_users_text(path)
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        document = None
    require(
        isinstance(document, dict) and isinstance(document.get("global"), dict),
        f'{path}: not SigMF metadata, which has an object "global" with core:datatype',
    )
    captures = document.get("captures") or []
    if isinstance(captures, dict):  # MATLAB writes a list of one struct as the struct.
        captures = [captures]
    require(
        isinstance(captures, list) and all(isinstance(each, dict) for each in captures),
        f'{path}: "captures" must be a list of objects',
    )
    # Annotations say nothing about how the samples are stored.
    return {"global": document["global"], "captures": captures, "annotations": []}


def _checked_datatype(path: Path, fields: dict[str, Any]) -> str:
    datatype = str(fields.get("core:datatype")).strip().lower()
    require(
        datatype in DATATYPES,
        f"{path}: core:datatype is {fields.get('core:datatype')}; complex samples are needed, "
        "such as cf32_le or ci16_le",
    )
    return datatype


def _number(path: Path, fields: dict[str, Any], key: str) -> float | None:
    if fields.get(key) is None:
        return None
    message = f"{key} is {fields[key]!r}; give a plain number above 0"
    with errors_reported_as(path, message):
        value = float(fields[key])
    require(0 < value < math.inf, f"{path}: {message}")
    return value
