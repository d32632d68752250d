"""How much of an amplifier's distortion reaches a detector, and where."""

import torch
from torch import Tensor

from torchlink.mapping import SymbolPrior
from torchlink.receivers.detection.base import Detector
from torchlink.receivers.operator import Operator

ROUNDING = 1e-5  # of a difference of variances in single precision


def faded(distortion_var: Tensor, operator: Operator) -> Tensor:
    """The power ``[...]`` with which a distortion ``[..., blocks, 1]`` reaches an antenna."""
    antennas = operator.antennas
    gain = operator.power() * (antennas.tx / antennas.rx)
    return (distortion_var * gain).mean((-2, -1))


def without(total_var: Tensor, part: Tensor | float) -> Tensor:
    """A variance less a part of it, which stays positive despite rounding."""
    return torch.maximum(total_var - part, ROUNDING * total_var)


def distortion_at_symbols(
    detector: Detector,
    operator: Operator,
    noise_var: Tensor,
    prior: SymbolPrior,
    distortion_var: Tensor,
    own_share: Tensor | float,
) -> tuple[Tensor, SymbolPrior]:
    """For a linear detector, move the distortion from the noise to the symbols' prior.

    It passes the channel with the symbols, so such a detector does best to estimate their sum.
    What falls on the places of pilots remains noise, unless those have bins of their own. So does
    what falls on the zeros of sparse codewords, and what a user spills onto another's symbols,
    which take another channel.
    """
    if not getattr(detector, "is_linear", False) or not operator.waveform.is_unitary:
        return noise_var, prior
    if operator.antennas.users > 1:
        distortion_var = distortion_var * own_share
    powers = prior.powers
    if powers is not None and (prior.is_sparse or not operator.waveform.per_bin):
        distortion_var = distortion_var * (powers > 0).to(powers.dtype).mean()
    return without(noise_var, faded(distortion_var, operator)), prior.distorted(distortion_var)
