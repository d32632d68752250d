"""A set of channel responses, as plain arrays."""

from dataclasses import dataclass, field

import numpy as np

from torchlink.io.channels.options import TimeStep


@dataclass
class ResponseSet:
    """
    Attributes:
        gains: complex ``[responses, rx, tx, time, paths]``.
        delays: broadcasts as ``[responses, rx, tx, paths]``.
        unit_ns: the nanoseconds in one unit of the delays; None if that is a sample of the link.
        are_taps: the delays are consecutive integers, which all responses share.
        is_split_by_link: they come from one list of paths, with the link of each beside it.
        time_step_s: along the axis of time, if that is longer than 1.
        common_delay: in words, a long delay that all paths share.
        facts: what was done to them, for the file's line.
    """

    gains: np.ndarray
    delays: np.ndarray
    unit_ns: float | None
    are_taps: bool
    is_split_by_link: bool = False
    time_step_s: TimeStep | None = None
    common_delay: str | None = None
    facts: list[str] = field(default_factory=list)

    @property
    def powers(self) -> np.ndarray:
        """Averaged over time, ``[responses, rx, tx, paths]``."""
        return (abs(self.gains) ** 2).mean(3)

    @property
    def mean_profile(self) -> np.ndarray:
        """The mean power of each tap."""
        return self.powers.mean((0, 1, 2))

    def keep_taps(self, start: int, stop: int) -> None:
        self.gains = self.gains[..., start:stop]
        self.delays = self.delays[..., start:stop]

    def format_delay(self, delay: float) -> str:
        if self.unit_ns is None:
            return f"{delay:.4g} samples"
        return f"{delay * self.unit_ns:.4g} ns"
