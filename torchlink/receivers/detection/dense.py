"""The regularised normal equations of an operator, solved with one small matrix a block."""

import torch
from torch import Tensor

from torchlink._checks import MAX_DENSE, require
from torchlink._tensors import broadcast_shape, pairs, take
from torchlink.mapping import Mapper
from torchlink.receivers.operator import Operator

MIN_GAIN = 1e-6  # below this, 1 − error is rounding in float32
DIRECT_SIZE = 8


def require_dense(operator: Operator, detector: str) -> None:
    require(
        operator.waveform.size <= MAX_DENSE,
        f"detector={detector} forms matrices, up to size {MAX_DENSE}: "
        f"for size={operator.waveform.size} use one_tap, cd_mamp or mamp",
    )


def dense_footprint(operator: Operator) -> int:
    alike = operator.frequency_response().shape[-2] == 1 and operator.placement is None
    return max(1, operator.symbols // (operator.waveform.blocks if alike else 1))


def safe_noise(noise_var: Tensor, largest_gain: Tensor) -> Tensor:
    """Noise below the rounding error of GᴴG would let that error act as a channel."""
    return noise_var + 4 * torch.finfo(noise_var.dtype).eps * largest_gain.detach()


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """M·v for each block, where the blocks may share one matrix."""
    if matrices.shape[-3] == 1:
        return vectors @ matrices.squeeze(-3).mT
    return (vectors.unsqueeze(-2) @ matrices.mT).squeeze(-2)


def times_adjoint(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Mᴴ·v; conjugating the vectors spares a pass over the matrices."""
    return times(matrices.mT, vectors.conj().resolve_conj()).conj().resolve_conj()


def inverse_factor(matrix: Tensor, loading: Tensor) -> Tensor:
    """L⁻¹ for matrix + diag(loading) = L·Lᴴ."""
    size = matrix.shape[-1]
    batch = broadcast_shape(matrix.shape[:-2], loading.shape[:-1])
    matrix = matrix.expand(*batch, size, size).reshape(-1, size, size)
    loading = loading.expand(*batch, size).reshape(-1, size)
    return _inverse_factor(matrix, loading).view(*batch, size, size)


def _inverse_factor(matrix: Tensor, loading: Tensor) -> Tensor:
    """On a CPU, halving moves the work from LAPACK to matrix products, and halves the time."""
    size = matrix.shape[-1]
    if size <= DIRECT_SIZE or matrix.device.type != "cpu":
        loaded = matrix.clone()
        loaded.diagonal(dim1=-2, dim2=-1).add_(loading)
        identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
        lower = torch.linalg.cholesky_ex(loaded).L
        return torch.linalg.solve_triangular(lower.mT, identity, upper=True).mT
    half = size // 2
    top = _inverse_factor(matrix[:, :half, :half], loading[:, :half])
    cross = top @ matrix[:, :half, half:]
    adjoint = cross.conj().resolve_conj().mT
    schur = torch.baddbmm(matrix[:, half:, half:], adjoint, cross, alpha=-1)
    bottom = _inverse_factor(schur, loading[:, half:])
    result = matrix.new_empty(matrix.shape)
    result[:, :half, :half], result[:, :half, half:] = top, 0
    result[:, half:, :half], result[:, half:, half:] = (bottom @ (adjoint @ top)).neg_(), bottom
    return result


class NormalEquations:
    """Gaussian estimation of the symbols under independent priors.

    A waveform that spans blocks is solved block by block in time. There, the prior variances
    of the symbols that share a sample position are replaced by their mean.
    """

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        self.operator, self.gram = operator, operator.gram()
        gains = self.gram.diagonal(dim1=-2, dim2=-1).real
        self.noise_var = safe_noise(noise_var, self.pool(gains.sum(-1, keepdim=True)) / 8)
        self.mean_gain = operator.mean(gains)

    def pool(self, values: Tensor, dim: int = -2) -> Tensor:
        return values.mean(dim, keepdim=True) if self.operator.waveform.spans_blocks else values

    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The unbiased correction to each prior mean, and the error variance after it."""
        step, factor, loading = self._solve(residual, variance)
        parts = pairs(factor).flatten(-2).square().sum(-2)
        error = self.pool(parts[..., ::2] + parts[..., 1::2]) * loading
        gain = (1 - error).clamp(min=MIN_GAIN).reciprocal()
        return step * gain, variance * error * gain

    def extrinsic_groups(self, received: Tensor, mapper: Mapper) -> tuple[Tensor, Tensor]:
        """The LMMSE estimate, unbiased group by group, and its covariance in each group."""
        step, factor, loading = self._solve(received, torch.ones_like(self.noise_var))
        members = mapper.group(torch.arange(step.shape[-1], device=step.device))
        columns = take(factor, members.flatten()).unflatten(-1, members.shape).movedim(-3, -2)
        error = self.pool(columns.mH @ columns, -4) * loading[..., None, None]
        identity = torch.eye(mapper.group_size, dtype=error.dtype, device=error.device)
        gain = torch.linalg.inv_ex((1 + MIN_GAIN) * identity - error).inverse
        groups = (gain * mapper.group(step).unsqueeze(-2)).sum(-1)
        covariance = gain @ error
        return take(groups.flatten(-2), members.flatten().argsort()), (
            covariance + covariance.mH
        ) / 2

    def _solve(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        waveform = self.operator.waveform
        loading = self.noise_var / variance
        factor = inverse_factor(self.gram, loading)
        matched = self.operator.adjoint(residual)
        matched = waveform.modulate(matched) if waveform.spans_blocks else matched
        step = times_adjoint(factor, times(factor, matched))
        return waveform.demodulate(step) if waveform.spans_blocks else step, factor, loading
