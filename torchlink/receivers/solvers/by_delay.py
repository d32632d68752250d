"""The iterative solver of annealed EP on a Zak form, with a prior variance for each delay.

docs/solvers.md derives the formulas.
"""

from functools import partial

import torch
from torch import Tensor

from torchlink._core.frames import own_axes
from torchlink._core.tensors import MIN_VARIANCE, abs2, broadcast_shape
from torchlink._core.tracing import uncompiled
from torchlink.receivers.blocks import flat_blocks, operator_of_blocks
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.auto import redo_densely
from torchlink.receivers.solvers.base import MIN_GAIN, PEAK_GAIN, Solver, safe_noise
from torchlink.receivers.solvers.conjugate_gradients import (
    EP_TOLERANCE,
    Covariance,
    SampleCovariance,
)
from torchlink.receivers.solvers.iterative import MAX_PRIOR_VARIANCE
from torchlink.receivers.solvers.preconditioners import Diagonal
from torchlink.receivers.solvers.real_model import AXES, AxisPriors
from torchlink.receivers.solvers.reliability import MAX_ERROR, Reliability

PARTS = 8  # of a moving channel's block, in each of which it counts as still
MAX_FIRST_ERROR = 0.25  # as `MAX_ERROR`; the variances of the first solve only steer the next
MAX_RANK = 3  # of the channel; a faster one would send most frames to the dense solver
MAX_BITS = 6  # of a symbol at that rank; denser constellations feel the variances' errors


