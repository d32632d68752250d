"""Finding the SLM candidate without side information."""

import math

import torch
from torch import Tensor

from torchlink._core.bits import random_bits
from torchlink._core.checks import require
from torchlink._core.seeds import seeded_generator
from torchlink._core.tensors import abs2, take
from torchlink.frontend import SLM
from torchlink.frontend.scrambling import Scrambler
from torchlink.layout import Layout
from torchlink.mapping import Mapper

MOST_TRIED_BLOCKS = 64


def blind_choice(
    estimate: Tensor, variance: Tensor, slm: SLM | Scrambler, mapper: Mapper
) -> Tensor:
    """The candidate under which each block lies nearest to one that the mapper can send."""
    return _distances(estimate, variance, _as_scrambler(slm), mapper).argmin(0)


def check_blind(slm: SLM | Scrambler, mapper: Mapper) -> None:
    """Refuse candidates that cannot be told apart even without noise."""
    scrambler = _as_scrambler(slm)
    candidates = scrambler.slm.candidates
    device = mapper.anchor.device
    is_data = scrambler.is_data()
    if is_data is None:
        shape = scrambler.streams, 1, scrambler.slm.symbols
        is_data = torch.ones(shape, dtype=torch.bool, device=device)
    streams, blocks, symbols = is_data.shape
    block_of = torch.arange(blocks, device=device)[:, None].expand(-1, streams * symbols)
    groups = mapper.group(block_of)
    require(
        bool((groups == groups[..., :1]).all()),
        "slm.blind=true decides block by block, and the mapper's groups span blocks among these "
        "pilots: use pilots=comb, or slm.blind=false",
    )
    frames = math.ceil(min(max(candidates, 16), MOST_TRIED_BLOCKS) / blocks)
    count = int(is_data.sum()) // mapper.group_size * mapper.bits_per_group
    bits = random_bits((frames, 1, count), mapper.anchor, seeded_generator("blind", device=device))
    choice = torch.arange(frames * blocks, device=device).view(frames, blocks) % candidates
    sent = scrambler.placement(choice.repeat(1, streams)).apply(mapper(bits))
    fits = _distances(sent, torch.ones_like(sent.real), scrambler, mapper) < 1e-6
    has_data = is_data.any(-1).flatten()
    require(
        bool((fits.sum(0) == 1)[:, has_data].all()),
        "slm.blind=true cannot work: under two candidates the same block is legal. Use phases "
        "that leave the constellation (slm.phases=8 for QPSK), or slm.blind=false",
    )


def check_separable(layout: Layout) -> None:
    """Refuse streams that interfere after one tap, since the choice is made there."""
    require(
        layout.waveform.is_unitary,
        "slm.blind=true finds the candidates after one tap, which needs a unitary waveform, and "
        f"{layout.waveform.title} is none: use slm.blind=false",
    )
    antennas = layout.antennas
    users_collide = antennas.users > 1 and layout.waveform.users_share_bins
    require(
        antennas.tx <= antennas.rx and not users_collide,
        "slm.blind=true finds the candidates after one tap, which cannot part more transmit than "
        "receive antennas, or users that share bins: use slm.blind=false",
    )


def _as_scrambler(slm: SLM | Scrambler) -> Scrambler:
    return slm if isinstance(slm, Scrambler) else Scrambler(slm)


@torch.no_grad()
def _distances(estimate: Tensor, variance: Tensor, scrambler: Scrambler, mapper: Mapper) -> Tensor:
    """``[candidates, ..., streams * blocks]``: to the nearest legal block, over the variance."""
    candidates = scrambler.all_candidates(estimate.ndim)
    unscrambled = candidates.adjoint(estimate)
    variance = take(variance.expand(estimate.shape), candidates.positions)
    nearest = mapper(mapper.decide(unscrambled, variance))
    distances = abs2(unscrambled - nearest) / variance
    if scrambler.streams == 1:
        return distances.sum(-1)
    return scrambler.by_choice(distances)
