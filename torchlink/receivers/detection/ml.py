"""Maximum-likelihood detection of small linear systems."""

import torch
from torch import Tensor

from torchlink._bits import to_bits
from torchlink._checks import require
from torchlink.channels.realisation import unit_vectors
from torchlink.mapping import IndexMapper, Mapper
from torchlink.mapping.base import MAX_CODEBOOK_BITS
from torchlink.mapping.exhaustive import ExhaustiveSearch
from torchlink.mapping.informed import InformedMapper
from torchlink.mapping.masked import MaskedMapper
from torchlink.mapping.priors import LARGEST_PRIOR
from torchlink.receivers.detection.base import Detector, alarm, per_frame
from torchlink.receivers.detection.linear import OneTap
from torchlink.receivers.detection.ml_groups import GroupSearch, check_groups, parts_by_group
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
        if parts_by_group(operator):
            return GroupSearch(received, operator, noise_var, mapper).llr()
        search = _search(received, operator, noise_var, mapper)
        if isinstance(mapper, InformedMapper):
            prior = mapper.prior.reshape(len(search.matched), -1)
            llr = search.llr_given(prior.clamp(-LARGEST_PRIOR, LARGEST_PRIOR), max_log=False)
        else:
            llr = search.llr(max_log=False)
        return llr.view(*received.shape[:-2], _rows(operator, mapper), -1)

    @torch.no_grad()
    def decide(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        if operator.keeps_symbols_apart:
            return self.one_tap.decide(received, operator, noise_var, mapper)
        if parts_by_group(operator):
            return GroupSearch(received, operator, noise_var, mapper).decide()
        search = _search(received, operator, noise_var, mapper)
        shape = *received.shape[:-2], _rows(operator, mapper), -1
        return search.decide().view(shape) + alarm(search.matched.view(shape), 2)

    def check(self, operator: Operator, mapper: Mapper) -> None:
        if operator.keeps_symbols_apart:
            own = mapper.mapper if isinstance(mapper, MaskedMapper) else mapper
            require(
                not isinstance(own, IndexMapper) or _is_ml(own),
                "detector=ml leaves groups that do not interfere to the mapper, whose rule is not "
                "ML here: use mapper.rule=covariance",
            )
            return
        if parts_by_group(operator):
            check_groups(operator, mapper)
            return
        system = _System(operator, mapper)
        require(
            system.bits_per_group <= MAX_CODEBOOK_BITS and system.size <= MAX_SYMBOLS,
            f"detector=ml would weigh 2^{system.bits_per_group} codewords of {system.size} symbols "
            f"(limits: 2^{MAX_CODEBOOK_BITS} and {MAX_SYMBOLS}): use a smaller waveform.size or "
            "waveform.blocks, or detector=ep",
        )

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        if parts_by_group(operator):
            return 4 * mapper.group_size
        return 1 if operator.keeps_symbols_apart else 2 * _System(operator, mapper).size


class _System:
    """The codebook of one linear system, with all of its symbols for one group."""

    def __init__(self, operator: Operator, mapper: Mapper) -> None:
        self.mapper, waveform = mapper, operator.waveform
        powers = getattr(mapper, "powers", None)
        self.blocks = waveform.blocks if waveform.spans_blocks or powers is not None else 1
        self.size = self.blocks * operator.symbols
        self.rows = self.blocks if powers is None else 1
        self.ones = mapper.anchor.new_ones(self.blocks, operator.symbols)
        groups = mapper.group(self.ones).shape[:-1].numel()
        self.bits_per_group = groups * mapper.bits_per_group

    def codebook(self, start: int = 0, stop: int | None = None) -> Tensor:
        stop = 2**self.bits_per_group if stop is None else stop
        labels = torch.arange(start, stop, device=self.ones.device)
        bits = to_bits(labels, self.bits_per_group, self.ones)
        return self.mapper(bits.unflatten(-1, (self.rows, -1))).flatten(-2)


def _search(
    received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
) -> ExhaustiveSearch:
    """Over the systems of all frames, from Gᴴy/σ² and GᴴG/σ²."""
    received, operator, noise_var = at_unit_scale(
        received, operator, per_frame(noise_var, received)
    )
    system, matched = _System(operator, mapper), operator.adjoint(received) / noise_var
    units = unit_vectors(system.size, matched.ndim - 1, matched).unflatten(-1, (system.blocks, -1))
    columns = operator.adjoint(operator.apply(units)) / noise_var
    columns = columns.expand(-1, *matched.shape).reshape(system.size, -1, system.size)
    return ExhaustiveSearch.matched_to(
        system, matched.reshape(-1, system.size), columns.movedim(0, -1)
    )


def _rows(operator: Operator, mapper: Mapper) -> int:
    """Of a frame's bits; a mapper that knows the pilots' places takes them in one."""
    return operator.waveform.blocks if getattr(mapper, "powers", None) is None else 1


def _is_ml(mapper: IndexMapper) -> bool:
    """Whether its rule is ML in noise that differs between the symbols."""
    return mapper.uses_covariance or (mapper.rule == "two_stage" and mapper.matrices is None)
