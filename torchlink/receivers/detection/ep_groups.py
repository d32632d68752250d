"""The last step of EP for a mapper whose groups span the antennas.

The symbols of such a group interfere with each other and are chosen together. With a Gaussian prior
for each symbol, EP counts their evidence twice, and its LLRs are worse than those of LMMSE. The
cavity of a whole group is the likelihood of its carrier, so that is searched instead.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlink._core.tensors import as_tensor
from torchlink.channels import Realisation
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.receivers.detection.ml_groups import GroupSearch, splits_into_groups
from torchlink.receivers.operator import Operator

MAX_BITS = 12  # of all groups on one carrier
CANCELLATIONS = 2
# Beyond this share of the power, what leaks to other carriers is worth more as signal.
MAX_LEAKAGE = 0.03


def searches_groups(operator: Operator, mapper: Mapper) -> bool:
    """Whether small groups span the antennas, and meet only by inter-carrier interference."""
    if mapper.antennas == 1:
        return False
    bits = operator.antennas.tx // mapper.antennas * mapper.bits_per_group
    is_apart = operator.waveform.per_bin or splits_into_groups(operator)
    return is_apart and bits <= MAX_BITS


def group_llr(
    received: Tensor,
    operator: Operator,
    noise_var: Tensor | float,
    mapper: Mapper,
    symbol_llr: Callable[[], Tensor],
) -> Tensor:
    """The extrinsic LLRs. They are exact unless the channel moves within a block.

    Args:
        symbol_llr: gives those of EP on single symbols, which start the cancellation of the
            inter-carrier interference.
    """
    if operator.channel.rank == 1:
        return GroupSearch(received, operator, noise_var, mapper).llr()
    at_rest = operator._replace(channel=Realisation(operator.channel.terms[..., :1, :, :]))
    noise_var = as_tensor(noise_var, received)
    llr = first = symbol_llr()
    for _ in range(CANCELLATIONS):
        if mapper.decoder_llr is not None:
            llr = llr + mapper.decoder_llr
        mean, variance = SymbolPrior.of(mapper).given(llr).moments()
        cleaned = received - operator.apply(mean) + at_rest.apply(mean)
        left_over = (operator.leakage() * variance).mean((-2, -1))
        llr = GroupSearch(cleaned, at_rest, noise_var + left_over, mapper).llr()
    gain = operator.power() * (operator.antennas.tx / operator.antennas.rx)
    is_slow = operator.leakage().mean(-2, keepdim=True) < MAX_LEAKAGE * gain
    return torch.where(is_slow, llr, first)
