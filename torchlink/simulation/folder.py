"""The folder of a run, and what it holds."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchlink import __version__
from torchlink._core.checks import require
from torchlink.io.disk import write_atomically
from torchlink.io.formats.text import read_text
from torchlink.simulation.identity import first_difference
from torchlink.simulation.lock import ELSEWHERE as ELSEWHERE
from torchlink.simulation.lock import claim as claim
from torchlink.simulation.statistics import Counts

Identity = dict[str, Any]

FORMAT_VERSION = 1
MARKER = "run.json"
COUNTS = "counts.json"


@dataclass
class Record:
    """What is known of one curve at one setting of the swept keys.

    Attributes:
        identity: every setting that its counts depend on, by dotted key.
        points: counts by SNR in dB, and by the name of any other measurement.
        notes: results of long preparations, such as the seed of a chosen draw.
        ahead: counts of points that advance together with an unfinished one, and have no row yet.
    """

    identity: dict[str, Any]
    points: dict[str, Counts] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    ahead: dict[str, Counts] = field(default_factory=dict)


def read_description(folder: Path) -> dict[str, Any]:
    """The content of ``run.json``."""
    require((folder / MARKER).is_file(), f"{folder} is not a run folder: it has no {MARKER}")
    return _read(folder / MARKER)


def write_description(folder: Path, description: dict[str, Any]) -> None:
    _write(folder / MARKER, description, indent=2)


def read_records(
    folder: Path,
    wanted: dict[str, Identity],
    results: str,
    outputs: list[str],
    difference: Callable[[Identity, Identity], str | None] = first_difference,
) -> dict[str, Record]:
    """A record for each ``wanted`` identity, with the counts that the folder has for it.

    A folder with other curves, or with ``outputs`` that no run of ours wrote, is refused. A stored
    curve whose name is gone passes its counts to a new name with the same identity.

    Args:
        folder: of the run.
        wanted: the identity of each curve, by its name.
        results: the kind of the main table, such as ``ber``.
        outputs: the names of the files that the run will write.
        difference: names a setting in which a stored identity differs from a wanted one.
    """
    records = {n: Record(each, notes={"version": __version__}) for n, each in wanted.items()}
    path = folder / COUNTS
    if not path.exists():
        taken = [name for name in (MARKER, *outputs) if (folder / name).exists()]
        require(not taken, f"{folder} already holds {', '.join(taken)}: {ELSEWHERE}")
        return records
    if (folder / MARKER).exists():
        read_description(folder)
    found = _read(path).get("results")
    require(found == results, f"{folder} holds {found} results, not {results}: {ELSEWHERE}")
    stored = stored_records(folder)
    unclaimed = [name for name in wanted if name not in stored]
    for name, record in stored.items():
        if name not in wanted:
            renamed = [each for each in unclaimed if not difference(record.identity, wanted[each])]
            require(
                bool(renamed), f"{folder} holds the curve {name}, which this run lacks: {ELSEWHERE}"
            )
            name = unclaimed.pop(unclaimed.index(renamed[0]))
        change = difference(record.identity, wanted[name])
        require(change is None, f"{folder} holds {name} with {change}: {ELSEWHERE}")
        records[name] = record
    return records


def stored_records(folder: Path) -> dict[str, Record]:
    """The records of ``counts.json``, if there is one."""
    path = folder / COUNTS
    if not path.is_file():
        return {}
    try:
        stored = {
            name: Record(
                dict(entry["identity"]),
                {point: Counts(**counts) for point, counts in entry["points"].items()},
                dict(entry["notes"]),
                {point: Counts(**counts) for point, counts in entry.get("ahead", {}).items()},
            )
            for name, entry in _read(path)["records"].items()
        }
    except (KeyError, TypeError, AttributeError):
        raise ValueError(f"{path} is damaged: restore it, or {ELSEWHERE}") from None
    # An overlay has no counts to lose, and may be dropped.
    return {n: r for n, r in stored.items() if r.points or not r.identity.get("theory")}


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
