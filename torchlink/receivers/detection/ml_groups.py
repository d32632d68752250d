"""Maximum likelihood between arrays, where a group meets only those on the other antennas."""

import torch
from torch import Tensor

from torchlink._bits import to_bits
from torchlink._checks import require
from torchlink.mapping import Mapper
from torchlink.mapping.base import MAX_CODEBOOK_BITS
from torchlink.mapping.exhaustive import ExhaustiveSearch
from torchlink.mapping.informed import InformedMapper
from torchlink.mapping.masked import MaskedMapper
from torchlink.mapping.priors import LARGEST_PRIOR
from torchlink.receivers.detection.base import alarm, per_frame
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.scale import at_unit_scale


def parts_by_group(operator: Operator) -> bool:
    """Whether there are antennas, and a symbol reaches no other symbol of its own antenna."""
    terms = operator.channel.terms
    if not operator.has_antennas or operator.channel.rank > 1:
        return False
    flat = terms.shape[-2:] == (1, 1) and operator.can_merge
    return flat or operator.waveform.per_bin


def check_groups(operator: Operator, mapper: Mapper) -> None:
    bits = _streams(operator) * mapper.bits_per_group
    require(
        bits <= MAX_CODEBOOK_BITS,
        f"detector=ml would weigh 2^{bits} codewords (limit 2^{MAX_CODEBOOK_BITS}): use fewer "
        "tx_antennas, a smaller mapper.order, or detector=ep",
    )


class GroupSearch:
    """A search over the groups in the same place on all transmit antennas, for each place."""

    def __init__(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> None:
        received, operator, noise_var = at_unit_scale(
            received, operator, per_frame(noise_var, received)
        )
        self.prior = mapper.prior if isinstance(mapper, InformedMapper) else None
        self.mapper = mapper.mapper if isinstance(mapper, InformedMapper) else mapper
        self.tx, n = _streams(operator), mapper.group_size
        self.bits_per_group = self.tx * mapper.bits_per_group
        matched = operator.adjoint(received) / noise_var
        owners = torch.arange(operator.symbols, device=matched.device) * self.tx // operator.symbols
        # Ones on one antenna show its entry of GᴴG in every place at once.
        probes = owners == torch.arange(self.tx, device=owners.device).view(-1, *[1] * matched.ndim)
        columns = operator.adjoint(operator.apply(probes.to(matched.dtype))) / noise_var
        entries = self._places(mapper.group(columns.expand(-1, *matched.shape))).movedim(0, -1)
        identity = torch.eye(n, dtype=matched.dtype, device=matched.device)
        gram = (entries.unsqueeze(-1) * identity.unsqueeze(-2)).reshape(
            -1, self.tx * n, self.tx * n
        )
        groups = self._places(mapper.group(matched))
        self.shape = groups.shape[:-1]
        self.search = ExhaustiveSearch.matched_to(self, groups.reshape(-1, self.tx * n), gram)

    def codebook(self, start: int = 0, stop: int | None = None) -> Tensor:
        mapper, stop = self.mapper, 2**self.bits_per_group if stop is None else stop
        labels = torch.arange(start, stop, device=mapper.anchor.device)
        bits = to_bits(labels, self.bits_per_group, mapper.anchor).unflatten(-1, (self.tx, -1))
        if isinstance(mapper, MaskedMapper):
            return mapper.mapper(bits).flatten(-2) * mapper.power**0.5
        return mapper(bits).flatten(-2)

    def llr(self) -> Tensor:
        if self.prior is None:
            return self._in_order(self.search.llr(max_log=False))
        prior = self._places(self.prior.unflatten(-1, (-1, self.mapper.bits_per_group)))
        prior = prior.reshape(-1, self.bits_per_group).clamp(-LARGEST_PRIOR, LARGEST_PRIOR)
        return self._in_order(self.search.llr_given(prior, max_log=False))

    def decide(self) -> Tensor:
        return self._in_order(self.search.decide()) + alarm(self._in_order(self.search.matched), 2)

    def _places(self, groups: Tensor) -> Tensor:
        """``[..., tx * groups, any]`` as ``[..., groups, tx, any]``."""
        return groups.unflatten(-2, (self.tx, -1)).transpose(-3, -2)

    def _in_order(self, values: Tensor) -> Tensor:
        return values.view(*self.shape, -1).transpose(-3, -2).flatten(-3)


def _streams(operator: Operator) -> int:
    return operator.antennas.tx
