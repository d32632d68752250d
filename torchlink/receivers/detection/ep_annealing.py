"""Annealed expectation propagation: its update, when a block stops, and the variance it reports.

docs/solvers.md gives the reasons, and the links on which the constants were tried.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._core.early_stopping import Iteration
from torchlink._core.frames import own_axes
from torchlink._core.tensors import MIN_VARIANCE, abs2
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.receivers.detection.ep_sites import Sites
from torchlink.receivers.solvers.active_set import ActiveSet
from torchlink.receivers.solvers.real_model import AXES, to_axes


class Tuning(NamedTuple):
    """The constants that depend on how many symbols meet in one system.

    Attributes:
        first_temperature: the factor on the interference's variance in the first update.
        last_temperature: that factor in the last update.
        caution: the logit of how far a variance moves back to LMMSE's, in a block that fits.
        converged_change: the largest squared change of an estimate, over its variance.
        dense_step: the factor on the damping, above 2 bits a symbol.
        circular_solves: in so many solves after the first, the two axes share their variance.
    """

    first_temperature: float
    last_temperature: float
    caution: float
    converged_change: float
    dense_step: float = 1.0
    circular_solves: int = 0


BLOCK_BY_BLOCK = Tuning(
    first_temperature=2.5, last_temperature=0.7, caution=-0.4, converged_change=0.06
)
# While most symbols are unsure, the complex model does nearly as well at half the cost.
ONE_STREAM = BLOCK_BY_BLOCK._replace(first_temperature=1.8, last_temperature=0.9, circular_solves=2)
# On OFDM the errors lie in a few faded carriers, whose estimates creep.
BIN_BY_BIN = BLOCK_BY_BLOCK._replace(converged_change=0.015)
# In OTFS a whole frame interferes. The sum is nearly Gaussian, so the cavities are nearly right.
# With dense constellations, full steps swing between wrong decisions even at high SNR.
ACROSS_BLOCKS = Tuning(
    first_temperature=1.4,
    last_temperature=0.8,
    caution=-1.5,
    converged_change=0.015,
    dense_step=0.7,
)

MIN_DIVERGENCE = 0.02  # added to the posterior's variance over the cavity's
MAX_DIVERGENCE = 0.995  # of that ratio, so that no update is skipped

SETTLED_UNCERTAINTY = 0.1  # of a block, in which under 0.01 errors are then expected
# A block that stops at once keeps the errors of LMMSE, and those would be a floor at high SNR.
CERTAIN_UNCERTAINTY = 1e-9
# An estimate's squared distance from the constellation over its variance; noise gives 1 in 60,000.
OUTLIER = 11.0
WEAK_INTERFERENCE = 2.5  # the mean of a block's variances over those of the noise alone

CAUTION_SLOPE = 2.5  # in the logarithm of the misfit


def tuning_of(sites: Sites) -> Tuning:
    waveform = sites.solver.operator.waveform
    if waveform.spans_blocks:
        return ACROSS_BLOCKS
    if isinstance(sites.solver, ActiveSet) and sites.solver.operator.antennas.is_single:
        return ONE_STREAM
    return BIN_BY_BIN if waveform.per_bin else BLOCK_BY_BLOCK


def temperatures(sites: Sites, steps: int) -> list[float]:
    """They fall geometrically. A single step has no later one to prepare."""
    if steps == 1:
        return [1.0]
    first = tuning_of(sites).first_temperature
    last = tuning_of(sites).last_temperature
    return [first * (last / first) ** (step / (steps - 1)) for step in range(steps)]


def update_sites(
    sites: Sites, mapper: Mapper, temperature: float, misfit: Tensor, damping: float
) -> None:
    """Match the moments, as if the interference had ``temperature`` times its variance.

    A system with a ``misfit`` above 1 is heading for wrong points, and is heated by that factor.
    """
    heat = temperature * misfit.clamp(min=1).unsqueeze(AXES)
    interference = (sites.cavity_var - sites.noise_only_var).clamp(min=0)
    cavity_var = sites.cavity_var + (heat - 1) * interference
    mean, posterior_var = sites.posterior(mapper, cavity_var)
    tuning = tuning_of(sites)
    bits = SymbolPrior.of(mapper).mapper.bits_per_symbol
    if sites.solves < tuning.circular_solves and bits % 2 == 0:  # or else the axes are unlike
        posterior_var = posterior_var.mean(AXES, keepdim=True)
    cavity_var = sites.pool(cavity_var)
    divergence = sites.pool(posterior_var) / cavity_var + MIN_DIVERGENCE
    limit = (1 + sites.min_precision * cavity_var).reciprocal().clamp(max=MAX_DIVERGENCE)
    posterior_var = torch.minimum(divergence, limit) * cavity_var
    if bits > 2:
        damping *= tuning.dense_step
    sites.move(*sites.quotient(mean, posterior_var, cavity_var), damping)


class Fit(NamedTuple):
    """How the cavities of each linear system meet the constellation: ``[..., blocks or 1, 1]``.

    Attributes:
        uncertainty: the sum of the posteriors' variances over the cavities', which count up to 1.
        misfit: the mean squared distance between the estimates and the symbols, under the
            posterior and over the cavities' variances. It is near 1 if those hold.
        has_outlier: whether some estimate lies further from the constellation than noise explains.
    """

    uncertainty: Tensor
    misfit: Tensor
    has_outlier: Tensor


def fit_of(sites: Sites, mapper: Mapper) -> Fit:
    mean, posterior_var = sites.posterior(mapper, sites.cavity_var)
    divergence = (posterior_var / sites.cavity_var).mean(AXES)
    distance = ((to_axes(sites.estimate) - mean).square() / sites.cavity_var).sum(AXES)
    # A symbol that drowns in interference has a small divergence, but it is not known.
    by_symbol = (posterior_var / sites.cavity_var.clamp(max=1)).mean(AXES)
    uncertainty = by_symbol.sum(sites.solver.operator.axes, keepdim=True)
    furthest = (distance * sites.has_data).amax(sites.solver.operator.axes, keepdim=True)
    return Fit(uncertainty, sites.data_mean(distance + divergence), furthest > OUTLIER)


def calibrated_variance(sites: Sites, misfit: Tensor) -> Tensor:
    """The variance under which the estimates' LLRs are calibrated.

    The cavities take the priors for independent of the noise, which in a finite system they are
    not. So a variance is moved back towards LMMSE's, which holds in any case, and the further the
    worse its block fits.
    """
    variance = sites.variance
    logit = tuning_of(sites).caution + CAUTION_SLOPE * (misfit + MIN_VARIANCE).log()
    gained = (sites.lmmse_var / variance).clamp(min=1)
    return variance * gained ** logit.sigmoid()


class Annealing(Iteration):
    """Anneals until each block has settled. The first step only judges the LMMSE estimate.

    Attributes:
        unsettled: booleans for each linear system, ``[..., blocks or 1, 1]``.
        misfit: as in `Fit`.
    """

    unsettled: Tensor
    misfit: Tensor

    def __init__(self, sites: Sites, mapper: Mapper, iterations: int, damping: float) -> None:
        self.sites = sites
        self.mapper = mapper
        self.damping = damping
        self.temperatures = temperatures(sites, iterations - 1)
        self.steps = 0
        self._per_frame = own_axes(sites=0, unsettled=2, misfit=2)
        if isinstance(mapper, SymbolPrior):
            self._per_frame = own_axes(mapper=0, **self._per_frame)

    def step(self) -> None:
        sites = self.sites
        if self.steps == 0:
            self.unsettled = torch.ones_like(sites.has_data[..., :1, :1], dtype=torch.bool)
            threshold = CERTAIN_UNCERTAINTY
        else:
            threshold = SETTLED_UNCERTAINTY
            before = sites.estimate
            temperature = self.temperatures[self.steps - 1]
            update_sites(sites, self.mapper, temperature, self.misfit, self.damping)
            sites.solve(self.unsettled)
            self.unsettled = self.unsettled & ~self._has_converged(before)
        uncertainty, self.misfit, has_outlier = fit_of(sites, self.mapper)
        # An estimate that has swung across a boundary is sure of a wrong point, but far from it.
        self.unsettled = self.unsettled & ((uncertainty > threshold) | has_outlier)
        self.steps += 1

    def running(self) -> Tensor:
        return self.unsettled.any((-2, -1))

    def results(self) -> tuple[Tensor, Tensor]:
        return self.sites.estimate, calibrated_variance(self.sites, self.misfit)

    def _has_converged(self, before: Tensor) -> Tensor:
        """Under strong interference the estimates may only be waiting for a lower temperature."""
        sites = self.sites
        variance = sites.variance
        change = abs2(sites.estimate - before) / variance * sites.has_data
        largest = change.amax(sites.solver.operator.axes, keepdim=True)
        interference = sites.data_mean(variance / sites.noise_only_var.squeeze(AXES))
        return (largest < tuning_of(sites).converged_change) & (interference < WEAK_INTERFERENCE)
