"""Which frames of a link are measured, how many at once, and when they are enough."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from torchlink._core.checks import floor_power_of_two, require_range
from torchlink._core.tracing import kind_of
from torchlink.link import Link
from torchlink.simulation.metrics.base import Metric, Outcome, Sums
from torchlink.simulation.statistics import Counts
from torchlink.simulation.statistics import Row as Row

# A batch is drawn at once, and its size follows from the frame's, so that all curves get the same
# draws. It is counted in pieces, each of which fits a CPU's cache or keeps a large GPU busy.
BATCH_SAMPLES = {"cpu": 2**17, "gpu": 2**22}
PIECE_VALUES = {"cpu": 2**19, "gpu": 2**28}
GPU_CHANNEL_VALUES = 2**27  # in the channels of a batch; only very fast or long channels reach it


@dataclass(frozen=True)
class Stop:
    """When a point is done.

    Attributes:
        precision: the half-width of the 95% interval over the estimate; 0 runs to the cap.
        max_frames: the cap.
        floor: with splitting, the BER down to which plain frames must exclude an error floor.
    """

    precision: float = 0.1
    max_frames: int = 10_000
    floor: float | None = None

    def __post_init__(self) -> None:
        require_range("precision", self.precision, 0, 1)
        require_range("max_frames", self.max_frames, 1, 10**15)
        if self.floor is not None:
            require_range("floor", self.floor, 1e-14, 1)


class Meter(ABC):
    """Draws the frames of one point, and has its metrics count them.

    Frame number i is the same in every run.

    Args:
        link: whose frames are drawn.
        seed: of all draws.

    Attributes:
        metrics: what is counted.
        stop_metrics: the names of those that a point waits for; by default it waits for all.
        frame_samples: the size of a frame, for all its antennas.
        batch: the frames that are drawn at once.
        piece: the most frames that are worked on at once. Neither size depends on the free
            memory, so a point stops at the same frame on any device of one kind.
    """

    metrics: Sequence[Metric] = ()
    stop_metrics: Sequence[str] = ()

    def __init__(self, link: Link, seed: int) -> None:
        self.link = link
        self.seed = seed
        kind = kind_of(link.anchor.device)
        grid = link.waveform.grid
        antennas = link.layout.physical_antennas
        self.frame_samples = grid.blocks * grid.size * math.ceil(antennas.rx * antennas.tx / 2)
        self.batch = floor_power_of_two(BATCH_SAMPLES[kind] // self.frame_samples)
        if kind == "gpu":
            fitting = floor_power_of_two(GPU_CHANNEL_VALUES // link.channel_footprint)
            self.batch = min(self.batch, fitting)
        self.piece = min(self.batch, floor_power_of_two(PIECE_VALUES[kind] // self.footprint()))

    @abstractmethod
    def footprint(self) -> int:
        """Working values for one frame."""

    @abstractmethod
    def draw(self, batch: int) -> Any:
        """The random inputs of the batch of this number; they can be sliced by frame."""

    def draw_first(self, batch: int, frames: int) -> Any:
        """`draw`, of which only so many ``frames`` are needed."""
        return self.draw(batch)

    def part(self, piece: Any, frames: slice) -> Any:
        """Some ``frames`` of a ``piece`` of a draw that does not fit into memory as a whole."""
        return piece[frames]

    def whole_footprint(self) -> int:
        """`footprint`, with what a cache need not hold: the channel, and a decoder's messages."""
        return self.footprint()

    def kept_values(self) -> int:
        """What one frame holds beside its working values and their copies."""
        return 0

    @abstractmethod
    def count(self, drawn: Any) -> Sums:
        """The sums over some drawn frames, as `Metric.count` describes them."""

    def count_each(self, meters: Sequence[Self], drawn: Any) -> list[Sums]:
        """`count` of several meters of this link, which may share work."""
        return [meter.count(drawn) for meter in meters]

    @abstractmethod
    def rows(self, counts: Counts, stop: Stop) -> list[Row]:
        """The rows of the result table."""

    def sums(self, outcome: Outcome) -> Sums:
        """Those of all its metrics."""
        sums: Sums = {}
        by_frame: Sums = {}
        for metric in self.metrics:
            sums |= metric.count(outcome)
            by_frame |= sums.pop("by_frame", {})
        if by_frame:
            sums["by_frame"] = by_frame
        return sums

    def metric_rows(self, counts: Counts) -> list[Row]:
        """The columns of all its metrics, side by side."""
        rows: list[Row] = [{}]
        for metric in self.metrics:
            own_rows = metric.rows(counts)
            rows = [row | own for row in rows for own in own_rows]
        return rows

    def example_row(self) -> Row:
        """A row with every column that the link may give."""
        sums: Sums = {}
        for metric in self.metrics:
            sums |= metric.example_sums()
        return self.rows(Counts(1, 0.0, sums), Stop())[0]

    def precision(self, counts: Counts) -> float:
        """The worst of its metrics'. Without any that states one, a point runs to its cap."""
        worst = None
        for metric in self.metrics:
            if self.stop_metrics and metric.name not in self.stop_metrics:
                continue
            if (own := metric.precision(counts)) is not None:
                worst = max(own, worst or 0.0)
        return math.inf if worst is None else worst

    def stopped_by(self, counts: Counts, stop: Stop) -> str | None:
        # Only whole pieces are judged, so that a resumed run stops where a fresh one would.
        whole = counts.frames > 0 and counts.frames % self.piece == 0
        if whole and stop.precision > 0 and self.precision(counts) <= stop.precision:
            return "precision"
        if counts.frames >= stop.max_frames:
            return "max_frames"
        return None
