"""Measure the CPU time of the pretrained detector and of EP, and store the table that docs quote.

    python experiments/pretrained_cost.py    # under a minute on one core

Each link of `experiment=pretrained_detector` runs on one thread, at the SNR where dense EP has a
BER of 1e-3. Then run `python experiments/reproduce.py --pages-only`.
"""

import itertools
import time
from collections.abc import Callable, Iterator

import torch
from pages import RESULTS, Stored

import torchlink as tl
from torchlink.receivers import Detector
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.tables import write_rows
from torchlink.weights import load_weights

WAVEFORMS = {"whtdm": tl.WHTDM, "otfs": tl.OTFS, "afdm": tl.AFDM, "ofdm": tl.OFDM}
ABLATED = "whtdm", 64, 500  # the link of experiment=pretrained_ablation
BLOCKS = 1024  # in each round
DENSE_BLOCKS = 256


def unrolled(weights: str | None, **options: bool) -> Callable[[], Detector]:
    def build() -> Detector:
        detector = tl.UnrolledEP(**options)
        if weights is not None:
            load_weights(detector, weights)
        return detector

    return build


DETECTORS = {
    "pretrained": unrolled("pretrained"),
    "default_ep": tl.EP,
    "ep": lambda: tl.EP(solver="dense"),
}
ABLATIONS = {
    "untrained": unrolled(None, adaptive=True),
    "layers": unrolled("pretrained", fallback=False),
    "untrained_layers": unrolled(None, adaptive=True, fallback=False),
    "released": unrolled("pretrained_0_2"),
}


@torch.inference_mode()
def microseconds(link: tl.Link, snr_db: float, blocks: int, seed: int) -> float:
    """For each block, over the whole link."""
    frames = blocks // link.waveform.blocks
    meter = ErrorMeter(link, snr_db, seed)
    meter.count(link.draw(1, seed))  # the first call builds tables
    start = time.process_time()
    draw = link.draw(frames, seed)
    for first in range(0, frames, meter.piece):
        meter.count(draw[first : first + meter.piece])
    return 1e6 * (time.process_time() - start) / blocks


def rows(name: str, order: int, speed_kmh: int) -> Iterator[dict[str, object]]:
    """The detectors take turns, so that a busy machine slows them alike."""
    gains = Stored("pretrained_detector", "gains")
    snr_db = gains.row(f"{name}{order}_ep", speed_kmh=speed_kmh)["needs_db"]
    waveform = WAVEFORMS[name](blocks=16 if name == "otfs" else 1)
    is_ablated = (name, order, speed_kmh) == ABLATED
    links = {
        curve: tl.Link(tl.QAM(order), waveform, tl.TDL(speed_kmh=speed_kmh), build())
        for curve, build in (DETECTORS | ABLATIONS if is_ablated else DETECTORS).items()
    }
    rounds = 4 if is_ablated else 1
    times = dict.fromkeys(links, 0.0)
    for seed, (curve, link) in itertools.product(range(rounds), links.items()):
        blocks = DENSE_BLOCKS if isinstance(link.detector, tl.EP) else BLOCKS
        times[curve] += microseconds(link, snr_db, blocks, seed) / rounds
    for curve, each in times.items():
        link_name = f"{name}{order}"
        yield {"curve": curve, "link": link_name, "speed_kmh": speed_kmh, "us": round(each, 1)}


def main() -> None:
    torch.set_num_threads(1)
    links = itertools.product(WAVEFORMS, (4, 16, 64), (120, 500))
    table = [row for link in links for row in rows(*link)]
    (RESULTS / "pretrained_cost").mkdir(exist_ok=True)
    write_rows(RESULTS / "pretrained_cost" / "times.csv", table)


if __name__ == "__main__":
    main()
