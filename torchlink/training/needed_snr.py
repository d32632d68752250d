"""The SNR that white noise needs for a BER, from symbols that are distorted but free of noise."""

import math

import torch
from torch import Tensor

from torchlink._core.bits import bit_table
from torchlink._core.tensors import MIN_VARIANCE, as_real, full_precision, lookup

# The range of the search, in decibels around the SNR at which a typical margin is 3 deviations.
SEARCH_DB = (-12.0, 12.0)
BISECTIONS = 6
MIN_SLOPE = 0.2  # of the log of the BER, per decibel; an error floor has none
MAX_RIVALS = 8  # the nearest codewords, with which a codeword may be confused
MAX_DEVIATIONS = 8.0  # Wider margins add nothing, and their underflow would be slow.


@full_precision
def needed_snr_db(received: Tensor, labels: Tensor, codebook: Tensor, ber: float) -> Tensor:
    """One over the noise variance, in dB, at which a union bound on the BER is ``ber``.

    Above an error floor it is extrapolated, so that its gradient still lowers the floor.

    Args:
        received: complex ``[rows, n]``, before the noise.
        labels: those that were sent, ``[rows]``.
        codebook: complex ``[codewords, n]``. The receiver decides for the nearest.
    """
    margins, weights = _margins(as_real(received).flatten(1), labels, as_real(codebook).flatten(1))

    def log_bound(snr_db: Tensor) -> Tensor:
        scaled = (margins * 10 ** (snr_db / 20)).clamp(max=MAX_DEVIATIONS / math.sqrt(2))
        return (weights * torch.erfc(scaled)).sum().log()

    with torch.no_grad():
        typical = margins.amin(-1).abs().mean().clamp(min=MIN_VARIANCE)
        centre = 20 * (3 / math.sqrt(2) / typical).log10()
        low, high = (centre + end for end in SEARCH_DB)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            is_short = log_bound(middle) > math.log(ber)
            low = torch.where(is_short, middle, low)
            high = torch.where(is_short, high, middle)
        slope = ((log_bound(low) - log_bound(high)) / (high - low)).clamp(min=MIN_SLOPE)
    # A step of Newton's method has the gradient of the root.
    middle = (low + high) / 2
    return middle + (log_bound(middle) - math.log(ber)) / slope


def _margins(received: Tensor, labels: Tensor, codebook: Tensor) -> tuple[Tensor, Tensor]:
    """``[rows, rivals]``: the distance to the border with each rival, and its weight in the BER."""
    count = len(codebook)
    distances = torch.cdist(codebook.detach(), codebook.detach())
    itself = torch.eye(count, dtype=torch.bool, device=codebook.device)
    nearest = distances.masked_fill(itself, math.inf).topk(
        min(MAX_RIVALS, count - 1), largest=False
    )
    towards = lookup(codebook, nearest.indices) - codebook.unsqueeze(1)
    lengths = towards.square().sum(-1).clamp(min=MIN_VARIANCE).sqrt()
    directions = towards / lengths.unsqueeze(-1)
    errors = received - lookup(codebook, labels)
    moved = (lookup(directions, labels) * errors.unsqueeze(1)).sum(-1)
    bits = bit_table(count.bit_length() - 1, like=codebook)
    wrong_share = (lookup(bits, nearest.indices) - bits.unsqueeze(1)).abs().mean(-1)
    return lookup(lengths, labels) / 2 - moved, lookup(wrong_share, labels) / (2 * len(labels))
