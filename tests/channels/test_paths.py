"""Discrete paths, tones, offsets and independent carriers, against their plain formulas."""

import json
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from scipy import special
from support import DATA, assert_close, assert_mean, assert_rate, each, noise

import torchlink as tl
from torchlink.channels import FrequencyOffset, RayleighCarriers, load_channel
from torchlink.channels.absolute import ABSOLUTE_PROFILES
from torchlink.simulation.theory import closed_form_ber
from torchlink.transforms.fourier import idft
from torchlink.waveforms import FramePrefixed, Grid, ZeroPadded

pytestmark = pytest.mark.filterwarnings("error:.*breaks the rule")
GRID = Grid(32, 24, 4)
CHANNELS = {
    "still": tl.Paths,
    "listed": lambda: tl.Paths([0, 1, 5], [0, -3, -6], [0.3, -1, 2]),
    "fractions": lambda: tl.Paths([0, 1.4], max_doppler=3e3, doppler_unit="hz"),
    "drawn": lambda: tl.Paths(
        powers_db=[0, -3, -9], max_delay=6, max_doppler=1.5, doppler_law="uniform"
    ),
    "rounded": lambda: tl.Paths(max_doppler=2, doppler_unit="bin", round_doppler=True),
    "tones": lambda: tl.TDL("EVA", doppler_hz=9e3, fading="tones", round_delays=True),
    "tones_los": lambda: tl.TDL("D", fading="tones"),
    "offset": lambda: FrequencyOffset(tl.TDL(), -2e4),
    "offset_paths": lambda: FrequencyOffset(tl.Paths(max_doppler=0.2), 1e4),
    "carriers": RayleighCarriers,
    "offset_carriers": lambda: FrequencyOffset(RayleighCarriers(), 1e4),
}
FORMS = {
    "cyclic": lambda cp: tl.OTFS(20, cp, 4, 15),
    "zero": lambda cp: ZeroPadded(tl.OTFS, 20, cp, 4, 15),
    "frame": lambda cp: FramePrefixed(tl.OTFS, 20, cp, 4, 15),
    "chirp_periodic": lambda cp: tl.AFDM(21, cp, 4, 15, alpha=3),
}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@each(CHANNELS)
def test_contract(make):
    model, x = make(), noise(4, 4, 32)
    tl.check(model)
    drawn = model(GRID, (4,))
    assert (drawn.apply(x) - drawn.propagate(x)).abs().square().mean() < 1e-5
    assert_close(drawn[1:3].propagate(x[1:3]), drawn.propagate(x)[1:3])
    assert_close(drawn.expand((2, 4))[1].taps(), drawn.taps())
    assert_close(drawn.scaled(torch.full((4, 1, 1), 2.0)).taps(), 2 * drawn.taps())
    assert model.draw_pairs(GRID, (5,), (2, 3)).terms.shape[:-3] == (5, 2, 3)
    with torch.autocast("cpu"):
        lowered = model(GRID, (2,), seeded()).terms
    assert torch.equal(lowered, model(GRID, (2,), seeded()).terms)
    with fake_cuda(model):
        assert model(GRID, (2,)).taps().is_cuda


@each(FORMS)
@pytest.mark.parametrize("delays", [[0, 1, 3], [0, 1.3, 2.6]], ids=["whole", "fractions"])
def test_paths_equal_the_plain_formula(make, delays):
    dopplers, size = np.array([0.4, -1.0, 2.3]), 21 if make is FORMS["chirp_periodic"] else 20
    channel = tl.Paths(delays, dopplers=dopplers, min_lag=-2, max_lag=5, tolerance=1e-14)
    link = tl.Link(tl.QAM(), make(7), channel, tl.LMMSE()).double()
    draw, grid = link.draw(1, 0), link.waveform.grid
    lags, early = np.array(draw.channel.lags), draw.channel.advance
    shapes = np.sinc(lags - np.array(delays)[:, None])
    gains = (draw.channel.gains[0].numpy() * shapes).sum(1) / (shapes**2).sum(1)
    sent = np.pad(link.transmitter(draw.bits)[0].numpy(), 10)
    q = np.arange(-early, grid.samples - early)
    expected = sum(
        gain * np.exp(2j * np.pi * doppler * (q - delay) / size) * share * sent[10 + q - lag]
        for gain, doppler, delay, shape in zip(gains, dopplers, delays, shapes, strict=True)
        for lag, share in zip(lags, shape, strict=True)
    )
    assert_close(draw.channel.convolve(link.transmitter(draw.bits))[0], expected, 1e-12)
    windows = grid.receive(torch.from_numpy(expected), early)
    assert_close(idft(link.arrival(draw, 0.0).bins)[0], windows, 1e-6)


