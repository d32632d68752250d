"""The kinds of Monte Carlo measurement that a curve can have. Each fills one table."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import cast

from torchlink._core.checks import require_choice
from torchlink._core.tensors import evaluating
from torchlink.link import Link
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.meter import Meter, Stop
from torchlink.simulation.metrics.chosen import chosen_metrics
from torchlink.simulation.monte_carlo import measure_all
from torchlink.simulation.peaks import PeakMeter
from torchlink.simulation.splitting.cautions import warn_of_points
from torchlink.simulation.splitting.loop import latent_link, measure_by_splitting
from torchlink.simulation.splitting.meter import SplittingMeter
from torchlink.simulation.splitting.progress import Progress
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
    a place in `MEASUREMENTS` or `METHODS`.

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

    def check(self) -> None:
        """Raise ``ValueError`` if the link cannot be measured like this."""
        self.meter(self.points()[0])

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

    def meter(self, point: str) -> Meter:
        return self.error_meter(point)

    def error_meter(self, point: str) -> ErrorMeter:
        """What counts the plain frames of a point."""
        if self.config["theory"] == "matched_filter":
            return ErrorMeter(self.link, float(point), self.seed, matched_filter_decisions)
        further = chosen_metrics(self.link, metrics_of(self.config))
        awaited = stopping_metrics(self.config)
        return ErrorMeter(self.link, float(point), self.seed, None, further, awaited)

    def describe(self, point: str) -> str:
        return f"snr_db={float(point):g}"

    def plain_counts(self, counts: Counts) -> Counts:
        """Those of a point's plain frames, which its `error_meter` has counted."""
        return counts

    def warn_of_method(self, name: str, counts: Mapping[str, Counts], stop: Stop) -> None:
        """Say where the method has fallen short on the curve ``name``."""


class SplitErrorCurve(ErrorCurve):
    """The error rates at each SNR, by splitting where they are too low to count."""

    def meter(self, point: str) -> SplittingMeter:
        return SplittingMeter(self.error_meter(point))

    def check(self) -> None:
        with evaluating(self.link):
            latent_link(self.meter(self.points()[0]))

    def advance(
        self,
        meters: Sequence[Meter],
        stop: Stop,
        workers: Workers,
        counts: Sequence[Counts | None],
        report: Callable[[int, Counts], None],
        max_piece_frames: int | None,
    ) -> None:
        own = cast(Sequence[SplittingMeter], meters)
        measure_by_splitting(own, stop, workers, counts, report, max_piece_frames=max_piece_frames)

    def plain_counts(self, counts: Counts) -> Counts:
        return Progress.of(counts).plain

    def warn_of_method(self, name: str, counts: Mapping[str, Counts], stop: Stop) -> None:
        warn_of_points(name, [(self.meter(each), counts[each]) for each in self.points()], stop)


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
# By the key ``method``, those that take the place of the usual one for their table.
METHODS: dict[str, list[type[Measurement]]] = {"count": [], "splitting": [SplitErrorCurve]}


def measurements_of(link: Link, config: Config, snr_db: Sequence[float]) -> dict[str, Measurement]:
    """One for each table."""
    require_choice("method", config["method"], METHODS)
    kinds = {kind.table: kind for kind in MEASUREMENTS + METHODS[config["method"]]}
    return {table: kind(link, config, snr_db) for table, kind in kinds.items()}
