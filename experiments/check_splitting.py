"""Check method=splitting against rates that are known, and store the tables that the docs quote.

    python experiments/check_splitting.py                # all; about 30 minutes on one core
    python experiments/check_splitting.py coverage       # some of the checks

Then run `python experiments/reproduce.py --pages-only`.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from scipy import optimize

import torchlink as tl
from torchlink.channels import Channel, MeasuredTaps, from_taps
from torchlink.coding import LDPC, Polar
from torchlink.frontend import FrontEnd
from torchlink.simulation import closed_form_ber, simulate_ber
from torchlink.simulation.tables import write_rows
from torchlink.waveforms import Flat, Pilots

RESULTS = Path(__file__).parent / "results" / "check_splitting"
PRECISION = 0.25
SEEDS = 100
SHOWN = ("ber", "ber_low", "ber_high", "frames", "method", "caution", "excluded_floor")

Row = dict[str, object]
Formula = Callable[[float], float]


def ofdm(size: int = 16, cp: int = 3) -> tl.OFDM:
    return tl.OFDM(size=size, cp=cp, blocks=1)


def one_tap(order: int, channel: Channel, size: int = 16, **parts: object) -> tl.Link:
    return tl.Link(tl.QAM(order), ofdm(size), channel, tl.OneTap(), **parts)


def with_closed_form(link: tl.Link) -> tuple[tl.Link, Formula]:
    return link, lambda snr_db: closed_form_ber(link, snr_db)


def stored_responses(size: int) -> tuple[tl.Link, Formula]:
    """200 responses, whose BER is the mean of that in AWGN over all their carriers."""
    taps = torch.randn(200, 2, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
    taps = 0.25 * taps + torch.tensor([1, 0])
    gains = torch.fft.fft(taps, size).abs().square() / taps.abs().square().sum(-1).mean()

    def ber(snr_db: float) -> float:
        return float(torch.special.erfc((gains * 10 ** (snr_db / 10) / 2).sqrt()).mean() / 2)

    return one_tap(4, MeasuredTaps(taps), size), ber


def zero_forcing(size: int) -> tuple[tl.Link, Formula]:
    """Each of two streams has half of the power, and the diversity of three branches."""
    antennas = {"tx_antennas": 2, "rx_antennas": 4}
    link = tl.Link(tl.QAM(4), ofdm(size), tl.Rayleigh(1), tl.OneTap("zf"), **antennas)
    alike = one_tap(4, tl.Rayleigh(1), rx_antennas=3)
    return link, lambda snr_db: closed_form_ber(alike, snr_db - 10 * math.log10(2))


def snr_of(formula: Formula, ber: float) -> float:
    return round(optimize.brentq(lambda snr: math.log(formula(snr) / ber + 1e-300), 0, 100), 2)


def split(link: tl.Link, snr_db: float, **options: object) -> Row:
    """The main columns of a point, and its CPU time."""
    start = time.process_time()
    settings = {"precision": PRECISION, "max_frames": 10**7, "floor": 1, "threads": 1} | options
    [row] = simulate_ber(link, snr_db=snr_db, method="splitting", **settings)
    return {name: row[name] for name in SHOWN} | {"cpu_seconds": time.process_time() - start}


def closed_forms() -> Iterator[Row]:
    links = {
        "QPSK in AWGN": one_tap(4, tl.AWGN()),
        "64QAM in AWGN": one_tap(64, tl.AWGN()),
        **{
            f"QPSK, {n} Rayleigh branches": one_tap(4, tl.Rayleigh(4), rx_antennas=n)
            for n in (2, 3, 4)
        },
    }
    for name, link in links.items():
        _, formula = with_closed_form(link)
        for level in (1e-6, 1e-9, 1e-12, 1e-15):
            snr_db = snr_of(formula, level)
            point = {"curve": name, "level": level, "snr_db": snr_db, "truth": formula(snr_db)}
            yield point | split(link, snr_db)


def coverage() -> Iterator[Row]:
    cases = {
        "QPSK in AWGN": (*with_closed_form(one_tap(4, tl.AWGN(), 4)), 1e-8),
        "64QAM in AWGN": (*with_closed_form(one_tap(64, tl.AWGN(), 4)), 1e-7),
        "QPSK, 2 Rayleigh branches": (
            *with_closed_form(one_tap(4, tl.Rayleigh(2), 4, rx_antennas=2)),
            1e-6,
        ),
        "16QAM, 4 Rayleigh branches": (
            *with_closed_form(one_tap(16, tl.Rayleigh(1), 4, rx_antennas=4)),
            1e-6,
        ),
        "2 × 4 antennas, zero forcing": (*zero_forcing(4), 1e-6),
        "200 stored responses": (*stored_responses(4), 1e-7),
    }
    for name, (link, formula, level) in cases.items():
        snr_db = snr_of(formula, level)
        truth = formula(snr_db)
        rows = [split(link, snr_db, seed=seed) for seed in range(SEEDS)]
        yield {
            "curve": name,
            "truth": truth,
            "seeds": SEEDS,
            "covered": sum(row["ber_low"] <= truth <= row["ber_high"] for row in rows),
            "too_low": sum(row["ber_high"] < truth for row in rows),
            "marked": sum(bool(row["caution"]) for row in rows),
            "mean_over_truth": sum(row["ber"] for row in rows) / SEEDS / truth,
            "frames": sum(row["frames"] for row in rows) // SEEDS,
        }


class Nakagami(Channel):
    """A channel of a user's own, whose draws are not Gaussian."""

    def forward(self, grid, batch=(), generator=None):
        uniform = torch.rand(*batch, 1, 3, generator=generator).clamp(min=1e-30)
        return from_taps(grid, (-uniform.log().mean(-1, keepdim=True)).sqrt() + 0j)


