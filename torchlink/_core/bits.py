"""Bits, labels and their log-likelihoods. Labels are natural binary, MSB first."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from torchlink._core.checks import require
from torchlink._core.constants import constant
from torchlink._core.gradients import is_recorded
from torchlink._core.seeds import drawn_from
from torchlink._core.tensors import lookup, product, real_dtype
from torchlink._core.tracing import has_values, is_plain


@constant
def bit_table(width: int) -> np.ndarray:
    """Row ``i`` holds the bits of ``i``."""
    return (np.arange(2**width)[:, None] >> np.arange(width)[::-1] & 1).astype(float)


@constant
def _place_values(width: int) -> np.ndarray:
    return 1 << np.arange(width)[::-1]


def to_labels(bits: Tensor) -> Tensor:
    """Floating-point bits ``[..., width]`` to integers ``[...]``."""
    weights = _place_values(bits.shape[-1], like=bits)
    if bits.shape[-1] <= 8:  # exact even where a GPU multiplies at reduced precision
        return product(bits, weights.to(bits.dtype)).long()
    return (bits.long() * weights).sum(-1)


def to_bits(labels: Tensor, width: int, like: Tensor) -> Tensor:
    """Integers ``[...]`` to floating-point bits ``[..., width]``."""
    weights = _place_values(width, like=like)
    return (labels.unsqueeze(-1) & weights).bool().to(real_dtype(like))


def require_bits(bits: Tensor) -> None:
    """Refuse values outside 0 to 1. On a GPU they pass, since looking would make the host wait."""
    require(isinstance(bits, Tensor), "bits must be a tensor: pass torch.as_tensor(bits)")
    require(not bits.is_complex(), "bits must be 0 or 1, not complex: the link maps them itself")
    if not (has_values(bits) and bits.is_cpu and bits.numel()):
        return
    lowest, highest = (float(each) for each in bits.detach().aminmax())
    require(
        lowest >= 0 and highest <= 1,
        f"bits must be 0 or 1, and these range from {lowest:.3g} to {highest:.3g}: "
        "use link.random_bits(frames), or (values > 0)",
    )


def hard_bits(llr: Tensor) -> Tensor:
    """1 where the LLR is positive, else 0, in the LLR's dtype."""
    return above_zero(llr.detach().clone())


def above_zero(values: Tensor) -> Tensor:
    """As `hard_bits`, overwriting ``values`` where that is the faster way."""
    return values.gt_(0) if is_plain(values) else (values > 0).to(values.dtype)


def random_bits(
    shape: Sequence[int], like: Tensor, generator: torch.Generator | None = None
) -> Tensor:
    """Fair bits, 32 from each draw of the generator."""
    if has_torch_function((like,)):  # A mode sees the bits, since the words straddle the frames.
        return handle_torch_function(random_bits, (like,), shape, like, generator=generator)
    count = math.prod(shape)
    words = torch.randint(
        -(2**31), 2**31, (-(-count // 32),), dtype=torch.int32, device=like.device,
        **drawn_from(generator),
    )  # fmt: skip
    bits = lookup(bit_table(8, like=like), words.view(torch.uint8).int())
    return bits.flatten()[:count].view(*shape)


def marginalise(logits: Tensor, dim: int, max_log: bool) -> Tensor:
    """Log of the summed probabilities along ``dim``, or its max-log approximation."""
    if max_log:
        return logits.amax(dim)
    return _LogSumExp.apply(logits, dim) if is_plain(logits) else logits.logsumexp(dim)


class _LogSumExp(torch.autograd.Function):
    """``torch.logsumexp``, less the underflows that make it ten times slower at high SNR.

    ``torch.func`` and ``torch.compile`` get PyTorch's own, which they know how to transform.
    """

    @staticmethod
    def forward(ctx: Any, logits: Tensor, dim: int) -> Tensor:
        if logits.shape[dim] == 2:
            total = torch.logaddexp(*logits.unbind(dim))
        else:
            peak = logits.amax(dim, keepdim=True)
            total = relative_weights(logits, peak).sum(dim).log_().add_(peak.squeeze(dim))
        ctx.save_for_backward(logits, total)
        ctx.save_for_forward(logits, total)
        ctx.dim = dim
        return total

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        logits, total = ctx.saved_tensors
        return (relative_weights(logits, total.unsqueeze(ctx.dim)) * tangent).sum(ctx.dim)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        logits, total = ctx.saved_tensors
        weights = relative_weights(logits, total.unsqueeze(ctx.dim))
        return weights * gradient.unsqueeze(ctx.dim), None


def relative_weights(logits: Tensor, peak: Tensor) -> Tensor:
    """exp(logits − peak). Underflow is slow on a CPU, so the result stops at 2⁻⁶⁰."""
    return (logits - peak).mul_(math.log2(math.e)).clamp_min_(-60).exp2_()


def unnormalised_softmax(logits: Tensor) -> Tensor:
    """Weights in the proportions of ``logits.softmax(0)``, without its slow underflows.

    Only their ratios have the right gradient.
    """
    if is_recorded(logits):
        return _Weights.apply(logits)
    if is_plain(logits):
        return relative_weights(logits, logits.amax(0))
    return logits.softmax(0)


class _Weights(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, logits: Tensor) -> Tensor:
        weights = relative_weights(logits, logits.amax(0))
        ctx.save_for_backward(weights)
        return weights

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        [weights] = ctx.saved_tensors
        return gradient * weights


def bit_llrs(logits: Tensor, max_log: bool) -> list[Tensor]:
    """The LLR of each bit, from the logits ``[2**width, ...]`` of all labels.

    Summing out half the bits at a time costs two passes over the logits, not one for each bit.
    """
    width = len(logits).bit_length() - 1
    if width < 2:
        return [logits[1] - logits[0]] if width else []
    table = logits.unflatten(0, (2 ** (width // 2), -1))
    return [llr for dim in (1, 0) for llr in bit_llrs(marginalise(table, dim, max_log), max_log)]