@pytest.mark.parametrize("grid", [Grid(16, 3, 8, 15), FramePrefixed(tl.OTFS, 16, 3, 8, 15).grid])
def test_units_of_doppler(grid):
    for unit, value in (("spacing", 0.25), ("bin", 2), ("hz", 3750)):
        model = tl.Paths(dopplers=[value], doppler_unit=unit)
        assert model.max_doppler_hz(grid) == pytest.approx(3750)
        assert_close(model(grid).shifts, 0.25 / 16)


def test_drawn_delays_are_distinct_and_shifts_follow_their_law():
    def drawn(**options):
        return tl.Paths(count=3, max_delay=5, max_doppler=2, **options)(Grid(4, 5, 1), (4000,))

    delays = drawn().delays
    assert (delays[:, 0] == 0).all() and (delays.diff() > 0).all()
    assert_mean((delays[..., None] == torch.arange(1, 6)).sum(1).float(), 0.4)
    assert_mean((4 * drawn().shifts).square(), 2.0)
    assert_mean((4 * drawn(doppler_law="uniform").shifts).square(), 4 / 3)
    rounded = 4 * drawn(round_doppler=True).shifts
    assert_mean((rounded == 2).float(), np.arccos(0.75) / np.pi)
    assert rounded.unique().tolist() == [-2, -1, 0, 1, 2]


def one_path(**options):
    return tl.channels.DelayProfile([0], [1], doppler_hz=2e4, round_delays=True, **options)


def test_a_tone_keeps_its_size_and_has_the_covariance_of_jakes():
    taps = one_path(fading="tones")(Grid(64, 0, 8), (4000,)).taps()[:, ::16, 0]
    assert_mean(taps * taps[:, :1].conj(), special.j0(2 * np.pi * 2e4 / 48e4 * np.arange(32)))
    steps = taps[:, 1:] / taps[:, :-1]
    pure = steps.mean(1, keepdim=True).sgn()
    assert (steps - pure).abs().square().mean() < 4e-6
    assert pure.angle().abs().max() == pytest.approx(2 * np.pi * 2e4 / 48e4, rel=0.01)


@pytest.mark.parametrize(
    "model",
    [
        one_path(fading="tones"),
        tl.Paths(count=1, max_doppler=0.2),
        FrequencyOffset(one_path(fading="tones"), 1e3),
    ],
    ids=["tones", "paths", "offset"],
)
def test_pairs_share_the_geometry_and_not_the_gains(model):
    taps = model.draw_pairs(Grid(16, 0, 4), (2000,), (2,)).taps()[..., 0]
    assert_close(taps[:, 0] / taps[:, 0, :1], taps[:, 1] / taps[:, 1, :1], 1e-3)
    assert_mean(taps[:, 0, 0] * taps[:, 1, 0].conj(), 0)


def test_pairs_share_drawn_delays():
    delays = tl.Paths(count=3, max_delay=9).draw_pairs(GRID, (50,), (2, 2)).delays
    assert (delays == delays[:, :1, :1]).all() and len(delays.unique(dim=0)) > 10


@pytest.mark.parametrize(("count", "max_delay"), [(6, 2), (3, 0), (4, 1)])
def test_more_paths_than_delays_share_them(count, max_delay):
    model = tl.Paths(powers_db=[-3 * path for path in range(count)], max_delay=max_delay)
    drawn = model(Grid(4, 2, 1), (8000,))
    assert_mean(drawn.taps()[:, 0].abs().square(), model.covariance(GRID).sum(0))
    # The first path has no delay, and each other takes any with the same probability.
    expected = np.eye(max_delay + 1)[0] + (count - 1) / (max_delay + 1)
    assert_mean((drawn.delays[..., None] == torch.arange(max_delay + 1)).sum(1).float(), expected)
    assert np.trace(model.covariance(GRID)) == pytest.approx(1)


