import numpy as np
import pytest
import scipy.signal
import torch
from support import assert_close, noise

import torchlink as tl
from torchlink import frontend
from torchlink.frontend import SLM
from torchlink.waveforms import Pilots


@pytest.mark.parametrize("size", [15, 16])
def test_oversampling_samples_the_continuous_signal(size):
    bins = noise(size)
    carriers, times = np.fft.fftfreq(size, 1 / size), np.arange(4 * size) / (4 * size)
    expected = np.exp(2j * np.pi * np.outer(times, carriers)) @ bins.numpy() / size
    assert_close(frontend.oversample(torch.fft.ifft(bins), 4), expected)
    assert_close(frontend.FrontEnd(oversampling=4)(bins), bins)


def test_smooth_papr_tends_to_the_papr_from_below():
    blocks = noise(50, 32, dtype=torch.cdouble)
    gaps = [frontend.papr_db(blocks) - frontend.smooth_papr_db(blocks, norm=p) for p in (10, 1000)]
    assert (gaps[0] > gaps[1]).all() and (gaps[1] >= 0).all() and gaps[1].max() < 0.03
    assert torch.autograd.gradcheck(frontend.smooth_papr_db, blocks[:1].requires_grad_())


def test_clipping():
    samples = torch.tensor([0.1j, 3 + 4j, -3 + 0.1j])
    assert_close(frontend.Clipper(6.0206)(samples)[:2], [0.1j, 1.2 + 1.6j])
    assert_close(frontend.Clipper(3.0103, "iq")(samples), [0.1j, 1 + 1j, -1 + 0.1j])


def test_quantiser_has_the_classical_noise_and_a_straight_gradient():
    quantiser, samples = frontend.Quantiser(6, full_scale_db=3.0103), torch.rand(10**5, 2) * 2 - 1
    samples = torch.cat([torch.view_as_complex(samples), torch.tensor([5 + 0j])]).requires_grad_()
    output = quantiser(samples)
    assert len(output.real.unique()) == 64
    error = frontend.evm(output[:-1], samples[:-1]).item()
    assert error == pytest.approx(1 / 64, rel=0.01)
    output.real.sum().backward()
    assert (samples.grad[:-1] == 1).all() and samples.grad[-1] == 0


def test_rapp_follows_its_formula():
    samples = torch.cat([3 * noise(100), torch.zeros(1)]).requires_grad_()
    output = frontend.RappAmplifier(6.0206, smoothness=3)(samples)
    assert_close(output, samples / (1 + (samples.abs() / 2) ** 6) ** (1 / 6))
    output.real.sum().backward()
    assert samples.grad.isfinite().all()


def test_spectrum_equals_scipy():
    stream = noise(4096).cumsum(0) / 50
    _, expected = scipy.signal.welch(
        stream.numpy(), nperseg=64, detrend=False, return_onesided=False
    )
    assert_close(frontend.power_spectrum(stream, 64), np.fft.fftshift(expected), 1e-3)


def test_levels_follow_the_nominal_power_of_each_user():
    link = tl.Link(
        tl.QAM(), tl.SCFDMA(), tl.AWGN(), tl.LMMSE(), frontend=frontend.FrontEnd(clip_db=3)
    )
    assert_close(link.transmit(link.random_bits(4)).abs().square().max(), 0.5 * 10**0.3)


@pytest.mark.parametrize("permute", [False, True])
def test_slm_keeps_the_best_candidate_and_can_be_undone(permute):
    slm, symbols, ofdm = (
        SLM(32, permute=permute, trainable=True),
        noise(3, 5, 32).requires_grad_(),
        tl.OFDM(32),
    )
    chosen, choice = slm(symbols, ofdm.modulate)
    levels = []
    for angles, order in zip(slm.angles, slm.orders, strict=True):
        candidate = (symbols * torch.exp(1j * angles))[..., order.argsort()]
        levels.append(frontend.papr_db(ofdm.modulate(candidate)))
    assert_close(frontend.papr_db(ofdm.modulate(chosen)), torch.stack(levels).amin(0))
    assert_close(slm.inverse(chosen, choice), symbols)
    frontend.smooth_papr_db(ofdm.modulate(chosen)).sum().backward()
    assert symbols.grad.abs().min() > 0 and slm.angles.grad.abs().max() > 0


@pytest.mark.parametrize("detector", [tl.OneTap, tl.LMMSE, tl.EP])
@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("with_pilots", [False, True])
def test_the_receiver_undoes_slm(detector, blind, with_pilots):
    waveform = tl.OFDM(blocks=2) if with_pilots else tl.WHTDM(blocks=2)
    pilots = Pilots(waveform) if with_pilots else None
    slm = SLM(48 if with_pilots else 64, phases=8, permute=True, blind=blind)
    link = tl.Link(tl.IndexMapper(), waveform, tl.Rayleigh(4), detector(), slm=slm, pilots=pilots)
    draw = link.draw(8, 0)
    assert torch.equal(link.decide(draw, 1e-6), draw.bits)


def test_side_information_is_charged():
    parts = tl.QAM(), tl.OFDM(), tl.AWGN(), tl.OneTap()
    assert tl.Link(*parts, slm=SLM(64)).energy_per_bit == pytest.approx(0.5 * 131 / 128)
    assert tl.Link(*parts, slm=SLM(64, phases=8, blind=True)).energy_per_bit == 0.5
    with pytest.raises(ValueError, match="blind=true cannot work"):
        tl.Link(*parts, slm=SLM(64, blind=True))
