"""The information that arrives in packets without an error."""

import math

import numpy as np
import torch

from torchlink.link import Link
from torchlink.simulation.metrics.base import Metric, Outcome, Sums
from torchlink.simulation.statistics import (
    MIN_EVENTS,
    Counts,
    Row,
    error_rate_interval,
    relative_half_width,
)

STATISTICS = ("errors", "squares", "frame_errors", "worst")
FATES = ("lost", "delivered")


class Throughput(Metric):
    """The spectral efficiency, times the share of the bits whose packet has no error.

    Each codeword is a packet. The bits that no code protects are one packet for each user.
    """

    name = "throughput"

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        packets = _packet_of_each_bit(link)
        self._sizes = np.bincount(packets)
        self._packets = torch.from_numpy(packets).to(link.anchor.device)

    def count(self, outcome: Outcome) -> Sums:
        assert outcome.found is not None
        wrong = outcome.found.bits.sub(outcome.bits).abs_()
        errors = wrong.new_zeros(len(wrong), len(self._sizes)).index_add_(1, self._packets, wrong)
        lost = (errors > 0).cpu().numpy() @ self._sizes
        sums: Sums = {}
        for fate, bits in zip(FATES, (lost, self.link.bits_per_frame - lost), strict=True):
            statistics = bits.sum(), (bits**2).sum(), (bits > 0).sum(), bits.max()
            sums |= dict(zip(_names(fate), map(int, statistics), strict=True))
        return sums

    def rows(self, counts: Counts) -> list[Row]:
        columns = ("throughput", "throughput_low", "throughput_high")
        rates = [share * self.link.spectral_efficiency for share in self._delivered(counts)]
        return [dict(zip(columns, rates, strict=True))]

    def precision(self, counts: Counts) -> float:
        if counts.values.get("throughput.delivered.frame_errors", 0) < MIN_EVENTS:
            return math.inf
        return relative_half_width(*self._delivered(counts))

    def example_sums(self) -> Sums:
        return {name: 0 for fate in FATES for name in _names(fate)}

    def _delivered(self, counts: Counts) -> tuple[float, float, float]:
        """The share of the bits, and the ends of its interval, which come from the rarer fate."""
        lost, delivered = (
            dict(zip(STATISTICS, (counts.values[name] for name in _names(fate)), strict=True))
            for fate in FATES
        )
        size = {"frames": counts.frames, "trials": self.link.bits_per_frame}
        share = delivered["errors"] / math.prod(size.values())
        if share < 0.5:
            return share, *error_rate_interval(**size, **delivered)
        least_lost, most_lost = error_rate_interval(**size, **lost)
        return share, 1 - most_lost, 1 - least_lost


def _names(fate: str) -> list[str]:
    return [f"throughput.{fate}.{statistic}" for statistic in STATISTICS]


def _packet_of_each_bit(link: Link) -> np.ndarray:
    """The users' unprotected bits come first, and then the codewords."""
    framing = link.framing
    user_of_stream, _ = link.layout.senders()
    users = user_of_stream.max() + 1
    packets = user_of_stream[framing.owner]
    if framing.code is not None:
        words = np.arange(framing.codewords).repeat(framing.code.k)
        packets[-len(words) :] = users + words
    return packets
