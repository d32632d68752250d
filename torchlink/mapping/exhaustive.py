"""Searches over every codeword of a mapper, a bounded piece at a time."""

from collections.abc import Callable
from typing import Protocol, Self

import torch
from torch import Tensor

from torchlink._core.bits import bit_llrs, marginalise, to_bits
from torchlink._core.memory import slice_values
from torchlink._core.tensors import MIN_VARIANCE, abs2, as_real, inverse_of, precision_of, product
from torchlink.mapping.bit_priors import extrinsic_llrs, mix_extrinsic, with_prior

PIECE_BITS = 12
WORKING_VALUES = 2**19  # logits that are weighed at once, on a CPU


class Codebook(Protocol):
    """What a search needs of a mapper."""

    bits_per_group: int

    def codebook(self, start: int = 0, stop: int | None = None) -> Tensor: ...


def label_bits(width: int, start: int, stop: int | None, like: Tensor) -> Tensor:
    """The bits ``[labels, width]`` of a range of labels, as `Codebook.codebook` names it."""
    stop = 2**width if stop is None else stop
    return to_bits(torch.arange(start, stop, device=like.device), width, like)


def quadratic_features(codewords: Tensor, form: Tensor) -> tuple[Tensor, Tensor]:
    """Real rows f(c) and g(M) whose product is cᴴMc, so that one matrix product gives them all.

    ``form`` holds real multiples of the identity ``[rows, 1]``, real diagonals ``[rows, n]``,
    or complex Hermitian matrices ``[rows, n, n]``.
    """
    if form.is_complex():
        outer = codewords.unsqueeze(-1) * codewords.conj().unsqueeze(-2)
        # Symmetric and antisymmetric parts are orthogonal, so their sum loses nothing.
        return (outer.real + outer.imag).flatten(-2), (form.real + form.imag).flatten(-2)
    power = abs2(codewords)
    if form.shape[-1] == 1:
        power = power.sum(-1, keepdim=True)
    return power, form


def multiply(form: Tensor, vectors: Tensor) -> Tensor:
    """M·v for any ``form`` of `quadratic_features`."""
    if form.is_complex():
        return (form * vectors.unsqueeze(-2)).sum(-1)
    return form * vectors


def invert(variance: Tensor) -> Tensor:
    """The precision that belongs to variances or to covariance matrices."""
    if not variance.is_complex():
        return precision_of(variance, variance)
    diagonal = variance.real.diagonal(dim1=-2, dim2=-1)
    loading = diagonal * (8 * torch.finfo(diagonal.dtype).eps) + MIN_VARIANCE
    return inverse_of(variance + torch.diag_embed(loading))


