"""Subset simulation along the SNR: failing frames are carried from a low SNR up to the point's.

At each level, Markov chains explore the frames that fail at its SNR. The share of them that also
fail at the next level's SNR is the factor by which the rate falls. Only the receiver's decisions
are used, so an error counts alike whether its LLR was hesitant or confident.

A frame may also fail at one level and not at the level before. Linked importance sampling (Neal)
accounts for those: each chain passes through a frame that fails at both, at a random place, and is
weighted by one over the number of its frames that fail at both.
"""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._core.seeds import seeded_generator
from torchlink._core.tracing import has_values
from torchlink.link.draw import Seed
from torchlink.simulation.splitting.frames import LatentLink
from torchlink.simulation.splitting.moves import Moves

FIRST_FRAMES = 2048  # independent ones, at the first level
CHAINS = 64
STATES = 5  # that count, in each chain
THINNING = 4  # moves from one of those to the next


class Level(NamedTuple):
    """An SNR in dB, with the step sizes of the `Moves` among the frames that fail there."""

    snr_db: float
    step_sizes: list[float]


class Abandoned(Exception):
    """Nobody waits for the result any more."""


class NotANumber(FloatingPointError):
    """The link has given a NaN or an Inf."""


class Descent:
    """Independent runs that advance together, so that their frames share the link's batches.

    Args:
        link: sends the frames.
        runs: how many.
        seed: of all their random numbers.
        abandoned: ends the work once it is set.

    Attributes:
        frames: how many it has sent.
        latents, errors: of each run's population, ``[runs, frames, ...]``.
        weights: the probability that each of those frames stands for, ``[runs, frames]``.
        unlinked: for each run, about the share of the failures that its chains may have missed.
    """

    def __init__(self, link: LatentLink, runs: int, seed: Seed, abandoned: threading.Event) -> None:
        self.link = link
        self.runs = runs
        self.seed = seed
        self.abandoned = abandoned
        self.device = link.link.anchor.device
        self.generator = seeded_generator(*seed, "moves", device=self.device)
        self.frames = 0
        self.unlinked = torch.zeros(runs, dtype=torch.float64, device=self.device)

    @property
    def failure_rate(self) -> Tensor:
        """Each run's estimate of the share of all frames that fail at the present level."""
        return self.weights.sum(-1)

    def mean_errors(self) -> Tensor:
        """Each run's estimate of the mean errors in a frame at that level, ``[runs, rates]``."""
        return (self.weights[..., None] * self.errors).sum(1)

    def start(self, snr_db: float) -> None:
        """Draw independent frames, and keep those that fail."""
        self._snr_db = snr_db
        self._previous_snr_db: float | None = None
        by_run = zip(*(self._first_population() for _ in range(self.runs)), strict=True)
        self.latents, self.errors, self.weights = map(torch.stack, by_run)

    def explore(self, moves: Moves) -> None:
        """Replace each population by the states of chains through some of its frames."""
        links, link_errors = self._resampled(self.latents, self.errors, self.weights)
        self.latents, self.errors = self._chains(
            links.flatten(0, 1), link_errors.flatten(0, 1), moves
        )
        linked = self._linked_states()
        weights = self.failure_rate[:, None] / (CHAINS * linked)
        # Chains that barely touch the level before stand for those that miss it altogether.
        self.unlinked += (linked == 1).sum(-1) / linked.reciprocal().sum(-1)
        self.weights = weights.repeat_interleave(STATES, -1)

    def errors_at(self, snr_db: float) -> Tensor:
        """Those of the populations at another SNR."""
        return self.send(self.latents.flatten(0, 1), snr_db).unflatten(0, (self.runs, -1))

    def narrow(self, snr_db: float, errors: Tensor) -> None:
        """Keep the frames that fail at the next level, where they have these ``errors``."""
        self._previous_snr_db = self._snr_db
        self._snr_db = snr_db
        self.errors = errors
        self.weights = self.weights * fails(errors)

    def send(self, latents: Tensor, snr_db: float) -> Tensor:
        """The errors ``[frames, rates]`` of ``latents`` ``[frames, width]``."""
        if self.abandoned.is_set():
            raise Abandoned
        errors = self.link.errors(latents, snr_db, (*self.seed, self.frames))
        if has_values(errors) and not errors.isfinite().all():
            raise NotANumber
        self.frames += len(latents)
        return errors

    def _first_population(self) -> tuple[Tensor, Tensor, Tensor]:
        """Of one run. Frames that do not fail are dropped at once, since all may not fit."""
        failing: list[tuple[Tensor, Tensor]] = []
        batch = min(FIRST_FRAMES, self.link.meter.piece)
        for _ in range(FIRST_FRAMES // batch):
            latents = self.link.fresh(batch, self.generator)
            errors = self.send(latents, self._snr_db)
            kept = fails(errors)
            kept[0] |= not failing  # It stands in, with no weight, if no frame fails.
            failing.append((latents[kept], errors[kept]))
        latents, errors = (torch.cat(each)[None] for each in zip(*failing, strict=True))
        weights = fails(errors).double() / FIRST_FRAMES
        latents, errors = self._resampled(latents, errors, weights)
        return latents[0], errors[0], weights.sum().expand(CHAINS) / CHAINS

    def _resampled(self, latents: Tensor, errors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """A frame for each chain, by systematic resampling. A run with no weight takes any."""
        ends = weights.cumsum(-1)
        offsets = torch.rand(
            len(ends), 1, dtype=ends.dtype, device=self.device, generator=self.generator
        )
        wanted = (torch.arange(CHAINS, device=self.device) + offsets) * ends[:, -1:] / CHAINS
        places = torch.searchsorted(ends, wanted, right=True).clamp_(max=ends.shape[-1] - 1)
        runs = torch.arange(len(ends), device=self.device)[:, None]
        return latents[runs, places], errors[runs, places]

    def _chains(self, links: Tensor, link_errors: Tensor, moves: Moves) -> tuple[Tensor, Tensor]:
        """The latents and the errors of the chains' states; each chain's link comes first.

        The moves are reversible, so the part of a chain before its link is a second branch from it.
        """
        turns = torch.randint(STATES, (len(links), 1), device=self.device, generator=self.generator)
        states = [(links, link_errors)]
        for state in range(STATES - 1):
            latents, errors = states[-1]
            if self._previous_snr_db is not None:  # At the first level, all states are linked.
                latents = torch.where(turns == state, links, latents)
                errors = torch.where(turns == state, link_errors, errors)
            for _ in range(THINNING):
                latents, errors = self._moved(latents, errors, moves)
            states.append((latents, errors))
        latents, errors = (torch.stack(each, 1) for each in zip(*states, strict=True))
        shape = self.runs, CHAINS * STATES, -1
        return latents.view(shape), errors.view(shape)

    def _moved(self, latents: Tensor, errors: Tensor, moves: Moves) -> tuple[Tensor, Tensor]:
        fresh = self.link.fresh(len(latents), self.generator)
        proposal = moves.propose(latents, fresh, self.generator)
        proposal_errors = self.send(proposal, self._snr_db)
        accepted = fails(proposal_errors)
        moves.note(accepted)
        return (
            torch.where(accepted[:, None], proposal, latents),
            torch.where(accepted[:, None], proposal_errors, errors),
        )

    def _linked_states(self) -> Tensor:
        """How many states of each chain also fail at the level before, ``[runs, CHAINS]``."""
        if self._previous_snr_db is None:
            return self.unlinked.new_full((self.runs, CHAINS), STATES)
        new_states = self.latents.unflatten(1, (CHAINS, STATES))[:, :, 1:]
        errors = self.send(new_states.flatten(0, 2), self._previous_snr_db)
        return 1 + fails(errors).view(self.runs, CHAINS, -1).sum(-1, dtype=torch.float64)


def fails(errors: Tensor) -> Tensor:
    """Whether each frame has a bit error."""
    return errors[..., 0] > 0


def descend(descent: Descent, levels: Sequence[Level]) -> None:
    """Take it through levels that a pilot run has chosen."""
    for index, level in enumerate(levels):
        if index == 0:
            descent.start(level.snr_db)
        else:
            descent.narrow(level.snr_db, descent.errors_at(level.snr_db))
        descent.explore(Moves(descent.link, level.step_sizes))


def frames_of_run(levels: int) -> int:
    """How many frames one run sends."""
    moves = CHAINS * (STATES - 1) * THINNING
    links = CHAINS * (2 * STATES - 1)  # the states, at the next level and at the one before
    return FIRST_FRAMES + levels * moves + (levels - 1) * links
