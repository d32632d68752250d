"""The error that an estimator states includes the pilot codes that it misreads."""

import pytest
import torch
from support import assert_close

import torchlink as tl
from torchlink.receivers import LMMSEEstimator, SplineEstimator
from torchlink.waveforms import PilotCodes

pytestmark = pytest.mark.filterwarnings("ignore:too few pilots for a spline")


def link_of(estimator, rule, subblock=None, size=32, taps=2, tx=1, rx=1):
    waveform = tl.OFDM(size, 4, 2)
    channel = tl.Rayleigh(taps)
    pilots = PilotCodes(waveform, 2, subblock=subblock, values="qpsk")
    csi = estimator(waveform, channel, pilots, rule, tx_antennas=tx)
    parts = tl.QAM(), waveform, channel, tl.OneTap()
    return tl.Link(*parts, pilots=pilots, csi=csi, tx_antennas=tx, rx_antennas=rx)


@pytest.mark.parametrize("estimator", [LMMSEEstimator, SplineEstimator])
@pytest.mark.parametrize(
    ("rule", "subblock", "tx", "rx", "noise_var"),
    [
        ("glrt", None, 1, 1, 3.0),
        ("glrt", None, 2, 2, 3.0),
        ("correlation", None, 1, 1, 0.01),
        ("anchor", 8, 1, 1, 3.0),
        ("anchor", 8, 2, 3, 2.0),
        ("correlation", 16, 1, 2, 0.3),
    ],
)
def test_the_stated_error_is_the_true_one(estimator, rule, subblock, tx, rx, noise_var):
    link = link_of(estimator, rule, subblock, taps=4, tx=tx, rx=rx)
    draw = link.draw(500, 0)
    seen = link.observe(draw, noise_var)
    error = seen.operator.channel.frequency_response() - draw.channel.frequency_response()
    ratio = (seen.noise_var - noise_var).mean() / error.abs().square().mean()
    # Subblocks have an approximate posterior, which is up to 1 dB too sure.
    assert float(ratio) == pytest.approx(1, abs=0.1 if subblock is None else 0.25)


@pytest.mark.parametrize("estimator", [LMMSEEstimator, SplineEstimator])
def test_one_code_has_the_error_of_the_exact_posterior(estimator):
    link = link_of(estimator, "glrt", size=16).double()
    pilots, grid = link.pilots, link.waveform.grid
    draw = link.draw(4, 0)
    [arrival] = link.arrivals(draw, [2.0])
    seen = link.observe(draw, 2.0)
    estimate = seen.operator.channel.frequency_response()
    taps = torch.fft.fft(torch.eye(16, dtype=torch.cdouble))[:, :2]
    prior = taps @ torch.as_tensor(link.channel.covariance(grid)).to(taps) @ taps.mH
    at = pilots.positions
    inverse = torch.linalg.inv(prior[at][:, at] + 2 * torch.eye(8))
    gain = prior[:, at] @ inverse
    by_code = pilots.descramble(arrival.bins[..., at]).unsqueeze(-2) * pilots.codes
    posterior = (-(by_code.conj() * (by_code @ inverse.T)).sum(-1).real).softmax(-1)
    left_over = (prior - gain @ prior[at]).diagonal().real.mean()
    errors = (estimate.unsqueeze(-2) - by_code @ gain.T).abs().square().mean(-1) + left_over
    labels = ((seen.index_llr > 0) * torch.tensor([4, 2, 1])).sum(-1, keepdim=True)
    is_read = labels == torch.arange(8)
    if_known = link_of(estimator, "known", size=16).double().observe(draw, 2.0).noise_var - 2
    errors = torch.where(is_read, if_known, errors)
    assert_close(seen.noise_var - 2, (posterior * errors).sum(-1).mean(-1), 1e-5)


@pytest.mark.parametrize("subblock", [None, 8])
@pytest.mark.parametrize("noise_var", [0.0, 1e-6])
def test_certain_codes_add_no_error(subblock, noise_var):
    read, known = (link_of(LMMSEEstimator, rule, subblock) for rule in ("auto", "known"))
    draw = read.draw(8, 0)
    stated, expected = (each.observe(draw, noise_var).noise_var for each in (read, known))
    assert torch.allclose(stated, expected, rtol=1e-3, atol=1e-10)
