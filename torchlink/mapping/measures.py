"""Differentiable measures of a codebook: its capacity and its union bound."""

import math

import torch
from torch import Tensor

from torchlink._core.bits import bit_table, random_bits
from torchlink._core.checks import require, require_range
from torchlink._core.memory import slice_values
from torchlink._core.tensors import (
    MIN_VARIANCE,
    as_real,
    as_tensor,
    complex_normal,
    full_precision,
    lookup,
    product,
)
from torchlink.mapping.base import MAX_CODEBOOK_BITS, Mapper
from torchlink.mapping.exhaustive import (
    WORKING_VALUES,
    ExhaustiveSearch,
    invert,
    multiply,
    quadratic_features,
)

MAX_UNION_BITS = 16


def dcmc_capacity(
    mapper: Mapper,
    noise_var: Tensor | float,
    samples: int = 1024,
    generator: torch.Generator | None = None,
) -> Tensor:
    r"""The Monte Carlo capacity of the mapper's equally likely codewords, in bits per position.

    This is the discrete-input, continuous-output memoryless channel (DCMC). For C codewords of n
    symbols, of which c is sent and y received:

    $$ \frac{1}{n} \left( \log_2 C − E\, \log_2 ∑_j \frac{p(y|c_j)}{p(y|c)} \right) $$

    Args:
        mapper: any with up to 2²⁰ codewords.
        noise_var: linear; a number, or a tensor that broadcasts against ``[samples, n]`` to
            describe fading.
        samples: how many noisy codewords are drawn.
        generator: the source of the bits and the noise; by default PyTorch's global one.

    >>> from torchlink import QAM
    >>> round(float(dcmc_capacity(QAM(16), noise_var=1e-3)), 3)
    4.0
    """
    require_range("samples", samples, 1, 2**24)
    sent = mapper(random_bits((samples, mapper.bits_per_group), mapper.anchor, generator))
    variance = as_tensor(noise_var, sent).clamp(min=MIN_VARIANCE).expand(sent.shape)
    received = sent + variance.sqrt() * complex_normal(sent.shape, sent, generator)
    return information(mapper, sent, received, variance)


def information(mapper: Mapper, sent: Tensor, received: Tensor, variance: Tensor) -> Tensor:
    """The mutual information per position, from sent and received groups ``[rows, n]``."""
    _require_listable(mapper, "the DCMC capacity", MAX_CODEBOOK_BITS)
    search = ExhaustiveSearch(mapper, received, variance)
    own = (sent.conj() * multiply(search.precision, 2 * received - sent)).real.sum(-1)
    equivocation = (search.evidence() - own).clamp(min=0).mean()
    return (mapper.bits_per_group - equivocation / math.log(2)) / mapper.group_size


def union_bound(
    mapper: Mapper,
    variance: Tensor | float,
    labels: Tensor | None = None,
    euclidean: bool = False,
) -> Tensor:
    """An upper bound on the BER: pairwise error probabilities weighted by Hamming distance.

    Args:
        mapper: any with up to 2¹⁶ codewords.
        variance: of the noise on each sent group: a number, real ``[rows, n]``, or complex
            covariance matrices ``[rows, n, n]``.
        labels: the sent labels ``[rows]``; by default every label once, which is exact.
        euclidean: bound the detector that ignores the colour of the noise, not the ML one.

    >>> from torchlink import QAM
    >>> round(float(union_bound(QAM(2), 0.5)), 5)  # Q(2)
    0.02275
    """
    return row_bounds(mapper, variance, labels, euclidean).mean()


def row_bounds(
    mapper: Mapper, variance: Tensor | float, labels: Tensor | None, euclidean: bool
) -> Tensor:
    """`union_bound` for each sent group."""
    _require_listable(mapper, "the union bound", MAX_UNION_BITS)
    book = mapper.codebook()
    labels = torch.arange(len(book), device=book.device) if labels is None else labels
    if not isinstance(variance, Tensor) or variance.ndim == 0:
        variance = as_tensor(variance, book).expand(len(labels), 1)
    bits = bit_table(mapper.bits_per_group, like=book)
    coloured = euclidean and variance.shape[1:] != (1,)
    form = variance if coloured else invert(variance)
    totals = []
    rows = max(1, slice_values(book, WORKING_VALUES) // len(book))
    for part, part_form in zip(labels.split(rows), form.split(rows), strict=True):
        sent = lookup(book, part)
        sent_bits = lookup(bits, part)
        distance = pair_distances(sent, book, part_form)
        if coloured:
            plain = pair_distances(sent, book, torch.ones_like(sent_bits[:, :1]))
            distance = plain.square() / distance
        hamming = product(1 - 2 * sent_bits, bits.T).add_(sent_bits.sum(-1, keepdim=True))
        # Far pairs add nothing, and their underflow would be slow.
        totals.append((hamming * torch.erfc(distance.clamp(max=200).sqrt() / 2)).sum(-1))
    return torch.cat(totals) / (2 * mapper.bits_per_group)


@full_precision
def pair_distances(sent: Tensor, book: Tensor, form: Tensor) -> Tensor:
    """(c − s)ᴴM(c − s), ``[rows, codewords]``, for sent groups s and the M of each."""
    features, weights = quadratic_features(book, form)
    weighted = multiply(form, sent)
    own = (sent.conj() * weighted).real.sum(-1, keepdim=True)
    left = torch.cat([weights, -2 * as_real(weighted).flatten(-2)], -1)
    right = torch.cat([features, as_real(book).flatten(-2)], -1)
    return torch.addmm(own, left, right.T).clamp(min=MIN_VARIANCE)


def _require_listable(mapper: Mapper, measure: str, limit: int) -> None:
    require(
        mapper.bits_per_group <= limit,
        f"{measure} would weigh 2^{mapper.bits_per_group} codewords (limit 2^{limit}): "
        "use a smaller n, k or order",
    )
