"""The mean of a value that each frame has: a user's function, or the mutual information."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink.link import Draw, Link
from torchlink.simulation.metrics.base import Metric, Outcome, Sums
from torchlink.simulation.statistics import (
    MIN_EVENTS,
    Counts,
    Row,
    mean_interval,
    relative_half_width,
    share_interval,
)

FrameFunction = Callable[[Link, Draw, Tensor], Tensor]

STATISTICS = ("sum", "squares", "nonzero", "ones", "high.worst", "low.worst")


class FrameMean(Metric):
    """The mean of a function over the frames, with frames as the independent samples.

    Args:
        name: of its column.
        function: gives one real value for each frame of a draw.

    Attributes:
        ceiling: no frame's value lies above it.
    """

    ceiling = math.inf
    uses_autograd = True  # The function may turn it on.

    def __init__(self, link: Link, name: str, function: FrameFunction) -> None:
        super().__init__(link)
        self.name = name
        self.function = function
        self._names = [f"mean.{name}.{statistic}" for statistic in STATISTICS]

    def count(self, outcome: Outcome) -> Sums:
        values = self._values(outcome)
        statistics = (
            values.sum(),
            (values**2).sum(),
            np.count_nonzero(values),
            np.count_nonzero(values == 1),
            values.max(),
            -values.min(),
        )
        return dict(zip(self._names, map(float, statistics), strict=True))

    def rows(self, counts: Counts) -> list[Row]:
        mean, low, high = self._estimate(counts)
        return [{self.name: mean, f"{self.name}_low": low, f"{self.name}_high": high}]

    def precision(self, counts: Counts) -> float:
        if counts.values.get(f"mean.{self.name}.nonzero", 0) < MIN_EVENTS:
            return math.inf
        return relative_half_width(*self._estimate(counts))

    def example_sums(self) -> Sums:
        return dict.fromkeys(self._names, 0.0)

    def _estimate(self, counts: Counts) -> tuple[float, float, float]:
        """The mean, and the ends of its interval."""
        total, squares, nonzero, ones, highest, negated_lowest = (
            counts.values[name] for name in self._names
        )
        if ones == nonzero:  # Each frame has given 0 or 1, so the mean is a probability.
            low, high = share_interval(counts.frames, int(ones))
        else:
            low, high = mean_interval(counts.frames, total, squares, -negated_lowest, highest)
        if negated_lowest <= 0:
            low = max(low, 0.0)
        return total / counts.frames, low, min(high, self.ceiling)

    def _values(self, outcome: Outcome) -> np.ndarray:
        """The function's value for each frame, checked."""
        draw = outcome.draw
        assert draw is not None and outcome.noise_var is not None
        # The other points of the curve use the same draw, so the function may only change a copy.
        own_draw = replace(draw, bits=draw.bits.clone(), noise=draw.noise.clone())
        noise_var = self.link.anchor.new_full((), outcome.noise_var)
        values = _as_array(self.function(self.link, own_draw, noise_var))
        frames = len(draw.bits)
        require(
            values.shape == (frames,) and values.dtype.kind in "biuf",
            f"the metric {self.name} gave {values.dtype} of shape {list(values.shape)} for "
            f"{frames} frames: return one real value for each frame, [{frames}]",
        )
        if not np.isfinite(values).all():
            snr_db = -10 * math.log10(outcome.noise_var)
            raise FloatingPointError(
                f"the metric {self.name} gave NaN or Inf at snr_db={snr_db + 0.0:.4g}; nothing "
                "from those frames was counted"
            )
        return values.astype(float)


class MutualInformation(FrameMean):
    """What the LLRs tell of a bit on the air, in bits: 1 less their cross-entropy.

    For calibrated LLRs that is the mutual information. Any others give less.
    """

    ceiling = 1.0

    def __init__(self, link: Link) -> None:
        super().__init__(link, "mutual_information", _information)


def _as_array(values: object) -> np.ndarray:
    if not isinstance(values, Tensor):
        return np.asarray(values)
    if values.is_floating_point():
        values = values.double()  # NumPy has no bfloat16.
    return values.numpy(force=True)


def _information(link: Link, draw: Draw, noise_var: Tensor) -> Tensor:
    towards_error = link.llr(draw, noise_var) * (1 - 2 * link.encode(draw.bits))
    cross_entropy = torch.nn.functional.softplus(towards_error).mean(-1)
    return 1 - cross_entropy.double() / math.log(2)