class ExhaustiveSearch:
    """Weighs every codeword c by 2·Re(cᴴPz) − cᴴPc, for groups z ``[rows, n]`` of precision P."""

    def __init__(self, mapper: Codebook, groups: Tensor, variance: Tensor) -> None:
        precision = invert(variance)
        self._start(mapper, multiply(precision, groups), precision)

    @classmethod
    def matched_to(cls, mapper: Codebook, matched: Tensor, precision: Tensor) -> Self:
        """The search for Pz and P, which may be singular."""
        search = cls.__new__(cls)
        search._start(mapper, matched, precision)
        return search

    def _start(self, mapper: Codebook, matched: Tensor, precision: Tensor) -> None:
        self.mapper = mapper
        self.precision = precision
        self.matched = 2 * as_real(matched).flatten(-2)
        self.piece = 2 ** min(mapper.bits_per_group, PIECE_BITS)

    def decide(self) -> Tensor:
        best, inner = self._scan(lambda logits, _: logits.max(-1))
        piece = best.argmax(0, keepdim=True)
        labels = (piece * self.piece + inner.gather(0, piece)).squeeze(0)
        return to_bits(labels, self.mapper.bits_per_group, best)

    def llr(self, max_log: bool) -> Tensor:
        def sides(logits: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
            return marginalise(logits, -1, max_log), torch.stack(bit_llrs(logits.T, max_log), -1)

        total, inner = self._scan(sides)
        low = mix_llrs(total.unsqueeze(-1), inner, 0, max_log)
        return torch.cat([*(llr.unsqueeze(-1) for llr in bit_llrs(total, max_log)), low], -1)

    def posterior(self) -> tuple[Tensor, Tensor]:
        return _mix_moments(*self._scan(_moments))

    def llr_given(self, prior: Tensor, max_log: bool) -> Tensor:
        """Extrinsic LLRs under the LLRs ``prior`` ``[rows, bits_per_group]``."""

        def sides(logits: Tensor, _: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
            total = marginalise(with_prior(logits.T, prior.T), 0, max_log)
            return total, torch.stack(extrinsic_llrs(logits.T, prior.T, max_log), -1)

        of_piece, within = self._split(prior)
        total, inner = self._scan(sides, within)
        high = [llr.unsqueeze(-1) for llr in extrinsic_llrs(total, of_piece.T, max_log)]
        low = mix_extrinsic(with_prior(total, of_piece.T).unsqueeze(-1), inner, within, 0, max_log)
        return torch.cat([*high, low], -1)

    def posterior_given(self, prior: Tensor) -> tuple[Tensor, Tensor]:
        def moments(logits: Tensor, codewords: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
            return _moments(with_prior(logits.T, prior.T).T, codewords)

        of_piece, within = self._split(prior)
        total, means = self._scan(moments, within)
        return _mix_moments(with_prior(total, of_piece.T), means)

    def evidence(self) -> Tensor:
        """The log of the summed weights of all codewords."""
        return self._scan(lambda logits, _: (marginalise(logits, -1, False),))[0].logsumexp(0)

    def _split(self, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The priors of the bits that choose a piece, and of those that choose within it."""
        return prior[:, :-PIECE_BITS], prior[:, -PIECE_BITS:]

    def _scan(self, summarise: Callable[..., tuple[Tensor, ...]], *by_row: Tensor) -> list[Tensor]:
        """Summaries ``[pieces, rows, ...]`` of each piece of the codebook.

        ``summarise`` gets the logits of some rows, the codewords, and those rows of ``by_row``.
        """
        pieces = []
        rows_at_once = slice_values(self.matched, WORKING_VALUES) // self.piece
        for start in range(0, 2**self.mapper.bits_per_group, self.piece):
            codewords = self.mapper.codebook(start, start + self.piece)
            features, form = quadratic_features(codewords, self.precision)
            book = torch.cat([as_real(codewords).flatten(-2), -features], -1).T
            rows = torch.cat([self.matched, form], -1)
            slices = zip(*(each.split(rows_at_once) for each in (rows, *by_row)), strict=True)
            summaries = [summarise(product(part, book), codewords, *rest) for part, *rest in slices]
            pieces.append([torch.cat(parts) for parts in zip(*summaries, strict=True)])
        return [torch.stack(parts) for parts in zip(*pieces, strict=True)]


def _moments(logits: Tensor, codewords: Tensor) -> tuple[Tensor, Tensor]:
    """The total logit of a piece, and the means of Re c, Im c and |c|² within it."""
    features = torch.cat([codewords.real, codewords.imag, abs2(codewords)], -1)
    return marginalise(logits, -1, False), product(logits.softmax(-1), features)


def _mix_moments(total: Tensor, means: Tensor) -> tuple[Tensor, Tensor]:
    real, imag, power = (total.softmax(0).unsqueeze(-1) * means).sum(0).chunk(3, -1)
    return torch.complex(real, imag), (power - real.square() - imag.square()).clamp(min=0)


def mix_llrs(logits: Tensor, llr: Tensor, dim: int, max_log: bool) -> Tensor:
    """The LLR of a bit whose LLR under each hypothesis along ``dim`` is known."""
    logits = logits - logits.detach().amax(dim, keepdim=True)
    if max_log:
        one = llr.clamp(max=0)
        zero = (-llr).clamp(max=0)
    else:
        one = torch.nn.functional.logsigmoid(llr)
        zero = torch.nn.functional.logsigmoid(-llr)
    return marginalise(logits + one, dim, max_log) - marginalise(logits + zero, dim, max_log)
