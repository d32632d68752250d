"""A solver for a series of solves whose priors sharpen from each to the next."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlink._core.frames import PerFrame, own_axes
from torchlink._core.memory import slice_values
from torchlink._core.tensors import MIN_VARIANCE, abs2, take
from torchlink._core.tracing import uncompiled
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.iterative import Iterative, converged_match

COMBS = 16  # probes, and so the width of the band of carriers that count as neighbours
CPU_SLICE = 2**16  # values of the probes that are sent at once, to stay within the cache
MIN_KEPT = 0.1  # of a carrier's gain; neighbours that explain the same energy are counted twice


def has_only_ici(operator: Operator) -> bool:
    """Whether inter-carrier interference is all that couples the symbols."""
    return operator.waveform.per_bin and not operator.has_antennas


class TruncatedCG(Iterative):
    """Stops each solve early, and goes on from the variances of the one before.

    Args:
        operator, noise_var: as in `Iterative`.
        tolerances: of each solve in turn, as in `Covariance`.
    """

    _per_frame = own_axes(**Iterative._per_frame, _last_variance=2, _neighbours=0)

    def __init__(self, operator: Operator, noise_var: Tensor, tolerances: Sequence[float]) -> None:
        super().__init__(operator, noise_var)
        self._tolerances = iter(tolerances)
        self._last_variance: Tensor | None = None
        self._neighbours: Neighbours | None = None

    @uncompiled
    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        error_var, bin_var = self._predict(variance)
        self._last_variance = error_var
        covariance = self._covariance(variance, bin_var, next(self._tolerances))
        return converged_match(covariance, residual) * (variance + error_var), error_var

    def _predict(self, prior_var: Tensor) -> tuple[Tensor, Tensor]:
        """The error variance of each symbol, and the effective prior variance of each bin."""
        if self._last_variance is None:
            predicted = self.fading.predict(prior_var)
        elif has_only_ici(self.operator):
            if self._neighbours is None:
                gains = self.operator.symbol_average(self.fading.bin_gains)
                self._neighbours = Neighbours(self.operator, gains)
            variance = self._neighbours.variance(prior_var, self.noise_var)
            return variance, self.operator.bin_average(prior_var)
        else:
            predicted = self.fading.refine(prior_var, self._last_variance)
        return predicted.variance, predicted.bin_var


class Neighbours(PerFrame):
    """The error variances of OFDM's carriers, from the entries of GᴴG near its diagonal.

    A carrier loses the energy that an uncertain neighbour could explain as well. In a narrow fade
    that depends on the neighbours' phases and priors, which `LocalFading` does not see.

    Args:
        operator: of a waveform with one bin for each symbol, between single antennas.
        gains: the diagonal of GᴴG; broadcasts as ``[..., blocks, symbols]``.
    """

    _per_frame = own_axes(gains=2, couplings=3)

    def __init__(self, operator: Operator, gains: Tensor) -> None:
        own = torch.arange(operator.symbols, device=gains.device)
        offsets = torch.arange(1 - COMBS // 2, 1 + COMBS // 2, device=gains.device)
        self.gains = gains
        self.index = (own + offsets[:, None]) % operator.symbols
        # Near each of its teeth, a comb's response is that tooth's column of GᴴG.
        combs = (offsets.view(-1, *[1] * gains.ndim) - own) % COMBS == 0
        at_once = max(1, slice_values(gains, CPU_SLICE) // gains.numel())
        probes = (combs.to(gains.dtype) + 0j).split(at_once)
        responses = torch.cat([abs2(operator.adjoint(operator.apply(each))) for each in probes])
        comb_of = (self.index - offsets[0]) % COMBS
        flat = (comb_of * operator.symbols + own).flatten()
        couplings = take(responses.movedim(0, -2).flatten(-2), flat).unflatten(-1, comb_of.shape)
        self.couplings = couplings * ((self.index - own) % COMBS != 0)

    def variance(self, prior_var: Tensor, noise_var: Tensor) -> Tensor:
        """The error variance of each extrinsic estimate, ``[..., blocks, symbols]``."""
        uncertainty = prior_var / torch.addcmul(noise_var, prior_var, self.gains)
        nearby = take(uncertainty, self.index.flatten()).unflatten(-1, self.index.shape)
        lost = (self.couplings * nearby).sum(-2)
        kept = torch.maximum(self.gains - lost, MIN_KEPT * self.gains)
        return noise_var / (kept + MIN_VARIANCE * noise_var)
