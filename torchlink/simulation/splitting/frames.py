"""A link's frames as a function of independent standard Gaussians."""

import contextlib

import torch
from torch import Tensor

from torchlink._core.checks import require, warn
from torchlink._core.memory import is_out_of_memory
from torchlink._core.seeds import global_seed, seeded_generator
from torchlink._core.tensors import as_real
from torchlink.link.draw import Seed
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.splitting.tape import (
    Player,
    Recorder,
    Tape,
    VaryingDraw,
    tape_for_batches,
    tape_for_single_frames,
)

RECORDED_FRAMES = 2, 3
CHECKED_FRAMES = 8
CHECKED_NOISE_VAR = 1.0  # Errors are common here, so a draw in the receiver shows in them.
TOLERANCE = 1e-4  # of the received bins


class LatentLink:
    """Sends the frames that given latents stand for.

    A draw that the tape lacks is made afresh in each call. That keeps the law of the frames, but
    few moves are accepted if the draw matters, so building this checks that none does.

    Args:
        meter: any of the link's; it decides and counts the errors.

    Attributes:
        tape: where the latents of each draw lie.
        part: the most frames that are worked on at once.
    """

    def __init__(self, meter: ErrorMeter) -> None:
        self.meter = meter
        self.link = meter.link
        self.part = meter.piece
        self._draws_on_the_way = False
        with torch.no_grad():
            self._find_tape()

    @property
    def width(self) -> int:
        """The latents of a frame."""
        return max(track.columns.stop for track in self.tape.values())

    def fresh(self, frames: int, generator: torch.Generator) -> Tensor:
        """Independent latents ``[frames, width]``."""
        like = self.link.anchor
        shape = frames, self.width
        return torch.randn(shape, dtype=like.dtype, device=like.device, generator=generator)

    def errors(self, latents: Tensor, snr_db: float, seed: Seed) -> Tensor:
        """`ErrorRates.per_frame` of ``latents`` ``[frames, width]``.

        Args:
            seed: for any draw that is not on the tape.
        """
        noise_var = 10 ** (-snr_db / 10)
        parts: list[Tensor] = []
        while (done := sum(map(len, parts))) < len(latents):
            part = latents[done : done + self.part]
            try:
                parts.append(self._errors(part, noise_var, (*seed, done)))
            except (RuntimeError, MemoryError) as error:
                if len(part) == 1 or not is_out_of_memory(error):
                    raise
                self.part = -(-len(part) // 2)
        return torch.cat(parts)

    def _errors(self, latents: Tensor, noise_var: float, seed: Seed) -> Tensor:
        player = Player(self.tape, latents)
        with player:
            draw = self.link.draw(len(latents), *seed)
        # A mode slows every small operation, so it is left out where nothing more is drawn.
        with player if self._draws_on_the_way else contextlib.nullcontext():
            return self.meter.errors_by_frame(draw, noise_var)

    def _find_tape(self) -> None:
        self._record(1, "caches")  # A table that is drawn only once must not get on the tape.
        self.tape: Tape = tape_for_batches({n: self._record(n, "size") for n in RECORDED_FRAMES})
        if self._is_reproducible(CHECKED_FRAMES):
            return
        self.tape = tape_for_single_frames(self._record(1, "first"), self._record(1, "second"))
        self.part = 1
        require(
            self._is_reproducible(1),
            "method=splitting cannot move this link's random numbers: a part draws some outside "
            "PyTorch, as from NumPy, or keeps a state between calls. Draw them with torch.randn, "
            "torch.rand or torch.randint and the generator that the part gets, or use method=count",
        )
        warn(
            "a part of this link shares random draws among the frames of a batch, so "
            "method=splitting sends one frame at a time, which is slow: give each draw an axis "
            "for the frames"
        )

    def _record(self, frames: int, name: str) -> Recorder:
        recorder = Recorder()
        with global_seed("tape", name, device=self.link.anchor.device):
            with recorder:
                draw = self.link.draw(frames, "tape", name)
            before = len(recorder.calls)
            with recorder:
                self.meter.errors_by_frame(draw, CHECKED_NOISE_VAR)
        self._draws_on_the_way = len(recorder.calls) > before
        return recorder

    def _is_reproducible(self, frames: int) -> bool:
        """Whether a frame follows from its own latents, at any place in a batch and any seed."""
        if not self.tape:
            return False
        generator = seeded_generator("tape", "latents", device=self.link.anchor.device)
        differing = 0
        for index, latents in enumerate(self.fresh(CHECKED_FRAMES, generator).split(frames)):
            try:
                bins, errors = self._replay(latents, f"first {index}")
                shifted = self._replay(latents.roll(1, 0), f"second {index}")
            except VaryingDraw:
                return False
            other_bins, other_errors = (each.roll(-1, 0) for each in shifted)
            is_moved = (bins - other_bins).norm(dim=-1) > TOLERANCE * bins.norm(dim=-1)
            # A NaN passes, and is reported once it is met in the run.
            differing += int((is_moved | ((errors - other_errors).abs() > 0).any(-1)).sum())
        return differing <= 1  # An iterative detector may magnify the rounding in a frame.

    def _replay(self, latents: Tensor, name: str) -> tuple[Tensor, Tensor]:
        """The bins that arrive, ``[frames, values]``, and the errors in them."""
        with global_seed("tape", name, device=latents.device):
            errors = self._errors(latents, CHECKED_NOISE_VAR, ("tape", name))
            player = Player(self.tape, latents)
            with player:
                draw = self.link.draw(len(latents), "tape", name)
                bins = self.link.arrival(draw, CHECKED_NOISE_VAR).bins
        return as_real(bins).flatten(1), errors
