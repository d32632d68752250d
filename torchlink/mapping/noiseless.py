"""The least that index modulation must do: decide on its own codewords when there is no noise."""

import torch

from torchlink._core.bits import random_bits
from torchlink._core.seeds import seeded_generator
from torchlink._core.tensors import abs2
from torchlink.mapping.index import IndexMapper

FEWEST_GROUPS = 16
MOST_GROUPS = 4096
WORK = 2**22  # codewords or entries of matrices, over all groups
CLEAN_VARIANCE = 1e-6
SAME_CODEWORD = 1e-8  # a squared distance that rounding alone explains


@torch.no_grad()
def noiseless_failure(mapper: IndexMapper) -> str | None:
    """How often and why random groups fail without noise; None if none does."""
    count = _affordable_groups(mapper)
    generator = seeded_generator("noiseless", device=mapper.anchor.device)
    bits = random_bits((count, mapper.bits_per_group), mapper.anchor, generator)
    sent = mapper(bits)
    decided = mapper.decide(sent, CLEAN_VARIANCE)
    wrong = (decided != bits).any(-1)
    if not wrong.any():
        return None
    are_twins = bool(abs2(mapper(decided) - sent).max() < SAME_CODEWORD)
    cause = _cause(mapper, are_twins)
    return f"{int(wrong.sum())} of {count} groups are decided wrongly without noise: {cause}"


def _affordable_groups(mapper: IndexMapper) -> int:
    work = mapper.num_matrices * mapper.group_size**2 + 2**mapper.index_bits
    if mapper.rule in ("smld", "mld", "covariance"):
        work = max(work, 2**mapper.bits_per_group)
    return min(max(WORK // work, FEWEST_GROUPS), MOST_GROUPS)


def _cause(mapper: IndexMapper, are_twins: bool) -> str:
    if are_twins:
        return (
            "with this constellation, the spreading sends different bits as one codeword; "
            "use spreading=gram_schmidt"
        )
    is_unitary = mapper.matrices is None or mapper.matrices.unitary
    if mapper.despread == "adjoint" and not is_unitary:
        return (
            "mapper.despread=adjoint does not undo matrices that are not unitary; "
            "use mapper.despread=inverse"
        )
    return (
        f"mapper.rule={mapper.rule} cannot tell these codewords apart; "
        "use mapper.rule=two_stage, or spreading=gram_schmidt"
    )
