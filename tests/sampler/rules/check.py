"""The list of checks."""

from collections.abc import Callable
from dataclasses import dataclass

PASSED = ""
RULES = {
    0: "A link runs, or is refused with a key and a reason",
    1: "Energy and bits are what Eb/N0 assumes",
    2: "No floor, and no rise with the SNR",
    3: "LLRs are calibrated",
    4: "More work never hurts",
    5: "An estimator knows its error",
    6: "Equal set-ups give equal results",
    7: "Gradients are finite",
}


@dataclass(frozen=True)
class Check:
    """``points`` picks the SNRs at which it is made; without it, it is made once."""

    rule: int
    function: Callable
    points: slice | None


CHECKS: dict[str, Check] = {}
EACH_POINT = slice(None)


def check(rule, points=None):
    def enrol(function):
        CHECKS[function.__name__] = Check(rule, function, points)
        return function

    return enrol


def unless(is_wrong, message):
    return message if is_wrong else PASSED
