"""The iterative estimator far from the usual links: in SNR, speed, block length and pilots."""

import itertools

import pytest
import torch
from sampler.building import build, fit_code, parse, with_iterations
from sampler.files import write_files
from sampler.keys import keys_of
from sampler.options import read_options
from sampler.plan import make_plan
from sampler.rules.estimation import NEGLIGIBLE_DB, has_right_prior
from sampler.trial import Trial, decibels, noise_var
from support import assert_close, slow

from torchlink.channels.distance import energies
from torchlink.receivers.estimation.sources import bins_of_each_channel

OFDM = "pilots=scattered detector=one_tap"
FAST = "waveform=afdm channel.speed_kmh=1000 pilots=scattered"
LONG = (
    "waveform=afdm waveform.size=1024 waveform.blocks=1 waveform.spacing_khz=7.5 "
    "channel.speed_kmh=500 pilots=scattered"
)
DMRS = (
    "mapper.order=256 waveform.blocks=14 waveform.spacing_khz=30 channel.carrier_ghz=3.5 "
    "channel.speed_kmh=30 pilots=grid pilots.blocks=[2,11]"
)
FRAME_PREFIX = (
    f"{OFDM} mapper.order=16 channel=rayleigh channel.taps=3 waveform.cp=4 waveform.blocks=4 "
    "waveform.prefix=frame waveform.guard=16"
)
IMPULSE = (
    "waveform=afdm channel=paths channel.max_doppler=1 waveform.blocks=4 waveform.cp=4 "
    "pilots=impulse pilots.guard=3"
)
SUPERIMPOSED = (
    "waveform=otfs waveform.size=16 waveform.blocks=16 waveform.cp=4 waveform.prefix=frame "
    "channel=paths channel.max_doppler=1 channel.doppler_unit=bin pilots=superimposed"
)
LONG_PREFIX = (
    "waveform.size=4 waveform.cp=8 waveform.blocks=2 channel.speed_kmh=500 channel.min_lag=-2 "
    "channel.max_lag=6 pilots=scattered pilots.spacing=2 csi=iterative csi.iterations=0"
)
SURE_SYMBOLS = "waveform=otfs mapper.order=16 channel.speed_kmh=1000 pilots=scattered"


def errors_db(link, draw, variance):
    """The NMSE, and the error that is stated for a bin in use."""
    seen = link.observe(draw, variance)
    error, power = energies(draw.channel, seen.operator.channel, bins_of_each_channel(link.layout))
    stated = (seen.noise_var.double() - variance).mean() / link.csi.band_power
    return decibels(error / power), decibels(stated)


def ber(link, frames, snr_db):
    draw = link.draw(frames, 0)
    return float((link.decide(draw, noise_var(snr_db)) != draw.bits).float().mean())


@pytest.mark.parametrize(
    ("keys", "point", "frames", "nmse_db"),
    [
        (OFDM, {"snr_db": -5}, 64, -7),
        slow(OFDM, {"snr_db": -5}, 512, -7.4),  # the pilots' LMMSE estimate has -7.6 dB
        slow(OFDM, {"snr_db": 0}, 512, -11),
        (FAST, {"snr_db": 40}, 2, -30),
        slow(FAST, {"snr_db": 20}, 12, -23),
        slow(FAST, {"snr_db": 40}, 12, -30),
        (LONG, {"ebn0_db": 10}, 4, -19),
        slow(LONG, {"ebn0_db": 10}, 12, -19),
        slow(LONG, {"ebn0_db": 20}, 12, -24),
        (DMRS, {"snr_db": 50}, 4, -55),
        slow(SURE_SYMBOLS, {"snr_db": 50}, 6, -50),
        slow(f"{LONG} mapper.order=16", {"snr_db": 50}, 12, -55),
    ],
)
def test_the_error_is_small_and_stated_truly(keys, point, frames, nmse_db):
    link = build(parse(keys))
    true, stated = errors_db(link, link.draw(frames, 0), link.noise_var(**point))
    assert true < nmse_db
    assert stated == pytest.approx(true, abs=2 if frames > 4 else 4)


