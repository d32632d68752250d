"""The regularised normal equations of an operator, solved with one small matrix a block."""

import math

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchlink._core.checks import MAX_DENSE, require
from torchlink._core.frames import own_axes
from torchlink._core.tensors import (
    as_complex,
    as_real,
    broadcast_shape,
    full_precision,
    in_gpu_batches,
    inverse_of,
    take,
)
from torchlink._core.tracing import has_values, is_plain, look_period
from torchlink.mapping import Mapper
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import MIN_GAIN, Solver, first_prior, safe_noise
from torchlink.receivers.solvers.real_model import AXES, AxisPriors, real_matrix

DIRECT_SIZE = 8  # larger matrices are halved on a CPU
KNOWN_LOADING = 1e12  # stands for σ²/0
UNPOOLING_ROUNDS = 3  # further solves, where the priors differ between the blocks of a Zak form


def require_dense(operator: Operator, detector: str) -> None:
    require(
        operator.waveform.size <= MAX_DENSE,
        f"detector={detector} forms matrices, up to size {MAX_DENSE}: "
        f"for size={operator.waveform.size} use one_tap, cd_mamp, mamp, or lmmse or ep with "
        "detector.solver=auto",
    )


def dense_footprint(operator: Operator) -> int:
    """Working values for each received sample; blocks with one channel share their matrix."""
    if operator.frequency_response().shape[-2] == 1 and operator.placement is None:
        return max(1, _gram_footprint(operator) // operator.waveform.blocks)
    return _gram_footprint(operator)


def _gram_footprint(operator: Operator) -> int:
    """With more symbols than samples, GᴴG is larger than G."""
    return operator.symbols * math.ceil(operator.symbols / operator.waveform.size)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """M·v for each block, where the blocks may share one matrix."""
    if matrices.shape[-3] == 1:
        return vectors @ matrices.squeeze(-3).mT
    return (vectors.unsqueeze(-2) @ matrices.mT).squeeze(-2)


def times_adjoint(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Mᴴ·v; conjugating the vectors spares a pass over the matrices."""
    return times(matrices.mT, vectors.conj().resolve_conj()).conj().resolve_conj()


def column_powers(matrices: Tensor) -> Tensor:
    """The squared norm of each column."""
    if not matrices.is_complex():
        return matrices.square().sum(-2)
    squares = as_real(matrices).flatten(-2).square().sum(-2)
    return squares[..., ::2] + squares[..., 1::2]


def inverse_factor(matrix: Tensor, loading: Tensor, *, overwrite: bool = False) -> Tensor:
    """L⁻¹ for matrix + diag(loading) = L·Lᴴ. It may ``overwrite`` a matrix of the full batch."""
    size = matrix.shape[-1]
    batch = broadcast_shape(matrix.shape[:-2], loading.shape[:-1])
    matrix = matrix.expand(*batch, size, size).reshape(-1, size, size)
    loading = loading.expand(*batch, size).reshape(-1, size)
    if size <= DIRECT_SIZE or not (_is_plain_on_cpu(matrix) and _is_plain_on_cpu(loading)):
        return _inverse_factor(matrix, loading).view(*batch, size, size)
    if not overwrite:
        matrix = matrix.clone(memory_format=torch.contiguous_format)
    matrix.diagonal(dim1=-2, dim2=-1).add_(loading)
    factor = torch.zeros_like(matrix)
    # Large matrices come in small batches, where the number of operations counts.
    _fill_inverse_factor(
        factor, matrix, DIRECT_SIZE if size <= 4 * DIRECT_SIZE else 2 * DIRECT_SIZE
    )
    return factor.view(*batch, size, size)


def _is_plain_on_cpu(tensor: Tensor) -> bool:
    """Whether it may be worked on in place."""
    if not (tensor.is_cpu and is_plain(tensor)) or tensor.requires_grad:
        return False
    return forward_ad.unpack_dual(tensor).tangent is None


def _fill_inverse_factor(factor: Tensor, matrix: Tensor, direct_size: int) -> None:
    """`_inverse_factor` without its copies, which saves a third of the time."""
    if matrix.shape[-1] <= direct_size:
        factor.copy_(_inverse_cholesky(matrix))
        return
    half = matrix.shape[-1] // 2
    top = factor[:, :half, :half]
    bottom = factor[:, half:, half:]
    _fill_inverse_factor(top, matrix[:, :half, :half], direct_size)
    cross = torch.bmm(top, matrix[:, :half, half:])
    adjoint = cross.conj().resolve_conj().mT
    schur = torch.baddbmm(matrix[:, half:, half:], adjoint, cross, alpha=-1)
    _fill_inverse_factor(bottom, schur, direct_size)
    torch.neg(torch.bmm(bottom, torch.bmm(adjoint, top)), out=factor[:, half:, :half])


def _inverse_factor(matrix: Tensor, loading: Tensor) -> Tensor:
    """On a CPU, halving moves the work from LAPACK to matrix products, and halves the time."""
    size = matrix.shape[-1]
    if size <= DIRECT_SIZE or matrix.device.type != "cpu" or not is_plain(matrix):
        return in_gpu_batches(_inverse_cholesky, _loaded(matrix, loading))
    half = size // 2
    top = _inverse_factor(matrix[:, :half, :half], loading[:, :half])
    cross = top @ matrix[:, :half, half:]
    adjoint = cross.conj().resolve_conj().mT
    schur = torch.baddbmm(matrix[:, half:, half:], adjoint, cross, alpha=-1)
    bottom = _inverse_factor(schur, loading[:, half:])
    result = matrix.new_empty(matrix.shape)
    result[:, :half, :half] = top
    result[:, :half, half:] = 0
    result[:, half:, :half] = (bottom @ (adjoint @ top)).neg_()
    result[:, half:, half:] = bottom
    return result


def _inverse_cholesky(matrix: Tensor) -> Tensor:
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    lower = torch.linalg.cholesky_ex(matrix).L
    if torch.compiler.is_compiling():  # it mistakes the strides of the faster form's gradient
        return torch.linalg.solve_triangular(lower, identity, upper=False)
    return torch.linalg.solve_triangular(lower.mT, identity, upper=True).mT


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

    _per_frame = own_axes(operator=0, noise_var=2, mean_gain=2, gram=3)

    def __init__(self, operator: Operator, noise_var: Tensor) -> None:
        self.operator = operator
        self.gram = operator.gram()
        gains = self.gram.real.diagonal(dim1=-2, dim2=-1)
        self.noise_var = safe_noise(noise_var, self.pool(gains.sum(-1, keepdim=True)) / 8)
        self.mean_gain = operator.mean(gains)

    def pool(self, values: Tensor, dim: int = -2) -> Tensor:
        if self.operator.waveform.spans_blocks:
            return values.mean(dim, keepdim=True)
        return values

    def extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        pooled = self.pool(variance)
        correction, error_var = self._extrinsic(residual, pooled)
        if pooled.shape == variance.shape:
            return correction, error_var
        # Expectation propagation between the pooled priors and the true ones.
        for _ in range(UNPOOLING_ROUNDS):
            weight = (variance + error_var).reciprocal()
            weight = weight / self.pool(weight)
            prior_mean = (1 - weight) * correction
            unexplained = residual - self.operator.apply(prior_mean)
            correction, error_var = self._extrinsic(unexplained, self.pool(weight * variance))
            correction = prior_mean + correction
        return correction, error_var

    def extrinsic_by_axis(self, residual: Tensor, priors: AxisPriors) -> tuple[Tensor, Tensor]:
        matched = self.operator.adjoint(residual)
        variance = priors.variance.movedim(AXES, -1).flatten(-2)
        systems = self.gram, matched, variance, self.noise_var
        if has_values(matched) and look_period(matched) == 1:
            correction, error_var = _solve_some_blocks(priors.wanted.squeeze(-1), *systems)
        else:
            correction, error_var = _solve_real_model(*systems)
        return correction, error_var.unflatten(-1, (-1, 2)).movedim(-1, AXES)

    def symbol_gains(self) -> Tensor:
        return self.pool(self.gram.real.diagonal(dim1=-2, dim2=-1))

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
        mmse = self.pool(columns.mH @ columns, -4) * (loading * (variance > 0))
        identity = torch.eye(mapper.group_size, dtype=mmse.dtype, device=mmse.device)
        unbias = inverse_of((1 + MIN_GAIN) * identity - mmse)
        groups = (unbias * mapper.group(step).unsqueeze(-2)).sum(-1)
        estimate = take(groups.flatten(-2), members.flatten().argsort())
        covariance = unbias @ mmse * variance
        return estimate, (covariance + covariance.mH) / 2

    @staticmethod
    def footprint(operator: Operator, shared: bool) -> int:
        return dense_footprint(operator) if shared else _gram_footprint(operator)

    def _extrinsic(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        step, factor, loading = self._solve(residual, variance)
        return unbiased(step, self.pool(column_powers(factor)) * loading, variance)

    def _solve(self, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The biased correction, L⁻¹ for GᴴG + diag(loading) = L·Lᴴ, and that loading."""
        waveform = self.operator.waveform
        loading = loading_of(self.noise_var, variance)
        factor = inverse_factor(self.gram, loading)
        matched = self.operator.adjoint(residual)
        if waveform.spans_blocks:
            matched = waveform.spread(matched)
        step = times_adjoint(factor, times(factor, matched))
        if waveform.spans_blocks:
            step = waveform.despread(step)
        return step, factor, loading


def loading_of(noise_var: Tensor, variance: Tensor) -> Tensor:
    known = variance == 0
    return torch.where(known, KNOWN_LOADING, noise_var / variance.masked_fill(known, 1))


def unbiased(step: Tensor, mmse: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The correction and its error variance, given the MMSE as a share of the prior variance."""
    unbias = (1 - mmse).clamp(min=MIN_GAIN).reciprocal()
    return step * unbias, variance.masked_fill(variance == 0, 1) * mmse * unbias


@full_precision
def _solve_real_model(
    gram: Tensor, matched: Tensor, variance: Tensor, noise_var: Tensor
) -> tuple[Tensor, Tensor]:
    """The variances, in and out, are ``[..., 2 * symbols]``, in the order of `real_matrix`."""
    loading = loading_of(noise_var, variance)
    factor = inverse_factor(real_matrix(gram), loading)
    step = times(factor.mT, times(factor, as_real(matched).flatten(-2)))
    correction, error_var = unbiased(step, column_powers(factor) * loading, variance)
    return as_complex(correction.unflatten(-1, (-1, 2))), error_var


def _solve_some_blocks(
    wanted: Tensor, gram: Tensor, matched: Tensor, variance: Tensor, noise_var: Tensor
) -> tuple[Tensor, Tensor]:
    """`_solve_real_model` for the ``wanted`` blocks ``[..., blocks]``. The others get 0 and 1."""
    batch = matched.shape[:-1]
    blocks = wanted.expand(batch).nonzero(as_tuple=True)
    if len(blocks[0]) == 0:
        return torch.zeros_like(matched), torch.ones_like(variance)
    variance = variance.expand(*batch, -1)
    correction, error_var = _solve_real_model(
        gram.expand(*batch, -1, -1)[blocks],
        matched[blocks],
        variance[blocks],
        noise_var.expand(*batch, 1)[blocks],
    )
    return (
        torch.zeros_like(matched).index_put(blocks, correction),
        torch.ones_like(variance).index_put(blocks, error_var),
    )
