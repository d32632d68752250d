"""Subclasses of a link, and the warnings about a measured curve."""

import re
import warnings

import pytest
import torch
from sampler.building import build, parse
from support import SMALL, slow

import torchlink as tl
from torchlink import receivers, study, waveforms
from torchlink.simulation import simulate_ber
from torchlink.simulation.errors import ErrorMeter

TIMINGS = {"seconds": 0, "ms_per_frame": 0}


class Plain(tl.Link):
    pass


class OwnArrival(tl.Link):
    def arrival(self, draw, noise_var):
        return super().arrival(draw, noise_var / 10)


class OwnDecisions(tl.Link):
    def decide(self, draw, noise_var):
        return 1 - super().decide(draw, noise_var)


def test_a_subclass_of_link_keeps_every_column_and_its_own_methods():
    def row(kind, snr_db=10):
        waveform = tl.OFDM(**SMALL)
        parts = tl.QAM(), waveform, tl.Rayleigh(2), tl.CDMAMP(2)
        link = kind(*parts, pilots=waveforms.Pilots(waveform))
        return simulate_ber(link, snr_db=snr_db, max_frames=20)[0] | TIMINGS

    expected = row(tl.Link)
    assert {"nmse_db", "diverged_frames"} <= set(expected)
    assert row(Plain) == expected
    quieter = row(OwnArrival, snr_db=0)
    assert quieter["bit_errors"] == expected["bit_errors"]
    assert quieter["nmse_db"] == pytest.approx(expected["nmse_db"], abs=1e-4)
    inverted = row(OwnDecisions)
    assert inverted["ber"] == pytest.approx(1 - expected["ber"])
    assert inverted["nmse_db"] == expected["nmse_db"]


class Sure(tl.OneTap):
    """Takes the noise for a hundredth of what it is."""

    def equalise(self, received, operator, noise_var, mapper):
        estimate, variance = super().equalise(received, operator, noise_var, mapper)
        return estimate, variance / 100


class Rattled(receivers.Equaliser):
    """Adds noise that grows with the SNR, and knows it."""

    def equalise(self, received, operator, noise_var, mapper):
        own = 0.01 / noise_var
        return received + own.sqrt() * torch.randn_like(received), noise_var + own


def link_of(detector, channel=None, **sizes):
    return tl.Link(tl.QAM(), tl.OFDM(**SMALL | sizes), channel or tl.AWGN(), detector)


def both_ways(folder):
    def from_python(link, snr_db, frames):
        simulate_ber(link, snr_db=snr_db, max_frames=frames, precision=0)

    def as_a_study(link, snr_db, frames):
        stop = {"max_frames": frames, "precision": 0}
        study.run({"mine": link}, snr_db=snr_db, stop=stop, output_dir=folder, quiet=True)

    return from_python, as_a_study


def test_llrs_that_are_worse_than_a_guess_are_reported(tmp_path):
    for measure in both_ways(tmp_path):
        with pytest.warns(UserWarning, match=r"overconfident.* at 3 dB, above the 0\.69"):
            measure(link_of(Sure()), [3, 30], 16)
    with pytest.warns(UserWarning, match="overconfident"):
        simulate_ber(link_of(Sure()), snr_db=5.5, max_frames=64)  # a BER of 3%


class SometimesWrong(tl.OneTap):
    """Conjugates the estimates of one frame in five, and stays sure of them."""

    def equalise(self, received, operator, noise_var, mapper):
        estimate, variance = super().equalise(received, operator, noise_var, mapper)
        wrong = torch.rand(len(estimate), 1, 1) < 0.2
        return torch.where(wrong, estimate.conj(), estimate), variance


@pytest.mark.parametrize("seed", range(6))
def test_overconfidence_in_one_short_frame_of_five_is_reported(seed):
    link = link_of(SometimesWrong(), size=4, cp=0, blocks=2)
    with pytest.warns(UserWarning, match="overconfident"):
        simulate_ber(link, snr_db=35, max_frames=256, precision=0, seed=seed)


