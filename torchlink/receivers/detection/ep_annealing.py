"""Annealed expectation propagation: its update, when a block stops, and the variance it reports.

docs/solvers.md gives the reasons, and the links on which the constants were chosen.
"""

import torch
from torch import Tensor

from torchlink._core.early_stopping import Iteration
from torchlink._core.frames import own_axes
from torchlink._core.tensors import MIN_VARIANCE, abs2
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.receivers.detection.ep_sites import Sites
from torchlink.receivers.solvers.real_model import AXES, to_axes

FIRST_TEMPERATURE = 2.5
LAST_TEMPERATURE = 0.8
MIN_DIVERGENCE = 0.02  # added to the posterior's variance over the cavity's
MAX_DIVERGENCE = 0.995  # of that ratio, so that no update is skipped

SETTLED_DIVERGENCE = 0.1  # its sum over a block, in which under 0.01 errors are then expected
CONVERGED_CHANGE = 0.02  # the largest squared change of an estimate, over its variance
WEAK_INTERFERENCE = 2.5  # the mean of a block's variances over those of the noise alone

CAUTION_OFFSET = -0.4
CAUTION_SLOPE = 2.5


def temperatures(steps: int) -> list[float]:
    """They fall geometrically. A single step has no later one to prepare."""
    if steps == 1:
        return [1.0]
    ratio = LAST_TEMPERATURE / FIRST_TEMPERATURE
    return [FIRST_TEMPERATURE * ratio ** (step / (steps - 1)) for step in range(steps)]


def update_sites(sites: Sites, mapper: Mapper, temperature: float, damping: float) -> None:
    """Match the moments, as if the interference had ``temperature`` times its variance."""
    interference = (sites.cavity_var - sites.noise_only_var).clamp(min=0)
    cavity_var = sites.cavity_var + (temperature - 1) * interference
    mean, posterior_var = sites.posterior(mapper, cavity_var)
    cavity_var = sites.pool(cavity_var)
    divergence = sites.pool(posterior_var) / cavity_var + MIN_DIVERGENCE
    limit = (1 + sites.min_precision * cavity_var).reciprocal().clamp(max=MAX_DIVERGENCE)
    posterior_var = torch.minimum(divergence, limit) * cavity_var
    sites.move(*sites.quotient(mean, posterior_var, cavity_var), damping)


class Annealing(Iteration):
    """Anneals until each block has settled. The first step only judges the LMMSE estimate.

    Attributes:
        unsettled: booleans for each linear system, ``[..., blocks or 1, 1]``.
        misfit: of each system: the mean squared distance between the estimates and the symbols,
            under the posterior and over the cavities' variances. It is near 1 if those hold.
    """

    unsettled: Tensor
    misfit: Tensor

    def __init__(self, sites: Sites, mapper: Mapper, iterations: int, damping: float) -> None:
        self.sites = sites
        self.mapper = mapper
        self.damping = damping
        self.temperatures = temperatures(iterations - 1)
        self.solves = 0
        self._per_frame = own_axes(sites=0, unsettled=2, misfit=2)
        if isinstance(mapper, SymbolPrior):
            self._per_frame = own_axes(mapper=0, **self._per_frame)

    def step(self) -> None:
        sites = self.sites
        if self.solves == 0:
            self.unsettled = self._judge()
        else:
            before = sites.estimate
            update_sites(sites, self.mapper, self.temperatures[self.solves - 1], self.damping)
            sites.solve(self.unsettled)
            self.unsettled = self.unsettled & self._judge() & ~self._has_converged(before)
        self.solves += 1

    def running(self) -> Tensor:
        return self.unsettled.any((-2, -1))

    def results(self) -> tuple[Tensor, Tensor]:
        """The estimates, and variances that make their LLRs calibrated.

        The cavities take the priors for independent of the noise, which in a finite system they
        are not. So a variance is moved back towards LMMSE's, which holds in any case, and the
        further the worse the block fits.
        """
        variance = self.sites.variance
        caution = torch.sigmoid(CAUTION_OFFSET + CAUTION_SLOPE * self.misfit.log())
        gained = (self.sites.lmmse_var / variance).clamp(min=1)
        return self.sites.estimate, variance * gained**caution

    def _judge(self) -> Tensor:
        """Note the misfit, and find the systems that still have uncertain symbols."""
        sites = self.sites
        mean, posterior_var = sites.posterior(self.mapper, sites.cavity_var)
        divergence = (posterior_var / sites.cavity_var).mean(AXES)
        distance = ((to_axes(sites.estimate) - mean).square() / sites.cavity_var).sum(AXES)
        self.misfit = self._mean(distance + divergence) + MIN_VARIANCE
        return divergence.sum(sites.solver.operator.axes, keepdim=True) > SETTLED_DIVERGENCE

    def _has_converged(self, before: Tensor) -> Tensor:
        """Under strong interference the estimates may only be waiting for a lower temperature."""
        sites = self.sites
        variance = sites.variance
        change = abs2(sites.estimate - before) / variance * sites.has_data
        is_still = change.amax(sites.solver.operator.axes, keepdim=True) < CONVERGED_CHANGE
        interference = self._mean(variance / sites.noise_only_var.squeeze(AXES))
        return is_still & (interference < WEAK_INTERFERENCE)

    def _mean(self, values: Tensor) -> Tensor:
        """Over the data of each linear system."""
        mean = self.sites.solver.operator.mean
        has_data = self.sites.has_data
        return mean(values * has_data) / mean(has_data).clamp(min=MIN_VARIANCE)
