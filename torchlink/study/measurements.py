"""The kinds of Monte Carlo measurement that a curve can have. Each fills one table."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence

from torchlink.link import Link
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.meter import Meter, Stop
from torchlink.simulation.metrics.chosen import chosen_metrics
from torchlink.simulation.monte_carlo import measure_all
from torchlink.simulation.peaks import PeakMeter
from torchlink.simulation.statistics import Counts
from torchlink.simulation.theory import matched_filter_decisions
from torchlink.simulation.workers import Workers
from torchlink.study.catalogue import Config
from torchlink.study.instantiate import checked
from torchlink.study.metric_keys import metrics_of, stopping_metrics

PAPR_POINT = "papr"


class Measurement(ABC):
    """The points of a curve that belong to one table, and how they are counted.

    A run stores, continues, shows and tabulates every kind alike. A new kind needs a subclass and
    a place in `MEASUREMENTS`.

    Args:
        link: what is measured.
        config: that of its curve.
        snr_db: the SNRs of the curve, in dB.

    Attributes:
        table: the name of the table that gets its rows.
    """

    table: str

    def __init__(self, link: Link, config: Config, snr_db: Sequence[float]) -> None:
        self.link = link
        self.config = config
        self.snr_db = snr_db
        self.seed = checked("seed", config["seed"], int)

    @abstractmethod
    def points(self) -> list[str]:
        """The names under which the run folder stores the counts of its points."""

    @abstractmethod
    def stored(self, points: Iterable[str]) -> list[str]:
        """Those of a folder's points that are of this kind, in the order of their rows."""

    @abstractmethod
    def meter(self, point: str) -> Meter:
        """What counts a point, and turns its counts into rows."""

    @abstractmethod
    def describe(self, point: str) -> str:
        """The point in a message."""

    def advance(
        self,
        meters: Sequence[Meter],
        stop: Stop,
        workers: Workers,
        counts: Sequence[Counts | None],
        report: Callable[[int, Counts], None],
        max_piece_frames: int | None,
    ) -> None:
        """Go on from ``counts`` until ``stop``, and ``report`` each point's totals on the way."""
        measure_all(meters, stop, workers, counts, report, max_piece_frames=max_piece_frames)


class ErrorCurve(Measurement):
    """The error rates at each SNR."""

    table = "ber"

    def points(self) -> list[str]:
        return [repr(value) for value in self.snr_db]

    def stored(self, points: Iterable[str]) -> list[str]:
        return sorted((point for point in points if not point[0].isalpha()), key=float)

    def meter(self, point: str) -> ErrorMeter:
        if self.config["theory"] == "matched_filter":
            return ErrorMeter(self.link, float(point), self.seed, matched_filter_decisions)
        further = chosen_metrics(self.link, metrics_of(self.config))
        awaited = stopping_metrics(self.config)
        return ErrorMeter(self.link, float(point), self.seed, None, further, awaited)

    def describe(self, point: str) -> str:
        return f"snr_db={float(point):g}"


class PeakDistribution(Measurement):
    """The CCDF of the PAPR, which is a single point."""

    table = "papr"

    def points(self) -> list[str]:
        return [PAPR_POINT]

    def stored(self, points: Iterable[str]) -> list[str]:
        return [point for point in points if point == PAPR_POINT]

    def meter(self, point: str) -> PeakMeter:
        oversampling = checked("oversampling", self.config["oversampling"], int)
        include_prefix = checked("include_prefix", self.config["include_prefix"], bool)
        return PeakMeter(self.link, oversampling, include_prefix, self.seed)

    def describe(self, point: str) -> str:
        return "PAPR"


MEASUREMENTS: list[type[Measurement]] = [ErrorCurve, PeakDistribution]
