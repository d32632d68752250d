"""The detector contract, and each detector against dense algebra."""

import pytest
import torch
from support import (
    DETECTORS,
    SMALL,
    WAVEFORMS,
    assert_close,
    assert_mean,
    covering,
    each,
    frame_matrix,
    spread,
)
from torchlink.receivers.banded import Banded

import torchlink as tl
from torchlink.receivers import PerUser


def observed(waveform, detector, mapper=None, channel=None, frames=2, noise_var=0.05, **options):
    channel = channel or tl.TDL(speed_kmh=500)
    link = tl.Link(mapper or tl.QAM(16), waveform, channel, detector, **options).double()
    draw = link.draw(frames, 0)
    return link, draw, (*link.observe(draw, noise_var)[:3], link.mapper)


@covering(
    mapper={"qam": tl.QAM(16), "im": tl.IndexMapper(4, 2, 4), "jmsim": spread(4, 1, 4, 2)},
    waveform=WAVEFORMS,
    make=DETECTORS,
)
def test_every_combination_decodes_a_mild_channel(make, waveform, mapper):
    mild = tl.TDL("E", delay_spread_ns=20, speed_kmh=60)
    if make is tl.KBest and mapper.group_size > 1:
        with pytest.raises(ValueError, match="in groups"):
            tl.Link(mapper.float(), waveform(), mild, make(), shared_channel=True)
        return
    link = tl.Link(mapper.float(), waveform(), mild, make(), shared_channel=True)
    draw = link.draw(4, 0)
    llr = link.llr(draw, 1e-3)
    assert ((llr > 0) != draw.bits).float().mean() < 1e-2
    assert (link.decide(draw, 1e-3) != draw.bits).float().mean() < 1e-2


@each(DETECTORS)
@pytest.mark.parametrize("waveform", ["ofdm_guard", "whtdm", "otfs", "sc_fdma_dft"])
@pytest.mark.parametrize("channel", [tl.AWGN(), tl.Rayleigh()], ids=str)
def test_a_flat_channel_leaves_nothing_to_gain_over_one_tap(make, waveform, channel):
    link, plain = (
        tl.Link(tl.QAM(), WAVEFORMS[waveform](), channel, detector, shared_channel=True)
        for detector in (make(), tl.OneTap())
    )
    draw = link.draw(16, 0)
    ours, best = ((each.decide(draw, 0.1) - draw.bits).abs().mean() for each in (link, plain))
    assert ours < 2 * best + 5e-3


@each({name: make for name, make in DETECTORS.items() if name not in ("one_tap", "zf")})
@pytest.mark.parametrize("waveform", ["sc_fdma", "sc_fdma_dft"])
def test_users_with_channels_of_their_own(make, waveform):
    link = tl.Link(tl.QAM(), WAVEFORMS[waveform](), tl.TDL("E", 20, 60), make())
    draw = link.draw(8, 0)
    assert (link.decide(draw, 1e-3) != draw.bits).float().mean() < 2e-3


@each(DETECTORS)
def test_frames_are_independent_and_take_their_own_noise(make):
    link = tl.Link(tl.QAM(), tl.WHTDM(**SMALL), tl.TDL(), make()).double()
    draw, noise_var = link.draw(3, 0), torch.tensor([0.3, 0.1, 0.03], dtype=torch.float64)
    together = link.llr(draw, noise_var)
    assert_close(together[1:2], link.llr(draw[1:2], 0.1), 1e-3)
    for shape in ((), (2, 1)):
        assert link(torch.ones(*shape, link.bits_per_frame), 0.1).shape == (
            *shape,
            link.bits_per_frame,
        )


@each(
    {
        **DETECTORS,
        "cd_mamp": lambda: tl.CDMAMP(4),
        "banded": lambda: tl.CDMAMP(4, bandwidth=2),
        "mamp": lambda: tl.MAMP(4),
    }
)
@pytest.mark.parametrize("waveform", [tl.WHTDM, tl.OTFS])
def test_gradcheck_through_mapper_waveform_channel_and_detector(make, waveform):
    link = tl.Link(tl.QAM(4, trainable=True), waveform(8, 14, 2), tl.TDL(), make()).double()
    draw, noise_var = link.draw(1, 0), torch.tensor([0.4], dtype=torch.float64, requires_grad=True)
    inputs = link.mapper.table, noise_var
    assert torch.autograd.gradcheck(lambda _, v: link.llr(draw, v), inputs, fast_mode=True)


