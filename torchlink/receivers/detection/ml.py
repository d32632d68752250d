"""Maximum-likelihood detection of small linear systems."""

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._released.shortcuts import shortcut_for
from torchlink.channels.realisation import unit_vectors
from torchlink.mapping import Mapper
from torchlink.mapping.base import MAX_CODEBOOK_BITS
from torchlink.mapping.bit_priors import LARGEST_PRIOR
from torchlink.mapping.exhaustive import ExhaustiveSearch, label_bits
from torchlink.mapping.prior import SymbolPrior, symbol_powers
from torchlink.receivers.detection.base import Detector, nan_flag, per_frame
from torchlink.receivers.detection.linear import OneTap
from torchlink.receivers.detection.ml_groups import GroupSearch, check_groups, splits_into_groups
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.scale import at_unit_scale

MAX_SYMBOLS = 64


class ML(Detector):
    r"""Maximum likelihood: weighs every codeword x of a linear system, up to 2²⁰ of them.

    $$ p(y | x) ∝ \exp(−‖y − G x‖^2 / σ^2) $$

    The LLRs are exact, and the decisions are those of the likeliest codeword. A system is a block,
    or the frame if the waveform or the pilots span it. Where no symbol reaches another, as on OFDM
    over a channel at rest, it is one group of the mapper on each transmit antenna, and the block
    may have any size.
    """

    def __init__(self) -> None:
        super().__init__()
        self.one_tap = OneTap()

    def forward(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        if operator.keeps_symbols_apart:
            return self.one_tap(received, operator, noise_var, mapper)
        if splits_into_groups(operator):
            return GroupSearch(received, operator, noise_var, mapper).llr()
        return _SystemSearch(received, operator, noise_var, mapper).llr()

    @shortcut_for("forward")
    @torch.no_grad()
    def decide(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        if operator.keeps_symbols_apart:
            return self.one_tap.decide(received, operator, noise_var, mapper)
        if splits_into_groups(operator):
            return GroupSearch(received, operator, noise_var, mapper).decide()
        return _SystemSearch(received, operator, noise_var, mapper).decide()

    def check(self, operator: Operator, mapper: Mapper) -> None:
        if operator.keeps_symbols_apart:
            require(
                mapper.decides_by_ml,
                "detector=ml leaves groups that do not interfere to the mapper, whose rule is not "
                "ML here: use mapper.rule=covariance",
            )
            return
        if splits_into_groups(operator):
            check_groups(operator, mapper)
            return
        book = _SystemCodebook(operator, mapper)
        require(
            book.bits_per_group <= MAX_CODEBOOK_BITS and book.size <= MAX_SYMBOLS,
            f"detector=ml would weigh 2^{book.bits_per_group} codewords of {book.size} symbols "
            f"(limits: 2^{MAX_CODEBOOK_BITS} and {MAX_SYMBOLS}): use a smaller waveform.size or "
            "waveform.blocks, or detector=ep",
        )

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        if splits_into_groups(operator):
            return 4 * mapper.group_size
        if operator.keeps_symbols_apart:
            return 1
        return 2 * _SystemCodebook(operator, mapper).size


class _SystemCodebook:
    """All that one linear system can carry, with its symbols taken for a single group.

    Attributes:
        blocks, size: the blocks and the symbols of a system.
        rows: of a system's bits. A mapper that knows where the pilots are takes them in one.
    """

    def __init__(self, operator: Operator, mapper: Mapper) -> None:
        self.mapper = mapper
        self.blocks = 1
        self.rows = 1
        prior = SymbolPrior.of(mapper)
        if prior.positions is not None or symbol_powers(prior.mapper) is not None:
            self.blocks = operator.waveform.blocks
        elif operator.waveform.spans_blocks:
            self.blocks = self.rows = operator.waveform.blocks
        self.size = self.blocks * operator.symbols
        groups = mapper.group(mapper.anchor.new_ones(self.blocks, operator.symbols))
        self.bits_per_group = groups.shape[:-1].numel() * mapper.bits_per_group

    def codebook(self, start: int = 0, stop: int | None = None) -> Tensor:
        bits = label_bits(self.bits_per_group, start, stop, self.mapper.anchor)
        return self.mapper(bits.unflatten(-1, (self.rows, -1))).flatten(-2)


class _SystemSearch:
    """An exhaustive search of each linear system of all frames, from Gᴴy/σ² and GᴴG/σ²."""

    def __init__(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> None:
        noise_var = per_frame(noise_var, received)
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        book = _SystemCodebook(operator, mapper)
        matched = operator.adjoint(received) / noise_var
        units = unit_vectors(book.size, matched.ndim - 1, matched).unflatten(-1, (book.blocks, -1))
        columns = operator.adjoint(operator.apply(units)) / noise_var
        gram = columns.expand(-1, *matched.shape).reshape(book.size, -1, book.size).movedim(0, -1)
        self.search = ExhaustiveSearch.matched_to(book, matched.reshape(-1, book.size), gram)
        self.decoder_llr = mapper.decoder_llr
        systems = operator.waveform.blocks // book.blocks
        self.shape = (*received.shape[:-2], systems * book.rows, -1)

    def llr(self) -> Tensor:
        if self.decoder_llr is None:
            return self.search.llr(max_log=False).view(self.shape)
        prior = self.decoder_llr.reshape(len(self.search.matched), -1)
        prior = prior.clamp(-LARGEST_PRIOR, LARGEST_PRIOR)
        return self.search.llr_given(prior, max_log=False).view(self.shape)

    def decide(self) -> Tensor:
        flag = nan_flag(self.search.matched.view(self.shape), 2)
        return self.search.decide().view(self.shape) + flag
