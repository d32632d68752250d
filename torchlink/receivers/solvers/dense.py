"""The regularised normal equations of an operator, solved with one small matrix a block."""

import torch
from torch import Tensor

from torchlink._checks import MAX_DENSE, require
from torchlink._tensors import broadcast_shape, pairs, take
from torchlink._tracing import is_plain
from torchlink.mapping import Mapper
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import MIN_GAIN, Solver, first_prior, safe_noise

DIRECT_SIZE = 8
KNOWN_LOADING = 1e12  # stands for σ²/0
UNPOOLING_ROUNDS = 3


def require_dense(operator: Operator, detector: str) -> None:
    require(
        operator.waveform.size <= MAX_DENSE,
        f"detector={detector} forms matrices, up to size {MAX_DENSE}: "
        f"for size={operator.waveform.size} use one_tap, cd_mamp, mamp, or lmmse or ep with "
        "detector.solver=auto",
    )


def dense_footprint(operator: Operator) -> int:
    alike = operator.frequency_response().shape[-2] == 1 and operator.placement is None
    return max(1, operator.symbols // (operator.waveform.blocks if alike else 1))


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
    if size <= DIRECT_SIZE or matrix.device.type != "cpu" or not is_plain(matrix):
        loaded = _loaded(matrix, loading)
        identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
        lower = torch.linalg.cholesky_ex(loaded).L
        if torch.compiler.is_compiling():  # it mistakes the strides of the faster form's gradient
            return torch.linalg.solve_triangular(lower, identity, upper=False)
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


def _loaded(matrix: Tensor, loading: Tensor) -> Tensor:
    if not is_plain(matrix):  # vmap may map the loading alone
        return matrix + torch.diag_embed(loading)
    loaded = matrix.clone()
    loaded.diagonal(dim1=-2, dim2=-1).add_(loading)
    return loaded


class NormalEquations(Solver):
    """The dense solver: it factors GᴴG + σ²/variance, for each block.

    A waveform that spans blocks is solved block by block in time, which needs one prior variance
    for the symbols that share a sample position. Priors that differ there take several solves,
    and are met closely but not exactly.
    """

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        self.operator, self.gram = operator, operator.gram()
        gains = self.gram.real.diagonal(dim1=-2, dim2=-1)
        self.noise_var = safe_noise(noise_var, self.pool(gains.sum(-1, keepdim=True)) / 8)
        self.mean_gain = operator.mean(gains)

    def pool(self, values: Tensor, dim: int = -2) -> Tensor:
        return values.mean(dim, keepdim=True) if self.operator.waveform.spans_blocks else values

    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        pooled = self.pool(variance)
        correction, error = self._extrinsic(residual, pooled)
        # Expectation propagation between the pooled priors and the true ones.
        for _ in range(0 if pooled.shape == variance.shape else UNPOOLING_ROUNDS):
            weight = (variance + error).reciprocal()
            weight = weight / self.pool(weight)
            prior = (1 - weight) * correction
            unexplained = residual - self.operator.apply(prior)
            correction, error = self._extrinsic(unexplained, self.pool(weight * variance))
            correction = prior + correction
        return correction, error

    def extrinsic_groups(self, received: Tensor, mapper: Mapper) -> tuple[Tensor, Tensor]:
        """The LMMSE estimate, unbiased group by group, and its covariance in each group."""
        variance = self.pool(first_prior(mapper, self.noise_var))
        step, factor, loading = self._solve(received, variance)
        members = mapper.group(torch.arange(step.shape[-1], device=step.device))
        columns = take(factor, members.flatten()).unflatten(-1, members.shape).movedim(-3, -2)
        variance, loading = (
            mapper.group(values.expand(*values.shape[:-1], step.shape[-1])).unsqueeze(-2)
            for values in (variance, loading)
        )
        error = self.pool(columns.mH @ columns, -4) * (loading * (variance > 0))
        identity = torch.eye(mapper.group_size, dtype=error.dtype, device=error.device)
        gain = torch.linalg.inv_ex((1 + MIN_GAIN) * identity - error).inverse
        groups = (gain * mapper.group(step).unsqueeze(-2)).sum(-1)
        covariance = gain @ error * variance
        return take(groups.flatten(-2), members.flatten().argsort()), (
            covariance + covariance.mH
        ) / 2

    @staticmethod
    def footprint(operator: Operator, shared: bool) -> int:
        return dense_footprint(operator) if shared else operator.symbols

    def _extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        step, factor, loading = self._solve(residual, variance)
        parts = pairs(factor).flatten(-2).square().sum(-2)
        error = self.pool(parts[..., ::2] + parts[..., 1::2]) * loading
        gain = (1 - error).clamp(min=MIN_GAIN).reciprocal()
        return step * gain, variance.masked_fill(variance == 0, 1) * error * gain

    def _solve(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        waveform, known = self.operator.waveform, variance == 0
        loading = torch.where(known, KNOWN_LOADING, self.noise_var / variance.masked_fill(known, 1))
        factor = inverse_factor(self.gram, loading)
        matched = self.operator.adjoint(residual)
        matched = waveform.spread(matched) if waveform.spans_blocks else matched
        step = times_adjoint(factor, times(factor, matched))
        return waveform.despread(step) if waveform.spans_blocks else step, factor, loading
