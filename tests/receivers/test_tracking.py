"""The phase tracker."""

import math

import numpy as np
import pytest
import torch
from support import assert_close

import torchlink as tl
from torchlink.frontend import Radio
from torchlink.receivers import NeuralReceiver, PhaseTracker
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


@pytest.mark.parametrize(("channel", "rx"), [(tl.AWGN(), 1), (tl.Rayleigh(), 2)])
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


def test_a_receiver_without_a_detector_is_refused():
    waveform = tl.OFDM(size=16, blocks=2)
    pilots = Pilots(waveform)
    receiver = NeuralReceiver(width=4, depth=1)
    with pytest.raises(ValueError, match="tracker=phase needs a detector"):
        tl.Link(
            tl.QAM(4), waveform, tl.AWGN(), receiver=receiver, pilots=pilots, tracker=PhaseTracker()
        )
