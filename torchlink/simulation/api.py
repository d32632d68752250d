"""Measuring a link from Python."""

from collections.abc import Iterable

from torchlink._checks import require
from torchlink.link import Link
from torchlink.simulation.errors import ErrorMeter, snr_of_ebn0
from torchlink.simulation.monte_carlo import Meter, Row, Stop, measure
from torchlink.simulation.peaks import PeakMeter
from torchlink.simulation.workers import Workers


def simulate_ber(
    link: Link,
    *,
    snr_db: Iterable[float] = (),
    ebn0_db: Iterable[float] = (),
    precision: float = 0.1,
    max_frames: int = 10_000,
    seed: int = 0,
    threads: int | None = None,
) -> list[Row]:
    """One row of ``results.csv``, as a dict, for each SNR or Eb/N0.

    A point stops when the half-width of its 95% interval is ``precision`` times its BER, or at
    ``max_frames``. Batches run on ``threads`` threads, by default as many as PyTorch uses.

    >>> from torchlink import AWGN, OFDM, QAM, Link, OneTap
    >>> [row] = simulate_ber(Link(QAM(4), OFDM(), AWGN(), OneTap()), ebn0_db=[4])
    >>> round(row["ber"], 2), row["stopped_by"]
    (0.01, 'precision')
    """
    points, converted = list(snr_db), [snr_of_ebn0(link, value) for value in ebn0_db]
    require(bool(points) != bool(converted), "give either snr_db or ebn0_db")
    stop = Stop(precision, max_frames)
    meters = [ErrorMeter(link, float(point), seed) for point in points + converted]
    return [row for meter in meters for row in _rows(meter, stop, threads)]


def simulate_papr(
    link: Link,
    *,
    frames: int = 10_000,
    oversampling: int = 4,
    include_prefix: bool = False,
    seed: int = 0,
    threads: int | None = None,
) -> list[Row]:
    """The CCDF of the PAPR of the link's blocks, as rows of ``results.csv``."""
    return _rows(PeakMeter(link, oversampling, include_prefix, seed), Stop(0, frames), threads)


def _rows(meter: Meter, stop: Stop, threads: int | None) -> list[Row]:
    modes = {module: module.training for module in meter.link.modules()}
    meter.link.eval()
    try:
        return meter.rows(measure(meter, stop, Workers(meter.link.anchor.device, threads)), stop)
    finally:
        for module, mode in modes.items():
            module.training = mode
