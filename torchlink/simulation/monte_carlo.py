"""The loop that adds frames to a point until it is precise enough."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from torchlink._core.precision import strict_float32
from torchlink._released.moved import names_moved_from
from torchlink.simulation.meter import Meter, Stop
from torchlink.simulation.meter import Row as Row
from torchlink.simulation.pieces import PieceCounter
from torchlink.simulation.statistics import Counts
from torchlink.simulation.workers import Workers

__getattr__ = names_moved_from(__name__)

SHARED_POINTS = 16


def measure(
    meter: Meter,
    stop: Stop,
    workers: Workers,
    counts: Counts | None = None,
    report: Callable[[Counts], None] = lambda counts: None,
    *,
    max_piece_frames: int | None = None,
) -> Counts:
    """Go on from ``counts`` until ``stop``; ``report`` sees the totals after each piece.

    Pieces are added in order and surplus ones dropped, so the workers never change the result.
    Nor does ``max_piece_frames``, the most frames that are worked on at once.
    """
    return measure_all(
        [meter],
        stop,
        workers,
        [counts],
        lambda _, totals: report(totals),
        max_piece_frames=max_piece_frames,
    )[0]


def measure_all(
    meters: Sequence[Meter],
    stop: Stop,
    workers: Workers,
    counts: Sequence[Counts | None],
    report: Callable[[int, Counts], None] = lambda index, counts: None,
    *,
    max_piece_frames: int | None = None,
) -> list[Counts]:
    """`measure` for the points of one curve, with the counts that each would get alone.

    Points that have reached the same frame share its draw, and its signal before the noise.
    ``report`` is told the number of a point and its totals.
    """
    totals = [each or Counts() for each in counts]

    def unfinished() -> list[int]:
        return [i for i, meter in enumerate(meters) if not meter.stopped_by(totals[i], stop)]

    def add_pieces(active: dict[int, Meter], results: Iterable[dict[int, Counts] | None]) -> bool:
        """False if it has met a piece whose draws had no seed."""
        clock = time.perf_counter()
        for result in results:
            if result is None:
                return False
            seconds = time.perf_counter() - clock
            clock += seconds
            for index, meter in list(active.items()):
                if result[index].values.pop("invalid", 0):
                    raise NotFinite(index, totals[index].frames)
                result[index].seconds = seconds / len(result)
                totals[index] = totals[index].merged(result[index])
                report(index, totals[index])
                if meter.stopped_by(totals[index], stop):
                    del active[index]
            if not active:
                break
        return True

    if not unfinished():
        return totals
    counter = PieceCounter(meters[0], stop.max_frames, max_piece_frames)
    while waiting := unfinished():
        start = totals[waiting[0]].frames
        at_start = [index for index in waiting if totals[index].frames == start]
        # Points that shared a seeded piece would get other global draws than they get alone.
        together = 1 if counter.seeds_globally else SHARED_POINTS
        # The workers read this as it shrinks; what they count in vain is dropped.
        active = {index: meters[index] for index in at_start[:together]}
        pieces = pieces_between(start, stop.max_frames, meters[0].piece)
        results = workers.map(functools.partial(counter.count, active), pieces)
        with strict_float32(), contextlib.closing(results):
            was_seeded = add_pieces(active, results)
        if not was_seeded:
            counter.seed_globally()
    return totals


class NotFinite(FloatingPointError):
    """A NaN or an Inf at the point of number ``index``."""

    def __init__(self, index: int, frames: int) -> None:
        super().__init__(index, frames)
        self.index = index
        self.frames = frames

    def __str__(self) -> str:
        return (
            f"NaN or Inf in the link's output after {self.frames} frames; "
            "nothing from those frames was counted"
        )


def pieces_between(start: int, stop: int, size: int) -> Iterator[range]:
    """These frames, cut at the multiples of ``size``."""
    while start < stop:
        end = min(stop, (start // size + 1) * size)
        yield range(start, end)
        start = end
