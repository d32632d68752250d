"""Sionna as the oracle, and as a partner."""

from unittest import mock

import numpy as np
import pytest
import torch
from sionna.phy import channel as sionna_channel
from sionna.phy import config, mapping, ofdm
from sionna.phy.fec import polar
from sionna.phy.utils import sim_ber
from support import assert_close, assert_mean, assert_rate, noise

import torchlink as tl
from torchlink import interop
from torchlink.coding import Polar
from torchlink.simulation import simulate_ber
from torchlink.waveforms import Grid, Pilots


@pytest.fixture(autouse=True)
def _sionna_seed():
    config.seed = 1


@pytest.mark.parametrize("width", [2, 4, 6, 8, 10])
@pytest.mark.parametrize("method", ["app", "maxlog"])
def test_qam(width, method):
    mapper, received = tl.QAM(2**width, max_log=method == "maxlog"), noise(50)
    assert_close(mapper.points, mapping.Constellation("qam", width)())
    assert_close(
        mapper.llr(received, 0.1), mapping.Demapper(method, "qam", width)(received, 0.1), 1e-3
    )


@pytest.mark.parametrize("profile", "ABCDE")
def test_tdl_taps_have_sionnas_power_and_autocorrelation(profile):
    grid, speed = Grid(blocks=8), 300 / 3.6
    ours = tl.TDL(profile, speed_kmh=300)
    model = sionna_channel.tr38901.TDL(profile, 100e-9, 28e9, min_speed=speed, max_speed=speed)
    lags = ours.lags(grid)
    assert (lags[0], lags[-1]) == sionna_channel.time_lag_discrete_time_channel(
        7.68e6, float(model.delays.max())
    )
    paths = model(2000, 4, 7.68e6 / 192)
    theirs = sionna_channel.cir_to_time_channel(7.68e6, *paths, lags[0], lags[-1]).view(2000, 4, -1)
    own = ours(grid, (2000,)).taps()[:, ::192]
    assert_mean(own * own[:, :1].conj() - theirs * theirs[:, :1].conj(), 0.0)


def test_received_bins_equal_sionnas_on_the_same_taps():
    link = tl.Link(tl.QAM(), tl.OFDM(), tl.TDL(speed_kmh=500, tolerance=1e-12), tl.OneTap())
    draw = link.draw(2, 0)
    symbols = torch.fft.fftshift(link.mapper(draw.bits).view(2, 1, 1, 16, 64), -1)
    taps = torch.nn.functional.pad(draw.channel.taps(), (0, 0, 0, 19)).view(2, 1, 1, 1, 1, -1, 20)
    stream = sionna_channel.ApplyTimeChannel(1536, 20)(ofdm.OFDMModulator(32)(symbols), taps)
    expected = torch.fft.ifftshift(ofdm.OFDMDemodulator(64, -6, 32)(stream), -1)
    assert_close(link.observe(draw, 0.0).received, expected.view(2, 16, 64))


@pytest.mark.parametrize(("k", "n", "mean"), [(15, 128, 0.5), (64, 128, 2.5), (500, 512, 16)])
def test_polar_encoder_and_decoder(k, n, mean):
    code, bits = Polar(k, n), torch.randint(2, (200, k)).float()
    frozen, codewords = np.flatnonzero(code.frozen), code(bits)
    assert_close(codewords[:, code.reversal], polar.PolarEncoder(frozen, n)(bits))
    llr = mean * (2 * codewords - 1) + (2 * mean) ** 0.5 * torch.randn(200, n)
    expected = polar.PolarSCDecoder(frozen, n)(llr[:, code.reversal])
    assert (expected != bits).any()
    # The two round the check-node sum differently, which can tip a near tie.
    assert (code.decode(llr) == expected).all(-1).float().mean() >= 0.98


def test_sionnas_tdl_as_our_channel_gives_our_ber():
    link = tl.Link(tl.QAM(), tl.OFDM(blocks=2), interop.sionna_channel("tdl"), tl.OneTap())
    assert_rate(link, 5.71e-3, snr_db=20, precision=0.05, slack=0.03)


def test_the_fit_reproduces_sionnas_cdl_between_its_samples():
    adapter, grid = interop.sionna_channel("cdl", "CDL-B", speed_kmh=300), Grid(blocks=4)
    ours = adapter(grid, (3,), torch.Generator().manual_seed(5)).taps()
    paths, delays = adapter._paths(3, grid.samples, 7.68e6, torch.Generator().manual_seed(5))
    shaped = paths.view(3, 1, 1, 1, 1, -1, grid.samples), delays.view(3, 1, 1, -1)
    expected = sionna_channel.cir_to_time_channel(7.68e6, *shaped, -6, adapter.lags(grid)[-1])
    assert_close(ours, expected.view(ours.shape), 2e-3)


