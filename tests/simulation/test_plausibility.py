"""Subclasses of a link, and the warnings about a measured curve."""

import warnings

import pytest
import torch
from support import SMALL

import torchlink as tl
from torchlink import receivers, study, waveforms
from torchlink.simulation import simulate_ber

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