def test_a_ber_that_rises_with_the_snr_is_reported(tmp_path):
    for measure in both_ways(tmp_path):
        with pytest.warns(UserWarning, match="rises with the SNR, from .* at 10 dB to .* at 20 dB"):
            measure(link_of(Rattled()), [0, 10, 20], 64)


@pytest.mark.parametrize("sizes", [{}, {"size": 1, "cp": 0, "blocks": 1}])
def test_calibrated_llrs_and_flat_curves_give_no_warning(sizes):
    link = link_of(tl.OneTap(), tl.Rayleigh(1), **sizes)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for seed in range(10):
            simulate_ber(
                link, snr_db=[-60, -30, -15, -5, 0, 10], max_frames=4 ** (seed % 5), seed=seed
            )


class Misjudging(receivers.IterativeEstimator):
    factor = 1.0

    def _reported_error(self, error):
        return error * self.factor


def estimating_link(factor):
    waveform = tl.OFDM(size=32, cp=8, blocks=4)
    channel = tl.Rayleigh(8)
    pilots = waveforms.ScatteredPilots(waveform, spacing=4)
    csi = Misjudging(waveform, channel, pilots)
    csi.factor = factor
    return tl.Link(tl.QAM(), waveform, channel, tl.OneTap(), pilots=pilots, csi=csi)


@pytest.mark.parametrize(("factor", "gap"), [(0.1, "dB above"), slow(10, "dB below")])
def test_an_estimator_that_misjudges_its_error_is_reported(factor, gap, tmp_path):
    for measure in both_ways(tmp_path):
        with pytest.warns(UserWarning, match=f"misjudges its error.*{gap}") as caught:
            measure(estimating_link(factor), [10, 20], 64)
        assert sum("misjudges" in str(each.message) for each in caught) == 1


@pytest.mark.filterwarnings("ignore:the LLRs")
def test_a_jakes_prior_that_misses_a_carrier_offset_is_reported():
    """Between these two pilots the Wiener filter expects an NMSE of −4.2 dB, and has −0.9 dB."""
    keys = (
        "waveform=flat waveform.blocks=32 channel=rayleigh channel.cfo_hz=2400 pilots=grid "
        "pilots.blocks=[0,31] csi=iterative csi.iterations=0"
    )
    with pytest.warns(UserWarning, match=r"misjudges its error.*3\.\d dB above.*a Jakes spectrum"):
        simulate_ber(build(parse(keys)), snr_db=[30], precision=0, max_frames=1024)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_chance_gives_no_warning_of_an_estimator():
    link = estimating_link(1)
    for seed in range(8):
        simulate_ber(link, snr_db=[0, 20], max_frames=4 ** (seed % 4), seed=seed)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_counts_without_the_stated_error_go_on(tmp_path):
    _, as_a_study = both_ways(tmp_path)
    as_a_study(estimating_link(1), [10], 256)
    path = tmp_path / "counts.json"
    without, removed = re.subn(r'"stated\.(\w+)"', r'"unknown.\1"', path.read_text())
    path.write_text(without)
    as_a_study(estimating_link(1), [10], 256)
    as_a_study(estimating_link(1), [10], 288)
    assert removed and re.search(r'"stated.frames": ?32\b', path.read_text())


@pytest.mark.parametrize(
    "keys",
    [
        "tx_antennas=2 rx_antennas=3",
        "waveform=sc_fdma waveform.users=2 rx_antennas=2",
        "waveform.guard=8",
    ],
)
def test_the_summed_errors_are_those_of_one_bin_in_use(keys):
    sizes = "waveform.size=32 waveform.cp=4 waveform.blocks=4 channel=rayleigh channel.taps=2"
    link = build(parse(f"{sizes} pilots=scattered pilots.spacing=4 {keys}"))
    meter = ErrorMeter(link, 15, 0)
    sums = meter.count(link.draw(64, 0))
    assert sums["stated.true"] == pytest.approx(sums["stated.sum"], rel=0.4)
    nmse = sums["nmse.error"] / sums["nmse.power"]
    assert sums["stated.true"] / sums["stated.frames"] == pytest.approx(nmse, rel=0.25)
