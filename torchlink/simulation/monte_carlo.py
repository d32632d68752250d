"""The loop that adds frames to a point until it is precise enough."""

import contextlib
import functools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch

from torchlink._checks import floor_power_of_two, require_range
from torchlink._precision import strict_float32
from torchlink._streams import global_seed
from torchlink.link import Link
from torchlink.simulation.statistics import Counts, folded
from torchlink.simulation.workers import Workers

Row = dict[str, Any]

# A batch is drawn at once, and its size depends on the frame's alone, so that all curves get the
# same draws. It is worked on in pieces, sized to a CPU's cache or to keep a GPU busy.
BATCH_SAMPLES = {"cpu": 2**17, "gpu": 2**22}
PIECE_VALUES = {"cpu": 2**19, "gpu": 2**25}
SHARED_POINTS = 16


@dataclass(frozen=True)
class Stop:
    """When a point is done.

    Attributes:
        precision: the half-width of the 95% interval over the estimate; 0 runs to the cap.
        max_frames: the cap.
    """

    precision: float = 0.1
    max_frames: int = 10_000

    def __post_init__(self) -> None:
        require_range("precision", self.precision, 0, 1)
        require_range("max_frames", self.max_frames, 1, 10**15)


class Meter(ABC):
    """Counts something on the frames of a link. Frame number i is the same in every run."""

    def __init__(self, link: Link, seed: int) -> None:
        self.link, self.seed = link, seed
        kind = "cpu" if link.anchor.device.type == "cpu" else "gpu"
        grid = link.waveform.grid
        samples = grid.blocks * grid.size * -(-link.layout.antennas.pairs // 2)
        self.batch = floor_power_of_two(BATCH_SAMPLES[kind] // samples)
        self.piece = min(self.batch, floor_power_of_two(PIECE_VALUES[kind] // self.footprint()))

    @abstractmethod
    def footprint(self) -> int:
        """Working values for one frame."""

    @abstractmethod
    def draw(self, batch: int) -> Any:
        """The random inputs of the batch of this number; they can be sliced by frame."""

    @abstractmethod
    def count(self, drawn: Any) -> dict[str, Any]:
        """The values of `Counts`; a non-zero ``invalid`` stops the run.

        ``by_frame`` may hold arrays with an entry for each frame, to be summed by fold.
        """

    def count_each(self, meters: Sequence[Self], drawn: Any) -> list[dict[str, Any]]:
        """`count` of several meters of this link, which may share work."""
        return [meter.count(drawn) for meter in meters]

    @abstractmethod
    def rows(self, counts: Counts, stop: Stop) -> list[Row]:
        """The rows of the result table."""

    def precision(self, counts: Counts) -> float:
        return float("inf")

    def stopped_by(self, counts: Counts, stop: Stop) -> str | None:
        # Only whole pieces are judged, so that a resumed run stops where a fresh one would.
        whole = counts.frames > 0 and counts.frames % self.piece == 0
        if whole and stop.precision > 0 and self.precision(counts) <= stop.precision:
            return "precision"
        return "max_frames" if counts.frames >= stop.max_frames else None


def measure(
    meter: Meter,
    stop: Stop,
    workers: Workers,
    counts: Counts | None = None,
    report: Callable[[Counts], None] = lambda counts: None,
) -> Counts:
    """Go on from ``counts`` until ``stop``; ``report`` sees the totals after each piece.

    Pieces are added in order and surplus ones dropped, so the workers never change the result.
    """
    return measure_all([meter], stop, workers, [counts], lambda _, totals: report(totals))[0]


def measure_all(
    meters: Sequence[Meter],
    stop: Stop,
    workers: Workers,
    counts: Sequence[Counts | None],
    report: Callable[[int, Counts], None] = lambda index, counts: None,
) -> list[Counts]:
    """`measure` for the points of one curve, with the counts that each would get alone.

    Points that have reached the same frame share its draw, and its signal before the noise.
    ``report`` is told the number of a point and its totals.
    """
    totals, first = [each or Counts() for each in counts], meters[0]

    def unfinished(indices: Iterable[int]) -> list[int]:
        return [index for index in indices if not meters[index].stopped_by(totals[index], stop)]

    if not unfinished(range(len(meters))):
        return totals
    counter = _Counter(first)
    while waiting := unfinished(range(len(meters))):
        start = totals[waiting[0]].frames
        level = [index for index in waiting if totals[index].frames == start]
        # The workers read this as it shrinks; what they count in vain is dropped.
        active = {
            index: meters[index] for index in level[: 1 if counter.unseeded else SHARED_POINTS]
        }
        work = functools.partial(counter.count, active)
        clock, pieces = time.perf_counter(), _pieces(start, stop.max_frames, first.piece)
        with strict_float32(), contextlib.closing(workers.map(work, pieces)) as results:
            for result in results:
                seconds = time.perf_counter() - clock
                clock += seconds
                for index in list(active):
                    if result[index].values.pop("invalid", 0):
                        raise NotFinite(index, totals[index].frames)
                    result[index].seconds = seconds / len(result)
                    totals[index] = totals[index].merged(result[index])
                    report(index, totals[index])
                    if not unfinished([index]):
                        del active[index]
                if not active:
                    break
    return totals


class NotFinite(FloatingPointError):
    """A NaN or an Inf at the point of number ``index``."""

    def __init__(self, index: int, frames: int) -> None:
        super().__init__(index, frames)
        self.index, self.frames = index, frames

    def __str__(self) -> str:
        return (
            f"NaN or Inf in the link's output after {self.frames} frames; "
            "nothing from those frames was counted"
        )


class _Counter:
    """Counts pieces on any thread, in the modes of the thread that made it."""

    def __init__(self, meter: Meter) -> None:
        self.meter, self.device = meter, meter.link.anchor.device
        # Autocast belongs to a thread; a user's network keeps it in the workers' too.
        self.lowered = torch.is_autocast_enabled(self.device.type)
        self.precision = torch.get_autocast_dtype(self.device.type)
        self.unseeded = _uses_global_generator(meter)
        self.draw = functools.lru_cache(0 if meter.piece == meter.batch else 2)(self._draw)

    def count(self, active: dict[int, Meter], frames: range) -> dict[int, Counts]:
        (batch, start), meters = divmod(frames.start, self.meter.batch), active.copy()
        with contextlib.ExitStack() as modes:
            modes.enter_context(torch.inference_mode())
            if self.lowered:
                modes.enter_context(torch.autocast(self.device.type, self.precision))
            drawn = self.draw(batch)[start : start + len(frames)]
            with self._seeded("count", frames.start):
                values = self.meter.count_each(list(meters.values()), drawn)
        counts = {}
        for index, each in zip(meters, values, strict=True):
            folds = {
                name: folded(row, frames.start) for name, row in each.pop("by_frame", {}).items()
            }
            counts[index] = Counts(len(frames), 0.0, each, folds)
        return counts

    def _draw(self, batch: int) -> Any:
        with self._seeded("draw", batch):
            return self.meter.draw(batch)

    def _seeded(self, *names: int | str) -> contextlib.AbstractContextManager[None]:
        if self.unseeded:
            return global_seed(self.meter.seed, *names, device=self.device)
        return contextlib.nullcontext()


@torch.inference_mode()
def _uses_global_generator(meter: Meter) -> bool:
    """Whether a user's layer draws without a generator. Its pieces then run one at a time."""
    link, device = meter.link, meter.link.anchor.device
    ours = "torchlink.", "torch.nn.modules.container"
    if all(type(part).__module__.startswith(ours) for part in link.modules()):
        return False

    def state() -> list[int]:
        on_gpu = torch.cuda.get_rng_state(device).tolist() if device.type == "cuda" else []
        return torch.get_rng_state().tolist() + on_gpu

    with global_seed("probe", device=device):
        before = state()
        meter.count(meter.draw(0)[:1])
        return state() != before


def _pieces(start: int, stop: int, size: int) -> Iterator[range]:
    while start < stop:
        end = min(stop, (start // size + 1) * size)
        yield range(start, end)
        start = end
