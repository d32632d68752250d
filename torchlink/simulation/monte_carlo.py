"""The loop that adds frames to a point until it is precise enough."""

import contextlib
import functools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

from torchlink._checks import floor_power_of_two, require_range
from torchlink._precision import strict_float32
from torchlink._streams import global_seed
from torchlink.link import Link
from torchlink.simulation.statistics import Counts
from torchlink.simulation.workers import Workers

Row = dict[str, Any]

# A batch is drawn at once, and its size depends on the frame's alone, so that all curves get the
# same draws. It is worked on in pieces, sized to a CPU's cache or to keep a GPU busy.
BATCH_SAMPLES = {"cpu": 2**17, "gpu": 2**22}
PIECE_VALUES = {"cpu": 2**19, "gpu": 2**25}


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
        self.batch = floor_power_of_two(BATCH_SAMPLES[kind] // (grid.blocks * grid.size))
        self.piece = min(self.batch, floor_power_of_two(PIECE_VALUES[kind] // self.footprint()))

    @abstractmethod
    def footprint(self) -> int:
        """Working values for one frame."""

    @abstractmethod
    def draw(self, batch: int) -> Any:
        """The random inputs of the batch of this number; they can be sliced by frame."""

    @abstractmethod
    def count(self, drawn: Any) -> dict[str, Any]:
        """The values of :class:`Counts`; a non-zero ``invalid`` stops the run."""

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
    counts = counts or Counts()
    if meter.stopped_by(counts, stop):
        return counts
    device = meter.link.anchor.device
    # Autocast belongs to a thread; a user's network keeps it in the workers' too.
    lowered = torch.is_autocast_enabled(device.type)
    precision = torch.get_autocast_dtype(device.type)
    unseeded = _uses_global_generator(meter)

    def seeded(*names: int | str) -> contextlib.AbstractContextManager[None]:
        return (
            global_seed(meter.seed, *names, device=device) if unseeded else contextlib.nullcontext()
        )

    @functools.lru_cache(0 if meter.piece == meter.batch else 2)
    def draw(batch: int) -> Any:
        with seeded("draw", batch):
            return meter.draw(batch)

    def count(frames: range) -> Counts:
        batch, start = divmod(frames.start, meter.batch)
        with torch.inference_mode(), torch.autocast(device.type, precision, enabled=lowered):
            drawn = draw(batch)[start : start + len(frames)]
            with seeded("count", frames.start):
                return Counts(len(frames), 0.0, meter.count(drawn))

    clock = time.perf_counter()
    pieces = _pieces(counts.frames, stop.max_frames, meter.piece)
    with strict_float32(), contextlib.closing(workers.map(count, pieces)) as results:
        for result in results:
            if result.values.pop("invalid", 0):
                raise FloatingPointError(
                    f"NaN or Inf in the link's output after {counts.frames} frames; "
                    "nothing from those frames was counted"
                )
            result.seconds = time.perf_counter() - clock
            clock += result.seconds
            counts = counts.merged(result)
            report(counts)
            if meter.stopped_by(counts, stop):
                break
    return counts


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