@each(WAVEFORMS)
@pytest.mark.parametrize(
    "channel", [tl.TDL(speed_kmh=500), tl.Rayleigh(3)], ids=["moving", "still"]
)
def test_lmmse_equals_the_dense_formula(make, channel):
    link, _, arguments = observed(make(), tl.LMMSE(), channel=channel)
    received, matrix = arguments[0].flatten(1)[..., None], frame_matrix(arguments[1])
    assert_close(
        arguments[1].adjoint(arguments[0]).flatten(1), (matrix.mH @ received)[..., 0], 1e-9
    )
    error = torch.linalg.inv(torch.eye(matrix.shape[-1]) + matrix.mH @ matrix / 0.05)
    diagonal = error.diagonal(dim1=1, dim2=2).real
    estimate, variance = link.detector.estimate(*arguments)
    assert_close(
        estimate.flatten(1), (error @ matrix.mH @ received)[..., 0] / 0.05 / (1 - diagonal), 1e-6
    )
    assert_close(variance.expand(estimate.shape).flatten(1), diagonal / (1 - diagonal), 1e-6)


@pytest.mark.parametrize("waveform", [tl.SCFDMA, tl.OTFS])
def test_covariance_aware_decisions_minimise_the_stated_metric(waveform):
    mapper = spread(4, 1, 4, 2, rule="covariance")
    link, draw, arguments = observed(waveform(**SMALL), tl.LMMSE(), mapper, noise_var=0.5)
    matrix, book = frame_matrix(arguments[1]), mapper.codebook()
    error = torch.linalg.inv(torch.eye(64) + matrix.mH @ matrix / 0.5)
    biased = (error @ matrix.mH @ arguments[0].flatten(1)[..., None] / 0.5).view(2, 16, 4)
    inverse = error.view(2, 16, 4, 16, 4).diagonal(dim1=1, dim2=3).movedim(-1, 1).inverse()
    metric = torch.einsum("ci,fgij,cj->fgc", book.conj(), inverse - torch.eye(4), book)
    metric = metric - 2 * torch.einsum("ci,fgij,fgj->fgc", book.conj(), inverse, biased)
    assert_close(mapper(link.decide(draw, 0.5)), book[metric.real.argmin(-1)].flatten(1))


@pytest.mark.parametrize(
    "detector", [tl.OneTap(), tl.OneTap("zf"), tl.LMMSE(), PerUser(), PerUser("mf")], ids=str
)
def test_linear_equalisers_report_their_true_error(detector):
    waveform, shared = tl.SCFDMA(16, 8, 1), isinstance(detector, tl.OneTap)
    link, draw, arguments = observed(
        waveform, detector, channel=tl.Rayleigh(3), frames=3000, shared_channel=shared
    )
    estimate, variance = detector.estimate(*arguments)
    assert_mean(
        ((estimate - link.mapper(draw.bits)[:, None]).abs().square() / variance).mean((1, 2)), 1.0
    )


@pytest.mark.parametrize("criterion", ["mf", "zf", "mmse"])
def test_per_user_follows_eqs_7_to_13(criterion):
    waveform = tl.SCFDMA(16, 8, 1)
    link, draw, arguments = observed(waveform, PerUser(criterion), channel=tl.Rayleigh(3), frames=1)
    wavelet = waveform.transform(torch.eye(16, dtype=torch.cdouble)).T
    carriers = wavelet @ torch.fft.ifft(arguments[0], norm="ortho").flatten()
    expected = []
    for user, matrix in enumerate(draw.channel.matrix(16)[0, :, 0]):
        equivalent = wavelet @ matrix @ wavelet.mH
        loaded = equivalent.mH @ equivalent + 0.05 * (criterion == "mmse") * torch.eye(16).double()
        weights = equivalent if criterion == "mf" else equivalent @ loaded.inverse()
        equalised = weights.mH @ carriers / (weights.mH @ equivalent).diagonal()
        expected.append(waveform.transform.inverse(equalised[user::2]))
    assert_close(link.detector.estimate(*arguments)[0].flatten(), torch.cat(expected), 1e-6)


