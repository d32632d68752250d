"""Complex values as the payload."""

import functools

import pytest
import torch
from fake_cuda import fake_cuda
from support import NOT_UNITARY, SMALL, assert_close, assert_mean, each, noise

import torchlink as tl
from torchlink import receivers, study
from torchlink.frontend import FrontEnd
from torchlink.waveforms import MatrixWaveform, PilotCodes, Pilots, ScatteredPilots

pytestmark = pytest.mark.filterwarnings("error:the link sends", "ignore:.*symbols into")


def with_pilots(kind, waveform, **options):
    return tl.SymbolLink(waveform, tl.Rayleigh(2), pilots=kind(waveform, 2), **options)


LINKS = {
    "awgn": lambda: tl.SymbolLink(tl.OFDM(**SMALL, guard=4), tl.AWGN()),
    "one_tap": lambda: tl.SymbolLink(tl.OFDM(**SMALL), tl.Rayleigh(3), tl.OneTap()),
    "moving": lambda: tl.SymbolLink(tl.OTFS(**SMALL), tl.TDL(speed_kmh=500)),
    "antennas": lambda: tl.SymbolLink(tl.WHTDM(**SMALL), tl.TDL(), tx_antennas=2, rx_antennas=2),
    "users": lambda: tl.SymbolLink(tl.SCFDMA(**SMALL), tl.Rayleigh(3)),
    "gfdm": lambda: tl.SymbolLink(NOT_UNITARY["gfdm"](), tl.Rayleigh(3)),
    "samples": lambda: tl.SymbolLink(tl.OFDM(**SMALL), tl.AWGN(), frontend=FrontEnd()),
    "comb": lambda: with_pilots(Pilots, tl.OFDM(**SMALL)),
    "scattered": lambda: with_pilots(
        functools.partial(ScatteredPilots, energy=0.5), tl.OFDM(**SMALL), rx_antennas=2
    ),
}


@each(LINKS)
def test_the_estimates_have_the_stated_variance_and_a_gradient(make):
    link = make()
    symbols = noise(300, link.symbols_per_frame).requires_grad_()
    noise_var = torch.logspace(-2, 0, 300)
    found = link(symbols, noise_var)
    assert found.estimate.shape == found.variance.shape == symbols.shape
    for estimate, variance in (found, found.posterior()):
        assert_mean(((estimate - symbols).abs().square() / variance).mean(1), 1.0, slack=0.03)
    [gradient] = torch.autograd.grad(found.posterior()[0].real.sum(), symbols)
    assert gradient.isfinite().all() and gradient.real.mean() > 0.3
    power = link.transmit(symbols).abs().square().sum(1).mean((1, 2))
    assert_mean(power, link.layout.power)


def test_an_uncoded_gaussian_source_meets_the_shannon_bound():
    link = tl.SymbolLink(tl.OFDM(), tl.AWGN())
    source = noise(64, 1024)
    estimate, _ = link(source, link.noise_var(snr_db=7)).posterior()
    assert_mean((estimate - source).abs().square().mean(1), 1 / (1 + 10**0.7))


def test_the_symbols_of_a_mapper_arrive_as_on_a_link():
    waveform, channel = tl.OTFS(**SMALL), tl.TDL()
    pilots = ScatteredPilots(waveform, 4)
    options = {"pilots": pilots, "csi": receivers.LMMSEEstimator(waveform, channel, pilots)}
    link = tl.Link(tl.QAM(), waveform, channel, tl.LMMSE(), **options)
    bits = link.random_bits(2)
    found = tl.SymbolLink(waveform, channel, **options)(
        link.mapper(bits), 0.1, torch.Generator().manual_seed(1)
    )
    assert_close(link.mapper.llr(*found), link(bits, 0.1, torch.Generator().manual_seed(1)), 1e-3)


def test_the_power_is_checked():
    link = tl.SymbolLink(tl.OFDM(), tl.AWGN())
    symbols = noise(64, 1024).sgn()
    with pytest.raises(ValueError, match=r"1\.21 times the power"):
        link(1.1 * symbols, 0.1)
    with pytest.warns(UserWarning, match="sends more"):
        link(1.03 * symbols, 0.1)
    with pytest.warns(UserWarning, match="sends less"):
        link(0.9 * symbols, 0.1)
    with pytest.raises(ValueError, match="NaN"):
        link(symbols / 0, 0.1)
    for _ in range(20):  # A small batch may scatter.
        link(noise(1024), 0.1)


def test_a_waveform_cannot_be_used_as_an_amplifier():
    link = tl.SymbolLink(MatrixWaveform([[1, 0.5], [0.5, 1]]), tl.AWGN())
    with pytest.raises(ValueError, match=r"1\.8 times.*uncorrelated"):
        link(torch.ones(64, 32) + 0j, 0.1)


def test_what_needs_bits_is_refused():
    waveform, channel = tl.OFDM(), tl.Rayleigh(2)
    pilots = ScatteredPilots(waveform)
    for detector in (tl.EP(), tl.ML(), tl.CDMAMP()):
        with pytest.raises(ValueError, match="constellation"):
            tl.SymbolLink(waveform, channel, detector)
    csi = receivers.IterativeEstimator(waveform, channel, pilots)
    with pytest.raises(ValueError, match="iterations=0"):
        tl.SymbolLink(waveform, channel, pilots=pilots, csi=csi)
    with pytest.raises(ValueError, match="carry bits"):
        tl.SymbolLink(waveform, channel, pilots=PilotCodes(waveform))
    with pytest.raises(ValueError, match="without a mapper"):
        tl.SymbolLink(tl.QAM(), waveform, channel)
    link = tl.SymbolLink(waveform, channel)
    with pytest.raises(ValueError, match="view_as_complex"):
        link(torch.ones(1024), 0.1)
    with pytest.raises(ValueError, match="a frame takes 1024"):
        link(noise(2, 64), 0.1)
    with pytest.raises(ValueError, match="Link"):
        study.run({"symbols": link})


def test_it_follows_the_precision_and_the_device():
    link = LINKS["comb"]().double()
    assert link(noise(2, 32).sgn(), 0.1).estimate.dtype == torch.cdouble
    with fake_cuda(LINKS["comb"]()) as link:
        found = link(torch.zeros(2, 32, dtype=torch.cfloat, device="cuda"), 0.1)
        assert all(each.is_cuda for each in (*found, *found.posterior()))
