"""The power of the transmitted signal: its mean, and the distribution of its peaks."""

import functools
import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchlink._core.checks import require_range
from torchlink.frontend import papr_db
from torchlink.frontend.measures import MAX_OVERSAMPLING, with_idle_senders_filled
from torchlink.link import Link
from torchlink.link.power import transmit_power_db
from torchlink.simulation.metrics.base import Metric, Outcome, Sums
from torchlink.simulation.statistics import TAIL, Counts, Row

BIN_DB = 0.002
SUM_UNIT_DB = 1e-6  # Sums of integers do not depend on the order of the pieces.
MIN_EXCEEDANCES = 10  # A level is reported once so many blocks reach it.
MANTISSAS = (7, 5, 3, 2, 1.5, 1)


class TransmitPower(Metric):
    """The power behind the front end over the nominal one. It takes a few frames of its own."""

    def count(self, outcome: Outcome) -> Sums:
        return {}

    def rows(self, counts: Counts) -> list[Row]:
        return [{"transmit_power_db": self._level_db}]

    @functools.cached_property
    def _level_db(self) -> float:
        return round(transmit_power_db(self.link)[0], 2) + 0.0


class PeakPower(Metric):
    """The CCDF of the PAPR of each user's or antenna's blocks, from a histogram.

    Args:
        oversampling: the factor by which each block is interpolated first.
        include_prefix: count the prefix, or the zero padding, in each block's mean power.
    """

    def __init__(self, link: Link, oversampling: int, include_prefix: bool) -> None:
        super().__init__(link)
        require_range("oversampling", oversampling, 1, MAX_OVERSAMPLING)
        grid = link.waveform.grid
        self.oversampling = oversampling
        self.senders = link.layout.physical_antennas.tx * link.waveform.users
        if include_prefix:
            self._prefix = grid.cp
            self._samples = grid.size
        else:
            self._prefix = 0
            self._samples = grid.size - grid.padding

    def count(self, outcome: Outcome) -> Sums:
        levels = self._levels(outcome.bits)
        if not torch.isfinite(levels).all():
            return {"invalid": 1}
        sums = {}
        for sender, own in enumerate(levels.transpose(0, 1).flatten(1).double().cpu().numpy()):
            bins, tallies = np.unique(np.rint(own / BIN_DB).astype(int), return_counts=True)
            for index, tally in zip(bins.tolist(), tallies.tolist(), strict=True):
                sums[f"{sender}:{index}"] = tally
            sums[f"{sender}.sum"] = int(np.rint(own / SUM_UNIT_DB).sum())
        return sums

    def rows(self, counts: Counts) -> list[Row]:
        """The main columns are those of the worst sender."""
        senders = range(self.senders)
        layout = self.link.layout
        kind = "stream" if layout.physical_antennas.tx > layout.overlap.users else "user"
        blocks = counts.frames * self.link.waveform.blocks
        tails = [_Tail(counts, sender) for sender in senders]
        mean = max(counts.values[f"{sender}.sum"] for sender in senders) * SUM_UNIT_DB / blocks
        rows = []
        for ccdf in _reported_ccdfs(blocks):
            expected = ccdf * blocks
            margin = -special.ndtri(TAIL) * math.sqrt(expected * (1 - ccdf))
            row = {
                "ccdf": ccdf,
                "papr_db": max(tail.level(expected) for tail in tails),
                "mean_papr_db": mean,
                "blocks": blocks,
                "papr_db_low": max(tail.level(expected + margin + 1) for tail in tails),
                "papr_db_high": max(tail.level(expected - margin) for tail in tails),
            }
            if len(tails) > 1:
                for sender, tail in enumerate(tails):
                    row[f"{kind}{sender}_papr_db"] = tail.level(expected)
            rows.append(row)
        return rows

    def example_sums(self) -> Sums:
        senders = range(self.senders)
        return {f"{sender}{key}": 1 for sender in senders for key in (":0", ".sum")}

    def _levels(self, bits: Tensor) -> Tensor:
        """The PAPR of each block, ``[frames, senders, blocks]``."""
        transmitter = self.link.transmitter
        if not transmitter.is_shaped:
            blocks = self.link.transmit(bits)[..., : self._samples]
            return papr_db(with_idle_senders_filled(blocks), self.oversampling, self._prefix)
        rate = self.oversampling
        blocks = transmitter.emitted_blocks(transmitter.prepare(bits).symbols, rate)
        blocks = blocks[..., : rate * self._samples]
        return papr_db(with_idle_senders_filled(blocks), 1, rate * self._prefix)


class _Tail:
    """One sender's histogram, summed from the highest PAPR down."""

    def __init__(self, counts: Counts, sender: int) -> None:
        prefix = f"{sender}:"
        entries = [
            (int(name.removeprefix(prefix)), tally)
            for name, tally in counts.values.items()
            if name.startswith(prefix)
        ]
        self.bins, tallies = np.array(sorted(entries, reverse=True)).T
        self.reached = np.cumsum(tallies)

    def level(self, blocks: float) -> float:
        """The PAPR that this many blocks reach, in dB."""
        index = min(int(np.searchsorted(self.reached, blocks - 1e-6)), len(self.bins) - 1)
        return round(float(self.bins[index]) * BIN_DB, 6)


def _reported_ccdfs(blocks: int) -> list[float]:
    tail = [float(f"{mantissa}e-{decade}") for decade in range(1, 16) for mantissa in MANTISSAS]
    return [0.99, *(ccdf for ccdf in (0.9, *tail) if ccdf * blocks >= MIN_EXCEEDANCES)]