def links_near_1e_5() -> dict[str, tuple[tl.Link, float]]:
    comb = ofdm()
    paths = tl.Paths(count=3, max_delay=3, max_doppler=1)
    amplifier = FrontEnd(backoff_db=8)
    index = tl.IndexMapper(4, 2, 4)
    return {
        "256QAM in AWGN": (one_tap(256, tl.AWGN(), 4), 31.5),
        "Index modulation, 2 branches": (
            tl.Link(index, ofdm(8), tl.Rayleigh(4), tl.OneTap(), rx_antennas=2),
            21,
        ),
        "Comb pilots and LMMSE estimation": (
            tl.Link(
                tl.QAM(4), comb, tl.Rayleigh(2), tl.OneTap(), pilots=Pilots(comb), rx_antennas=2
            ),
            25,
        ),
        "2 × 2 antennas with ML": (
            tl.Link(tl.QAM(4), Flat(), tl.Rayleigh(1), tl.ML(), tx_antennas=2, rx_antennas=2),
            28,
        ),
        "LDPC (128, 64) in AWGN": (one_tap(4, tl.AWGN(), 64, code=LDPC(64, 128)), 5),
        "Polar (32, 16), 4 Rayleigh taps": (one_tap(4, tl.Rayleigh(4), code=Polar(16, 32)), 27),
        "16QAM through an amplifier": (one_tap(16, tl.AWGN(), 8, frontend=amplifier), 22),
        "AFDM with EP, drawn paths": (
            tl.Link(tl.QAM(4), tl.AFDM(size=8, cp=3, blocks=1), paths, tl.EP()),
            24,
        ),
        "200 stored responses": (stored_responses(8)[0], 23),
        "A user's Nakagami channel": (one_tap(4, Nakagami(), 8), 22),
    }


def counting() -> Iterator[Row]:
    for name, (link, snr_db) in links_near_1e_5().items():
        options = {"precision": PRECISION, "max_frames": 10**7, "seed": 1, "threads": 1}
        [counted] = simulate_ber(link, snr_db=snr_db, **options)
        columns = {f"counted{end}": counted[f"ber{end}"] for end in ("", "_low", "_high")}
        yield {"curve": name, "snr_db": snr_db, **columns, **split(link, snr_db)}


def timed(link: tl.Link, snr_db: float, counted_db: float, max_frames: int) -> Row:
    """Counting is timed on some frames, and needs as many bit errors as at ``counted_db``."""
    [counted] = simulate_ber(link, snr_db=counted_db, precision=PRECISION, max_frames=10**6)
    start = time.process_time()
    simulate_ber(link, snr_db=snr_db, precision=0, max_frames=2**13, threads=1)
    bit_seconds = (time.process_time() - start) / (2**13 * link.bits_per_frame)
    row = split(link, snr_db, max_frames=max_frames)
    width = (row["ber_high"] - row["ber_low"]) / (2 * row["ber"])
    counted_width = (counted["ber_high"] - counted["ber_low"]) / (2 * counted["ber"])
    errors = counted["bit_errors"] * (counted_width / width) ** 2
    counting = {"precision": width, "counting_seconds": errors / row["ber"] * bit_seconds}
    return {"snr_db": snr_db} | row | counting


def speed() -> Iterator[Row]:
    still = tl.Link(tl.QAM(4), tl.OTFS(size=24, cp=3, blocks=2), tl.Rayleigh(4), tl.EP())
    yield {"curve": "24 × 2 symbols, four Rayleigh taps"} | timed(still, 30, 17, 2 * 10**6)
    channel = tl.TDL("C", delay_spread_ns=300, speed_kmh=500)
    fast = tl.Link(tl.QAM(4), tl.OTFS(size=16, cp=20, blocks=8), channel, tl.EP())
    yield {"curve": "16 × 8 symbols, TDL-C at 500 km/h"} | timed(fast, 20, 15, 260_000)


class Glitching(tl.OneTap):
    """Inverts the first ``symbols`` of a frame, with confidence, in a share ``rate`` of the frames.

    A hash of the received bins picks the frames, so nothing leads a chain to them.
    """

    def __init__(self, symbols: int, rate: float) -> None:
        super().__init__()
        self.symbols = symbols
        self.rate = rate

    def equalise(self, received, operator, noise_var, mapper):
        estimate, variance = super().equalise(received, operator, noise_var, mapper)
        mixed = (
            torch.view_as_real(received).double().flatten(1) @ torch.arange(1.0, 33).double().sqrt()
        )
        is_hit = (1e4 * mixed).remainder(1) < self.rate
        is_inverted = is_hit[:, None, None] & (torch.arange(estimate.shape[-1]) < self.symbols)
        return torch.where(is_inverted, -estimate, estimate), variance


def floor() -> Iterator[Row]:
    detectors = {
        "None": Glitching(0, 0),
        "One symbol in 62,500 frames": Glitching(1, 16e-6),
        "One whole frame in a million": Glitching(16, 1e-6),
    }
    for name, detector in detectors.items():
        link = tl.Link(tl.QAM(4), ofdm(), tl.AWGN(), detector)
        for seed in range(3):
            yield {"curve": name, "seed": seed} | split(link, 16, seed=seed, floor=None)


CHECKS = {check.__name__: check for check in (closed_forms, counting, coverage, speed, floor)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("checks", nargs="*", metavar="|".join(CHECKS))
    RESULTS.mkdir(exist_ok=True)
    for name in parser.parse_args().checks or CHECKS:
        rows = []
        for row in CHECKS[name]():
            print(row, flush=True)
            rows.append(row)
            write_rows(RESULTS / f"{name}.csv", rows)


if __name__ == "__main__":
    main()
