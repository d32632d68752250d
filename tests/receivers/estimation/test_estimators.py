import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline
from support import assert_close, assert_mean, noise

import torchlink as tl
from torchlink.channels import FrequencyOffset
from torchlink.receivers import FreshCSI, LMMSEEstimator, SplineEstimator
from torchlink.waveforms import PilotCodes, Pilots


@pytest.mark.parametrize("estimator", [SplineEstimator, LMMSEEstimator])
@pytest.mark.parametrize("guard", [0, 16])
@pytest.mark.parametrize("channel", [tl.Rayleigh(5), tl.TDL(speed_kmh=0)], ids=str)
def test_estimators_report_their_true_error(estimator, guard, channel):
    waveform = tl.OFDM(blocks=1, guard=guard)
    pilots = Pilots(waveform)
    truth, csi = channel(waveform.grid, (4000,)), estimator(waveform, channel, pilots)
    no_bits = torch.zeros(4000, 1, 0)
    received = truth.apply_bins(waveform.to_bins(pilots(no_bits))) + 0.1 * noise(4000, 1, 64)
    known = csi(received, truth, torch.full((1, 1), 0.01), no_bits)
    error = waveform.from_bins(known.channel.frequency_response() - truth.frequency_response())
    assert_mean(error.abs().square().mean((1, 2)) / known.error_var, 1.0)


@pytest.mark.parametrize("speed_kmh", [0, 200])
def test_the_stated_leakage_is_that_of_a_carrier_offset(speed_kmh):
    waveform = tl.OFDM(16, 8, 1)
    channel = FrequencyOffset(tl.TDL(speed_kmh=speed_kmh), -6000)
    csi = LMMSEEstimator(waveform, channel, Pilots(waveform))
    assert_mean(channel(waveform.grid, (2000,)).leakage().flatten(1).mean(1) / csi.leakage, 1.0)


def test_spline_equals_scipy():
    waveform, values = tl.OFDM(), noise(16)
    spline = SplineEstimator(waveform, tl.AWGN(), Pilots(waveform))
    expected = CubicSpline(np.arange(3, 64, 4), values.numpy())(np.arange(64))
    assert_close(spline.interpolate(values, torch.zeros(()))[0], expected)


@pytest.mark.parametrize(("subblock", "efficiency"), [(256, 0.7734), (16, 0.875)])
def test_pilot_codes_carry_bits_beside_any_mapper(subblock, efficiency):
    waveform = tl.OFDM(256, blocks=2)
    pilots = PilotCodes(waveform, subblock=subblock)
    link = tl.Link(tl.IndexMapper(4, 2, 2), waveform, tl.Rayleigh(8), tl.CDMAMP(), pilots=pilots)
    assert link.spectral_efficiency == pytest.approx(efficiency, abs=1e-4)
    draw = link.draw(8, 0)
    wrong = ((link.llr(draw, 1e-4) > 0) != draw.bits).view(8, 2, -1)
    assert not wrong[..., : pilots.bits].any() and wrong.float().mean() < 0.02


@pytest.mark.parametrize(
    ("subblock", "taps", "csi", "words"),
    [
        (64, 9, None, "glrt can take 8 taps"),
        (16, 5, None, "anchor can take 4 taps"),
        (16, 1, FreshCSI(), "need csi="),
    ],
)
def test_receivers_that_cannot_work_are_refused(subblock, taps, csi, words):
    pilots = PilotCodes(tl.OFDM(), subblock=subblock)
    with pytest.raises(ValueError, match=words):
        tl.Link(tl.QAM(), tl.OFDM(), tl.Rayleigh(taps), tl.OneTap(), pilots=pilots, csi=csi)
