"""A solver for a run of solves whose priors sharpen from each to the next."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlink._tensors import MIN_VARIANCE, abs2, take
from torchlink._tracing import uncompiled
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.iterative import MAX_STEPS, Iterative, spoiled
from torchlink.receivers.solvers.local_fading import Errors

COMBS = 16  # probes, and so the width of the band of carriers that count as neighbours
MIN_KEPT = 0.1  # of a carrier's gain; neighbours that explain the same energy are counted twice


def only_leaks(operator: Operator) -> bool:
    """Whether each symbol has a carrier to itself, but for what the motion moves between them."""
    return operator.waveform.per_bin and not operator.has_antennas


class TruncatedCG(Iterative):
    """Stops each solve early, and goes on from the variances of the one before.

    Args:
        operator, noise_var: as in `Iterative`.
        tolerances: of each solve in turn, as in `Covariance`.
    """

    def __init__(self, operator: Operator, noise_var: Tensor, tolerances: Sequence[float]) -> None:
        super().__init__(operator, noise_var)
        self._tolerances = iter(tolerances)
        self._last: Tensor | None = None

    @uncompiled
    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        errors = self._errors(variance)
        self._last = errors.variance
        solved = self._correction(residual, variance, errors, MAX_STEPS, next(self._tolerances))
        return spoiled(*solved), errors.variance

    def _errors(self, prior_var: Tensor) -> Errors:
        operator = self.operator
        if self._last is None:
            return self.fading.errors(prior_var)
        if not only_leaks(operator):
            return self.fading.revised(prior_var, self._last)
        variance = self._neighbours.variance(prior_var, self.noise_var)
        return Errors(variance, operator.bin_average(prior_var), variance.new_zeros(()))

    @functools.cached_property
    def _neighbours(self) -> "Neighbours":
        return Neighbours(self.operator, self.operator.symbol_average(self.fading.bin_gains))


class Neighbours:
    """The error variances of OFDM's carriers, from the entries of GᴴG near its diagonal.

    A carrier loses the energy that a doubtful neighbour could explain as well. In a narrow fade
    that depends on the neighbours' phases and priors, which `LocalFading` does not see.

    Args:
        operator: of a waveform with one bin for each symbol, between single antennas.
        gains: the diagonal of GᴴG; broadcasts as ``[..., blocks, symbols]``.
    """

    def __init__(self, operator: Operator, gains: Tensor) -> None:
        own = torch.arange(operator.symbols, device=gains.device)
        offsets = torch.arange(1 - COMBS // 2, 1 + COMBS // 2, device=gains.device)
        self.gains, self.index = gains, (own + offsets[:, None]) % operator.symbols
        # Near each of its teeth, a comb's response is that tooth's column of GᴴG.
        combs = (offsets.view(-1, *[1] * gains.ndim) - own) % COMBS == 0
        responses = abs2(operator.adjoint(operator.apply(combs.to(gains.dtype) + 0j)))
        comb_of = (self.index - offsets[0]) % COMBS
        flat = (comb_of * operator.symbols + own).flatten()
        couplings = take(responses.movedim(0, -2).flatten(-2), flat).unflatten(-1, comb_of.shape)
        self.couplings = couplings * ((self.index - own) % COMBS != 0)

    def variance(self, prior_var: Tensor, noise_var: Tensor) -> Tensor:
        """Of each extrinsic estimate, ``[..., blocks, symbols]``."""
        left = prior_var / torch.addcmul(noise_var, prior_var, self.gains)
        around = take(left, self.index.flatten()).unflatten(-1, self.index.shape)
        kept = torch.maximum(self.gains - (self.couplings * around).sum(-2), MIN_KEPT * self.gains)
        return noise_var / (kept + MIN_VARIANCE * noise_var)
