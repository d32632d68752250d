"""Error rates of bits, symbols and codewords."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlink._core.tensors import product
from torchlink.link import Link
from torchlink.simulation.metrics.base import Metric, Outcome, Sums
from torchlink.simulation.statistics import MIN_EVENTS, Counts, Row, error_rate_interval

STATISTICS = ("errors", "squares", "frame_errors", "worst")
MIN_FRAME_ERRORS = MIN_EVENTS


class ErrorRates(Metric):
    """The BER, and every other error rate that the link has.

    Attributes:
        trials: for each rate, how many bits, symbols or codewords a frame holds.
    """

    name = "ber"

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        framing = link.framing
        subsets = _subsets_of_bits(link)
        self.trials = {"ber": framing.bits}
        self.trials |= {name: int(members.sum()) for name, members in subsets.items()}
        self._subsets = None
        if subsets:
            self._subsets = torch.from_numpy(np.stack(list(subsets.values()), -1)).to(link.anchor)
        # A word is a symbol, or with a code the message of a codeword. Index bits are in neither.
        in_words = np.flatnonzero(~framing.is_index)
        if framing.code is None:
            self._word_bits = link.mapper.bits_per_symbol
            if not self._word_bits:  # In space shift keying, the index is the symbol.
                self._word_bits = link.mapper.index_bits
                in_words = np.arange(framing.bits)
            self.trials["ser"] = len(in_words) // self._word_bits
        else:
            self._word_bits = framing.code.k
            self.trials["bler"] = len(in_words) // self._word_bits
        self._in_words = torch.from_numpy(in_words).to(link.anchor.device)
        self._names = [f"{rate}.{statistic}" for statistic in STATISTICS for rate in self.trials]

    def per_frame(self, sent: Tensor, decided: Tensor) -> Tensor:
        """The errors ``[frames, rates]`` in these information bits, in the order of `trials`."""
        wrong = decided.sub(sent).abs_()
        columns = [wrong.sum(-1, keepdim=True)]
        if self._subsets is not None:
            columns.append(product(wrong, self._subsets))
        if len(self._in_words) < wrong.shape[-1]:
            wrong = wrong.index_select(-1, self._in_words)
        columns.append(_wrong_words(wrong, self._word_bits))
        return torch.cat(columns, -1)

    def count(self, outcome: Outcome) -> Sums:
        assert outcome.found is not None
        per_frame = self.per_frame(outcome.bits, outcome.found.bits).cpu().numpy()
        if not math.isfinite(per_frame.sum()):
            return {"invalid": 1}
        errors = per_frame.T.astype(np.int64, order="C")
        totals = np.concatenate([errors, errors * errors, errors > 0]).sum(1)
        sums = dict(zip(self._names, totals.tolist() + errors.max(1).tolist(), strict=True))
        by_rate = dict(zip(self.trials, errors, strict=True))
        return {"by_frame": {"frames": np.ones(len(per_frame)), **by_rate}, **sums}

    def rows(self, counts: Counts) -> list[Row]:
        row: Row = {
            "frame_errors": counts.values["ber.frame_errors"],
            "bits": counts.frames * self.trials["ber"],
            "bit_errors": counts.values["ber.errors"],
        }
        for name in self.trials:
            row[name], row[f"{name}_low"], row[f"{name}_high"] = self.rate(name, counts)
        return [row | self.of_worst_user(row)]

    def of_worst_user(self, row: Row) -> Row:
        """Where users overlap, the highest of their BERs in a row, and of each end."""
        if self.link.layout.overlap.users == 1:
            return {}
        users = [name for name in self.trials if name.startswith("user")]
        ends = "", "_low", "_high"
        return {f"worst_user_ber{end}": max(row[name + end] for name in users) for end in ends}

    def precision(self, counts: Counts) -> float:
        """Of the BER and, with a code, of the block error rate: the worse of the two."""
        worst = 0.0
        for name in self.trials.keys() & {"ber", "bler"}:
            if counts.values.get(f"{name}.frame_errors", 0) < MIN_FRAME_ERRORS:
                return math.inf
            rate, low, high = self.rate(name, counts)
            worst = max(worst, (high - low) / (2 * rate))
        return worst

    def example_sums(self) -> Sums:
        return dict.fromkeys(self._names, 0)

    def rate(self, name: str, counts: Counts) -> tuple[float, float, float]:
        """The error rate of this name, and the ends of its interval."""
        statistics = {statistic: counts.values[f"{name}.{statistic}"] for statistic in STATISTICS}
        trials = self.trials[name]
        low, high = error_rate_interval(frames=counts.frames, trials=trials, **statistics)
        return statistics["errors"] / (counts.frames * trials), low, high


def _wrong_words(wrong: Tensor, word_bits: int) -> Tensor:
    """The words ``[frames, 1]`` that hold a wrong bit. This overwrites ``wrong``."""
    if word_bits == 2 and wrong.dtype == torch.float32 and wrong.is_contiguous():
        # Two bits read as one double are 0 only if both are, and pooling takes four times as long.
        return wrong.view(torch.float64).ne_(0).sum(-1, keepdim=True).float()
    words = torch.nn.functional.max_pool1d(wrong.unsqueeze(0), word_bits).squeeze(0)
    return words.sum(-1, keepdim=True)


def _subsets_of_bits(link: Link) -> dict[str, np.ndarray]:
    """By the name of its column, each subset of the information bits that has its own BER."""
    framing = link.framing
    subsets = {}
    if framing.is_index.any() and not framing.is_index.all():
        subsets["index_ber"] = framing.is_index
        subsets["symbol_ber"] = ~framing.is_index
    user, antenna = (of_stream[framing.owner] for of_stream in link.layout.senders())
    for name, owner in (("user", user), ("stream", antenna)):
        if owner.any():
            subsets |= {f"{name}{each}_ber": owner == each for each in range(owner.max() + 1)}
    return subsets
