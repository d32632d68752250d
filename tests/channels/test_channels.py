"""The channel contract, and the statistics of the TDL models."""

import numpy as np
import pytest
import torch
from scipy import special
from support import CHANNELS, assert_close, assert_mean, each, noise

import torchlink as tl
from torchlink.channels.doppler import Doppler
from torchlink.channels.tdl import PROFILES
from torchlink.waveforms import Grid

GRID = Grid(32, 24, 4)


@each(CHANNELS)
def test_operator_is_consistent(make):
    channel = make()(GRID, (2, 3))
    x, y = noise(2, 3, 4, 32), noise(2, 3, 4, 32)
    assert_close((channel.apply(x) * y.conj()).sum(), (x * channel.adjoint(y).conj()).sum(), 1e-3)
    matrix = channel.matrix(32)
    assert_close((matrix @ x[..., None])[..., 0], channel.apply(x))
    in_bins = torch.fft.ifft(torch.fft.fft(matrix, dim=-2), dim=-1)
    diagonal = in_bins.diagonal(dim1=-2, dim2=-1)
    assert_close(diagonal, channel.frequency_response())
    between = in_bins.abs().square().sum(-1) - diagonal.abs().square()
    assert_close(between.mean(-1, keepdim=True), channel.leakage())


@each(CHANNELS)
def test_fast_path_equals_convolution_within_the_tolerance(make):
    channel, x = make()(GRID, (64,)), noise(64, 4, 32).requires_grad_()
    fast, plain = channel.apply(x), channel.propagate(x)
    assert (fast - plain).abs().square().mean() < 2e-6
    weights = noise(64, 4, 32)
    fast, plain = (torch.autograd.grad((y * weights).real.sum(), x)[0] for y in (fast, plain))
    assert (fast - plain).abs().square().mean() < 2e-6


@each(CHANNELS)
def test_convolution_is_the_plain_sum(make):
    channel, stream = make()(GRID), noise(GRID.samples)
    taps = channel.taps().expand(GRID.samples, -1).numpy()
    expected = [
        sum(taps[t, lag] * stream[t - lag].item() for lag in range(min(t + 1, taps.shape[1])))
        for t in range(GRID.samples)
    ]
    assert_close(channel.convolve(stream), np.array(expected))


@each(CHANNELS)
def test_taps_have_the_stated_covariance(make):
    model = make()
    taps = model(Grid(32, 0, 1), (8000,)).taps()[:, -1]
    assert taps.shape[-1] == len(model.lags(GRID))
    assert_mean(taps[:, :, None] * taps[:, None].conj(), model.covariance(GRID), 1e-5)
    assert 0.96 < np.trace(model.covariance(GRID)).real < 1.001  # the sinc's tails are cut


@each(CHANNELS)
def test_a_generator_fixes_the_draw(make):
    model, state = make(), torch.get_rng_state()
    first, second = (model(GRID, (4,), torch.Generator().manual_seed(1)) for _ in range(2))
    assert torch.equal(first.terms, second.terms)
    assert torch.equal(first[1:3].taps(), first.taps()[1:3])
    assert torch.equal(torch.get_rng_state(), state)


def test_long_channels_fold_like_short_ones():
    grid, x = Grid(16, 50, 2), noise(2, 16)
    channel = tl.Rayleigh(40)(grid)
    assert_close(channel.apply(x), channel.propagate(x))


@pytest.mark.parametrize("profile", PROFILES)
def test_profiles_have_unit_rms_delay_spread(profile):
    model = tl.TDL(profile, delay_spread_ns=1)
    delays, powers = np.array(model.delays_ns), np.array(model.powers)
    assert (powers @ delays**2 - (powers @ delays) ** 2) ** 0.5 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("profile", ["C", "D"])
def test_autocorrelation_is_jakes_plus_the_direct_ray(profile):
    model = tl.TDL(profile, delay_spread_ns=0, speed_kmh=500, min_lag=0, max_lag=0)
    taps = model(Grid(), (4000,)).taps()[:, ::64, 0]
    phase = 2 * np.pi * 500 / 3.6 * 28e9 / 299792458 * np.arange(24) * 64 / 7.68e6
    direct = (
        10**1.33 / (1 + 10**1.33) * (model.powers[0] + model.powers[1]) if profile == "D" else 0
    )
    expected = (1 - direct) * special.j0(phase) + direct * np.exp(0.7j * phase)
    assert_mean(taps * taps[:, :1].conj(), expected)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-10])
def test_the_rank_keeps_the_stated_share_of_the_power(tolerance):
    modes = Doppler(Grid(), 3113, tolerance).modes(torch.zeros((), dtype=torch.float64)).numpy()
    t = np.arange(1536)
    covariance = special.j0(2 * np.pi * 3113 / 7.68e6 * (t[:, None] - t))
    assert 0 <= np.trace(covariance - modes.T @ modes) / 1536 <= tolerance
    assert abs(covariance - modes.T @ modes).max() < 20 * tolerance
    assert len(modes) < 10


def test_default_ranks():
    channel = tl.TDL()(Grid())
    assert (channel.gains.shape[0], channel.rank) == (5, 2)


@pytest.mark.parametrize("name", ["c", "TDL-C", "tdl_c", " C "])
def test_spellings_of_a_profile(name):
    assert tl.TDL(name).powers == tl.TDL("C").powers
