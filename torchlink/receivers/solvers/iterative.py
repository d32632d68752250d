"""Solvers that only apply the operator, and form no matrix."""

import functools
from typing import Any, Self

import torch
from torch import Tensor

from torchlink._core.checks import warn
from torchlink._core.frames import own_axes
from torchlink._core.tensors import MIN_VARIANCE
from torchlink._core.tracing import has_values, uncompiled
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import PEAK_GAIN, Solver, safe_noise
from torchlink.receivers.solvers.conjugate_gradients import AxisCovariance, Covariance
from torchlink.receivers.solvers.local_fading import LocalFading, Prediction
from torchlink.receivers.solvers.preconditioners import Diagonal
from torchlink.receivers.solvers.real_model import AXES, AxisPriors, scale_axes
from torchlink.receivers.solvers.reliability import Reliability

MAX_STEPS = 20_000
# As `conjugate_gradients.TOLERANCE`. EP's priors in the real model span a wide range, which makes
# each further decade slow, and the next solve corrects what is left.
AXIS_TOLERANCE = {torch.float32: 3e-3, torch.float64: 1e-20}
MAX_PRIOR_VARIANCE = 1.5  # over a symbol's power; wider ones take CG twice the steps, for nothing
COLUMNS = 16  # of G that `ColumnByColumn` solves for at once


class Iterative(Solver):
    """Exact means by conjugate gradients, with the approximate variances of `LocalFading`.

    It warns of frames whose variances are unreliable. The operator must be one that ``can_merge``.
    """

    _per_frame = own_axes(operator=0, noise_var=2, mean_gain=2, _given_noise_var=2)

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        self.operator = operator.merged()
        self._given_noise_var = noise_var
        self._fading: LocalFading | None = None
        self.noise_var = self.fading.noise_var
        self.mean_gain = self.fading.mean_gain

    @property
    def fading(self) -> LocalFading:
        if self._fading is None:
            self._fading = LocalFading(self.operator, self._given_noise_var)
        return self._fading

    @functools.cached_property
    def reliability(self) -> Reliability:
        return Reliability(self.operator, self.noise_var)

    @uncompiled
    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        predicted = self.fading.predict(variance)
        self._warn_if_unreliable(predicted, variance)
        covariance = self._covariance(variance, predicted.bin_var)
        matched = converged_match(covariance, residual)
        return matched * (variance + predicted.variance), predicted.variance

    @uncompiled
    def extrinsic_by_axis(self, residual: Tensor, priors: AxisPriors) -> tuple[Tensor, Tensor]:
        predicted, error_var = self.fading.predict_by_axis(priors)
        self._warn_if_unreliable(predicted, priors.circular())
        covariance = self._axis_covariance(priors, predicted.bin_var)
        matched = converged_match(covariance, residual * priors.wanted)
        return scale_axes(matched, priors.variance + error_var), error_var

    def max_prior_variance(self) -> float:
        if self.operator.waveform.per_bin and self.operator.antennas.tx > 1:
            return super().max_prior_variance()  # the preconditioner knows each prior
        return MAX_PRIOR_VARIANCE

    def pool(self, values: Tensor) -> Tensor:
        # All symbols of a Zak waveform have one spectrum, and under one prior its blocks decouple.
        if self.operator.waveform.spans_blocks:
            return self.operator.symbol_average(values)  # the mean over each antenna's symbols
        return values

    @staticmethod
    def footprint(operator: Operator, shared: bool) -> int:
        return 2 * max(operator.channel.rank, 2)

    def _covariance(
        self, prior_var: Tensor, bin_var: Tensor, tolerance: float | None = None
    ) -> Covariance:
        preconditioner = self.fading.preconditioner(bin_var)
        return Covariance(self.operator, prior_var, self.noise_var, preconditioner, tolerance)

    def _axis_covariance(self, priors: AxisPriors, bin_var: Tensor) -> Covariance:
        preconditioner = self.fading.axis_preconditioner(priors, bin_var)
        tolerance = AXIS_TOLERANCE[priors.variance.dtype]
        return AxisCovariance(
            self.operator, priors.variance, self.noise_var, preconditioner, tolerance
        )

    def _warn_if_unreliable(self, predicted: Prediction, prior_var: Tensor) -> None:
        if (
            has_values(predicted.variance)
            and self.reliability.unreliable(predicted, prior_var).any()
        ):
            warn(
                "the iterative solver's variances are off in some frames, as on a fast channel at "
                "a high SNR, or with several zero-padded streams: LMMSE's bit errors change by a "
                "few percent, EP's can double, and the LLRs may be far too confident. "
                "detector.solver=auto avoids that as long as its matrices fit"
            )

    def _replace(self, **fields: Any) -> Self:
        solver = super()._replace(_fading=None, **fields)
        vars(solver).pop("reliability", None)
        return solver


