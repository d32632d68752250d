"""What the stronger receivers cost, beside one tap on OFDM: QPSK over TDL-C at 120 km/h."""

from collections.abc import Iterator

from timing import Contender, Race

from torchlink import EP, LMMSE, OFDM, OTFS, QAM, TDL, WHTDM, Link, OneTap
from torchlink.coding import LDPC
from torchlink.simulation import simulate_ber
from torchlink.waveforms import ScatteredPilots

SNR_DB = 14
CODED_SNR_DB = 4


def costs(device: str) -> Iterator[Race]:
    def simulation(link: Link) -> Contender:
        link = link.to(device)
        snr_db = SNR_DB if link.framing.code is None else CODED_SNR_DB
        return lambda frames: (
            lambda: simulate_ber(link, snr_db=[snr_db], precision=0, max_frames=frames)
        )

    pilots = ScatteredPilots(WHTDM())
    code = LDPC(1024, 2048, iterations=10, schedule="layered")
    links = {
        "WHTDM, LMMSE": (Link(QAM(4), WHTDM(), TDL(), LMMSE()), 1024),
        "OTFS, EP": (Link(QAM(4), OTFS(), TDL(), EP()), 512),
        "WHTDM, EP": (Link(QAM(4), WHTDM(), TDL(), EP()), 256),
        "WHTDM, EP, estimated channel": (Link(QAM(4), WHTDM(), TDL(), EP(), pilots=pilots), 128),
        "OTFS, EP, LDPC, 2 turbo passes": (
            Link(QAM(4), OTFS(), TDL(), EP(), code=code, turbo=2),
            256,
        ),
    }
    one_tap = simulation(Link(QAM(4), OFDM(), TDL(), OneTap())), [4096]
    for work, (link, frames) in links.items():
        yield Race(work, "frames", "our one tap", (simulation(link), [frames]), one_tap, "")
