"""Random steps that leave the standard Gaussian law of the latents as it is."""

import torch
from torch import Tensor

from torchlink.simulation.splitting.frames import LatentLink

ACCEPTANCE = 0.35  # at which steps are aimed
LARGEST_STEP = 3.0  # A step above 1 acts as 1, but keeps its draw free in a joint move.
FIRST_JOINT_FACTOR = 0.7
AFRESH = 0.25  # the share of a discrete draw's moves that draw it anew
# How often a draw moves alone, where all continuous draws together move once.
FREE_DISCRETE = 0.1
BOUND_DISCRETE = 0.25
TUNED_CONTINUOUS = 0.5


class Moves:
    r"""Proposes z′ = √(1 − β²)·z + β·w for fresh Gaussians w, with one β for each draw of the link.

    The step is reversible, so accepting it whenever the frame still fails keeps the law of the
    failing frames. The continuous draws move together. Each discrete one moves alone, since one
    changed bit or path may undo a failure, and is now and then drawn anew.

    Args:
        link: whose tape tells the draws apart.
        step_sizes: β of each draw where it moves alone, and then their factor in a joint move.
    """

    alone = 0.0  # how often each continuous draw moves by itself

    def __init__(self, link: LatentLink, step_sizes: list[float]) -> None:
        like = link.link.anchor
        self._columns = [track.columns for track in link.tape.values()]
        self._is_discrete = like.new_tensor([each.is_discrete for each in link.tape.values()]) > 0
        self._steps = like.new_tensor(step_sizes)

    def propose(self, latents: Tensor, fresh: Tensor, generator: torch.Generator) -> Tensor:
        """The next latents ``[chains, width]``. It overwrites ``fresh``."""
        steps = self._draw_steps(len(latents), generator)
        memory = (1 - steps.square()).sqrt()
        for draw, columns in enumerate(self._columns):
            fresh[:, columns].mul_(steps[:, draw, None])
            fresh[:, columns].addcmul_(latents[:, columns], memory[:, draw, None])
        return fresh

    def note(self, accepted: Tensor) -> None:
        """Take note of which of the last proposals were accepted."""

    def _draw_steps(self, chains: int, generator: torch.Generator) -> Tensor:
        """β ``[chains, draws]`` of the move that each chain picks at random."""
        own, factor = self._steps.split([len(self._columns), 1])
        of_discrete = torch.where(own < 1, BOUND_DISCRETE, FREE_DISCRETE)
        odds = torch.cat([torch.where(self._is_discrete, of_discrete, self.alone), factor**0])
        chosen = torch.multinomial(odds, chains, replacement=True, generator=generator)
        picks = chosen[:, None] == torch.arange(len(odds), device=odds.device)
        is_alone, is_joint = picks.split([len(own), 1], -1)
        chance = torch.rand(chains, 1, device=odds.device, generator=generator)
        is_afresh = is_alone & self._is_discrete & (chance < AFRESH)
        self._tried = picks & ~is_afresh.any(-1, keepdim=True)
        steps = own * (is_alone + (is_joint & ~self._is_discrete) * factor)
        return steps.clamp_(max=1).masked_fill_(is_afresh, 1)


class TunedMoves(Moves):
    """Moves whose steps follow how often they are accepted. Only a pilot run may use them."""

    alone = TUNED_CONTINUOUS

    def __init__(self, link: LatentLink) -> None:
        super().__init__(link, [1.0] * len(link.tape) + [FIRST_JOINT_FACTOR])

    @property
    def step_sizes(self) -> list[float]:
        return self._steps.tolist()

    def note(self, accepted: Tensor) -> None:
        surplus = (self._tried * (accepted[:, None].to(self._steps) - ACCEPTANCE)).sum(0)
        change = surplus / (self._tried.sum(0) + 4)  # Few trials change a step less than many.
        self._steps = (self._steps * change.exp()).clamp_(max=LARGEST_STEP)
        self._steps[-1].clamp_(max=1)
