"""Counting what cannot be timed without a GPU: operations, waits for the host, and memory."""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchlink import Link
from torchlink._core.tracing import LOOK_PERIOD
from torchlink.selftest.links import MAIN_LINKS
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.pieces import PieceCounter, frame_bytes

SMALL = 2**16  # values; fewer leave most threads of a large GPU idle
EARLY_EXITS = ("lmmse", "pretrained", "mp", "mrc", "ldpc", "turbo")

aten = torch.ops.aten
FREE = {
    aten._unsafe_view,
    aten.empty,
    aten.empty_like,
    aten.empty_strided,
    aten.new_empty,
    aten.lift_fresh,
}
# Their result, or its size, has to reach the host.
WAITING = {
    aten._local_scalar_dense,
    aten.nonzero,
    aten.masked_select,
    aten._linalg_eigh,
    aten._linalg_check_errors,
    aten._unique2,
    aten.equal,
}


@dataclass
class Tally:
    operations: int = 0
    small: int = 0
    waits: int = 0
    peak_bytes: int = 0


class Operations(TorchDispatchMode):
    """Each call of an operator that is no view launches at least one kernel."""

    def __init__(self, tally: Tally) -> None:
        super().__init__()
        self.tally, self.live, self.bytes = tally, set(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        inputs, outputs = _tensors((args, kwargs)), _tensors(result)
        masks = function.overloadpacket is aten.index and any(
            each.dtype == torch.bool for each in inputs[1:]
        )
        self.tally.waits += function.overloadpacket in WAITING or masks
        if not function.is_view and function.overloadpacket not in FREE:
            self.tally.operations += 1
            self.tally.small += all(each.numel() < SMALL for each in inputs + outputs)
        known = {id(each.untyped_storage()) for each in inputs} | self.live
        for storage in {each.untyped_storage() for each in outputs}:
            if id(storage) not in known:
                self._hold(storage)
        return result

    def _hold(self, storage: torch.UntypedStorage) -> None:
        self.live.add(id(storage))
        self.bytes += storage.nbytes()
        self.tally.peak_bytes = max(self.tally.peak_bytes, self.bytes)
        weakref.finalize(storage, self._free, id(storage), storage.nbytes())

    def _free(self, name: int, size: int) -> None:
        self.live.discard(name)
        self.bytes -= size


class Reads(TorchFunctionMode):
    """Copies to the host, which on a CPU reach no operator. A meta tensor reads as zeros."""

    def __init__(self, tally: Tally) -> None:
        super().__init__()
        self.tally = tally

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (Tensor.cpu, Tensor.tolist):
            self.tally.waits += 1
            if args[0].is_meta:
                args = (torch.zeros(args[0].shape, dtype=args[0].dtype),)
        return function(*args, **(kwargs or {}))


def _tensors(values: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


@torch.no_grad()
def count_piece(meter: ErrorMeter, frames: int) -> Tally:
    """From the drawn frames to the counts on the host. The memory includes the draw."""
    meter.link.decide(meter.link.draw(1, "tables"), 1.0)  # tables are made once, not by the piece
    tally = Tally()
    with Operations(tally), Reads(tally):
        drawn = meter.draw_first(0, frames)[:frames]
        tally.operations = tally.small = 0
        meter.count(drawn)
    return tally


def on_meta(link: Link, snr_db: float) -> dict[str, object]:
    """One piece, as a GPU with 16 GiB free gets it. No loop can end early here."""
    meter = ErrorMeter(link.to("meta").eval(), snr_db, 0)
    frames = PieceCounter(meter, meter.batch).part
    tally = count_piece(meter, frames)
    return {
        "frames": frames,
        "operations": tally.operations,
        "small_percent": round(100 * tally.small / tally.operations),
        "waits": tally.waits,
        "peak_mib": round(tally.peak_bytes / 2**20),
        "expected_mib": round(frames * frame_bytes(meter) / 2**20),
    }


def with_values(link: Link, snr_db: float, frames: int = 64) -> dict[str, object]:
    """The early exits need values, so they run on the CPU, and look as rarely as on a GPU."""
    with mock.patch.dict(LOOK_PERIOD, cpu=LOOK_PERIOD["gpu"]):
        tally = count_piece(ErrorMeter(link.eval(), snr_db, 0), frames)
    return {"live_operations": tally.operations, "live_waits": tally.waits}


def rows() -> Iterator[dict[str, object]]:
    for name, (title, snr_db, build, _) in MAIN_LINKS.items():
        live = with_values(build(), snr_db) if name in EARLY_EXITS else {}
        yield {"link": name, "title": title, **on_meta(build(), snr_db), **live}
