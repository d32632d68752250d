"""More work for the blocks in which an approximate detector is likely to lose to `EP`.

docs/solvers.md gives the reasons, and the links on which the constants were chosen.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._core.memory import slice_values
from torchlink._core.tensors import MIN_VARIANCE, abs2, mean_power
from torchlink._core.tracing import has_values, uncompiled
from torchlink.mapping.prior import symbol_powers
from torchlink.receivers.detection.ep import EP
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.auto import CPU_SLICE
from torchlink.receivers.solvers.base import approximate_gains
from torchlink.receivers.systems import Systems

DOUBTFUL_SHARE = 4  # one symbol in so many is solved again
MIN_DOUBTFUL = 8  # symbols; in smaller blocks that saves nothing over solving them all
MAX_DOUBTFUL = 64
MAX_DENSE_SYMBOLS = 256  # in a block; larger ones are left to solver=auto

PART_ITERATIONS = 5
WHOLE_ITERATIONS = 5
LAST_ITERATIONS = 12


class Estimates(NamedTuple):
    """As `Equaliser.equalise` gives them, both ``[systems, blocks, symbols]``."""

    estimate: Tensor
    variance: Tensor


class Doubt(NamedTuple):
    """Two signs that a better detector would do better, each ``[systems, blocks or 1, 1]``.

    Attributes:
        interference: the mean of each posterior's variance over its estimate's, times the share of
            the latter that is due to other symbols. No detector removes the share of the noise.
        misfit: the power that the decisions leave unexplained, over the noise's. The symbols that
            were sent leave about 1.
    """

    interference: Tensor
    misfit: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, systems: Systems, found: Estimates) -> "Doubt":
        operator = systems.operator
        mapper = systems.mapper
        estimate, variance = found
        noise_only_var = systems.noise_var / (approximate_gains(operator) + MIN_VARIANCE)
        divergence = mapper.posterior(estimate, variance)[1] / variance
        interference = operator.mean(divergence * (1 - noise_only_var / variance).relu())
        decided = mapper(mapper.decide(estimate, variance))
        unexplained = operator.mean(mean_power(systems.received - operator.apply(decided)))
        return cls(interference, unexplained / systems.noise_var)


Method = Callable[[Systems, Estimates], Estimates]


def _redo(systems: Systems, found: Estimates, wanted: Tensor, method: Method) -> Estimates:
    """The ``method``'s estimates in the ``wanted`` blocks ``[systems, blocks or 1, 1]``."""
    if wanted.is_meta:  # no result there can be wrong, and its sizes should be those of a real run
        return found
    if not has_values(wanted):
        return _choose(wanted, method(systems, found), found)
    [index] = wanted.any((-2, -1)).nonzero(as_tuple=True)
    if len(index) == 0:
        return found
    before = Estimates(*(each[index] for each in found))
    after = _choose(wanted[index], method(systems[index], before), before)
    return Estimates(*(old.index_put((index,), new) for old, new in zip(found, after, strict=True)))


def _choose(wanted: Tensor, new: Estimates, old: Estimates) -> Estimates:
    return Estimates(*(torch.where(wanted, *pair) for pair in zip(new, old, strict=True)))


def _solve_doubtful_symbols(systems: Systems, found: Estimates) -> Estimates:
    """EP on the symbols whose weakest bits are the weakest, with the others cancelled."""
    operator = systems.operator
    mapper = systems.mapper
    with torch.no_grad():
        certainty = mapper.llr(*found).abs().unflatten(-1, (operator.symbols, -1)).amin(-1)
        if (powers := symbol_powers(mapper)) is not None:
            certainty = certainty.masked_fill(powers == 0, torch.inf)
        doubtful = certainty.topk(_doubtful_count(operator), largest=False).indices
    mean, posterior_var = (each.scatter(-1, doubtful, 0) for each in mapper.posterior(*found))
    leftover = (posterior_var * approximate_gains(operator)).sum(-1, keepdim=True) / operator.rows
    solved = _ep(systems.only(doubtful, mean, leftover), PART_ITERATIONS)
    return Estimates(*(old.scatter(-1, doubtful, new) for old, new in zip(found, solved, strict=True)))


def _doubtful_count(operator: Operator) -> int:
    return min(operator.symbols // DOUBTFUL_SHARE, MAX_DOUBTFUL)


def _ep(systems: Systems, iterations: int) -> Estimates:
    """Annealed EP, on as many systems at a time as the memory takes."""
    operator = systems.operator
    is_small = max(operator.symbols, operator.rows // 4) <= MAX_DENSE_SYMBOLS
    detector = EP(iterations, solver="dense" if is_small or _is_part(operator) else "auto")
    values = detector.footprint(operator, systems.mapper) * systems.received[0].numel()
    count = max(1, slice_values(systems.received, 2 * CPU_SLICE) // values)
    estimates = []
    variances = []
    for start in range(0, len(systems), count):
        part = systems[start : start + count]
        estimate, variance = detector.equalise(
            part.received, part.operator, part.noise_var, part.mapper
        )
        estimates.append(estimate)
        variances.append(variance.expand(estimate.shape))
    return Estimates(torch.cat(estimates), torch.cat(variances))


def _is_part(operator: Operator) -> bool:
    return operator.symbols <= MAX_DOUBTFUL


def refine(systems, found):
    return found
