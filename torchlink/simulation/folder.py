"""The folder of a run: what it holds, and who may write to it."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torchlink._checks import require
from torchlink._files import read_text, write_atomically
from torchlink.simulation.statistics import Counts

FORMAT_VERSION = 1
MARKER, COUNTS = "run.json", "counts.json"
ELSEWHERE = "choose another output_dir"


@dataclass
class Record:
    """What is known of one curve at one setting of the swept keys.

    Attributes:
        identity: every setting that its counts depend on, by dotted key.
        points: counts by SNR in dB, and by the name of any other measurement.
        notes: results of long preparations, such as the seed of a chosen draw.
    """

    identity: dict[str, Any]
    points: dict[str, Counts] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)


@contextlib.contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Hold the folder against other runs. The lock ends with the process, however that ends."""
    require(not folder.is_file(), f"{folder} is a file: {ELSEWHERE}")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(f"{folder} is in use by a live run: wait for it, or {ELSEWHERE}") from None
    try:
        yield
    finally:
        lock.release()


def read_description(folder: Path) -> dict[str, Any]:
    """The content of ``run.json``."""
    require((folder / MARKER).is_file(), f"{folder} is not a run folder: it has no {MARKER}")
    return _read(folder / MARKER)


def write_description(folder: Path, description: dict[str, Any]) -> None:
    _write(folder / MARKER, description, indent=2)


def read_records(
    folder: Path, wanted: dict[str, dict[str, Any]], results: str, outputs: list[str]
) -> dict[str, Record]:
    """A record for each ``wanted`` identity, with the counts that the folder has for it.

    A folder with other curves, or with ``outputs`` that no run of ours wrote, is refused.
    """
    records = {name: Record(identity) for name, identity in wanted.items()}
    path = folder / COUNTS
    if not path.exists():
        taken = [name for name in (MARKER, *outputs) if (folder / name).exists()]
        require(not taken, f"{folder} already holds {', '.join(taken)}: {ELSEWHERE}")
        return records
    if (folder / MARKER).exists():
        read_description(folder)
    content = _read(path)
    found = content.get("results")
    require(found == results, f"{folder} holds {found} results, not {results}: {ELSEWHERE}")
    try:
        stored = {
            name: Record(
                dict(entry["identity"]),
                {point: Counts(**counts) for point, counts in entry["points"].items()},
                dict(entry["notes"]),
            )
            for name, entry in content["records"].items()
        }
    except (KeyError, TypeError, AttributeError):
        raise ValueError(f"{path} is damaged: restore it, or {ELSEWHERE}") from None
    # An overlay has no counts to lose, and may be dropped.
    stored = {n: r for n, r in stored.items() if r.points or not r.identity.get("theory")}
    for name, record in stored.items():
        require(
            name in wanted, f"{folder} holds the curve {name}, which this run lacks: {ELSEWHERE}"
        )
        for key in {**record.identity, **wanted[name]}:
            old, new = record.identity.get(key), wanted[name].get(key)
            require(old == new, f"{folder} holds {name} with {key}={old}, not {new}: {ELSEWHERE}")
    return records | stored


def write_records(folder: Path, results: str, records: dict[str, Record]) -> None:
    _write(folder / COUNTS, {"results": results, "records": records})


def _write(path: Path, content: dict[str, Any], indent: int | None = None) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=indent, default=vars)
    write_atomically(path, text + "\n")


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
        version = int(content["format_version"])
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged: restore it, or {ELSEWHERE}") from None
    require(version <= FORMAT_VERSION, f"{path}: format {version} is newer; upgrade torchlink")
    return content
