"""The distribution of PAPR, streamed through a histogram."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchlink._checks import require_range, warn
from torchlink._streams import stream
from torchlink.frontend import papr_db
from torchlink.frontend.measures import MAX_OVERSAMPLING
from torchlink.link import Link
from torchlink.simulation.meter import Meter, Row, Stop
from torchlink.simulation.statistics import TAIL, Counts
from torchlink.transmitter import PEAKY_PILOTS

BIN_DB = 0.002
SUM_UNIT_DB = 1e-6
MIN_EXCEEDANCES = 10  # blocks above a level, for the level to be reported
MANTISSAS = (7, 5, 3, 2, 1.5, 1)


class PeakMeter(Meter):
    """The CCDF of each user's PAPR. It always runs to ``max_frames``."""

    def __init__(self, link: Link, oversampling: int, include_prefix: bool, seed: int) -> None:
        require_range("oversampling", oversampling, 1, MAX_OVERSAMPLING)
        grid = link.waveform.grid
        self.oversampling, self.cp = oversampling, grid.cp if include_prefix else 0
        self.samples = grid.size if include_prefix else grid.size - grid.padding
        super().__init__(link, seed)
        if link.pilots is not None and link.pilots.peaky:
            warn(PEAKY_PILOTS)

    def footprint(self) -> int:
        waveform, slm = self.link.waveform, self.link.slm
        width = max(
            self.oversampling * self.link.layout.streams.users, slm.candidates if slm else 1
        )
        return 2 * width * waveform.blocks * waveform.size

    def draw(self, batch: int) -> Tensor:
        return self._bits(batch, self.batch)

    def draw_first(self, batch: int, frames: int) -> Tensor:
        own = type(self).draw is PeakMeter.draw and self.link.anchor.is_cpu
        return self._bits(batch, frames) if own and frames < self.batch else self.draw(batch)

    def _bits(self, batch: int, frames: int) -> Tensor:
        generator = stream(self.seed, batch, "bits", device=self.link.anchor.device)
        return self.link.random_bits(frames, generator)

    def count(self, drawn: Tensor) -> dict[str, int]:
        levels = papr_db(self.link.transmit(drawn)[..., : self.samples], self.oversampling, self.cp)
        if not torch.isfinite(levels).all():
            return {"invalid": 1}
        values: dict[str, int] = {}
        for user, own in enumerate(levels.transpose(0, 1).flatten(1).double().cpu().numpy()):
            bins, tallies = np.unique(np.rint(own / BIN_DB).astype(int), return_counts=True)
            values |= {
                f"{user}:{b}": n for b, n in zip(bins.tolist(), tallies.tolist(), strict=True)
            }
            values[f"{user}.sum"] = int(np.rint(own / SUM_UNIT_DB).sum())
        return values

    def rows(self, counts: Counts, stop: Stop) -> list[Row]:
        users = range(self.link.layout.streams.users)
        kind = "stream" if self.link.layout.antennas.tx > 1 else "user"
        blocks = counts.frames * self.link.waveform.blocks
        tails = [_Tail(counts, user) for user in users]
        mean = max(counts.values[f"{user}.sum"] for user in users) * SUM_UNIT_DB / blocks
        rows = []
        for ccdf in _levels(blocks):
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
                row |= {f"{kind}{u}_papr_db": tail.level(expected) for u, tail in enumerate(tails)}
            rows.append(row)
        return rows


class _Tail:
    """One user's histogram, from the top down."""

    def __init__(self, counts: Counts, user: int) -> None:
        prefix = f"{user}:"
        entries = [
            (int(k[len(prefix) :]), n) for k, n in counts.values.items() if k.startswith(prefix)
        ]
        self.bins, tallies = np.array(sorted(entries, reverse=True)).T
        self.reached = np.cumsum(tallies)

    def level(self, blocks: float) -> float:
        """The PAPR that this many blocks reach."""
        index = min(int(np.searchsorted(self.reached, blocks - 1e-6)), len(self.bins) - 1)
        return round(float(self.bins[index]) * BIN_DB, 6)


def _levels(blocks: int) -> list[float]:
    tail = [float(f"{mantissa}e-{decade}") for decade in range(1, 16) for mantissa in MANTISSAS]
    return [
        level for level in (0.99, 0.9, *tail) if level * blocks >= MIN_EXCEEDANCES or level > 0.9
    ]
