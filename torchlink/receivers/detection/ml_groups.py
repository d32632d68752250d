"""Maximum likelihood with several antennas, where only the antennas interfere with each other."""

import torch
from torch import Tensor

from torchlink._core.bits import to_labels
from torchlink._core.checks import require
from torchlink._core.tensors import lookup
from torchlink.mapping import Mapper
from torchlink.mapping.base import MAX_CODEBOOK_BITS
from torchlink.mapping.bit_priors import LARGEST_PRIOR
from torchlink.mapping.exhaustive import ExhaustiveSearch, label_bits
from torchlink.receivers.detection.base import nan_flag, per_frame
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.scale import at_unit_scale


def splits_into_groups(operator: Operator) -> bool:
    """Whether there are antennas, and a symbol reaches no other symbol of its own antenna."""
    if not operator.has_antennas or operator.channel.rank > 1 or not operator.waveform.is_unitary:
        return False
    placement = operator.placement
    if operator.antennas.tx > 1 and placement is not None and not placement.layers_alike:
        return False  # SLM's permutations make a symbol meet others from the other antennas
    is_flat = operator.channel.terms.shape[-2:] == (1, 1) and operator.can_merge
    return is_flat or operator.waveform.per_bin


def check_groups(operator: Operator, mapper: Mapper) -> None:
    bits = operator.antennas.tx // mapper.antennas * mapper.bits_per_group
    require(
        bits <= MAX_CODEBOOK_BITS,
        f"detector=ml would weigh 2^{bits} codewords (limit 2^{MAX_CODEBOOK_BITS}): use fewer "
        "tx_antennas, a smaller mapper.order, or detector=ep",
    )


def stream_columns(operator: Operator, like: Tensor) -> Tensor:
    """Each antenna's column of GᴴG at every position, if symbols meet only at their own.

    Args:
        like: symbols ``[..., blocks, symbols]``, which the result has behind an axis of antennas.
    """
    tx = operator.antennas.tx
    antenna_of = torch.arange(operator.symbols, device=like.device) * tx // operator.symbols
    antennas = torch.arange(tx, device=like.device).view(-1, *[1] * like.ndim)
    # Ones on a single antenna show its column at every position at once.
    probes = (antenna_of == antennas).to(like.dtype)
    return operator.adjoint(operator.apply(probes))


class GroupSearch:
    """Searches jointly the groups that have the same position on all transmit antennas."""

    def __init__(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> None:
        noise_var = per_frame(noise_var, received)
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        self.mapper = mapper
        self.tx = operator.antennas.tx
        self.groups = self.tx // mapper.antennas  # at one position
        self.bits_per_group = self.groups * mapper.bits_per_group
        matched = operator.adjoint(received) / noise_var
        gram = self._gram(operator, noise_var, matched)
        groups = self._by_position(mapper.group(matched))
        self.shape = groups.shape[:-1]
        self.search = ExhaustiveSearch.matched_to(self, groups.reshape(len(gram), -1), gram)

    def codebook(self, start: int = 0, stop: int | None = None) -> Tensor:
        """The antennas' codewords side by side; the first antenna has the leading bits."""
        if self.groups == 1:  # a single group may be too large to list whole
            return self.mapper.codebook(start, stop)
        bits = label_bits(self.bits_per_group, start, stop, self.mapper.anchor)
        labels = to_labels(bits.unflatten(-1, (self.groups, -1)))
        books = self.mapper.user_codebooks()
        user_of = torch.arange(self.groups, device=labels.device) * len(books) // self.groups
        return lookup(books.flatten(0, 1), labels + user_of * books.shape[1]).flatten(-2)

    def llr(self) -> Tensor:
        prior = self.mapper.decoder_llr
        if prior is None:
            return self._by_antenna(self.search.llr(max_log=False))
        prior = self._by_position(prior.unflatten(-1, (-1, self.mapper.bits_per_group)))
        prior = prior.reshape(-1, self.bits_per_group).clamp(-LARGEST_PRIOR, LARGEST_PRIOR)
        return self._by_antenna(self.search.llr_given(prior, max_log=False))

    def decide(self) -> Tensor:
        flag = nan_flag(self._by_antenna(self.search.matched), 2)
        return self._by_antenna(self.search.decide()) + flag

    def _gram(self, operator: Operator, noise_var: Tensor, matched: Tensor) -> Tensor:
        """GᴴG/σ² among the symbols of each position, ``[positions, tx * n, tx * n]``."""
        columns = stream_columns(operator, matched) / noise_var
        columns = self.mapper.group(columns.expand(-1, *matched.shape))
        entries = self._by_position(columns).movedim(0, -1)
        if self.mapper.antennas > 1:  # Its groups run across the antennas already.
            return entries.reshape(-1, self.tx, self.tx)
        n = self.mapper.group_size
        identity = torch.eye(n, dtype=matched.dtype, device=matched.device)
        gram = entries.unsqueeze(-1) * identity.unsqueeze(-2)
        return gram.reshape(-1, self.tx * n, self.tx * n)

    def _by_position(self, groups: Tensor) -> Tensor:
        """``[..., tx * groups, any]`` as ``[..., groups, tx, any]``."""
        return groups.unflatten(-2, (self.groups, -1)).transpose(-3, -2)

    def _by_antenna(self, values: Tensor) -> Tensor:
        """The search's rows in the order of the bits."""
        return values.view(*self.shape, -1).transpose(-3, -2).flatten(-3)
