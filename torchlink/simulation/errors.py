"""Counting the errors of a link."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchlink.link import Draw, Link
from torchlink.simulation.monte_carlo import Meter, Row, Stop
from torchlink.simulation.statistics import Counts, error_rate_interval

Receiver = Callable[[Link, Draw, float], Tensor]

STATISTICS = ("errors", "squares", "frame_errors", "worst")
MIN_FRAME_ERRORS = 30  # fewer say too little about the spread of the bursts to stop on


class ErrorMeter(Meter):
    """The BER at one SNR, and every other error rate that the link has.

    Attributes:
        trials: for each rate, how many bits, symbols or codewords a frame holds.
    """

    def __init__(
        self, link: Link, snr_db: float, seed: int, receiver: Receiver | None = None
    ) -> None:
        super().__init__(link, seed)
        self.snr_db, self.receiver = snr_db, receiver or type(link).decide
        framing = link.framing
        subsets = {}
        if framing.is_index.any():
            subsets = {"index_ber": framing.is_index, "symbol_ber": ~framing.is_index}
        if link.waveform.users > 1:
            subsets |= {f"user{u}_ber": framing.owner == u for u in range(link.waveform.users)}
        self.trials = {"ber": framing.bits, **{name: int(s.sum()) for name, s in subsets.items()}}
        self.subsets = None
        if subsets:
            self.subsets = torch.from_numpy(np.stack(list(subsets.values()), -1)).to(link.anchor)
        self.word = link.mapper.bits_per_symbol if framing.code is None else framing.code.k
        self.trials["ser" if framing.code is None else "bler"] = (
            int((~framing.is_index).sum()) // self.word
        )
        self.in_words = torch.from_numpy(np.flatnonzero(~framing.is_index)).to(link.anchor.device)

    def footprint(self) -> int:
        return self.link.footprint

    def draw(self, batch: int) -> Draw:
        return self.link.draw(self.batch, self.seed, batch)

    def count(self, drawn: Draw) -> dict[str, int]:
        wrong = self.receiver(self.link, drawn, 10 ** (-self.snr_db / 10)).sub(drawn.bits).abs_()
        columns = [wrong.sum(-1, keepdim=True)]
        if self.subsets is not None:
            columns.append(wrong @ self.subsets)
        if len(self.in_words) < wrong.shape[-1]:
            wrong = wrong.index_select(-1, self.in_words)
        words = torch.nn.functional.max_pool1d(wrong.unsqueeze(0), self.word).squeeze(0)
        per_frame = torch.cat([*columns, words.sum(-1, keepdim=True)], -1).cpu().numpy()
        if not np.isfinite(per_frame).all():
            return {"invalid": 1}
        errors = per_frame.astype(np.int64)
        table = errors.sum(0), (errors**2).sum(0), (errors > 0).sum(0), errors.max(0)
        return {
            f"{rate}.{statistic}": int(value)
            for statistic, values in zip(STATISTICS, table, strict=True)
            for rate, value in zip(self.trials, values, strict=True)
        }

    def no_errors(self) -> dict[str, int]:
        return {f"{rate}.{statistic}": 0 for rate in self.trials for statistic in STATISTICS}

    def precision(self, counts: Counts) -> float:
        """Of the BER and, with a code, of the block error rate: the worse of the two."""
        names = [name for name in ("ber", "bler") if name in self.trials]
        if any(counts.values.get(f"{name}.frame_errors", 0) < MIN_FRAME_ERRORS for name in names):
            return float("inf")
        rates = (self._rate(name, counts) for name in names)
        return max((high - low) / (2 * rate) for rate, low, high in rates)

    def rows(self, counts: Counts, stop: Stop) -> list[Row]:
        rates = [
            dict(zip((name, f"{name}_low", f"{name}_high"), self._rate(name, counts), strict=True))
            for name in self.trials
        ]
        row = {
            **signal_to_noise(self.link, self.snr_db),
            "frames": counts.frames,
            "frame_errors": counts.values["ber.frame_errors"],
            "bits": counts.frames * self.trials["ber"],
            "bit_errors": counts.values["ber.errors"],
            **rates[0],
            "seconds": counts.seconds,
            "stopped_by": self.stopped_by(counts, stop) or "unfinished",
            **{name: value for rate in rates[1:] for name, value in rate.items()},
            "spectral_efficiency": self.link.spectral_efficiency,
            "ms_per_frame": 1e3 * counts.seconds / counts.frames,
        }
        return [row]

    def _rate(self, name: str, counts: Counts) -> tuple[float, float, float]:
        statistics = {statistic: counts.values[f"{name}.{statistic}"] for statistic in STATISTICS}
        trials = self.trials[name]
        low, high = error_rate_interval(frames=counts.frames, trials=trials, **statistics)
        return statistics["errors"] / (counts.frames * trials), low, high


def snr_of_ebn0(link: Link, ebn0_db: float) -> float:
    return ebn0_db - 10 * float(np.log10(link.energy_per_bit))


def signal_to_noise(link: Link, snr_db: float) -> Row:
    ebn0_db = snr_db - snr_of_ebn0(link, 0.0)
    return {"snr_db": round(snr_db, 9) + 0.0, "ebn0_db": round(ebn0_db, 9) + 0.0}
