"""Undoing a waveform that is not unitary, behind zero forcing in each bin."""

import torch
from torch import Tensor

from torchlink._core.tensors import abs2, product, take
from torchlink.receivers.operator import Operator
from torchlink.waveforms.streams import by_antenna, side_by_side


def invert_waveform(bins: Tensor, error_var: Tensor, operator: Operator) -> tuple[Tensor, Tensor]:
    """The data symbols behind the sent bins, and the variances of their errors.

    Args:
        bins: unbiased estimates, complex ``[..., blocks, tx * size]``.
        error_var: of each, uncorrelated between the bins of an antenna.
    """
    tx = operator.antennas.tx
    inverse = _pseudo_inverse(operator, bins)
    error_var = error_var.expand(*error_var.shape[:-1], bins.shape[-1])
    estimate = side_by_side(by_antenna(bins, tx) @ inverse.T)
    variance = side_by_side(product(by_antenna(error_var, tx), abs2(inverse).T))
    placement = operator.placement
    if placement is None:
        return estimate, variance
    return placement.adjoint(estimate), take(variance, placement.positions)


def has_inverse(operator: Operator) -> bool:
    """Whether the symbols of a block are linearly independent, within single precision."""
    matrix = _matrix(operator, operator.channel.terms).detach()
    return int(torch.linalg.matrix_rank(matrix, rtol=1e-5)) == operator.single.symbols


def _matrix(operator: Operator, like: Tensor) -> Tensor:
    """F·U of one antenna, ``[size, symbols]``."""
    waveform = operator.single
    units = torch.eye(waveform.symbols, dtype=like.dtype, device=like.device)
    return waveform.to_bins(units.unsqueeze(-2)).squeeze(-2).T


def _pseudo_inverse(operator: Operator, like: Tensor) -> Tensor:
    """``[symbols, size]``. Unlike an SVD, a QR decomposition does not wait for a GPU."""
    basis, triangle = torch.linalg.qr(_matrix(operator, like))
    return torch.linalg.solve_triangular(triangle, basis.mH, upper=True)
