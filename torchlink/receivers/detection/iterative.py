"""Solvers that only apply the operator, and form no matrix."""

import warnings

import torch
from torch import Tensor

from torchlink._tensors import MIN_VARIANCE
from torchlink.receivers.detection.conjugate_gradients import conjugate_gradients, is_readable
from torchlink.receivers.detection.fading import Errors, LocalFading
from torchlink.receivers.detection.solver import Solver, safe_noise
from torchlink.receivers.operator import Operator

# The power of the residual over the noise's. It bounds the estimate's error in the same measure.
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-20}
MAX_STEPS = 20_000
BLIND_STEPS = 32  # where the residual cannot be looked at
MAX_DOUBT = 0.1  # variances that are off by a tenth cost about 1% in cross-entropy
COLUMNS = 16


class Iterative(Solver):
    """Exact means by conjugate gradients, with the variances of :class:`LocalFading`.

    It warns of frames in which those do not hold.
    """

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        self.operator = operator.merged()
        self.fading = LocalFading(self.operator, noise_var)
        self.noise_var, self.mean_gain = self.fading.noise_var, self.fading.mean_gain

    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        errors = self.fading.errors(variance)
        if is_readable(errors.doubt) and (errors.doubt > MAX_DOUBT).any():
            warnings.warn(
                "the channel moves too fast at this SNR for the variances of the iterative "
                "solver: bit errors stay within a few percent, but the LLRs are too confident. "
                "detector.solver=auto is exact there, if the blocks are small enough for matrices",
                stacklevel=1,
            )
        correction, unfinished = self._correction(residual, variance, errors, MAX_STEPS)
        return _spoiled(correction, unfinished), errors.variance

    def pool(self, values: Tensor) -> Tensor:
        # All symbols of a Zak waveform have one spectrum, and with one prior its blocks part.
        return self.operator.mean(values) if self.operator.waveform.spans_blocks else values

    @staticmethod
    def footprint(operator: Operator, shared: bool) -> int:
        return 4 * max(operator.channel.rank, 4)

    def _correction(
        self, residual: Tensor, variance: Tensor, errors: Errors, max_steps: int
    ) -> tuple[Tensor, Tensor]:
        signal = errors.power * self.fading.bin_gains
        matched, unfinished = whitened_match(
            self.operator, residual, variance, self.noise_var, signal, max_steps
        )
        return matched * (variance + errors.variance), unfinished


class ColumnByColumn(Solver):
    """Exact means and variances for any operator, at the price of one solve for each symbol.

    It serves users who share bins and have channels of their own, for whom no gain of a bin
    tells the errors.
    """

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        self.operator, self.mean_gain = operator, operator.power()
        self.noise_var = safe_noise(noise_var, 8 * self.mean_gain)

    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        operator = self.operator
        signal = operator.mean(variance) * self.mean_gain

        def match(bins: Tensor) -> Tensor:
            arguments = operator, bins, variance, self.noise_var, signal, MAX_STEPS
            return _spoiled(*whitened_match(*arguments))

        matched = match(residual)
        # Probes this far above the noise come out precisely enough to subtract the prior from.
        height = (operator.waveform.size * (self.noise_var + 1 / self.noise_var)).sqrt().detach()
        index = torch.arange(operator.symbols, device=residual.device)
        gain = torch.zeros_like(matched.real)
        for columns in index.split(COLUMNS):
            units = columns.view(-1, *[1] * matched.ndim) == index
            gain = gain + (match(operator.apply(units * height + 0j)).real * units).sum(0) / height
        total = gain.clamp(min=MIN_VARIANCE).reciprocal()
        return matched * total, torch.maximum(
            total - variance, self.noise_var / (8 * self.mean_gain + 1)
        )

    @staticmethod
    def footprint(operator: Operator, shared: bool) -> int:
        return 4 * COLUMNS


def whitened_match(
    operator: Operator,
    residual: Tensor,
    variance: Tensor,
    noise_var: Tensor,
    signal: Tensor,
    max_steps: int,
) -> tuple[Tensor, Tensor]:
    """Gᴴ·(G·V·Gᴴ + σ²)⁻¹·residual, and the systems ``[..., blocks, 1]`` that are unfinished.

    Args:
        operator, residual, variance, noise_var: as in :class:`Solver`; V is ``variance``.
        signal: roughly the diagonal of G·V·Gᴴ, ``[..., blocks, size]``.
        max_steps: when to give up.
    """
    white = operator.is_white(variance)  # then the waveform cancels, and stays out of the loop
    channel = operator.channel
    apply = channel.apply_bins if white else operator.apply
    adjoint = channel.adjoint_bins if white else operator.adjoint

    def multiply(bins: Tensor) -> tuple[Tensor, Tensor]:
        matched = adjoint(bins)
        return torch.addcmul(apply(matched * variance), noise_var, bins), matched

    matched, unfinished = conjugate_gradients(
        multiply,
        residual,
        (signal + noise_var).reciprocal(),
        TOLERANCE[noise_var.dtype] * noise_var,
        axes=(-1,) if white else operator.axes,
        max_steps=max_steps if is_readable(residual) else BLIND_STEPS,
    )
    return operator.from_bins(matched) if white else matched, unfinished


def _spoiled(values: Tensor, unfinished: Tensor) -> Tensor:
    """An unfinished system must stop the run, not pass for an error floor."""
    return values.masked_fill(unfinished, torch.nan)
