"""Counting one piece of frames, in as many parts as the memory asks for."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import torch

from torchlink._checks import floor_power_of_two, require_range, warn
from torchlink._memory import free_bytes, is_out_of_memory
from torchlink._streams import global_seed
from torchlink._tensors import complex_dtype
from torchlink.audit import has_foreign_parts, without_gradients
from torchlink.simulation.meter import Meter
from torchlink.simulation.statistics import Counts, folded

COPIES = 8  # of its working values that most links hold at their peak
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
        unseeded: a user's layer draws without a generator, so pieces run one at a time.
    """

    def __init__(self, meter: Meter, max_frames: int, max_piece_frames: int | None = None) -> None:
        check_cap(max_piece_frames)
        self.meter, self.max_frames, self.device = meter, max_frames, meter.link.anchor.device
        fitting = max(1, int(SHARE * free_bytes(self.device)) // frame_bytes(meter))
        self.part = min(meter.piece, floor_power_of_two(fitting), max_piece_frames or meter.piece)
        self.room = threading.Semaphore(fitting // self.part)  # many threads, and long frames
        # Autocast belongs to a thread; a user's network keeps it in the workers' too.
        kind = self.device.type
        lowered = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        self.low_precision = torch.get_autocast_dtype(kind) if lowered else None
        self.unseeded = has_foreign_parts(meter.link) and self._uses_global_generator()
        self.draw = functools.lru_cache(0 if meter.piece == meter.batch else 2)(self._draw)

    def count(self, active: dict[int, Meter], frames: range) -> dict[int, Counts]:
        """The counts of the ``active`` meters, by their numbers, on these ``frames``."""
        (batch, start), meters = divmod(frames.start, self.meter.batch), active.copy()
        if not meters:  # all were done while this piece waited for a thread
            return {}
        totals, done = {index: Counts() for index in meters}, 0
        with self.room, self._modes():
            piece = self.draw(batch)[start : start + len(frames)]
            while part := frames[done : done + self.part]:
                whole = len(part) == len(frames)
                drawn = piece if whole else self.meter.part(piece, slice(done, done + len(part)))
                if counts := self._attempt(meters, drawn, part):
                    totals = {index: totals[index].merged(counts[index]) for index in meters}
                    done += len(part)
        return totals

    def _attempt(
        self, meters: dict[int, Meter], drawn: Any, frames: range
    ) -> dict[int, Counts] | None:
        """None if the memory ran out, and fewer frames should be tried."""
        try:
            with self._seeded("count", frames.start):
                values = self.meter.count_each(list(meters.values()), drawn)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            self._halve(len(frames))
            return None
        counts = {}
        for index, each in zip(meters, values, strict=True):
            by_frame = each.pop("by_frame", {})
            folds = {name: folded(row, frames.start) for name, row in by_frame.items()}
            counts[index] = Counts(len(frames), 0.0, each, folds)
        return counts

    def _halve(self, failed: int) -> None:
        if failed == 1:
            raise self._no_room("a single frame") from None
        self.part = min(self.part, -(-failed // 2))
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
    def _modes(self) -> Iterator[None]:
        with contextlib.ExitStack() as modes:
            modes.enter_context(without_gradients(self.meter.link))
            if self.low_precision is not None:
                modes.enter_context(torch.autocast(self.device.type, self.low_precision))
            yield

    def _seeded(self, *names: int | str) -> contextlib.AbstractContextManager[None]:
        if self.unseeded:
            return global_seed(self.meter.seed, *names, device=self.device)
        return contextlib.nullcontext()

    def _uses_global_generator(self) -> bool:
        meter, device = self.meter, self.device

        def state() -> list[int]:
            on_gpu = torch.cuda.get_rng_state(device).tolist() if device.type == "cuda" else []
            return torch.get_rng_state().tolist() + on_gpu

        with without_gradients(meter.link), global_seed("probe", device=device):
            before = state()
            meter.count(meter.draw_first(0, 1)[:1])
            return state() != before


def check_cap(max_piece_frames: int | None) -> None:
    if max_piece_frames is not None:
        require_range("max_piece_frames", max_piece_frames, 1, 2**31)