def test_the_stated_error_leaves_out_the_channel_during_long_prefixes():
    link = build(parse(LONG_PREFIX))
    true, stated = errors_db(link, link.draw(1000, 0), noise_var(35))
    assert stated == pytest.approx(true, abs=0.7)


@pytest.mark.parametrize(
    ("keys", "snr_db", "frames", "limit"),
    [
        slow(DMRS, 50, 256, 3e-4),
        (FRAME_PREFIX, 50, 32, 1e-3),
        (IMPULSE, 20, 16, 4e-4),
        slow(IMPULSE, 20, 128, 4e-4),
        (SUPERIMPOSED, 20, 16, 2e-3),
    ],
)
def test_there_is_no_error_floor(keys, snr_db, frames, limit):
    assert ber(build(parse(keys)), frames, snr_db) < limit


@pytest.mark.slow
def test_superimposed_pilots_on_otfs_come_near_true_csi():
    estimated, true = (build(parse(f"{SUPERIMPOSED} csi={csi}")) for csi in ("auto", "fresh"))
    assert ber(estimated, 512, 20) < 3 * ber(true, 512, 20)


def test_a_frame_settles_in_a_batch_as_it_does_alone():
    link = build(parse(SUPERIMPOSED)).double()
    arrival = link.arrival(link.draw(3, 0), torch.tensor([0.01, 1.0, 0.003]).double())
    together = link.csi.estimate(arrival, link.layout)
    alone = link.csi.estimate(arrival[2:], link.layout)
    assert_close(together.channel.terms[2:], alone.channel.terms, 1e-3)


def sampled_links():
    """Those of the plan whose estimator iterates under the right prior."""
    options = read_options()
    for number, choice in enumerate(make_plan()):
        can_iterate = choice.get("csi") in ("auto", "iterative", "unrolled")
        if choice["pilots"] == "none" or choice["frontend"] != "none" or not can_iterate:
            continue
        try:
            trial = Trial(fit_code(keys_of(choice, number, options)))
        except ValueError:
            continue
        if trial.estimator_iterates and has_right_prior(trial):
            yield trial


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@torch.no_grad()
def test_on_sampled_links_iterations_help_and_the_error_is_known(tmp_path, monkeypatch):
    """On frames this short, a few of which settle on a wrong channel, neither holds always."""
    monkeypatch.chdir(tmp_path)
    write_files()
    harm_db, gap_db = [], []
    for trial in itertools.islice(sampled_links(), 100):
        once = build(with_iterations(trial.keys, 0))
        # The posterior of SMIM sums over all of a group's codewords.
        is_slow = trial.option("mapper") == "smim" and trial.keys.get("mapper.order") == 64
        draw = trial.draw(6 if is_slow else 48)
        harms, gaps = [], [0]
        for snr_db in (-5, 15, 50):
            true, stated = errors_db(trial.link, draw, noise_var(snr_db))
            harms.append(true - errors_db(once, draw, noise_var(snr_db))[0])
            if max(stated, true) > -snr_db - NEGLIGIBLE_DB:
                gaps.append(abs(stated - true))
        harm_db.append(max(harms))
        gap_db.append(max(gaps))
    harmed = sum(each > 0.2 for each in harm_db)
    misstated = sum(each > 2 for each in gap_db)
    assert len(gap_db) == 100
    # Another processor may tip a frame, so the limits lie a little above 1, 0.6 dB, 29 and 9.
    assert harmed <= 2 and max(harm_db) < 0.8
    assert misstated <= 32 and sum(each > 4 for each in gap_db) <= 11
    if harmed or misstated:
        pytest.xfail(f"{harmed} links are harmed, and {misstated} misstate their error")
