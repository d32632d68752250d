"""The sums over independent runs, and a 95% interval that allows for their skew."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from scipy import special

from torchlink.simulation.statistics import TAIL

PRIOR_SCATTER = 0.5  # It is added to the squared deviations, since a few runs may agree by chance.
FEWEST_EFFECTIVE_RUNS = 10
LARGEST_SHARE = 0.15  # of an estimate, that one run may carry


@dataclass(frozen=True)
class Tally:
    """The estimates of one rate by some runs.

    Attributes:
        runs: how many.
        total, squares, worst: their sum, the sum of their squares, and the largest.
    """

    runs: int = 0
    total: float = 0.0
    squares: float = 0.0
    worst: float = 0.0

    def plus(self, estimates: Sequence[float]) -> "Tally":
        return Tally(
            self.runs + len(estimates),
            self.total + math.fsum(estimates),
            self.squares + math.fsum(each**2 for each in estimates),
            max(self.worst, *estimates),
        )

    @property
    def mean(self) -> float:
        return self.total / self.runs

    @property
    def effective_runs(self) -> float:
        """How many equal runs would scatter as little. The others add almost nothing."""
        return self.total**2 / self.squares if self.total else 0.0

    @property
    def rests_on_few(self) -> bool:
        """If so, the scatter of the runs says too little of the large ones that are yet to come."""
        is_dominated = self.worst > LARGEST_SHARE * self.total
        return is_dominated or self.effective_runs < FEWEST_EFFECTIVE_RUNS

    def interval(self) -> tuple[float, float]:
        """Student's interval on a logarithmic scale, if any run has found an error.

        A run's estimate is a product of many factors, and so skewed: a sample that lacks the rare
        large ones has too small a mean and too small a variance. So the upper end allows for one
        more run as large as the worst.
        """
        if self.runs < 2:
            return 0.0, 1.0
        with_another = self.plus([self.worst])
        high = with_another.mean * math.exp(with_another._margin(self.runs))
        return self.mean * math.exp(-self._margin(self.runs)), min(high, 1.0)

    def _margin(self, observed: int) -> float:
        scatter = self.runs * max(self.runs / self.effective_runs - 1, 0) + PRIOR_SCATTER
        error = math.sqrt(scatter / (self.runs - 1) / self.runs)
        return -float(special.stdtrit(observed - 1, TAIL)) * error
