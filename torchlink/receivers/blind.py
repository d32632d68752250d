"""Finding the SLM candidate without side information."""

import torch
from torch import Tensor

from torchlink._bits import random_bits
from torchlink._checks import require
from torchlink._streams import stream
from torchlink._tensors import abs2, take
from torchlink.frontend import SLM
from torchlink.mapping import Mapper


def blind_choice(estimate: Tensor, variance: Tensor, slm: SLM, mapper: Mapper) -> Tensor:
    """The candidate under which each block lies nearest to a legal one."""
    return _distances(estimate, variance, slm, mapper).argmin(0)


def check_blind(slm: SLM, mapper: Mapper) -> None:
    """Refuse candidates that turn legal blocks into legal blocks."""
    device = mapper.anchor.device
    count = slm.symbols // mapper.group_size * mapper.bits_per_group
    sent = torch.arange(max(slm.candidates, 16), device=device)[:64] % slm.candidates
    bits = random_bits((len(sent), count), mapper.anchor, stream("blind", device=device))
    blocks = slm.placement(sent).apply(mapper(bits))
    fitting = _distances(blocks, torch.ones_like(blocks.real), slm, mapper) < 1e-6
    require(
        bool((fitting.sum(0) == 1).all()),
        "slm.blind=true cannot work: under two candidates the same block is legal. Use phases "
        "that leave the constellation (slm.phases=8 for QPSK), or slm.blind=false",
    )


@torch.no_grad()
def _distances(estimate: Tensor, variance: Tensor, slm: SLM, mapper: Mapper) -> Tensor:
    candidates = slm.all_candidates(estimate.ndim)
    unscrambled = candidates.adjoint(estimate)
    variance = take(variance.expand(estimate.shape), candidates.positions)
    nearest = mapper(mapper.decide(unscrambled, variance))
    return (abs2(unscrambled - nearest) / variance).sum(-1)
