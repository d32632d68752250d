"""Warnings about the points of a curve that splitting has not settled."""

import math
from collections.abc import Sequence

from torchlink._core.checks import warn
from torchlink.simulation.meter import Stop
from torchlink.simulation.splitting.descent import frames_of_run
from torchlink.simulation.splitting.meter import (
    FEW_RUNS,
    FEWEST_RUNS,
    FLOOR,
    WEAK_OVERLAP,
    SplittingMeter,
)
from torchlink.simulation.splitting.pilot import DEEPEST
from torchlink.simulation.splitting.progress import Progress
from torchlink.simulation.splitting.schedule import failures_are_common
from torchlink.simulation.statistics import Counts

TYPICAL_LEVELS = 8  # of a BER near 1e-9
TYPICAL_SCATTER = 0.4  # the variance of a run's estimate over its squared mean
OUT_OF_REACH = "out of reach"

EXPLANATIONS = {
    FEW_RUNS: "a few runs carry the estimate, so the true rate may lie above its interval",
    FLOOR: (
        "plain frames have errors that splitting does not lead to, which points to an error "
        "floor; the row gives their count"
    ),
    WEAK_OVERLAP: (
        "other frames fail there than at a lower SNR, so splitting may miss some failures; "
        "compare with method=count"
    ),
    OUT_OF_REACH: (
        f"splitting lost the failures on its way there, or they are rarer than {DEEPEST:g}; the "
        "row gives the count of the plain frames"
    ),
}


def warn_of_points(name: str, points: Sequence[tuple[SplittingMeter, Counts]], stop: Stop) -> None:
    """One warning for each kind of doubt, with the SNRs at which the curve ``name`` has it."""
    by_doubt: dict[str, list[float]] = {}
    short: dict[float, float] = {}
    for meter, counts in points:
        progress = Progress.of(counts)
        doubt = OUT_OF_REACH if progress.status == OUT_OF_REACH else meter.caution(progress)
        if doubt:
            by_doubt.setdefault(doubt, []).append(meter.plain.snr_db)
        is_capped = meter.stopped_by(counts, stop) == "max_frames"
        if is_capped and (needed := _frames_needed(meter, progress, stop)) > stop.max_frames:
            short[meter.plain.snr_db] = needed
    for doubt, snr_db in by_doubt.items():
        warn(f"{name} at {_listed(snr_db)}: {EXPLANATIONS[doubt]}")
    if short:
        warn(
            f"stop.max_frames={stop.max_frames} is too low for splitting on {name} at "
            f"{_listed(list(short))}: it counts every simulated frame, so raise it to about "
            f"{_rounded_up(max(short.values()))}"
        )


def _frames_needed(meter: SplittingMeter, progress: Progress, stop: Stop) -> float:
    """For the precision of ``stop``; 0 where splitting is of no use."""
    if progress.status in ("counted", OUT_OF_REACH) or meter.shows_floor(progress):
        return 0.0
    if not progress.runs and failures_are_common(progress):
        return 0.0
    runs: float = FEWEST_RUNS
    if stop.precision and progress.runs >= FEWEST_RUNS:
        ratio = min(meter.precision_of_runs(progress) / stop.precision, 10)
        runs = progress.runs * max(ratio**2, 1.5)
    elif stop.precision:
        runs = max(runs, 6 * TYPICAL_SCATTER / stop.precision**2)
    return 2 * (runs + 1) * frames_of_run(len(progress.levels) or TYPICAL_LEVELS)


def _listed(snr_db: list[float]) -> str:
    return f"{', '.join(f'{each:.4g}' for each in snr_db)} dB"


def _rounded_up(frames: float) -> int:
    unit = 10 ** math.floor(math.log10(frames))
    return math.ceil(frames / unit) * unit
