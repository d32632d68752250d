"""Measuring a link from Python."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

from torchlink._core.checks import require, require_choice
from torchlink._core.tensors import evaluating
from torchlink.link import Link, SymbolLink
from torchlink.link.audit import as_link, check_measurable
from torchlink.simulation.errors import ErrorMeter, snr_of_ebn0
from torchlink.simulation.meter import Row, Stop
from torchlink.simulation.metrics.chosen import Choice, chosen_metrics
from torchlink.simulation.monte_carlo import measure, measure_all
from torchlink.simulation.peaks import PeakMeter
from torchlink.simulation.plausibility import warn_of_curves, warn_of_untrained_snrs
from torchlink.simulation.splitting.cautions import warn_of_points
from torchlink.simulation.splitting.loop import measure_by_splitting
from torchlink.simulation.splitting.meter import SplittingMeter
from torchlink.simulation.splitting.progress import Progress
from torchlink.simulation.workers import Workers

METHODS = ("count", "splitting")


def simulate_ber(
    link: Link,
    *,
    snr_db: float | Iterable[float] = (),
    ebn0_db: float | Iterable[float] = (),
    precision: float = 0.1,
    max_frames: int = 10_000,
    seed: int = 0,
    threads: int | None = None,
    max_piece_frames: int | None = None,
    metrics: Sequence[Choice] = (),
    stop_metric: str | Sequence[str] = "ber",
    method: Literal["count", "splitting"] = "count",
    floor: float | None = None,
) -> list[Row]:
    """Measure a link's error rates, each with its 95% interval.

    Args:
        link: what is measured.
        snr_db: the point or the points, as SNRs in dB.
        ebn0_db: in their place, as Eb/N0 in dB.
        precision: a point stops when the half-width of its interval is this share of its BER, and
            30 frames have failed. At 0 it takes ``max_frames``.
        max_frames: the most frames that a point gets.
        seed: of the bits, the channels and the noise.
        threads: on how many threads the batches run; by default as many as PyTorch uses.
        max_piece_frames: the most frames that are worked on at once, to leave memory to others. By
            default that follows from the free memory. It does not change the counts.
        metrics: further columns, each with its interval: ``mutual_information``, ``throughput``,
            or functions of ``(link, draw, noise_var)`` that give one value for each frame.
        stop_metric: the column, or the columns, to which ``precision`` applies.
        method: ``splitting`` also reaches rates that are too low to count, such as 1e-12. It needs
            a ``max_frames`` of a million or more, and stops on its runs in place of failed frames.
        floor: with ``splitting``, the BER down to which plain frames must exclude an error floor.
            By default that is 1e-6 on links with small frames; 1 asks for nothing.

    Returns:
        For each point, one row of ``results.csv`` as a dict.

    >>> from torchlink import AWGN, OFDM, QAM, Link, OneTap
    >>> [row] = simulate_ber(Link(QAM(4), OFDM(), AWGN(), OneTap()), ebn0_db=[4])
    >>> round(row["ber"], 2), row["stopped_by"]
    (0.01, 'precision')
    """
    link = link_of_bits(link)
    points = snr_points(link, snr_db, ebn0_db)
    require_choice("method", method, METHODS)
    stop = Stop(precision, max_frames, floor=floor)
    with evaluating(link):
        check_measurable(link)
        warn_of_untrained_snrs("this link", link, points)
        further = chosen_metrics(link, _listed(metrics))
        meters = [
            ErrorMeter(link, point, seed, None, further, _listed(stop_metric)) for point in points
        ]
        meters[0].check()
        workers = Workers(link.anchor.device, threads)
        if method == "splitting":
            return _rows_by_splitting(meters, stop, workers, max_piece_frames)
        fresh = [None] * len(meters)
        counts = measure_all(meters, stop, workers, fresh, max_piece_frames=max_piece_frames)
        measured = list(zip(meters, counts, strict=True))
        warn_of_curves({"this link": measured}, max_piece_frames)
        return [meter.rows(each, stop)[0] for meter, each in measured]


def simulate_papr(
    link: Link,
    *,
    frames: int = 10_000,
    oversampling: int = 4,
    include_prefix: bool = False,
    seed: int = 0,
    threads: int | None = None,
    max_piece_frames: int | None = None,
) -> list[Row]:
    """The CCDF of the PAPR of the link's blocks, as rows of ``results.csv``.

    Args:
        frames: how many frames are drawn.
        oversampling: the factor by which each block is interpolated first.
        include_prefix: count the prefix, or the zero padding, in each block's mean power.
        seed: of the bits.

    The other arguments are those of `simulate_ber`.
    """
    link = link_of_bits(link)
    meter = PeakMeter(link, oversampling, include_prefix, seed)
    stop = Stop(0, frames)
    with evaluating(link):
        workers = Workers(link.anchor.device, threads)
        return meter.rows(measure(meter, stop, workers, max_piece_frames=max_piece_frames), stop)


def link_of_bits(link: Link) -> Link:
    """`as_link`, for whatever draws frames of bits."""
    link = as_link(link)
    require(
        not isinstance(link, SymbolLink),
        "a SymbolLink sends your own symbols, and has no bits to count, to give to a metric or to "
        "export: call it in a loop of your own, or pass a Link",
    )
    return link


def snr_points(
    link: Link, snr_db: float | Iterable[float], ebn0_db: float | Iterable[float]
) -> list[float]:
    """The SNRs in dB, from whichever of the two is given."""
    points = _points("snr_db", snr_db)
    converted = [snr_of_ebn0(link, value) for value in _points("ebn0_db", ebn0_db)]
    require(bool(points) != bool(converted), "give either snr_db or ebn0_db")
    return [float(point) for point in points + converted]


def _listed(entries: Any) -> list[Any]:
    """One name or function may stand without brackets."""
    if isinstance(entries, str) or callable(entries):
        return [entries]
    return list(entries)


def _rows_by_splitting(
    plain: list[ErrorMeter], stop: Stop, workers: Workers, max_piece_frames: int | None
) -> list[Row]:
    meters = [SplittingMeter(each) for each in plain]
    fresh = [None] * len(meters)
    counts = measure_by_splitting(meters, stop, workers, fresh, max_piece_frames=max_piece_frames)
    measured = list(zip(meters, counts, strict=True))
    counted = [(meter.plain, Progress.of(each).plain) for meter, each in measured]
    warn_of_curves({"this link": counted}, max_piece_frames)
    warn_of_points("this link", measured, stop)
    return [meter.rows(each, stop)[0] for meter, each in measured]


def _points(name: str, values: float | Iterable[float]) -> list[float]:
    # A string would be read digit by digit.
    require(not isinstance(values, str), f"{name}={values!r}: give a number, or a list of numbers")
    if isinstance(values, Iterable):
        return list(values)
    return [values]
