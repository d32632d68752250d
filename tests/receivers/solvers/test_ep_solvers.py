"""The solvers that annealed EP takes by default, against the exact one."""

import pytest
import torch
from support import assert_close, slow

import torchlink as tl
from torchlink._core import tracing
from torchlink.receivers.solvers.active_set import ActiveSet
from torchlink.receivers.solvers.by_delay import ByDelay
from torchlink.receivers.solvers.dense import NormalEquations
from torchlink.receivers.solvers.real_model import AxisPriors
from torchlink.waveforms import ScatteredPilots

FAST = tl.TDL(speed_kmh=500)


def system(waveform, channel, noise_var, frames):
    link = tl.Link(tl.QAM(16), waveform, channel, tl.EP()).double()
    received, operator, *_ = link.observe(link.draw(frames, 0), noise_var)
    return received, operator, torch.full((1, 1), noise_var, dtype=torch.float64)


def uniform(*shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize("look_period", [1, 4], ids=["cpu", "gpu"])
def test_narrow_priors_count_as_known_unless_most_are_wide(axes, look_period, monkeypatch):
    monkeypatch.setitem(tracing.LOOK_PERIOD, "cpu", look_period)
    received, operator, noise_var = system(tl.WHTDM(32, 32, 5), FAST, 0.01, 2)
    share = torch.tensor([0, 0.08, 0.2, 0.35, 0.9]).view(5, 1)
    is_wide = uniform(2, axes, 5, 32) < share
    variance = torch.where(is_wide, 0.5, 1e-3).double()
    last = torch.full((2, 5, 32), 0.05, dtype=torch.float64)
    wanted = torch.ones(2, 5, 1, dtype=torch.bool)
    ours = ActiveSet(operator, noise_var).cavities(received, AxisPriors(variance, last, wanted))
    assumed = AxisPriors(variance.masked_fill(~is_wide & (share < 0.5), 1e-6), last, wanted)
    exact = NormalEquations(operator, noise_var).cavities(received, assumed)
    assert_close(ours[0], exact[0], 1e-3)
    assert_close(ours[1] / exact[1], 1, 1e-3)


@pytest.mark.parametrize(("speed_kmh", "limit"), [(0, 0.04), (120, 0.04), (500, 0.08)])
def test_the_variance_of_each_delay_follows_the_priors_around_it(speed_kmh, limit):
    received, operator, noise_var = system(tl.OTFS(blocks=8), tl.TDL(speed_kmh=speed_kmh), 0.02, 4)
    variance = 0.3 * uniform(4, 1, 1, 64) ** 4 + 1e-3
    exact = NormalEquations(operator, noise_var)
    _, last = exact.extrinsic(received, variance.mean(-1, keepdim=True)[:, 0])
    priors = AxisPriors(variance, last, torch.ones(4, 1, 1, dtype=torch.bool))
    correction, error_var = ByDelay(operator, noise_var).cavities(received, priors)
    exact_correction, exact_var = exact.cavities(received, priors)
    assert (error_var / exact_var).log().square().mean().sqrt() < limit
    # Apart from that variance, the means are exact.
    total, exact_total = ((variance + each)[:, 0] for each in (error_var, exact_var))
    assert_close(correction / total, exact_correction / exact_total, 1e-6)


@pytest.mark.parametrize(
    ("waveform", "order", "snr_db", "has_pilots", "frames"),
    [
        (tl.AFDM(blocks=4), 16, 17, False, 24),
        (tl.OTFS(blocks=4), 16, 15, True, 16),
        slow(tl.WHTDM(), 4, 13, True, 128),
        slow(tl.WHTDM(), 64, 27, False, 128),
        slow(tl.OTFS(), 64, 23, False, 64),
    ],
)
@torch.no_grad()
def test_the_default_is_as_good_as_the_exact_solver(waveform, order, snr_db, has_pilots, frames):
    pilots = ScatteredPilots(waveform, 4) if has_pilots else None
    link = tl.Link(tl.QAM(order), waveform, FAST, tl.EP(), pilots=pilots)
    draw = link.draw(frames, 0)
    ours, exact = (
        link.with_parts(detector=tl.EP(solver=name)).llr(draw, 10 ** (-snr_db / 10))
        * (1 - 2 * draw.bits)
        for name in ("auto", "dense")
    )
    assert 100 < (ours > 0).sum() < 1.06 * (exact > 0).sum()
    softplus = torch.nn.functional.softplus
    assert softplus(ours).mean() < 1.06 * softplus(exact).mean()


@pytest.mark.parametrize("waveform", [tl.WHTDM(32, 32, 3), tl.OTFS(32, 32, 4)], ids=str)
def test_frames_stand_alone_and_have_the_gradient_of_their_values(waveform):
    received, operator, noise_var = system(waveform, FAST, 0.03, 3)
    mapper = tl.QAM(16).double()

    def estimate(scale, frames=slice(None)):
        scaled = operator[frames].scaled(scale)
        return torch.view_as_real(tl.EP(4).equalise(received[frames], scaled, noise_var, mapper)[0])

    one = torch.ones(1, 1, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(estimate(one).sum(), one)
    with torch.no_grad():
        assert_close(estimate(one, slice(1, 2)), estimate(one)[1:2], 1e-8)
        assert_close(gradient, (estimate(one + 1e-6) - estimate(one - 1e-6)).sum() / 2e-6, 1e-3)
