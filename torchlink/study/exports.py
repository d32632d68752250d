"""``task=export``: a curve's frames as files, and the link's own errors on those frames."""

import functools
import json
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchlink._core.checks import require, require_choice
from torchlink.datasets.export import FrameFile
from torchlink.datasets.fields import FIELDS
from torchlink.datasets.recorder import Recorder
from torchlink.datasets.splits import SPLITS, SplitMeter, warn_of_shared_responses
from torchlink.link import Link
from torchlink.simulation.folder import ELSEWHERE, Identity, Record
from torchlink.simulation.meter import Meter, Stop
from torchlink.simulation.metrics.chosen import chosen_metrics
from torchlink.simulation.monte_carlo import NotFinite, measure
from torchlink.simulation.statistics import Counts, Row
from torchlink.simulation.workers import Workers
from torchlink.study.catalogue import LINK_KEYS
from torchlink.study.identity import difference
from torchlink.study.instantiate import checked
from torchlink.study.measurements import ErrorCurve
from torchlink.study.metric_keys import metrics_of, stopping_metrics
from torchlink.study.naming import file_name
from torchlink.study.plan import Curve


class Export(ErrorCurve):
    """The frames of one split at each SNR. Their error rates are the baseline for that data.

    Args:
        curve: whose frames they are.
        identity: every setting that its frames depend on, but for the keys of ``export``.
        frames: for each point.

    Attributes:
        identity: with those keys.
    """

    def __init__(
        self, link: Link, curve: Curve, snr_db: Sequence[float], identity: Identity, frames: int
    ) -> None:
        super().__init__(link, curve.config, snr_db)
        require(
            curve.config["method"] == "count",
            "task=export writes plain frames, and counts their errors: leave out method",
        )
        self.curve = curve
        self.frames = frames
        keys = checked("export", curve.config["export"], dict[str, Any])
        for key in keys:
            require_choice("export", key, ("split", "fields"))
        self.split = checked("export.split", keys.get("split"), str)
        require_choice("export.split", self.split, SPLITS)
        self.fields = checked("export.fields", keys.get("fields"), list[str] | None)
        for name in self.fields or ():
            require_choice("export.fields", name, FIELDS)
        # The key differs from the config's, whose default a folder of task=ber would seem to have.
        self.identity = identity | {"split": self.split}
        self.identity["export.fields"] = self.fields and sorted(set(self.fields))
        self.frame_bytes = Recorder(link, self.fields).frame_bytes
        warn_of_shared_responses(link)

    def error_meter(self, point: str) -> SplitMeter:
        further = chosen_metrics(self.link, metrics_of(self.config))
        awaited = stopping_metrics(self.config)
        columns = {"split": self.split, "file": self._file_name(point)}
        return _Baseline(columns, self.link, float(point), self.seed, self.split, further, awaited)

    def advance(
        self,
        meters: Sequence[Meter],
        stop: Stop,
        workers: Workers,
        counts: Sequence[Counts | None],
        report: Callable[[int, Counts], None],
        max_piece_frames: int | None,
    ) -> None:
        if self.split == "test":
            super().advance(meters, stop, workers, counts, report, max_piece_frames)
            return
        # The points of another split share no frames.
        for index, (meter, own) in enumerate(zip(meters, list(counts), strict=True)):
            try:
                reported = functools.partial(report, index)
                measure(meter, stop, workers, own, reported, max_piece_frames=max_piece_frames)
            except NotFinite as error:
                raise NotFinite(index, error.frames) from None

    def missing_bytes(self, folder: Path, record: Record) -> int:
        """What its files have yet to take of the disk. Files of another link are refused."""
        missing = 0
        for point in self.points():
            file = FrameFile(folder / self._file_name(point))
            for path, header in file.headers():
                change = difference(json.loads(header["identity"]), self.identity)
                require(change is None, f"{path} holds frames with {change}: {ELSEWHERE}")
            missing += file.frames_to_write(self._frames_of(point, record))
        return missing * self.frame_bytes

    def write(self, folder: Path, record: Record, report: Callable[[float, str], None]) -> None:
        """Complete the file of each point, and ``report`` the share that is done."""
        recorder = Recorder(self.link, self.fields)  # The link may have got its matrices by now.
        header = {
            "curve": self.curve.key,
            "split": self.split,
            "seed": self.seed if abs(self.seed) < 2**63 else str(self.seed),
            "config": self._config_as_json(),
            "identity": json.dumps(self.identity),
        }
        points = self.points()
        for index, point in enumerate(points):
            frames = self._frames_of(point, record)

            def written(done: int, index: int = index, frames: int = frames) -> None:
                share = (index + done / frames) / len(points)
                report(share, f"{self.describe(points[index])}, {done:,} frames")

            file = FrameFile(folder / self._file_name(point))
            file.write(recorder, self.error_meter(point), frames, header, written)

    def _frames_of(self, point: str, record: Record) -> int:
        """A file has all the frames that its row has counted."""
        return max(self.frames, record.points.get(point, Counts()).frames)

    def _file_name(self, point: str) -> str:
        return f"{file_name(self.curve.key)}_{self.split}_snr{point.removesuffix('.0')}.h5"

    def _config_as_json(self) -> str:
        config = self.config | {"metrics": self.curve.metrics}
        if self.curve.link is not None:  # It was built in Python, and these keys say nothing of it.
            config = {key: value for key, value in config.items() if key not in LINK_KEYS}
            config["link"] = self.identity
        return json.dumps(config, default=str)


class _Baseline(SplitMeter):
    """Its rows also say which frames they belong to."""

    def __init__(self, columns: Row, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.columns = columns

    def rows(self, counts: Counts, stop: Stop) -> list[Row]:
        return [row | self.columns for row in super().rows(counts, stop)]


def require_space(folder: Path, needed: int) -> None:
    free = shutil.disk_usage(folder).free
    require(
        needed <= free,
        f"the export needs {needed / 1e9:,.3g} GB, and the disk of {folder} has {free / 1e9:,.3g} "
        "GB free: lower stop.max_frames, list fewer export.fields, or choose another output_dir",
    )
