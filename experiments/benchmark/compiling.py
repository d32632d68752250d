"""What ``compile=true`` gains on whole links: one for each layer that it compiles."""

import copy
from collections.abc import Callable, Iterator

from timing import Contender, Race

from torchlink import OFDM, QAM, TDL, Link, OneTap
from torchlink.coding import LDPC
from torchlink.selftest.links import MAIN_LINKS
from torchlink.simulation import simulate_ber


def coded() -> Link:
    code = LDPC(1024, 2048, iterations=10, schedule="layered", bit_interleaver=True)
    return Link(QAM(256), OFDM(), TDL(), OneTap(), code=code)


LINKS: dict[str, tuple[Callable[[], Link], float, int]] = {
    "256QAM with LDPC": (coded, 25, 512),
    "the neural receiver": (MAIN_LINKS["neural"].build, 10, 256),
}


def links(device: str) -> Iterator[Race]:
    for title, (build, snr_db, frames) in LINKS.items():
        plain = build().to(device)
        compiled = copy.deepcopy(plain)
        compiled.compile_kernels()
        sides = [_measuring(link, snr_db) for link in (compiled, plain)]
        ours, theirs = (side(frames)()[0]["ber"] for side in sides)
        if abs(ours - theirs) > 0.01 * theirs:
            raise AssertionError(f"{title}: BER {ours:.3g} is not {theirs:.3g}")
        yield Race(
            f"OFDM, {title}, compile=true",
            "frames",
            "compile=false",
            *((side, [frames]) for side in sides),
            f"BER {ours:.2e} / {theirs:.2e}",
        )


def _measuring(link: Link, snr_db: float) -> Contender:
    return lambda frames: (
        lambda: simulate_ber(link, snr_db=[snr_db], precision=0, max_frames=frames)
    )
