"""Counts, and 95% intervals that respect errors in bursts."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

Row = dict[str, Any]

TAIL = 0.025  # the probability beyond each end of an interval
FOLDS = 32
MIN_EVENTS = 30  # Fewer frames say too little about the spread of their values to stop on.


@dataclass
class Counts:
    """Statistics of some frames: the sums that its metrics have counted.

    Values add up, except those named ``*.worst``, which are maxima.

    Attributes:
        folds: by name, 32 sums; frame i counts in sum i modulo 32. Curves that share their frames
            can be compared fold by fold.
    """

    frames: int = 0
    seconds: float = 0.0
    values: dict[str, Any] = field(default_factory=dict)
    folds: dict[str, list[int]] = field(default_factory=dict)

    def merged(self, other: "Counts") -> "Counts":
        values = dict(self.values)
        for name, value in other.values.items():
            if name.endswith(".worst"):
                values[name] = max(values.get(name, value), value)
            else:
                values[name] = values.get(name, 0) + value
        folds = self.folds | {
            name: [a + b for a, b in zip(self.folds.get(name, [0] * FOLDS), sums, strict=True)]
            for name, sums in other.folds.items()
        }
        return Counts(self.frames + other.frames, self.seconds + other.seconds, values, folds)


def folded(per_frame: np.ndarray, first: int) -> list[int]:
    """The sums by fold of the values of the frames from number ``first`` on."""
    folds = _folds(first % FOLDS, len(per_frame))
    return np.bincount(folds, per_frame, FOLDS).astype(np.int64).tolist()


@functools.lru_cache(maxsize=4)
def _folds(first: int, frames: int) -> np.ndarray:
    return (first + np.arange(frames)) % FOLDS


def error_rate_interval(
    *, frames: int, trials: int, errors: int, squares: int, frame_errors: int, worst: int
) -> tuple[float, float]:
    """A 95% interval for an error rate, with frames as the independent samples.

    It is the Clopper-Pearson interval of an effective number of trials: the number of independent
    bits that would scatter as much as these frames do. Bursts are skewed, and a short run has
    not seen the large ones, so the upper end allows for one more burst: with K failed frames, the
    worst so far times 1 + 10/K, or a share 1/(1 + K)² of a whole frame if that is more. With no
    errors the bound is about 3.7/frames, all that can be said if a frame may fail as a whole.

    Args:
        frames: how many frames were counted.
        trials: bits, or other trials, in one frame.
        errors: the sum of the frames' error counts.
        squares: the sum of their squares.
        frame_errors: frames with any error.
        worst: the largest of them.

    Returns:
        The lower and the upper end.

    >>> error_rate_interval(frames=1000, trials=64, errors=0, squares=0, frame_errors=0, worst=0)
    (0.0, 0.00368...)
    """
    if errors == 0:
        return 0.0, 1 - TAIL ** (1 / frames)
    if frames == 1:
        return 0.0, 1.0
    burst = min(trials, max(worst * (1 + 10 / frame_errors), trials / (1 + frame_errors) ** 2))
    low = _quantile(TAIL, frames, trials, errors, squares)
    high = _quantile(1 - TAIL, frames + 1, trials, errors + burst, squares + burst**2)
    rate = errors / (frames * trials)
    return min(low, rate), max(high, rate)


def share_interval(frames: int, events: int) -> tuple[float, float]:
    """The Clopper-Pearson interval for the probability that a frame has an event."""
    others = frames - events
    low = special.betaincinv(events, others + 1, TAIL) if events else 0.0
    high = special.betaincinv(events + 1, others, 1 - TAIL) if others else 1.0
    return float(low), float(high)


def mean_interval(
    frames: int, total: float, squares: float, lowest: float, highest: float
) -> tuple[float, float]:
    """A 95% interval for the mean of the frames' values, from their sums and their extremes.

    It is Student's. Values under fading are skewed, and a short run has not seen their tail, so
    each end allows for one more frame that is as extreme as any so far.
    """
    if frames == 1:
        return -math.inf, math.inf
    mean = total / frames
    scatter = max(0.0, squares - total * mean)

    def margin(extreme: float) -> float:
        shift = abs(extreme - mean) / (frames + 1)
        variance = scatter / frames + (frames + 1) * shift**2
        return shift - float(special.stdtrit(frames - 1, TAIL)) * math.sqrt(variance / frames)

    return mean - margin(lowest), mean + margin(highest)


def relative_half_width(value: float, low: float, high: float) -> float:
    """What ``stop.precision`` is compared with. It is never 0, so that a ratio can be formed."""
    if value == 0:
        return math.inf
    return max((high - low) / (2 * abs(value)), 1e-15)


def _quantile(level: float, frames: int, trials: int, errors: float, squares: float) -> float:
    rate = errors / (frames * trials)
    if rate >= 1:
        return 1.0 if level > 0.5 else TAIL ** (1 / frames)
    variance = (squares - errors**2 / frames) / (frames - 1) / (frames * trials**2)
    # Student's correction, for a variance that comes from few frames.
    variance *= (special.stdtrit(frames - 1, TAIL) / special.ndtri(TAIL)) ** 2
    effective = rate * (1 - rate) / max(variance, rate * (1 - rate) / (frames * trials))
    return float(special.betaincinv(effective * rate, effective * (1 - rate), level))
