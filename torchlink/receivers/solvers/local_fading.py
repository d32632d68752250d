"""Error variances without a matrix, from the channel's response at each time and frequency.

docs/solvers.md derives the formulas, with the symbols that the comments here use.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._core.tensors import MIN_VARIANCE
from torchlink.receivers.bins import Bins, Equalisation
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import MIN_GAIN, PEAK_GAIN, is_white, safe_noise
from torchlink.receivers.solvers.preconditioners import (
    AxisWhitening,
    Diagonal,
    Preconditioner,
    Whitening,
)
from torchlink.receivers.solvers.real_model import AXES, AxisPriors, real_bin_variances, real_bins
from torchlink.waveforms.streams import by_antenna, side_by_side

TIME = -3  # the axis of the instants within a block
ROUNDS = 2  # of the fixed-point iteration for the effective prior variances


class Prediction(NamedTuple):
    """What `LocalFading` predicts under one set of priors.

    Attributes:
        variance: e, the error variance of each extrinsic estimate, ``[..., blocks, symbols]``.
        bin_var: p, the effective prior variance of each bin, ``[..., blocks, tx * size]``.
        local_mmse: m, the MMSE over p at each instant and bin,
            ``[..., instants, blocks, tx * size]``.
        bin_mmse: the mean of m over the instants.
    """

    variance: Tensor
    bin_var: Tensor
    local_mmse: Tensor
    bin_mmse: Tensor


class LocalFading:
    """Treats each time t and frequency f as a flat channel of its own, with the response H(t, f).

    The MMSE of a symbol is the mean of these channels' MMSEs, weighted by its power spectrum. That
    is exact for equal priors on a channel at rest. `Reliability` estimates the error elsewhere.

    Args:
        operator: with one channel for all users.
        noise_var: broadcasts as ``[..., 1, 1]``.

    Attributes:
        bin_gains: the mean over time of |H(t, f)|², summed over the antennas.
        noise_var, mean_gain: as in `Solver`.
    """

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        self.operator = operator
        self._responses = operator.responses_over_time(_instants(operator.channel.rank))
        self._bins = Bins(self._responses, operator.single.size)
        self.bin_gains = self._bins.trace.mean(TIME)
        self.mean_gain = operator.mean(self.bin_gains) / self._bins.tx**2
        self.noise_var = safe_noise(noise_var, PEAK_GAIN * self.mean_gain)

    def predict(self, prior_var: Tensor) -> Prediction:
        """For prior variances that broadcast as ``[..., blocks, symbols]``."""
        operator = self.operator
        if is_white(operator, prior_var):
            local_mmse = self._equalisation(prior_var).mmse
            bin_mmse = local_mmse.mean(TIME)
            mmse = operator.symbol_average(bin_mmse)
            variance = prior_var * mmse / (1 - mmse).clamp(min=MIN_GAIN)
            return Prediction(variance, prior_var, local_mmse, bin_mmse)
        prior_var = prior_var.expand(*prior_var.shape[:-1], operator.symbols)
        prediction = self._predict_from_bins(operator.bin_average(prior_var))
        if not operator.waveform.per_bin:
            for _ in range(ROUNDS):
                prediction = self.refine(prior_var, prediction.variance)
        return prediction

    def refine(self, prior_var: Tensor, variance: Tensor) -> Prediction:
        """One round of `predict`, from an earlier guess of the error ``variance``."""
        return self._predict_from_bins(self._effective_priors(prior_var, variance))

    def variance_without_padding(self, prior_var: Tensor, variance: Tensor) -> Tensor:
        """The error ``variance`` of `refine`, if the zeros that pad a block helped no symbol."""
        weight = (prior_var + variance).reciprocal()
        weighted, total = self.operator.bin_average(torch.stack([weight * prior_var, weight]))
        return self._predict_from_bins(weighted / total.clamp(min=MIN_VARIANCE)).variance

    def predict_by_axis(self, priors: AxisPriors) -> tuple[Prediction, Tensor]:
        """The prediction for whole symbols, and the error variance of each axis.

        The two axes of a symbol differ in it only where the streams of a few antennas meet in one
        bin. A waveform that mixes its symbols gives each bin a circular prior.
        """
        operator = self.operator
        circular = priors.circular()
        if not operator.waveform.per_bin or self._bins.tx == 1:
            prediction = self.refine(circular, priors.last_error_var)
            return prediction, prediction.variance.unsqueeze(AXES)
        bin_var = real_bin_variances(priors.variance, operator).unsqueeze(TIME)
        equalisation = self._real_bins.equalisation(bin_var, self.noise_var.unsqueeze(TIME))
        local_mmse = torch.stack(equalisation.mmse.chunk(2, -1))
        bin_mmse = local_mmse.mean(TIME)
        gain = torch.stack(equalisation.gain.mean(TIME).chunk(2, -1))
        mmse, gain = operator.symbol_average(torch.stack([bin_mmse, gain]))
        variance = mmse / gain.clamp(min=MIN_VARIANCE)
        prediction = Prediction(
            variance.mean(0), operator.bin_average(circular), local_mmse.mean(0), bin_mmse.mean(0)
        )
        return prediction, variance.movedim(0, AXES)

    def axis_preconditioner(self, priors: AxisPriors, bin_var: Tensor) -> Preconditioner:
        """`preconditioner` for the real model."""
        operator = self.operator
        if not operator.waveform.per_bin:
            return self.preconditioner(bin_var)
        if self._bins.is_scalar:
            return self.preconditioner(operator.bin_average(priors.variance.mean(AXES)))
        interference = operator.leakage() * bin_var.mean(-1, keepdim=True)
        of_axes = real_bin_variances(priors.variance, operator)
        return AxisWhitening(operator, of_axes, self.noise_var + interference)

    def preconditioner(self, bin_var: Tensor) -> Preconditioner:
        """An approximate inverse of the received bins' covariance, given `Prediction.bin_var`."""
        if self._bins.is_scalar:
            return Diagonal.inverse_of(torch.addcmul(self.noise_var, bin_var, self.bin_gains))
        interference = self.operator.leakage() * bin_var.mean(-1, keepdim=True)
        return Whitening(self.operator, bin_var, self.noise_var + interference)

    @functools.cached_property
    def _real_bins(self) -> Bins:
        return real_bins(self._responses, self.operator)

    def _equalisation(self, bin_var: Tensor) -> Equalisation:
        return self._bins.equalisation(bin_var.unsqueeze(TIME), self.noise_var.unsqueeze(TIME))

    def _predict_from_bins(self, bin_var: Tensor) -> Prediction:
        """e = ⟨m⟩/⟨γ⟩."""
        equalisation = self._equalisation(bin_var)
        local_mmse = equalisation.mmse
        bin_mmse = local_mmse.mean(TIME)
        per_bin = torch.stack([bin_mmse, equalisation.gain.mean(TIME)])
        mmse, gain = self.operator.symbol_average(per_bin)
        return Prediction(mmse / gain.clamp(min=MIN_VARIANCE), bin_var, local_mmse, bin_mmse)

    def _effective_priors(self, prior_var: Tensor, variance: Tensor) -> Tensor:
        """The effective prior variance of each bin, if the waveform mixes its symbols at random.

        It is the mean of the symbols' prior variances v under the weights 1/(v + e). A position
        without data counts as a known symbol, with v = 0.
        """
        operator = self.operator
        if operator.waveform.per_bin:
            return operator.bin_average(prior_var)
        weight = (prior_var + variance).reciprocal()
        weighted, total = operator.bin_average(torch.stack([weight * prior_var, weight]))
        if operator.symbols < operator.waveform.size:
            vacancy = (1 - operator.bin_average(torch.ones_like(prior_var))).clamp(min=0)
            stream_variance = operator.mean(by_antenna(variance, self._bins.tx))
            total = total + side_by_side(by_antenna(vacancy, self._bins.tx) / stream_variance)
        return weighted / total


def _instants(rank: int) -> int:
    """How many times within a block are looked at, for a channel of so many terms."""
    return rank if rank < 3 else 2 * rank
