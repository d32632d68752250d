"""Constellations that are the product of one PAM on the real axis and one on the imaginary axis."""

import numpy as np
import torch
from torch import Tensor

from torchlink._core.constants import constant
from torchlink._core.tensors import as_real, precision_of
from torchlink.mapping.bit_priors import with_prior


def posterior_of_axes(
    points: Tensor, axes: Tensor, variance: Tensor, prior: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`Mapper.axis_posterior` for the ``points`` ``[order, 1]`` of all labels.

    Args:
        prior: the bits' LLRs, ``[..., symbols, bits]``.
    """
    width = len(points).bit_length() - 1
    levels = as_real(points).flatten()[_level_indices(width, like=axes)]
    levels = levels.view(*levels.shape, *[1] * (axes.ndim - 1))
    logits = (2 * axes - levels) * (levels * precision_of(variance, axes))
    if prior is not None:
        prior = torch.nn.functional.pad(prior, (0, width % 2))
        logits = with_prior(logits, prior.unflatten(-1, (-1, 2)).movedim((-2, -1), (0, 1)))
    chances = logits.softmax(0)
    mean = (chances * levels).sum(0)
    return mean, 2 * (chances * (levels - mean).square()).sum(0)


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