@pytest.mark.parametrize("memory", [False, True])
def test_cd_mamp_follows_eqs_8_to_14(memory):
    detector = tl.CDMAMP(6, memory=memory)
    _, _, arguments = observed(tl.WHTDM(16, 8, 1), detector, tl.QAM(4), tl.Rayleigh(4), frames=1)
    matrix, y = frame_matrix(arguments[1])[0], arguments[0].flatten()
    theta, theta_m = 16 / matrix.norm() ** 2, 1 / torch.linalg.matrix_norm(matrix, 2) ** 2
    x = gamma = torch.zeros_like(y)
    for _ in range(6):
        r = y - matrix @ x
        gamma = gamma - theta_m * matrix @ (matrix.mH @ gamma) + theta_m * r if memory else r
        p, tau = x + theta * matrix.mH @ gamma, 0.05 + r.abs().square().mean()
        x = (
            0.4 * x
            + 0.6 * torch.view_as_complex(torch.view_as_real(2**0.5 * p / tau).tanh()) / 2**0.5
        )
    assert_close(detector.estimate(*arguments)[0].flatten(), p, 1e-8)


@pytest.mark.parametrize("waveform", [tl.WHTDM, tl.OTFS])
def test_the_band_is_that_of_the_symbol_domain_matrix(waveform):
    _, _, (received, operator, *_) = observed(waveform(**SMALL), tl.LMMSE())
    units = torch.eye(64, dtype=torch.cdouble).view(64, 1, 4, 16)
    band = operator.from_bins(operator.apply(units)).flatten(-2).movedim(0, -1).triu(-3).tril(3)
    banded, z = Banded(operator, 3), operator.from_bins(received)
    assert_close(
        operator.from_bins(banded.apply(z)).flatten(1), (band @ z.reshape(2, 64, 1))[..., 0], 1e-9
    )
    assert_close(banded.adjoint(received).flatten(1), (band.mH @ z.reshape(2, 64, 1))[..., 0], 1e-9)


@pytest.mark.parametrize("memory", [False, True])
@pytest.mark.parametrize("waveform", ["whtdm", "otfs", "ofdm_guard"])
def test_untrained_unrolling_is_the_classical_detector(memory, waveform):
    unrolled = tl.UnrolledCDMAMP(7, 0.5, memory=memory)
    _, _, arguments = observed(WAVEFORMS[waveform](), unrolled)
    assert_close(unrolled(*arguments), tl.CDMAMP(7, 0.5, memory=memory)(*arguments), 1e-8)


def test_mamp_reaches_the_estimate_of_oamp_on_a_large_block():
    link = tl.Link(tl.QAM(), tl.IFDM(1024, 16, 1), tl.Rayleigh(12), tl.MAMP())
    draw = link.draw(48, 0)
    arguments = *link.observe(draw, 0.1)[:3], link.mapper
    mamp, oamp, lmmse = (
        (d.decide(*arguments).flatten(1) != draw.bits).sum()
        for d in (tl.MAMP(), tl.OAMP(), tl.LMMSE())
    )
    assert 300 < mamp < 1.25 * oamp < 0.6 * lmmse


def test_one_tap_refuses_users_that_it_cannot_part():
    with pytest.raises(ValueError, match="use lmmse or per_user"):
        tl.Link(tl.QAM(), tl.SCFDMA(), tl.Rayleigh(6), tl.OneTap())


@pytest.mark.parametrize("waveform", ["whtdm", "otfs", "ofdm_guard"])
@pytest.mark.parametrize(("dtype", "noise_var"), [(torch.float64, 0.05), (torch.float32, 1e-3)])
def test_oamp_by_factoring_equals_oamp_in_the_eigenbasis(waveform, dtype, noise_var, monkeypatch):
    """A GPU factors, and so does a CPU that needs the gradient to the channel."""
    link = tl.Link(tl.QAM(16), WAVEFORMS[waveform](), tl.TDL(speed_kmh=500), tl.OAMP(4)).to(dtype)
    received, operator, *_ = link.observe(link.draw(4, 0), noise_var)
    expected = link.detector.estimate(received, operator, noise_var, link.mapper)
    monkeypatch.delattr(torch.linalg, "eigh")
    operator.channel.terms.requires_grad_()
    estimate, variance = link.detector.estimate(received, operator, noise_var, link.mapper)
    tolerance = 1e-8 if dtype == torch.float64 else 2e-2
    assert_close(estimate, expected[0], tolerance)
    assert_close(variance / expected[1], 1.0, tolerance)
    assert torch.autograd.grad(variance.sum(), operator.channel.terms)[0].isfinite().all()