def test_rounded_eva_has_three_taps_at_960_khz():
    powers = 10 ** (np.array([0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9]) / 10)
    expected = np.add.reduceat(powers, [0, 5, 7]) / powers.sum()
    covariance = tl.TDL("eva", round_delays=True).covariance(Grid(64, 4, 1, 15))
    assert_close(torch.from_numpy(covariance), np.diag(expected), 1e-12)


@pytest.mark.parametrize(("name", "spread_ns"), [("EPA", 43), ("EVA", 357), ("ETU", 991)])
def test_rms_delay_spreads_of_lte(name, spread_ns):
    delays, powers = (np.array(getattr(tl.TDL(name), key)) for key in ("delays_ns", "powers"))
    assert round((powers @ delays**2 - (powers @ delays) ** 2) ** 0.5) == spread_ns


@pytest.mark.skipif(not find_spec("sionna"), reason="needs Sionna")
@pytest.mark.parametrize("name", ["TDL-A30", "TDL-B100", "TDL-C300"])
def test_the_tables_of_nr_are_sionnas(name):
    file = next(Path(find_spec("sionna").origin).parent.rglob(f"{name}.json"))
    table = json.loads(file.read_text())
    expected = list(zip(table["delays"], table["powers"], strict=True))
    assert ABSOLUTE_PROFILES[name.replace("-", "")] == expected
    assert tl.TDL(name).delays_ns == tuple(table["delays"])


def test_doppler_in_hertz_is_that_of_a_speed():
    by_speed = load_channel(DATA / "profile.csv", 300, 4, fading="tones")
    in_hertz = load_channel(DATA / "profile.csv", doppler_hz=by_speed.doppler_hz, fading="tones")
    assert torch.equal(*(model(GRID, (2,), seeded()).terms for model in (by_speed, in_hertz)))


def test_an_offset_turns_what_arrives():
    stream, plain = noise(GRID.samples), tl.TDL()(GRID, (), seeded())
    turned = FrequencyOffset(tl.TDL(), 3e4)(GRID, (), seeded())
    time = (torch.arange(GRID.samples) - plain.advance) / GRID.sample_rate_hz
    assert_close(turned.convolve(stream), plain.convolve(stream) * (2j * np.pi * 3e4 * time).exp())
    leakage = FrequencyOffset(tl.AWGN(), 0.1 * 120e3)(GRID).leakage()
    assert_close(leakage, 1 - (np.sinc(0.1) / np.sinc(0.1 / 32)) ** 2, 1e-5)


@pytest.mark.filterwarnings("error")
def test_carriers_fade_independently_behind_any_prefix():
    response = RayleighCarriers()(Grid(4, 0, 2), (4000,)).frequency_response()
    assert_mean(response.mT * response.conj(), np.eye(4))
    link = tl.Link(tl.QAM(16), tl.OFDM(64, 0, 1), RayleighCarriers(), tl.OneTap())
    assert_rate(link, closed_form_ber(link, 25), snr_db=25, precision=0.03)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: tl.Paths([0, 1], count=2), "give delays, or count"),
        (lambda: tl.Paths(dopplers=[1], max_doppler=1), "give dopplers, or max_doppler"),
        (lambda: tl.Paths([0, 1], [0]), "delays gives 2 and powers_db gives 1 paths"),
        (lambda: tl.Paths(count=4, max_delay=-1), "max_delay=-1 is out of range: use 0"),
        (lambda: tl.Paths([-1]), "delays=-1"),
        (lambda: tl.Paths(dopplers=[float("nan")]), "dopplers=nan"),
        (lambda: tl.Paths(max_doppler=1850)(GRID), "max_doppler gives .* check its unit"),
        (lambda: tl.TDL("EVA", 300), "delay_spread_ns=300 has no effect on EVA"),
        (lambda: tl.TDL("EVB"), "choose from A, .* EVA"),
        (lambda: tl.TDL(speed_kmh=3, doppler_hz=70), "takes the place of speed_kmh"),
        (lambda: RayleighCarriers()(ZeroPadded(tl.OFDM).grid), "use waveform.prefix=cyclic"),
    ],
)
def test_refusals(build, words):
    with pytest.raises(ValueError, match=words):
        build()
