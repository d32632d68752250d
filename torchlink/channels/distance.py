"""The squared error of a channel estimate."""

import torch
from torch import Tensor

from torchlink._core.tensors import abs2, product
from torchlink.channels.realisation import Realisation


def squared_error(truth: Realisation, estimate: Realisation) -> Tensor:
    """‖(H − Ĥ)·f‖² for the unit tone f of each bin, ``[..., blocks, size]``.

    It includes the leakage between the bins. The two may expand a block in different bases.
    """
    projected = in_basis_of(truth, estimate)
    orthogonal = abs2(estimate.terms).sum(-3) - abs2(projected).sum(-3)
    return abs2(truth.terms - projected).sum(-3) + orthogonal.clamp(min=0)


def energies(truth: Realisation, estimate: Realisation, used: Tensor) -> tuple[Tensor, Tensor]:
    """The summed `squared_error` and power of the channel, in the ``used`` bins."""
    power = abs2(truth.terms).sum(-3)
    error, power = torch.broadcast_tensors(squared_error(truth, estimate), power)
    return (error * used).sum(dtype=torch.float64), (power * used).sum(dtype=torch.float64)


def in_basis_of(model: Realisation, channel: Realisation) -> Tensor:
    """The terms of ``channel``, projected onto the basis of ``model``."""
    overlap = _overlap(model, channel).to(model.terms.dtype)
    return torch.einsum("te,...ebk->...tbk", overlap, channel.terms)


def _overlap(one: Realisation, other: Realisation) -> Tensor:
    """The inner products of the rows of the two bases."""
    if one.basis is None or other.basis is None:
        return torch.eye(one.rank, other.rank, device=one.terms.device)
    return product(one.basis, other.basis.T) / one.basis.shape[-1]
