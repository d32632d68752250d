"""Counting one piece of frames, in as many parts as the memory asks for."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import torch

from torchlink._core.checks import floor_power_of_two, require_range, warn
from torchlink._core.memory import free_bytes, is_out_of_memory
from torchlink._core.seeds import GlobalState, global_seed
from torchlink._core.tensors import complex_dtype
from torchlink._released.meters import may_use_autograd
from torchlink.simulation.meter import Meter
from torchlink.simulation.statistics import Counts, folded

COPIES = 8  # Most links hold so many copies of their working values at their peak.
SHARE = 0.75  # of the free memory; the rest is for fragmentation and for libraries' workspaces


def frame_bytes(meter: Meter) -> int:
    """About the most memory that one frame takes while it is counted."""
    values = COPIES * meter.whole_footprint() + meter.kept_values()
    return values * complex_dtype(meter.link.anchor).itemsize


class PieceCounter:
    """Counts pieces on any thread, in the modes of the thread that made it.

    Args:
        meter: any of those that will be counted; they share its link and its draws.
        max_frames: no later frame is asked for.
        max_piece_frames: the most frames that are worked on at once.

    Attributes:
        part: the frames that are worked on at once. It is halved when the memory runs out.
        seeds_globally: some layer draws from PyTorch's global generator, as dropout does. Pieces
            then run one at a time, each with a seed of its own.
    """

    def __init__(self, meter: Meter, max_frames: int, max_piece_frames: int | None = None) -> None:
        check_cap(max_piece_frames)
        self.meter = meter
        self.max_frames = max_frames
        self.device = meter.link.anchor.device
        fitting = max(1, int(SHARE * free_bytes(self.device)) // frame_bytes(meter))
        self.part = min(meter.piece, floor_power_of_two(fitting), max_piece_frames or meter.piece)
        # With many threads and long frames, not all threads can work at once.
        self.room = threading.Semaphore(fitting // self.part)
        # Autocast belongs to a thread, so it is passed on to the workers.
        self.autocast_dtype = _autocast_dtype(self.device)
        # Inference mode is a little faster, but a layer cannot turn autograd on inside it.
        self.uses_autograd = any(map(may_use_autograd, [*meter.link.modules(), *meter.metrics]))
        self.seeds_globally = False
        self._global_state = GlobalState(self.device)
        kept_batches = 0 if meter.piece == meter.batch else 2
        self.draw = functools.lru_cache(kept_batches)(self._draw)

    def count(self, active: dict[int, Meter], frames: range) -> dict[int, Counts] | None:
        """The counts of the ``active`` meters, by their numbers, on these ``frames``.

        None means that the global generator was used without a seed: call `seed_globally`.
        """
        meters = active.copy()
        totals: dict[int, Counts] = {}
        if not meters:  # All were done while this piece waited for a thread.
            return totals
        batch, start = divmod(frames.start, self.meter.batch)
        done = 0
        with self.room, self.modes():
            piece = self.draw(batch)
            if len(frames) < self.meter.batch:
                piece = piece[start : start + len(frames)]
            while part := frames[done : done + self.part]:
                drawn = piece
                if len(part) < len(frames):
                    drawn = self.meter.part(piece, slice(done, done + len(part)))
                counts = self._attempt(meters, drawn, part)
                if counts is None:
                    continue
                if totals:
                    counts = {index: totals[index].merged(counts[index]) for index in meters}
                totals = counts
                done += len(part)
        if not self.seeds_globally and self._global_state.has_changed():
            return None
        return totals

    def seed_globally(self) -> None:
        """Undo the unseeded draws, and seed all later ones. No thread may be counting."""
        self._global_state.restore()
        self.draw.cache_clear()
        self.seeds_globally = True

    def _attempt(
        self, meters: dict[int, Meter], drawn: Any, frames: range
    ) -> dict[int, Counts] | None:
        """None if the memory ran out, and fewer frames should be tried."""
        try:
            with self._seeded("count", frames.start):
                sums_of_each = self.meter.count_each(list(meters.values()), drawn)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            self._halve(len(frames))
            return None
        counts = {}
        for index, sums in zip(meters, sums_of_each, strict=True):
            by_frame = sums.pop("by_frame", {})
            folds = {name: folded(values, frames.start) for name, values in by_frame.items()}
            counts[index] = Counts(len(frames), 0.0, sums, folds)
        return counts

    def _halve(self, failed_frames: int) -> None:
        if failed_frames == 1:
            raise self._no_room("a single frame") from None
        self.part = min(self.part, -(-failed_frames // 2))
        warn(
            f"{self.device} ran out of memory, so the run goes on with fewer frames at once; "
            "max_piece_frames sets that number from the start"
        )

    def _no_room(self, what: str) -> MemoryError:
        return MemoryError(
            f"{self.device} has no memory for {what}: free some, or lower waveform.blocks, "
            "waveform.size or the antennas"
        )

    def _draw(self, batch: int) -> Any:
        try:
            with self._seeded("draw", batch):
                return self.meter.draw_first(batch, self.max_frames - batch * self.meter.batch)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            raise self._no_room(f"the draws of a batch of {self.meter.batch} frames") from None

    @contextlib.contextmanager
    def modes(self) -> Iterator[None]:
        """Those of autograd and autocast in which frames are sent."""
        with contextlib.ExitStack() as modes:
            modes.enter_context(torch.no_grad() if self.uses_autograd else torch.inference_mode())
            if self.autocast_dtype is not None:
                modes.enter_context(torch.autocast(self.device.type, self.autocast_dtype))
            yield

    def _seeded(self, *names: int | str) -> contextlib.AbstractContextManager[None]:
        if self.seeds_globally:
            return global_seed(self.meter.seed, *names, device=self.device)
        return contextlib.nullcontext()


def _autocast_dtype(device: torch.device) -> torch.dtype | None:
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.get_autocast_dtype(device.type)
    return None


def check_cap(max_piece_frames: int | None) -> None:
    if max_piece_frames is not None:
        require_range("max_piece_frames", max_piece_frames, 1, 2**31)
