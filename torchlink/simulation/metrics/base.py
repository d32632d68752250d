"""The metric interface."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from torchlink.link import Draw, Link
from torchlink.receivers import Findings
from torchlink.simulation.statistics import Counts, Row

Sums = dict[str, Any]


class Outcome(NamedTuple):
    """Some frames, and what became of them. All metrics of a point see the same one.

    A measurement of the transmitter alone draws no channel, and gives only the bits.

    Attributes:
        bits: the information bits that were sent, ``[frames, bits_per_frame]``.
        draw: those bits with their channels and noise.
        noise_var: that of the point, linear.
        found: what the receiver made of them.
    """

    bits: Tensor
    draw: Draw | None = None
    noise_var: float | None = None
    found: Findings | None = None


class Metric(ABC):
    """A quantity that follows from sums over frames.

    A `Meter` adds the sums of all pieces, stores them and continues them. A metric keeps no state,
    since pieces are counted on several threads at once.

    Args:
        link: whose frames are measured.

    Attributes:
        name: that of its main column, if a stopping rule can name it.
    """

    name = ""

    def __init__(self, link: Link) -> None:
        self.link = link

    @abstractmethod
    def count(self, outcome: Outcome) -> Sums:
        """Sums over these frames, under names that no other metric uses, such as ``ber.errors``.

        They become the values of `Counts`. Two names are special. A non-zero ``invalid`` reports
        a NaN, and stops the run. ``by_frame`` holds named arrays of one integer for each frame,
        which are summed by fold.
        """

    @abstractmethod
    def rows(self, counts: Counts) -> list[Row]:
        """Its columns, from the sums of all frames so far.

        Most metrics give one row, whose columns go into every row of the point. A distribution
        gives several.
        """

    def precision(self, counts: Counts) -> float | None:
        """The half-width of its 95% interval over its value, if a point must wait for that."""
        return None

    def example_sums(self) -> Sums:
        """Sums of one frame for which `rows` has every column that the link may give."""
        return {}
