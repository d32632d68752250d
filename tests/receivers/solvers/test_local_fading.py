"""The approximate error variances, and the estimate of their error, against the dense solver."""

import pytest
import torch
from support import assert_close

import torchlink as tl
from torchlink.receivers.solvers.dense import NormalEquations
from torchlink.receivers.solvers.iterative import Iterative
from torchlink.waveforms import Pilots


def variances(waveform, channel, frames, noise_var, **antennas):
    """The approximate and the exact ones, and the frames that are found unreliable."""
    link = tl.Link(tl.QAM(), waveform, channel, tl.LMMSE(), **antennas).double()
    received, operator, *_ = link.observe(link.draw(frames, 0), noise_var)
    prior_var = torch.ones(1, 1).double()
    solver = Iterative(operator, noise_var * prior_var)
    predicted = solver.fading.predict(prior_var)
    exact = NormalEquations(operator, noise_var * prior_var).extrinsic(received, prior_var)[1]
    return predicted.variance, exact, solver.reliability.unreliable(predicted, prior_var)


@pytest.mark.parametrize("waveform", [tl.OFDM, tl.WHTDM, tl.OTFS])
@pytest.mark.parametrize(("rx", "tx"), [(1, 1), (2, 1), (3, 2)])
def test_the_variances_are_exact_on_a_channel_at_rest(waveform, rx, tx):
    approximate, exact, unreliable = variances(
        waveform(8, 2, 2), tl.Rayleigh(3), 2, 0.01, rx_antennas=rx, tx_antennas=tx
    )
    assert_close(approximate / exact, 1, 1e-8)
    assert not unreliable.any()


def test_several_streams_around_comb_pilots():
    waveform = tl.OFDM(32, 16, 2)
    options = {"pilots": Pilots(waveform), "tx_antennas": 2, "rx_antennas": 2}
    link = tl.Link(tl.QAM(), waveform, tl.TDL(), tl.EP(), **options).double()
    arguments = *link.observe(link.draw(2, 0), 0.05)[:3], link.layout.prior
    ours, exact = (tl.EP(2, solver=name).estimate(*arguments) for name in ("iterative", "dense"))
    assert arguments[1].placement is not None
    assert_close(ours[0], exact[0], 0.02)
    assert_close(ours[1] / exact[1], 1, 0.05)


@pytest.mark.parametrize("waveform", [tl.OFDM, tl.WHTDM, tl.AFDM, tl.OTFS])
def test_frames_with_large_errors_are_found(waveform):
    approximate, exact, unreliable = variances(waveform(blocks=2), tl.TDL(speed_kmh=500), 48, 1e-3)
    squared_error = (approximate / exact - 1).square().mean((-2, -1))
    assert squared_error[~unreliable].mean().sqrt() < 0.1 < squared_error[unreliable].mean().sqrt()
