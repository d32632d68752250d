"""Solvers that only apply the operator, and form no matrix."""

import torch
from torch import Tensor

from torchlink._checks import warn
from torchlink._tensors import MIN_VARIANCE
from torchlink._tracing import has_values, uncompiled
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.array_fading import ArrayFading
from torchlink.receivers.solvers.base import PEAK_GAIN, Solver, safe_noise
from torchlink.receivers.solvers.conjugate_gradients import Covariance
from torchlink.receivers.solvers.local_fading import Errors, LocalFading

MAX_STEPS = 20_000
MAX_DOUBT = 0.14  # frames within it together lose under 1% in cross-entropy
COLUMNS = 16  # solved for at once


class Iterative(Solver):
    """Exact means by conjugate gradients, with the variances of `LocalFading`.

    It warns of frames in which those do not hold. The operator must be one that ``can_merge``.
    """

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        self.operator = operator.merged()
        self.fading = (
            ArrayFading(self.operator, noise_var)
            if self.operator.has_antennas
            else LocalFading(self.operator, noise_var)
        )
        self.noise_var, self.mean_gain = self.fading.assumed_noise, self.fading.mean_gain

    @uncompiled
    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        errors = self.fading.errors(variance)
        if has_values(errors.doubt) and (errors.doubt > MAX_DOUBT).any():
            warn(
                "the iterative solver's variances are off in some frames, as on a fast channel at "
                "a high SNR: bit errors change by a few percent, but the LLRs may be far too "
                "confident. detector.solver=auto avoids that as long as its matrices fit"
            )
        correction, unfinished = self._correction(residual, variance, errors, MAX_STEPS)
        return spoiled(correction, unfinished), errors.variance

    def pool(self, values: Tensor) -> Tensor:
        # All symbols of a Zak waveform have one spectrum, and under one prior its blocks part.
        operator = self.operator
        if not operator.waveform.spans_blocks:
            return values
        return operator.symbol_average(values)  # the mean over each antenna's symbols

    @staticmethod
    def footprint(operator: Operator, shared: bool) -> int:
        return 2 * max(operator.channel.rank, 2)

    def _correction(
        self,
        residual: Tensor,
        variance: Tensor,
        errors: Errors,
        max_steps: int,
        tolerance: float | None = None,
    ) -> tuple[Tensor, Tensor]:
        preconditioner = self.fading.preconditioner(errors.power)
        covariance = Covariance(self.operator, variance, self.noise_var, preconditioner, tolerance)
        matched, unfinished = covariance.match(residual, max_steps)
        return matched * (variance + errors.variance), unfinished


class ColumnByColumn(Solver):
    """Exact means and variances for any operator, at the price of one solve for each symbol.

    It serves users who share bins and have channels of their own, whose errors no gain of a bin
    tells. It is slower than the dense solver, and only saves its memory.
    """

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        self.operator, self.mean_gain = operator, operator.power()
        self.noise_var = safe_noise(noise_var, PEAK_GAIN * self.mean_gain)

    @uncompiled
    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        operator, noise_var = self.operator, self.noise_var
        covariance = Covariance(operator, variance, noise_var, torch.ones_like(noise_var))
        matched = spoiled(*covariance.match(residual, MAX_STEPS))
        # Probes this far above the noise come out precisely enough to take the prior off them.
        height = (operator.waveform.size * (noise_var + 1 / noise_var)).sqrt().detach()
        index = torch.arange(operator.symbols, device=residual.device)
        gain = torch.zeros_like(matched.real)
        for columns in index.split(COLUMNS):
            units = columns.view(-1, *[1] * matched.ndim) == index
            probes = operator.apply(units * height + 0j)
            gain = gain + (spoiled(*covariance.match(probes, MAX_STEPS)).real * units).sum(0)
        total = (gain / height).clamp(min=MIN_VARIANCE).reciprocal()
        return matched * total, torch.maximum(total - variance, torch.finfo(gain.dtype).eps * total)

    @staticmethod
    def footprint(operator: Operator, shared: bool) -> int:
        return 2 * COLUMNS


def spoiled(values: Tensor, unfinished: Tensor) -> Tensor:
    """An unfinished system must stop the run, not pass for an error floor."""
    return values.masked_fill(unfinished, torch.nan)
