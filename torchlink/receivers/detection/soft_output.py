"""Calibrated LLRs for the detectors whose own variances are too small.

docs/soft_output.md derives the steps, and lists the constants that are empirical.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchlink._core.memory import slice_values
from torchlink._core.tensors import MIN_VARIANCE, abs2
from torchlink._released.shortcuts import shortcut_for
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.receivers.detection.base import ScaleFreeEqualiser, checked_decisions, per_frame
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.auto import CPU_SLICE, choose_solver, is_small_and_spread
from torchlink.receivers.solvers.base import PEAK_GAIN, Solver, first_prior, safe_noise
from torchlink.receivers.solvers.scale import at_unit_scale

CANCELLATIONS = 3
MAX_TRUST = 0.75  # the largest weight of the detector's prior against that of LMMSE
MAX_DIVERGENCE = 0.7  # the posterior's variance over its input's
MAX_CONFIDENCE = 1e3  # a prior's precision over the channel's
MIN_DIVERGENCE = 1e-5  # no system counts as more certain than this
MISFIT_RANGE = -3, 4  # in standard deviations
# The odds of a wrong solution are FAILURE_ODDS·d^0.25·exp(1.5·t)/N^1.25, as fitted to trials.
FAILURE_ODDS = 8
DIVERGENCE_SLOPE = 0.25
MISFIT_SLOPE = 1.5
SIZE_SLOPE = 1.25


class Gaussian(NamedTuple):
    """Of each symbol: an estimate with the variance of its error, or a prior."""

    mean: Tensor
    variance: Tensor


class SoftOutputEqualiser(ScaleFreeEqualiser):
    """An iterative equaliser that decides on its own estimate, but does not trust its variance.

    Its LLRs come from soft interference cancellation that starts from that estimate, with a
    variance for each symbol. So their signs can differ from its decisions.
    """

    iterates = True

    def forward(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        if operator.keeps_symbols_apart:  # one tap is exact
            return mapper.llr(*one_tap(received, operator, per_frame(noise_var, received)))
        detected = Gaussian(*self.estimate(received, operator, noise_var, mapper))
        return calibrated_llr(received, operator, per_frame(noise_var, received), mapper, detected)

    @shortcut_for("forward")
    def decide(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        return checked_decisions(*self.estimate(received, operator, noise_var, mapper), mapper)


def calibrated_llr(
    received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper, detected: Gaussian
) -> Tensor:
    """The LLRs around what a detector has found, for a few frames at a time.

    A detector's batches are sized for its decisions, which may need far less memory than a solver.
    """
    received, operator, noise_var = at_unit_scale(received, operator, noise_var)
    kind = choose_solver("auto", operator, is_small_and_spread(operator.waveform))
    frame_values = kind.footprint(operator, shared=False) * received.shape[-2:].numel()
    count = max(1, slice_values(received, CPU_SLICE) // frame_values)
    if received.ndim != 3 or len(received) <= count:
        return _Canceller(received, kind(operator, noise_var), mapper).llr(detected)
    batch = received.shape[:1]
    operator = operator.expand(batch)
    noise_var = noise_var.expand(*batch, 1, 1)
    prior = SymbolPrior.of(mapper).expand(batch)
    variance = detected.variance.expand(detected.mean.shape)
    pieces = []
    for start in range(0, len(received), count):
        frames = slice(start, start + count)
        solver = kind(operator[frames], noise_var[frames])
        canceller = _Canceller(received[frames], solver, prior[frames])
        pieces.append(canceller.llr(Gaussian(detected.mean[frames], variance[frames])))
    return torch.cat(pieces)


class _Canceller:
    """Soft interference cancellation on one batch, at unit scale."""

    def __init__(self, received: Tensor, solver: Solver, mapper: Mapper) -> None:
        self.received = received
        self.solver = solver
        self.operator = solver.operator
        self.mapper = mapper
        self.powers = first_prior(mapper, solver.noise_var)
        self.has_data = self.powers > 0
        self.least_var = solver.noise_var / (MAX_CONFIDENCE * solver.mean_gain + solver.noise_var)
        # Under a wider prior, the rounding of GᴴG would outweigh the noise on a singular channel.
        rounding = safe_noise(torch.zeros_like(solver.noise_var), PEAK_GAIN * solver.mean_gain)
        headroom = solver.noise_var.detach() / (rounding + MIN_VARIANCE)
        self.largest_var = self.powers * headroom.clamp(min=1)

    def llr(self, detected: Gaussian) -> Tensor:
        linear = self._linear_estimate()
        refined = self._cancel(self._best_blend(self._prior(linear), self._prior(detected)))
        for _ in range(CANCELLATIONS - 1):
            refined = self._cancel(self._prior(refined))
        variance = refined.variance.clamp(min=MIN_VARIANCE)
        mean, posterior_var = self.mapper.posterior(refined.mean, variance)
        divergence = self.operator.mean((posterior_var / variance).clamp(0, 1))
        # The variance moves towards LMMSE's as far as the system's symbols remain uncertain.
        widening = (linear.variance / variance).clamp(min=1) ** divergence
        llr = self.mapper.llr(refined.mean, variance * widening)
        by_group = self.mapper.group(self._failure_log_odds(mean, divergence).expand(mean.shape))
        by_bit = by_group[..., :1].expand(*by_group.shape[:-1], self.mapper.bits_per_group)
        return _mixture(llr, self.mapper.llr(*linear), by_bit.flatten(-2))

    def _linear_estimate(self) -> Gaussian:
        """LMMSE's, whose priors do not depend on the noise, so that its variances are exact."""
        if self.mapper.decoder_llr is None:
            return Gaussian(*self.solver.extrinsic(self.received, self.powers))
        mean, deviations = SymbolPrior.of(self.mapper).centred()
        return self._cancel(Gaussian(mean, first_prior(deviations, self.powers)))

    def _cancel(self, prior: Gaussian) -> Gaussian:
        """The estimate of each symbol under the priors of all others."""
        residual = self.received - self.operator.apply(prior.mean)
        prior_var = torch.minimum(prior.variance, self.largest_var)
        correction, variance = self.solver.extrinsic(residual, prior_var)
        return Gaussian(prior.mean + correction, variance)

    def _prior(self, estimate: Gaussian) -> Gaussian:
        """The posterior less its Onsager term, with a divergence for each symbol."""
        pool = self.solver.pool
        mean, posterior_var = self.mapper.posterior(*estimate)
        posterior_var = pool(posterior_var)
        input_var = pool(estimate.variance.expand(mean.shape))
        divergence = (posterior_var / (input_var + MIN_VARIANCE)).clamp(max=MAX_DIVERGENCE)
        boost = (1 - divergence).reciprocal()
        variance = torch.maximum(posterior_var * boost, self.least_var)
        mean = (mean - divergence * estimate.mean) * boost
        return Gaussian(mean * self.has_data, variance * self.has_data)

    def _best_blend(self, linear: Gaussian, detected: Gaussian) -> Gaussian:
        """The moments of the mixture of two priors whose mean leaves the least residual."""
        operator = self.operator
        difference = detected.mean - linear.mean
        direction = operator.apply(difference)
        residual = self.received - operator.apply(linear.mean)
        projection = operator.mean((direction.conj() * residual).real)
        trust = (projection / (operator.mean(abs2(direction)) + MIN_VARIANCE)).clamp(0, MAX_TRUST)
        within = linear.variance + trust * (detected.variance - linear.variance)
        between = trust * (1 - trust) * abs2(difference)
        variance = self.solver.pool(within + between) * self.has_data
        return Gaussian(linear.mean + trust * difference, variance)

    def _failure_log_odds(self, mean: Tensor, divergence: Tensor) -> Tensor:
        """Of each system: that its posterior ``mean`` has settled on wrong points."""
        operator = self.operator
        power = operator.mean(abs2(self.received - operator.apply(mean)))
        samples = operator.rows * operator.system_size // operator.symbols
        misfit = (power / self.solver.noise_var - 1) * samples**0.5
        return (
            math.log(FAILURE_ODDS / _coupled_symbols(operator) ** SIZE_SLOPE)
            + DIVERGENCE_SLOPE * (divergence + MIN_DIVERGENCE).log()
            + MISFIT_SLOPE * misfit.clamp(*MISFIT_RANGE)
        )


def _coupled_symbols(operator: Operator) -> int:
    """How many symbols interfere with each other. On OFDM, motion couples neighbouring bins."""
    if not operator.waveform.per_bin:
        return operator.system_size
    bins = 1 if operator.channel.rank == 1 else 3
    return bins * operator.antennas.tx


def _mixture(llr: Tensor, fallback: Tensor, log_odds: Tensor) -> Tensor:
    """The LLRs of a mixture of two beliefs, in which ``fallback`` has these odds."""
    one = torch.logaddexp(logsigmoid(llr), logsigmoid(fallback) + log_odds)
    zero = torch.logaddexp(logsigmoid(-llr), logsigmoid(-fallback) + log_odds)
    return one - zero
