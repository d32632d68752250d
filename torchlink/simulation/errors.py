"""Counting the errors of a link."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlink._tensors import product
from torchlink.audit import transmit_power_db
from torchlink.channels.distance import energies
from torchlink.link import Draw, Link
from torchlink.receivers import Detector, Findings, FreshCSI
from torchlink.simulation.meter import Meter, Row, Stop
from torchlink.simulation.statistics import Counts, error_rate_interval

Receiver = Callable[[Link, Draw, float], Tensor]

STATISTICS = ("errors", "squares", "frame_errors", "worst")
MIN_FRAME_ERRORS = 30  # fewer say too little about the spread of the bursts to stop on
NORMAL_BLOCK = 16  # a CPU makes so many Gaussians at a time; whole blocks start any longer draw


class ErrorMeter(Meter):
    """The BER at one SNR, and every other error rate that the link has.

    Attributes:
        trials: for each rate, how many bits, symbols or codewords a frame holds.
    """

    def __init__(
        self, link: Link, snr_db: float, seed: int, receiver: Receiver | None = None
    ) -> None:
        super().__init__(link, seed)
        self.snr_db, self.receiver = snr_db, receiver
        self.own_arrival = _overrides(link, "arrival")
        self.own_decisions = _overrides(link, "decide")
        framing = link.framing
        subsets = {}
        if framing.is_index.any():
            subsets = {"index_ber": framing.is_index, "symbol_ber": ~framing.is_index}
        antenna, user = np.divmod(framing.owner, link.waveform.users)
        for name, owner in (("user", user), ("stream", antenna)):
            if owner.any():
                subsets |= {f"{name}{each}_ber": owner == each for each in range(owner.max() + 1)}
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
        # Turbo passes drop the words that they have decoded, so most work on a part of a piece.
        return -(-self.link.footprint // 4) if self.link.turbo else self.link.footprint

    def draw(self, batch: int) -> Draw:
        return self.link.draw(self.batch, self.seed, batch)

    def draw_first(self, batch: int, frames: int) -> Draw:
        link, frames = self.link, frames + -frames % NORMAL_BLOCK
        own = type(self).draw is ErrorMeter.draw and not _overrides(link, "draw")
        # A GPU's generator deals its numbers out by the size of the tensor.
        if own and link.anchor.is_cpu and link.channel.draws_in_order and frames < self.batch:
            return link.draw(frames, self.seed, batch)
        return self.draw(batch)

    def part(self, piece: Draw, frames: slice) -> Draw:
        return piece.part(frames)

    def whole_footprint(self) -> int:
        link, code = self.link, self.link.framing.code
        of_bits = link.layout.channel_bits * (1 if code is None else code.footprint)
        return link.footprint + (link.channel_footprint + of_bits) // 2

    def kept_values(self) -> int:
        detector, layout = self.link.detector, self.link.layout
        if not isinstance(detector, Detector):
            return 0
        return detector.kept_values(layout) * layout.antennas.users

    def count(self, drawn: Draw) -> dict[str, Any]:
        return self.count_each([self], drawn)[0]

    def count_each(self, meters: Sequence[Self], drawn: Draw) -> list[dict[str, Any]]:
        link, noise_vars = self.link, [10 ** (-meter.snr_db / 10) for meter in meters]
        if self.receiver is not None:
            findings = (Findings(self.receiver(link, drawn, each)) for each in noise_vars)
        elif self.own_arrival or self.own_decisions:
            findings = (self._findings_of_subclass(drawn, each) for each in noise_vars)
        else:
            arrived = link.arrivals(drawn, noise_vars)
            findings = (link.receiver.examine(each, link.layout) for each in arrived)
        return [self._values(found, drawn) for found in findings]

    def _findings_of_subclass(self, drawn: Draw, noise_var: float) -> Findings:
        link = self.link
        bits = link.decide(drawn, noise_var) if self.own_decisions else None
        found = link.receiver.examine(link.arrival(drawn, noise_var), link.layout)
        return found if bits is None else found._replace(bits=bits)

    def _values(self, found: Findings, drawn: Draw) -> dict[str, Any]:
        wrong = found.bits.sub(drawn.bits).abs_()
        values: dict[str, Any] = self._tally(wrong)
        if found.diverged is not None and "invalid" not in values:
            lost = torch.stack([found.diverged, found.diverged * wrong.sum(-1)])
            frames, errors = lost.sum(-1, dtype=torch.float64).tolist()
            values |= {"diverged.frames": int(frames), "diverged.errors": int(errors)}
        if found.channel is not None:
            used = self.link.layout.data_mask | self.link.layout.pilot_mask
            error, power = torch.stack(energies(drawn.channel, found.channel, used)).tolist()
            values |= {"nmse.error": error, "nmse.power": power}
        return values

    def _tally(self, wrong: Tensor) -> dict[str, Any]:
        columns = [wrong.sum(-1, keepdim=True)]
        if self.subsets is not None:
            columns.append(product(wrong, self.subsets))
        if len(self.in_words) < wrong.shape[-1]:
            wrong = wrong.index_select(-1, self.in_words)
        words = torch.nn.functional.max_pool1d(wrong.unsqueeze(0), self.word).squeeze(0)
        per_frame = torch.cat([*columns, words.sum(-1, keepdim=True)], -1).cpu().numpy()
        if not np.isfinite(per_frame).all():
            return {"invalid": 1}
        errors = per_frame.astype(np.int64)
        table = errors.sum(0), (errors**2).sum(0), (errors > 0).sum(0), errors.max(0)
        by_frame = {"frames": np.ones(len(errors)), **dict(zip(self.trials, errors.T, strict=True))}
        return {"by_frame": by_frame} | {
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
        rates = (self.rate(name, counts) for name in names)
        return max((high - low) / (2 * rate) for rate, low, high in rates)

    def rows(self, counts: Counts, stop: Stop) -> list[Row]:
        rates = [
            dict(zip((name, f"{name}_low", f"{name}_high"), self.rate(name, counts), strict=True))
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
        if "diverged.frames" in counts.values:
            row["diverged_frames"] = counts.values["diverged.frames"]
        if counts.values.get("nmse.power"):
            ratio = counts.values["nmse.error"] / counts.values["nmse.power"]
            row["nmse_db"] = 10 * math.log10(max(ratio, 1e-30))
        if prior := getattr(getattr(self.link.receiver, "csi", None), "prior", None):
            row["csi_prior"] = str(prior)
        if self.link.frontend is not None:
            row["transmit_power_db"] = self._transmit_power_db
        return [row]

    @functools.cached_property
    def _transmit_power_db(self) -> float:
        return round(transmit_power_db(self.link)[0], 2) + 0.0

    def blank_row(self) -> Row:
        """Has every column that the link's rows may have."""
        values: dict[str, Any] = self.no_errors() | {"diverged.frames": 0}
        if not isinstance(self.link.csi, FreshCSI):
            values |= {"nmse.error": 1.0, "nmse.power": 1.0}
        return self.rows(Counts(1, 0.0, values), Stop())[0]

    def rate(self, name: str, counts: Counts) -> tuple[float, float, float]:
        """The error rate of this name, and the ends of its interval."""
        statistics = {statistic: counts.values[f"{name}.{statistic}"] for statistic in STATISTICS}
        trials = self.trials[name]
        low, high = error_rate_interval(frames=counts.frames, trials=trials, **statistics)
        return statistics["errors"] / (counts.frames * trials), low, high


def _overrides(link: Link, method: str) -> bool:
    return getattr(type(link), method, None) not in (None, getattr(Link, method))


def snr_of_ebn0(link: Link, ebn0_db: float) -> float:
    return ebn0_db - 10 * float(np.log10(link.energy_per_bit))


def signal_to_noise(link: Link, snr_db: float) -> Row:
    ebn0_db = snr_db - snr_of_ebn0(link, 0.0)
    return {"snr_db": round(snr_db, 9) + 0.0, "ebn0_db": round(ebn0_db, 9) + 0.0}