class ColumnByColumn(Solver):
    """Exact means and variances for any operator, at the price of one solve for each symbol.

    It serves users who share bins and have channels of their own, so that no single response
    describes a bin, and waveforms that are not unitary. It is slower than the dense solver, and
    only saves its memory.
    """

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        self.operator = operator
        self.mean_gain = operator.power() * operator.waveform.symbol_energy
        self.noise_var = safe_noise(noise_var, PEAK_GAIN * self.mean_gain)

    @uncompiled
    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        identity = Diagonal(torch.ones_like(self.noise_var))
        covariance = Covariance(self.operator, variance, self.noise_var, identity)
        matched = converged_match(covariance, residual)
        total_var = self._total_variances(covariance, matched)
        return matched * total_var, _less_prior(total_var, variance)

    @uncompiled
    def extrinsic_by_axis(self, residual: Tensor, priors: AxisPriors) -> tuple[Tensor, Tensor]:
        identity = Diagonal(torch.ones_like(self.noise_var))
        covariance = AxisCovariance(self.operator, priors.variance, self.noise_var, identity)
        matched = converged_match(covariance, residual * priors.wanted)
        by_axis = [self._total_variances(covariance, matched, axis) for axis in (1 + 0j, 1j)]
        total_var = torch.stack(by_axis, AXES)
        return scale_axes(matched, total_var), _less_prior(total_var, priors.variance)

    @staticmethod
    def footprint(operator: Operator, shared: bool) -> int:
        return 2 * COLUMNS

    def _total_variances(
        self, covariance: Covariance, like: Tensor, axis: complex = 1 + 0j
    ) -> Tensor:
        """1/(gᴴ·C⁻¹·g) for each column of G, where g is that column times ``axis``."""
        operator = self.operator
        # The solves stop at the noise. Probes this far above it come out precisely enough for the
        # prior variance to be subtracted from their inverse.
        amplitude = (operator.waveform.size * (self.noise_var + 1 / self.noise_var)).sqrt().detach()
        index = torch.arange(operator.symbols, device=like.device)
        gains = torch.zeros_like(like.real)
        for columns in index.split(COLUMNS):
            units = columns.view(-1, *[1] * like.ndim) == index
            probes = operator.apply(units * amplitude * axis)
            along_axis = (converged_match(covariance, probes) * axis.conjugate()).real
            gains = gains + (along_axis * units).sum(0)
        return (gains / amplitude).clamp(min=MIN_VARIANCE).reciprocal()


def _less_prior(total_var: Tensor, prior_var: Tensor) -> Tensor:
    rounding = torch.finfo(total_var.dtype).eps * total_var
    return torch.maximum(total_var - prior_var, rounding)


def converged_match(covariance: Covariance, bins: Tensor) -> Tensor:
    """Gᴴ·C⁻¹·bins, or NaN where CG does not converge: that must not pass for an error floor."""
    matched, unconverged = covariance.match(bins, MAX_STEPS)
    return matched.masked_fill(unconverged, torch.nan)
