"""Memory, start-up and growth with the block size. Each memory figure has a process to itself."""

import math
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import field

from torchlink import CDMAMP, OFDM, QAM, TDL, WHTDM, Link, OneTap
from torchlink.simulation import simulate_ber

SETUP = """
from torchlink import *
from torchlink.simulation import *
"""
BER = (
    SETUP
    + "simulate_ber(Link(QAM(), OFDM(), TDL(), OneTap()), snr_db=[20], precision=0, max_frames={})"
)
MIMO = BER.replace("OneTap())", "OneTap(), tx_antennas=2, rx_antennas=2)")
LONG = (
    SETUP
    + """
link = Link(QAM(), OTFS(512, 128, 128), TDL(speed_kmh=500), LMMSE())
simulate_ber(link, snr_db=[16], precision=0, max_frames=4)
"""
)
PAPR = (
    SETUP
    + "simulate_papr(Link(IndexMapper(16, 12, 64), OFDM(16), AWGN(), OneTap()), frames={} // 16)"
)
SIONNA = """
from sionna_ofdm import SionnaOFDM
link = SionnaOFDM("cpu")
with torch.inference_mode():
    for _ in range(4):
        link({}, 0.01)
"""
LARGE = (
    SETUP
    + """
from torchlink.mapping import GramSchmidt
link = Link({}, Rayleigh(6), LMMSE())
simulate_ber(link, snr_db=[20], precision=0, max_frames=256)
"""
)
PROGRAMS = {
    "import torch": "",
    "OFDM link, 10,000 frames": BER.format(10_000),
    "OFDM link, 100,000 frames": BER.format(100_000),
    "2 × 2 OFDM link, 2,000 frames": MIMO.format(2_000),
    "2 × 2 OFDM link, 20,000 frames": MIMO.format(20_000),
    "OTFS 512 × 128 at 500 km/h with LMMSE": LONG,
    **field.PROGRAMS,
    "Sionna's OFDM link, batches of 4": SIONNA.format(4),
    "Sionna's OFDM link, batches of 128 like ours": SIONNA.format(128),
    "PAPR of 1e5 blocks": PAPR.format(10**5),
    "PAPR of 1e7 blocks": PAPR.format(10**7),
    "OFDM-IM ML, n=16, k=12, 64QAM": LARGE.format("IndexMapper(16, 12, 64), OFDM()"),
    **{
        f"JMSIM with 1,024 matrices, {rule}": LARGE.format(
            f"IndexMapper(16, 1, 16, num_matrices=1024, spreading=GramSchmidt(), rule='{rule}'), "
            "SCFDMA(blocks=4)"
        )
        for rule in ("two_stage", "mld")
    },
}
PEAK = "\nprint(next(s.split()[1] for s in open('/proc/self/status') if s.startswith('VmHWM')))"
IMPORT = "import time; start = time.time(); import torchlink; print(time.time() - start)"


def _output(program: str) -> float:
    command = [sys.executable, "-c", f"import torch\n{program}"]
    return float(subprocess.check_output(command, cwd=Path(__file__).parent))


def measurements(device: str) -> Iterator[tuple[str, float, str]]:
    if sys.platform == "linux":
        for name, program in PROGRAMS.items():
            yield f"Peak memory: {name}", round(_output(program + PEAK) / 1024), "MiB"
    yield (
        "import torchlink, after torch",
        round(sorted(_output(IMPORT) for _ in range(3))[1], 3),
        "s",
    )
    for name, waveform, detector, samples in (
        ("one-tap OFDM", OFDM, OneTap(), 2**25),
        ("CD-MAMP on WHTDM", WHTDM, CDMAMP(), 2**20),
    ):
        seconds = {}
        for size in (64, 256, 1024):
            # One sample rate keeps the taps, and one Doppler shift per spacing keeps the rank.
            shape = waveform(size, spacing_khz=120 * 64 / size)
            link = Link(QAM(), shape, TDL(speed_kmh=120 * 64 / size), detector).to(device)
            frames = samples // (16 * size)
            rows = simulate_ber(link, snr_db=[20] * 3, precision=0, max_frames=frames)
            seconds[size] = min(row["seconds"] for row in rows) / frames
        for size in (256, 1024):
            ideal = size * math.log2(size) / (64 * 6)
            yield (
                f"Time of {name}, size {size} over 64 (N log N: {ideal:.1f})",
                round(seconds[size] / seconds[64], 1),
                "×",
            )
