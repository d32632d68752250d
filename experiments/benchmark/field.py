"""Races of the set-ups in delay and Doppler, and the programs whose memory counts."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy_mrc import frame_ber
from timing import Contender, Race, same_mean

from torchlink import MRC, OFDM, OTFS, QAM, TDL, Link, OneTap, Paths
from torchlink.channels import Channel, FrequencyOffset, RayleighCarriers
from torchlink.simulation import simulate_ber
from torchlink.waveforms import ZeroPadded

SNR_DB = 15
LARGE = """
from torchlink import *
from torchlink.simulation import simulate_ber
from torchlink.waveforms import ZeroPadded
channel = TDL("EVA", speed_kmh=500, carrier_ghz=4, fading="tones", round_delays=True)
link = Link(QAM(), ZeroPadded(OTFS, 512, 32, 128, 15), channel, MRC())
simulate_ber(link, snr_db=[15], precision=0, max_frames=8)
"""
PROGRAMS = {"ZP-OTFS 512 × 128 with MRC": LARGE}


def _simulation(link: Link, threads: int | None = None) -> Contender:
    return lambda frames: (
        lambda: simulate_ber(link, snr_db=[SNR_DB], precision=0, max_frames=frames, threads=threads)
    )


def mrc(device: str) -> Iterator[Race]:
    """The whole link, from the draw of the bits and the channel to the count of the errors."""
    channel = TDL("EVA", speed_kmh=500, carrier_ghz=4, fading="tones", round_delays=True)
    link = Link(QAM(), ZeroPadded(OTFS, 64, 4, 64, 15), channel, MRC()).to(device)
    rng, noise_var = np.random.default_rng(0), 10 ** (-SNR_DB / 10)

    def loop(frames: int) -> Callable[[], list[float]]:
        return lambda: [frame_ber(rng, noise_var) for _ in range(frames)]

    draws = (link.draw(32, "benchmark", index) for index in range(8))
    own = torch.cat([(link.decide(d, noise_var) != d.bits).float().mean(-1) for d in draws])
    agreement = same_mean(own.cpu(), torch.tensor(loop(256)()), "BER")
    work, peer = "ZP-OTFS 64 × 64 with MRC, end to end", "NumPy, a frame at a time"
    yield Race(work, "frames", peer, (_simulation(link), [1024]), (loop, [32]), agreement)
    if device == "cpu":
        ours = _simulation(link, threads=1), [512]
        yield Race(f"{work}, one thread", "frames", peer, ours, (loop, [32]), agreement)


def channels(device: str) -> Iterator[Race]:
    """The lightest link, in which the channel counts most. All that move reach TDL's Doppler."""
    doppler_hz = TDL().doppler_hz
    contenders: dict[str, Channel] = {
        "channel=paths": Paths(count=4, max_delay=8, max_doppler=doppler_hz, doppler_unit="hz"),
        "fading=tones": TDL(fading="tones"),
        "EVA, tones, rounded delays": TDL("EVA", fading="tones", round_delays=True),
        "channel=carriers": RayleighCarriers(),
        "cfo_hz on TDL-C": FrequencyOffset(TDL(doppler_hz=doppler_hz / 2), doppler_hz / 2),
    }

    def side(channel: Channel) -> tuple[Contender, list[int]]:
        return _simulation(Link(QAM(), OFDM(), channel, OneTap()).to(device)), [16384]

    for name, channel in contenders.items():
        work = f"OFDM with one tap, {name}"
        yield Race(work, "frames", "our TDL-C", side(channel), side(TDL()), "other channels")
