"""Constellations that are the product of one PAM on the real axis and one on the imaginary axis."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlink._core.constants import constant
from torchlink._core.tensors import as_real, full_precision, precision_of
from torchlink.mapping.bit_priors import with_prior

LOG2_E = math.log2(math.e)
LEAST_EXPONENT = -80  # of a weight, to the base 2; an underflow would be slow on a CPU


@full_precision
def posterior_of_axes(
    points: Tensor, axes: Tensor, variance: Tensor, prior: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`Mapper.axis_posterior` for the ``points`` ``[order, 1]`` of all labels.

    Args:
        prior: the bits' LLRs, ``[..., symbols, bits]``.
    """
    width = len(points).bit_length() - 1
    levels = as_real(points).flatten()[_level_indices(width, like=axes)].T
    precision = precision_of(variance, axes)
    if prior is not None:
        prior = torch.nn.functional.pad(prior, (0, width % 2))
        prior = prior.unflatten(-1, (-1, 2)).movedim((-2, -1), (0, 1))
    if levels.shape[-1] == 2:
        return _of_two_levels(levels, axes, precision, prior)
    return _of_many_levels(levels, axes, precision, prior)


def _of_two_levels(
    levels: Tensor, axes: Tensor, precision: Tensor, prior: Tensor | None
) -> tuple[Tensor, Tensor]:
    zero, one = levels.T.reshape(2, 2, *[1] * (axes.ndim - 1))
    gap = one - zero
    llr = (axes - (one + zero) / 2) * (2 * gap * precision)
    if prior is not None:
        llr = llr + prior[0]
    llr = llr.clamp(LEAST_EXPONENT / LOG2_E, -LEAST_EXPONENT / LOG2_E)
    chance = llr.sigmoid()
    return torch.addcmul(zero, gap, chance), 2 * gap.square() * chance * (-llr).sigmoid()


def _of_many_levels(
    levels: Tensor, axes: Tensor, precision: Tensor, prior: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Products of small matrices make the fewest passes over the weights ``[2, levels, all]``."""
    terms = torch.stack(torch.broadcast_tensors(axes * precision, precision), 1)
    shape = 2, *terms.shape[2:]
    levels = levels.to(terms.dtype)
    exponents = (LOG2_E * torch.stack([2 * levels, -levels.square()], -1)) @ terms.flatten(2)
    if prior is not None:
        by_level = exponents.unflatten(-1, shape[1:]).transpose(0, 1)
        exponents = with_prior(by_level, LOG2_E * prior).transpose(0, 1).flatten(2)
    exponents -= exponents.detach().amax(1, keepdim=True)
    weights = exponents.clamp_min_(LEAST_EXPONENT).exp2_()
    total, first = (torch.stack([torch.ones_like(levels), levels], 1) @ weights).unbind(1)
    # Twice the variance is the mean squared distance of two draws, in which nothing cancels.
    distances = (levels.unsqueeze(-1) - levels.unsqueeze(-2)).square()
    spread = (distances @ weights).mul_(weights).sum(1)
    return (first / total).view(shape), (spread / total.square()).view(shape)


@constant
def _level_indices(width: int) -> np.ndarray:
    """``[levels, 2]``: where the levels of both axes lie among the points' coordinates.

    With an odd ``width`` the imaginary axis gets a last bit without effect, to match the real one.
    """
    axis_bits = (width + 1) // 2
    bits = np.arange(2**axis_bits)[:, None] >> np.arange(axis_bits) & 1
    imaginary_labels = bits @ 4 ** np.arange(axis_bits)
    labels = np.stack([2 * imaginary_labels, imaginary_labels], -1) >> width % 2
    return 2 * labels + np.arange(2)
