"""The remedies for phase noise: the tracker, and the estimator's prior."""

import math

import numpy as np
import pytest
import torch
from scipy.special import j0
from support import assert_close, slow

import torchlink as tl
from torchlink.frontend import Radio
from torchlink.receivers import FreshCSI, NeuralReceiver, PhaseTracker
from torchlink.receivers.estimation.channel_prior import model_prior
from torchlink.receivers.estimation.oscillator_prior import with_phase_noise
from torchlink.receivers.tracking import smooth
from torchlink.waveforms import Pilots


@pytest.mark.parametrize("length", [1, 2, 7, 100])
@pytest.mark.parametrize("scale", [1.0, 1e8])
def test_the_smoother_solves_its_normal_equations(length, scale):
    weights = torch.rand(3, length) + 0.01
    measured = torch.randn(3, length)
    stiffness = scale * torch.rand(length) * (torch.arange(length) > 0)
    differences = np.diff(np.eye(length), axis=0)
    prior = differences.T * stiffness[1:].double().numpy() @ differences
    matrices = torch.diag_embed(weights.double()) + torch.from_numpy(prior)
    expected = torch.linalg.solve(matrices, (weights * measured).double())
    assert_close(smooth(weights, weights * measured, stiffness), expected)


@pytest.mark.parametrize(("channel", "rx"), [(tl.AWGN(), 1), slow(tl.Rayleigh(), 2)])
def test_the_phase_that_is_left_is_that_of_a_wiener_smoother(channel, rx):
    waveform = tl.OFDM(blocks=4)
    plain = tl.Link(tl.QAM(4), waveform, channel, tl.OneTap(), rx_antennas=rx)
    tracked = plain.with_parts(frontend=Radio(phase_noise_hz=300), tracker=PhaseTracker(300))
    draw = plain.draw(32, 0)
    noise_var = 0.005
    clean = plain.arrival(draw, noise_var).bins.flatten(1)
    error = tracked.arrival(draw, noise_var).bins.flatten(1) - clean
    power = clean.abs().square().mean(-1)
    step = 2 * math.pi * 300 / 7.68e6
    bound = (step * noise_var / (2 * rx * power)).sqrt() / 2
    # The windows' edges see the phase from one side only, which costs a little.
    assert 0.9 < (error.abs().square().mean(-1) / (power * bound)).mean() < 1.5


def test_an_estimator_that_reads_samples_gets_them_turned_back():
    class Listening(FreshCSI):
        needs_samples = True

    parts = {"frontend": Radio(phase_noise_hz=1e3), "tracker": PhaseTracker(1e3, passes=1)}
    link = tl.Link(tl.QAM(4), tl.OFDM(blocks=2), tl.TDL(), tl.OneTap(), csi=Listening(), **parts)
    arrival = link.arrival(link.draw(2, 0), 0.01)
    assert_close(torch.fft.fft(arrival.signal.blocks()[:, 0], norm="ortho"), arrival.bins)


def test_the_oscillator_prior_has_the_correlation_of_fading_times_a_wiener_process():
    grid = tl.OFDM().grid
    prior = with_phase_noise(model_prior(tl.TDL(), grid, 0, 1e-4), grid, 1e3)
    weights = prior.kept @ np.sum(abs(prior.shapes) ** 2, 1)
    lags = np.array([0, 100, 400, 900])
    correlation = weights * prior.modes[:, 300] @ prior.modes[:, 300 + lags]
    seconds = lags / grid.sample_rate_hz
    expected = j0(2 * np.pi * tl.TDL().doppler_hz * seconds) * np.exp(-np.pi * 1e3 * seconds)
    power = np.trace(tl.TDL().covariance(grid)).real
    assert correlation == pytest.approx(power * expected, abs=0.01)
    assert power - correlation[0] == pytest.approx(prior.dropped, rel=0.3)


def test_a_receiver_without_a_detector_is_refused():
    waveform = tl.OFDM(size=16, blocks=2)
    pilots = Pilots(waveform)
    receiver = NeuralReceiver(width=4, depth=1)
    with pytest.raises(ValueError, match="tracker=phase needs a detector"):
        tl.Link(
            tl.QAM(4), waveform, tl.AWGN(), receiver=receiver, pilots=pilots, tracker=PhaseTracker()
        )
