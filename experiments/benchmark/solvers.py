"""Races of whole links against the dense solver: QPSK over TDL-C at 16 dB."""

import functools
from collections.abc import Callable, Iterator

import torch
from timing import Contender, Race

from torchlink import EP, LMMSE, OTFS, QAM, TDL, WHTDM, Link
from torchlink.receivers import Detector
from torchlink.simulation import simulate_ber
from torchlink.waveforms import Waveform

SNR_DB = 16
CHECK_SNR_DB = 6  # where a few long blocks have enough errors to compare
DENSE_VALUES = 2**20  # in the matrices of a frame; more would only make the dense side last longer


def lmmse(device: str) -> Iterator[Race]:
    for waveform in (WHTDM, OTFS):
        yield _race(device, LMMSE, waveform, size=64)
        yield _race(device, LMMSE, waveform, size=1024)
    yield _race(device, LMMSE, OTFS, size=512, blocks=128, speed_kmh=500)


def ep(device: str) -> Iterator[Race]:
    yield _race(device, EP, WHTDM, size=64, solver="iterative")
    yield _race(device, EP, OTFS, size=64, solver="iterative")
    yield _race(device, EP, WHTDM, size=1024)


def growth(device: str) -> Iterator[Race]:
    """A ratio of 1/3 or more means that a symbol takes at most three times as long."""
    for waveform in (WHTDM, OTFS):
        long, short = (_link(device, LMMSE(), waveform, size, 16, 120) for size in (1024, 64))
        yield Race(
            f"LMMSE link, {waveform.__name__} of size 1024",
            "symbols",
            "the same link at size 64",
            (_simulation(long), [2**19]),
            (_simulation(short), [2**19]),
            "different links",
        )


def _race(
    device: str,
    detector: Callable[..., Detector],
    waveform: type[Waveform],
    size: int,
    blocks: int = 16,
    speed_kmh: float = 120,
    solver: str = "auto",
) -> Race:
    """The dense solver works block by block, so it may run on shorter frames."""
    dense_blocks = min(blocks, DENSE_VALUES // size**2)
    ours = _link(device, detector(solver=solver), waveform, size, blocks, speed_kmh)
    dense = _link(device, detector(solver="dense"), waveform, size, dense_blocks, speed_kmh)
    frames = 64 if size == 64 else 1
    peer = "solver=dense"
    if dense_blocks < blocks:
        peer += f", {dense_blocks} of the blocks"
    return Race(
        f"{detector.__name__} link, solver={solver}, {waveform.__name__} {size} × {blocks}, "
        f"{speed_kmh} km/h",
        "symbols",
        peer,
        (_simulation(ours), [2**18]),
        (_simulation(dense), [frames * dense_blocks * size]),
        _agreement(dense, ours.detector, max(frames, 4)),
    )


def _link(
    device: str,
    detector: Detector,
    waveform: type[Waveform],
    size: int,
    blocks: int,
    speed_kmh: float,
) -> Link:
    shape = waveform(size, 32 if size == 64 else 128, blocks)
    return Link(QAM(4), shape, TDL(speed_kmh=speed_kmh), detector).to(device)


def _simulation(link: Link) -> Contender:
    per_frame = link.waveform.blocks * link.waveform.size
    return lambda symbols: functools.partial(
        simulate_ber, link, snr_db=[SNR_DB], precision=0, max_frames=symbols // per_frame
    )


def _agreement(dense: Link, detector: Detector, frames: int) -> str:
    """LMMSE must keep the bit errors and the cross-entropy within 2%, EP the errors within 25%."""
    draw = dense.draw(frames, "benchmark")
    arguments = *dense.observe(draw, dense.noise_var(snr_db=CHECK_SNR_DB))[:3], dense.mapper
    llrs = [each(*arguments).flatten(1) for each in (detector, dense.detector)]
    ours, theirs = (int(((llr > 0) != draw.bits).sum()) for llr in llrs)
    losses = [torch.nn.functional.binary_cross_entropy_with_logits(x, draw.bits) for x in llrs]
    excess = float(losses[0] / losses[1]) - 1
    linear = isinstance(detector, LMMSE)
    summary = f"{ours} / {theirs} errors on the same frames, cross-entropy {excess:+.1%}"
    if abs(ours - theirs) > (0.02 if linear else 0.25) * theirs or (linear and abs(excess) > 0.02):
        raise AssertionError(summary)
    return summary
