"""Timing two contenders in turn, each at its best batch size."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch

# Given a batch size, prepares the inputs and returns the work to time.
Contender = Callable[[int], Callable[[], object]]

SECONDS = 0.2
ROUNDS = 9  # each times both sides, so that a slow spell of the machine hardly moves the ratio


@dataclass
class Race:
    """One row of the table. ``agreement`` says how the two answers were found to be the same."""

    work: str
    unit: str
    peer: str
    ours: tuple[Contender, Sequence[int]]
    theirs: tuple[Contender, Sequence[int]]
    agreement: str

    def run(self) -> dict[str, object]:
        batches = [best_batch(*side) for side in (self.ours, self.theirs)]
        calls = [side[0](n) for side, n in zip((self.ours, self.theirs), batches, strict=True)]
        rounds = [[rate(*each) for each in zip(calls, batches, strict=True)] for _ in range(ROUNDS)]
        ours, theirs = (statistics.median(rates) for rates in zip(*rounds, strict=True))
        ratios = [own / other for own, other in rounds]
        return {
            "work": self.work,
            "peer": self.peer,
            "unit": self.unit,
            "ours_per_s": _rounded(ours),
            "peer_per_s": _rounded(theirs),
            "ratio": _rounded(statistics.median(ratios)),
            "ratio_low": _rounded(min(ratios)),
            "ratio_high": _rounded(max(ratios)),
            "batches": "{} / {}".format(*batches),
            "agreement": self.agreement,
        }


def best_batch(contender: Contender, batches: Sequence[int]) -> int:
    if len(batches) == 1:
        return batches[0]
    return max(batches, key=lambda batch: rate(contender(batch), batch))


def rate(call: Callable[[], object], items: int) -> float:
    """Items a second, after one call to warm up."""
    call()
    calls, start = 0, _now()
    while (elapsed := _now() - start) < SECONDS:
        call()
        calls += 1
    return calls * items / elapsed


def same_values(ours: torch.Tensor, theirs: torch.Tensor, tolerance: float = 1e-4) -> str:
    error = float((ours - theirs).abs().max() / theirs.abs().max())
    if not error < tolerance:
        raise AssertionError(f"the answers differ by {error:.1e} of the largest value")
    return f"differ by {error:.0e}"


def same_mean(ours: torch.Tensor, theirs: torch.Tensor, name: str) -> str:
    """For independent samples, such as the BERs of frames."""
    error = (ours.var() / len(ours) + theirs.var() / len(theirs)).sqrt()
    if not (ours.mean() - theirs.mean()).abs() < 4 * error:
        raise AssertionError(f"{name} {ours.mean():.3g} is not {theirs.mean():.3g} ± {error:.1g}")
    return f"{name} {ours.mean():.2e} / {theirs.mean():.2e}, standard error {error:.0e}"


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _now() -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()
