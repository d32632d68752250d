"""More work for the blocks in which an approximate detector is likely to lose to `EP`.

docs/solvers.md gives the reasons, and the links on which the constants were chosen.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._core.checks import MAX_DENSE
from torchlink._core.memory import slice_values
from torchlink._core.tensors import MIN_VARIANCE, mean_power
from torchlink._core.tracing import has_values
from torchlink.mapping.prior import symbol_powers
from torchlink.receivers.detection.ep import EP
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.auto import CPU_SLICE, SolverName, is_small_and_spread
from torchlink.receivers.solvers.base import PEAK_GAIN, approximate_gains, safe_noise
from torchlink.receivers.systems import Systems

# A block is doubtful from this product of interference and misfit on, unless it is weak. That is an
# SNR below so many times the constellation's order, where EP gains only a few percent.
DOUBTFUL = 0.015
WEAK_SNR = 2
# A block has failed from this product of interference and excess misfit on.
FAILED = 0.03
# Whatever else is known, the excess misfit may be this many of its standard deviations.
IMPLAUSIBLE = 3.2
MIN_IMPLAUSIBLE_MISFIT = 1.4  # a large system has a tiny deviation, but its noise may be misstated

DOUBTFUL_SHARE = 4  # one symbol in so many is solved again
MIN_DOUBTFUL = 8  # symbols; in smaller blocks, that saves nothing over solving them all
MAX_DOUBTFUL = 64
MAX_DENSE_SYMBOLS = 256  # in a block; larger ones are left to solver=auto

SHORT_EP = 5  # iterations, which bring nine tenths of what EP gains
LONG_EP = 12


class Estimates(NamedTuple):
    """As `Equaliser.equalise` gives them, both ``[systems, blocks, symbols]``."""

    estimate: Tensor
    variance: Tensor


Method = Callable[[Systems, Estimates], Estimates]


def refine(systems: Systems, found: Estimates) -> Estimates:
    """The estimates, with those of `EP` in the blocks where it is likely to do better."""
    misfit = _misfit(systems, found)
    operator = systems.operator
    if operator.waveform.spans_blocks:
        # In so large a system the approximations hold, and EP gains only where the layers diverge.
        return _redo(systems, found, _is_implausible(operator, misfit), _long_ep)
    interference = _interference(systems, found)
    snr = operator.mean(approximate_gains(operator)) / systems.noise_var
    is_strong = snr > WEAK_SNR * 2**systems.mapper.bits_per_symbol
    is_doubtful = is_strong & (interference * misfit > DOUBTFUL)
    wanted = is_doubtful | _has_failed(operator, interference, misfit)
    return _redo(systems, found, wanted, _escalate)


def _escalate(systems: Systems, found: Estimates) -> Estimates:
    """EP on the doubtful symbols, and on all of a block that has failed even so."""
    operator = systems.operator
    if operator.symbols < DOUBTFUL_SHARE * MIN_DOUBTFUL:
        return _short_then_long_ep(systems, found)
    interference = _interference(systems, found)
    if systems.is_symbolwise:
        found = _solve_doubtful_symbols(systems, found)
    has_failed = _has_failed(operator, interference, _misfit(systems, found))
    return _redo(systems, found, has_failed, _short_then_long_ep)


def _short_then_long_ep(systems: Systems, _: Estimates) -> Estimates:
    found = _ep(systems, SHORT_EP)
    # This is rare, and without it the blocks that need more iterations would be a floor.
    is_stuck = _is_implausible(systems.operator, _misfit(systems, found) / 2)
    return _redo(systems, found, is_stuck, _long_ep)


def _long_ep(systems: Systems, _: Estimates) -> Estimates:
    return _ep(systems, LONG_EP)


@torch.no_grad()
def _interference(systems: Systems, found: Estimates) -> Tensor:
    """How much of each system's uncertainty is due to interference, ``[systems, blocks or 1, 1]``.

    It is the mean of a posterior's variance over its estimate's, times the share of the latter that
    the other symbols cause. No detector removes the share of the noise.
    """
    operator = systems.operator
    noise_only_var = systems.noise_var / (approximate_gains(operator) + MIN_VARIANCE)
    divergence = systems.mapper.posterior(*found)[1] / found.variance
    return operator.mean(divergence * (1 - noise_only_var / found.variance).relu())


@torch.no_grad()
def _misfit(systems: Systems, found: Estimates) -> Tensor:
    """The power that the decisions leave unexplained, over the noise's. Right ones leave 1."""
    operator = systems.operator
    decided = systems.mapper(systems.mapper.decide(*found))
    unexplained = operator.mean(mean_power(systems.received - operator.apply(decided)))
    # Under the solvers' floor on the noise, rounding is all that is left.
    return unexplained / safe_noise(systems.noise_var, PEAK_GAIN * operator.power())


def _has_failed(operator: Operator, interference: Tensor, misfit: Tensor) -> Tensor:
    return (interference * (misfit - 1) > FAILED) | _is_implausible(operator, misfit)


def _is_implausible(operator: Operator, misfit: Tensor) -> Tensor:
    bins = operator.rows * operator.system_size // operator.symbols
    return misfit > max(1 + IMPLAUSIBLE / bins**0.5, MIN_IMPLAUSIBLE_MISFIT)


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
        count = min(operator.symbols // DOUBTFUL_SHARE, MAX_DOUBTFUL)
        doubtful = certainty.topk(count, largest=False).indices
    mean, posterior_var = (each.scatter(-1, doubtful, 0) for each in mapper.posterior(*found))
    leftover = (posterior_var * approximate_gains(operator)).sum(-1, keepdim=True) / operator.rows
    solved = _ep(systems.only(doubtful, mean, leftover), SHORT_EP)
    return Estimates(
        *(old.scatter(-1, doubtful, new) for old, new in zip(found, solved, strict=True))
    )


def _ep(systems: Systems, iterations: int) -> Estimates:
    """Annealed EP, on as many systems at a time as the memory takes."""
    operator = systems.operator
    detector = EP(iterations, solver=_fastest_solver(operator))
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


def _fastest_solver(operator: Operator) -> SolverName:
    """On hard blocks ``auto`` would mostly iterate in vain, unless it forms matrices anyway."""
    waveform = operator.waveform
    if operator.symbols > MAX_DENSE_SYMBOLS or waveform.size > MAX_DENSE:
        return "auto"
    is_part = 2 * operator.symbols <= waveform.size
    return "auto" if is_small_and_spread(waveform) and not is_part else "dense"