class ByDelay(Solver):
    """Exact means by conjugate gradients, and variances from the priors of the nearby delays.

    Frames whose variances are unreliable, or where CG has not converged, go to the dense solver.

    Attributes:
        gains: |H(t, f)|² over the noise, ``[..., blocks, parts, size]``.
        bin_gains: their mean over the parts.
        whitened: C⁻¹ times the last residual, from which the next solve starts.
    """

    _per_frame = own_axes(operator=0, noise_var=2, mean_gain=2, gains=3, bin_gains=2, whitened=2)

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        self.operator = operator
        gains = operator.channel.gains_over_time(PARTS).transpose(-3, -2)
        self.mean_gain = operator.mean(gains.mean(-2))
        self.noise_var = safe_noise(noise_var, PEAK_GAIN * self.mean_gain)
        self.gains = (gains / self.noise_var.unsqueeze(-1)).contiguous()
        self.bin_gains = self.gains.mean(-2)
        self.whitened: Tensor | None = None

    @staticmethod
    def suits(operator: Operator, bits_per_symbol: int) -> bool:
        waveform = operator.waveform
        fills_blocks = operator.symbols == waveform.size and waveform.size % PARTS == 0
        max_rank = MAX_RANK if bits_per_symbol <= MAX_BITS else MAX_RANK - 1
        is_plain = operator.antennas.is_single and operator.placement is None
        return (
            waveform.spans_blocks
            and fills_blocks
            and is_plain
            and operator.channel.rank <= max_rank
        )

    def pool(self, values: Tensor) -> Tensor:
        return values.mean(-2, keepdim=True)

    def max_prior_variance(self) -> float:
        return MAX_PRIOR_VARIANCE

    def symbol_gains(self) -> Tensor:
        return self._by_delay(self.gains.mean((-3, -1)).unsqueeze(-2)) * self.noise_var

    @uncompiled
    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        bin_var = self.operator.mean(variance)
        predicted = bin_var, self._error_variances(bin_var, bin_var)
        if variance.shape[-2:] != (1, 1):
            predicted = self._predict(variance, predicted[1])
        everywhere = torch.ones_like(self.noise_var, dtype=torch.bool)
        return self._solve(residual, variance, predicted, everywhere, MAX_FIRST_ERROR)

    @uncompiled
    def cavities(self, residual: Tensor, priors: AxisPriors) -> tuple[Tensor, Tensor]:
        variance = priors.variance.squeeze(AXES)
        predicted = self._predict(variance, priors.last_error_var[..., :1, :])
        wanted = priors.wanted.any(-2, keepdim=True)
        correction, error_var = self._solve(residual, variance, predicted, wanted, MAX_ERROR)
        return correction, error_var.unsqueeze(AXES)

    def extrinsic_by_axis(self, residual: Tensor, priors: AxisPriors) -> tuple[Tensor, Tensor]:
        raise NotImplementedError("a waveform that spans blocks has no real model")

    @staticmethod
    def footprint(operator: Operator, shared: bool) -> int:
        return PARTS

    def _solve(
        self,
        residual: Tensor,
        variance: Tensor,
        predicted: tuple[Tensor, Tensor],
        wanted: Tensor,
        max_error: float,
    ) -> tuple[Tensor, Tensor]:
        """The results of `extrinsic` in the ``wanted`` frames, given those of `_predict`."""
        bin_var, error_var = predicted
        reliability = Reliability(self.operator, self.noise_var)
        error = reliability.narrow_fade_error(self._mmse(bin_var), bin_var)
        unreliable = error[..., None, None] > max_error
        matched, unconverged = self._match(residual, variance, bin_var, wanted & ~unreliable)
        results = matched * (variance + error_var), error_var
        return redo_densely(self, residual, variance, results, wanted & (unreliable | unconverged))

    def _match(
        self, residual: Tensor, variance: Tensor, bin_var: Tensor, wanted: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Gᴴ·C⁻¹·residual, and the frames ``[..., 1, 1]`` in which CG has not converged."""
        whitening = self._mmse(bin_var) / self.noise_var
        start = self.whitened
        if variance.shape[-2] > 1:
            covariance = _covariance(Covariance, self.operator, variance, self.noise_var, whitening)
            whitened, unconverged = _whiten(covariance, residual, wanted, start)
        else:
            # The blocks stand alone, and most of them converge well before a frame's last one.
            like = residual.expand(broadcast_shape(residual.shape, whitening.shape))
            flat = partial(flat_blocks, like=like)
            covariance = _covariance(
                SampleCovariance if variance.shape[-1] > 1 else Covariance,
                operator_of_blocks(self.operator, like),
                flat(variance),
                flat(self.noise_var),
                flat(whitening),
            )
            start = None if start is None else flat(start)
            whitened, unconverged = _whiten(covariance, flat(residual), flat(wanted), start)
            whitened = whitened.view(like.shape)
            unconverged = unconverged.view(*like.shape[:-1], 1)
        self.whitened = whitened
        return self.operator.adjoint(whitened), unconverged.any(-2, keepdim=True)

    def _predict(self, variance: Tensor, error_var: Tensor) -> tuple[Tensor, Tensor]:
        """The effective prior variance of the frame, and the error variance of each delay.

        Args:
            variance: of the priors.
            error_var: an earlier guess.
        """
        size = self.operator.symbols
        weight = (variance + error_var).reciprocal()
        sums = self.pool(torch.stack([weight * variance, weight]))
        weighted, total = sums.mean(-1, keepdim=True)
        bin_var = weighted / total
        # A delay feels the others in proportion to the power of the equalised response.
        coupling = self.pool(abs2(torch.fft.fft(self._mmse(bin_var), size)))
        is_other = torch.arange(size, device=coupling.device) > 0
        coupling = (coupling + MIN_VARIANCE) * is_other
        nearby = torch.fft.irfft(torch.fft.rfft(sums, size) * torch.fft.rfft(coupling), size)
        # Rounding must not take a weighted mean beyond its values.
        local_var = torch.maximum(nearby[0] / nearby[1], (sums[0] / sums[1]).amin(-1, keepdim=True))
        return bin_var, self._error_variances(local_var, sums[0] / sums[1])

    def _error_variances(self, local_var: Tensor, own_var: Tensor) -> Tensor:
        """Given the effective prior variance around each delay, and its own: ``[..., 1, size]``."""
        local_var = local_var + MIN_VARIANCE
        loading = local_var.reciprocal().unsqueeze(-2)
        if local_var.shape[-1] > 1:
            loading = loading.unflatten(-1, (self.gains.shape[-2], -1)).squeeze(-3)
        gains = (self.gains.unsqueeze(-2) + loading.unsqueeze(-1)).reciprocal_().mean(-1)
        mmse = self._by_delay((gains * loading).flatten(-2))
        by_block = local_var * mmse / (1 - mmse).clamp(min=MIN_GAIN)
        weight = (own_var + by_block).reciprocal()
        return self.pool(weight * by_block) / self.pool(weight)

    def _mmse(self, bin_var: Tensor) -> Tensor:
        """Of each bin, as a share of its prior variance."""
        return (1 + bin_var * self.bin_gains).reciprocal()

    def _by_delay(self, by_part: Tensor) -> Tensor:
        return by_part.repeat_interleave(self.operator.symbols // by_part.shape[-1], -1)


def _covariance(
    kind: type[Covariance],
    operator: Operator,
    variance: Tensor,
    noise_var: Tensor,
    whitening: Tensor,
) -> Covariance:
    preconditioner = Diagonal(whitening + 0j)
    return kind(operator, variance, noise_var, preconditioner, EP_TOLERANCE[variance.dtype])


def _whiten(
    covariance: Covariance, residual: Tensor, wanted: Tensor, start: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`Covariance.solve` of the ``wanted`` systems, from ``start`` on."""
    if start is not None:
        residual = residual - covariance.multiply(start)[0]
    # After about as many steps as a block has samples, a matrix would have been cheaper.
    change, unconverged = covariance.solve(residual * wanted, covariance.operator.symbols)
    return change if start is None else start + change, unconverged
