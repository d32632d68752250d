"""Labels whose bits have independent a-priori LLRs, as a decoder gives them.

Extrinsic LLRs leave a bit's own prior out of the sums. Subtracting it afterwards would lose them
to rounding when it is large.
"""

import torch
from torch import Tensor

from torchlink._core.bits import marginalise

LARGEST_PRIOR = 1e15  # stands in for infinity


def bit_logits(prior: Tensor) -> tuple[Tensor, Tensor]:
    """The logits of a 0 and of a 1. The likelier is exactly 0, so adding it rounds nothing."""
    shift = prior.detach().clamp(min=0)
    return -shift, prior - shift


def with_prior(logits: Tensor, prior: Tensor) -> Tensor:
    """``logits`` ``[2**width, ..., *]`` of all labels, plus those of ``prior`` ``[width, *]``."""
    if not len(prior):
        return logits
    first, *others = torch.stack(bit_logits(prior), 1).unbind()
    for bit in others:
        first = (first.unsqueeze(1) + bit).flatten(0, 1)
    return logits + first.view(len(first), *[1] * (logits.ndim - first.ndim), *first.shape[1:])


def extrinsic_llrs(logits: Tensor, prior: Tensor, max_log: bool) -> list[Tensor]:
    """``bit_llrs`` of ``logits`` ``[2**width, ...]`` under ``prior`` ``[width, ...]``."""
    if len(prior) == 0:
        return []
    if len(prior) == 1:
        return [logits[1] - logits[0]]
    high = prior[: len(prior) // 2]
    low = prior[len(prior) // 2 :]
    table = logits.unflatten(0, (2 ** len(high), -1))
    of_high = marginalise(with_prior(table.transpose(0, 1), low), 0, max_log)
    of_low = marginalise(with_prior(table, high), 0, max_log)
    return extrinsic_llrs(of_high, high, max_log) + extrinsic_llrs(of_low, low, max_log)


def mix_extrinsic(logits: Tensor, llr: Tensor, prior: Tensor, dim: int, max_log: bool) -> Tensor:
    """The extrinsic LLR of a bit whose extrinsic ``llr`` under each hypothesis is known.

    The ``logits`` of the hypotheses, along ``dim``, include the bit's ``prior``.
    """
    zero, one = bit_logits(prior)
    either = torch.maximum if max_log else torch.logaddexp
    given_zero = logits - logits.detach().amax(dim, keepdim=True) - either(zero, one + llr)
    return marginalise(given_zero + llr, dim, max_log) - marginalise(given_zero, dim, max_log)
