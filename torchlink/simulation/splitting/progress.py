"""All that has been simulated for a point, and its form in a run folder."""

import dataclasses
from dataclasses import dataclass, field
from typing import Literal

from torchlink.simulation.splitting.descent import Level
from torchlink.simulation.splitting.pilot import Outcome
from torchlink.simulation.splitting.tally import Tally
from torchlink.simulation.statistics import Counts

KEY = "splitting"  # among the values of `Counts`


@dataclass(frozen=True)
class Progress:
    """The plain frames of a point, and its runs of splitting.

    Attributes:
        plain: the counts of the plain frames, which are those of ``method=count``. Their seconds
            are those of the whole point.
        status: the outcome of the pilot run; ``counted`` if errors are too common to need one.
        tried_with: the cap under which the pilot ran.
        levels: those that it chose.
        frames: all that are not plain: the pilot's and the runs'.
        tallies: of the runs, by the name of the rate.
        unlinked: the sum over the runs of `Descent.unlinked` times their BER.
    """

    plain: Counts
    status: Outcome | Literal["undecided", "counted"] = "undecided"
    tried_with: int = 0
    levels: list[Level] = field(default_factory=list)
    frames: int = 0
    tallies: dict[str, Tally] = field(default_factory=dict)
    unlinked: float = 0.0

    @property
    def runs(self) -> int:
        return self.tallies.get("ber", Tally()).runs

    @property
    def all_frames(self) -> int:
        return self.plain.frames + self.frames

    @classmethod
    def of(cls, counts: Counts | None) -> "Progress":
        """The inverse of `as_counts`."""
        counts = counts or Counts()
        values = dict(counts.values)
        own = dict(values.pop(KEY, {}))
        own["levels"] = [Level(*each) for each in own.get("levels", [])]
        own["tallies"] = {name: Tally(**each) for name, each in own.get("tallies", {}).items()}
        plain_frames = counts.frames - own.get("frames", 0)
        return cls(Counts(plain_frames, counts.seconds, values, counts.folds), **own)

    def as_counts(self) -> Counts:
        """Counts of all frames, whose values are plain enough for JSON."""
        own = {name: value for name, value in vars(self).items() if name != "plain"}
        own["levels"] = [list(level) for level in self.levels]
        own["tallies"] = {name: dataclasses.asdict(each) for name, each in self.tallies.items()}
        values = self.plain.values | {KEY: own}
        return dataclasses.replace(self.plain, frames=self.all_frames, values=values)