def test_cdl_is_seeded_and_serves_lmmse_estimation():
    waveform = tl.OFDM(blocks=2)
    link = tl.Link(
        tl.QAM(), waveform, interop.sionna_channel(), tl.OneTap(), pilots=Pilots(waveform)
    )
    first, second = (simulate_ber(link, snr_db=[25], max_frames=200, threads=n)[0] for n in (1, 2))
    assert first["bit_errors"] == second["bit_errors"] and 1e-4 < first["ber"] < 2e-2


def test_a_model_faster_than_stated_is_refused():
    model = sionna_channel.tr38901.TDL("C", 100e-9, 28e9, min_speed=100, max_speed=100)
    with pytest.raises(ValueError, match="moves faster"):
        interop.SionnaChannel(model, speed_kmh=100, carrier_ghz=28)


def cdl_with_patterns():
    arrays = [
        sionna_channel.tr38901.AntennaArray(1, 1, "single", "V", "38.901", 28e9) for _ in range(2)
    ]
    return sionna_channel.tr38901.CDL("C", 100e-9, 28e9, *arrays, "downlink", min_speed=0.0)


@pytest.mark.parametrize("normalise", [True, False])
def test_the_gain_of_antenna_patterns_is_normalised_or_stated(normalise, monkeypatch):
    monkeypatch.setattr(interop, "MAX_SURVEYS", 2)
    channel = interop.SionnaChannel(cdl_with_patterns(), 0, 28, normalise=normalise)
    power = channel.nominal_power(Grid())
    assert power == 1 if normalise else power > 5
    assert_mean(channel(Grid(blocks=1), (64,)).power() / power, 1, 0.1)


def test_a_model_with_a_gain_has_the_ber_of_rayleigh_fading():
    model = sionna_channel.tr38901.TDL("C", 100e-9, 28e9)

    def amplified(*arguments):
        gains, delays = model(*arguments)
        return 3.3 * gains, delays

    amplified.device = model.device
    channel = interop.SionnaChannel(amplified, speed_kmh=0, carrier_ghz=28)
    link = tl.Link(tl.QAM(), tl.OFDM(blocks=1), channel, tl.OneTap())
    assert_rate(link, (1 - (5 / 6) ** 0.5) / 2, snr_db=10, slack=0.05)


def test_a_plane_wave_gives_the_ber_of_sionnas_tdl_between_arrays():
    model = sionna_channel.tr38901.TDL("D", 100e-9, 28e9, num_rx_ant=2, num_tx_ant=2)
    theirs = interop.SionnaChannel(model, speed_kmh=0, carrier_ghz=28)
    ours = tl.channels.Kronecker(tl.TDL("D", speed_kmh=0), direct_ray="plane_wave")
    for channel in (theirs, ours):
        parts = tl.QAM(), tl.OFDM(blocks=1), channel, tl.OneTap()
        link = tl.Link(*parts, tx_antennas=2, rx_antennas=2)
        assert_rate(link, 2.1e-2, snr_db=20, precision=0.07)


def test_our_link_in_sim_ber():
    link = tl.Link(tl.QAM(), tl.OFDM(), tl.AWGN(), tl.OneTap())
    ber, _ = sim_ber(interop.sim_ber_model(link), torch.tensor([4.0]), 64, 4, verbose=False)
    assert abs(float(ber) - 0.0125) < 4 * (0.0125 / (256 * 2048)) ** 0.5


def test_ldpc_has_its_waterfall_where_expected():
    link = tl.Link(
        tl.QAM(), tl.OFDM(blocks=8), tl.AWGN(), tl.OneTap(), code=interop.LDPC(512, 1024)
    )
    low, high = simulate_ber(link, ebn0_db=[0, 3], max_frames=32)
    assert low["bler"] > 0.8 and high["bler"] == 0


@pytest.mark.parametrize("model", ["tdl", "cdl"])
def test_sionnas_models_are_built_for_the_links_device(model, monkeypatch):
    # Sionna's default is the first GPU, which is not here: anything built for it would fail.
    monkeypatch.setattr(config, "_device", "cuda:0")
    channel = interop.sionna_channel(model, delay_spread_ns=77)
    assert channel(Grid(blocks=1), (2,)).taps().device.type == "cpu"
    elsewhere = mock.Mock(is_cuda=True, device=torch.device("cuda:2"))
    monkeypatch.setattr(type(channel), "anchor", elsewhere, raising=False)
    with pytest.raises(ValueError, match="Invalid device: cuda:2"):
        channel(Grid(blocks=1), (2,))


def test_a_gpus_batch_is_sampled_in_bounded_calls(monkeypatch):
    model, calls = sionna_channel.tr38901.TDL("A", 100e-9, 28e9, max_speed=30.0), []

    def watched(frames, steps, rate_hz):
        calls.append(frames * steps)
        return model(frames, steps, rate_hz)

    watched.device = model.device
    channel = interop.SionnaChannel(watched, speed_kmh=108, carrier_ghz=28).to("meta")
    monkeypatch.setattr(interop, "GPU_INSTANTS", 1000)
    drawn = channel(tl.OFDM(blocks=1).grid, (500,))
    assert len(drawn.terms) == 500 and len(calls) > 4 and max(calls) <= 1000
