"""Correlated antennas keep the power and the fading of each pair, for any channel."""

import numpy as np
import pytest
import torch
from scipy import special
from support import assert_close, assert_mean, assert_rate, each, noise, refused, run

import torchlink as tl
from torchlink.channels import (
    Channel,
    DelayProfile,
    FrequencyOffset,
    Kronecker,
    MeasuredPaths,
    MeasuredTaps,
    ShiftedProfile,
    Varied,
    from_taps,
)
from torchlink.waveforms import Grid

GRID = Grid(4, 0, 1)
K = 4.0
FLAT = {"line_of_sight": True, "min_lag": 0, "max_lag": 0}
COMPLEX = np.array([[1, 0.8j], [-0.8j, 1]])


def rician(**options):
    return DelayProfile([0, 0], [K, 1], **FLAT, **options)


def rician_taps(ray, scattered):
    return (K**0.5 * ray + scattered) / (K + 1) ** 0.5


class FixedRay(Channel):
    """A ray that turns from the same phase in every frame."""

    def forward(self, grid, batch=(), generator=None):
        ray = torch.exp(0.1j * torch.arange(grid.samples))[:, None]
        scattered = torch.randn(*batch, 1, 1, dtype=torch.cfloat, generator=generator)
        return from_taps(grid, rician_taps(ray, scattered))


class RandomRay(Channel):
    def forward(self, grid, batch=(), generator=None):
        ray, scattered = torch.randn(2, *batch, 1, 1, dtype=torch.cfloat, generator=generator)
        return from_taps(grid, rician_taps(ray.sgn(), scattered))


class Rebuilt(DelayProfile):
    def forward(self, grid, batch=(), generator=None):
        return from_taps(grid, super().forward(grid, batch, generator).taps())


def measured():
    return rician_taps(1j, noise(50_000, 1))


RANDOM_PHASE = {
    "at_rest": lambda: rician(speed_kmh=0),
    "moving": lambda: rician(speed_kmh=500),
    "tones": lambda: rician(fading="tones"),
    "shifted": lambda: ShiftedProfile([0, 0], [K, 1], [900, -400], **FLAT),
    "offset": lambda: FrequencyOffset(rician(), 2e3),
    "varied": lambda: Varied(rician(), speed_kmh=[0, 300]),
    "subclass": lambda: Rebuilt([0, 0], [K, 1], **FLAT),
}
FIXED_PHASE = {
    "measured_taps": lambda: MeasuredTaps(measured()),
    "measured_paths": lambda: MeasuredPaths(measured().view(-1, 1, 1, 1, 1), torch.zeros(1)),
    "measured_offset": lambda: FrequencyOffset(MeasuredTaps(measured()), 2e3),
    "own": FixedRay,
}
RICIAN = RANDOM_PHASE | FIXED_PHASE


def gains(channel, frames=4000):
    """``[frames, 3, 2]``, at the end of the frame."""
    return channel.draw_pairs(GRID, (frames,), (3, 2)).taps()[..., -1, 0]


@each(RICIAN)
@pytest.mark.parametrize(
    ("rx", "tx", "ray"),
    [(0.9, 0.5, "independent"), (-0.7, COMPLEX, "independent"), (0.6, COMPLEX, "plane_wave")],
)
def test_each_pair_keeps_its_power_and_k_factor(make, rx, tx, ray):
    powers = gains(Kronecker(make(), rx, tx, direct_ray=ray)).abs().square()
    assert_mean(powers, 1, 0.02)
    assert_mean(powers.square(), 2 - (K / (K + 1)) ** 2, 0.04)


@each(RICIAN | {"own_random_phase": RandomRay})
def test_fully_correlated_antennas_repeat_one_antenna(make):
    drawn = gains(Kronecker(make(), -1, [[1, 1j], [-1j, 1]]), 8)
    assert_close(drawn, drawn[:, :1, :1] * torch.tensor([[1], [-1], [1]]) * torch.tensor([1, -1j]))


@each(RANDOM_PHASE)
def test_the_gains_have_the_stated_correlation(make):
    drawn = gains(Kronecker(make(), -0.7, COMPLEX)).flatten(1)
    receiving = (-0.7) ** abs(np.subtract.outer(range(3), range(3)))
    assert_mean(drawn[:, :, None] * drawn[:, None].conj(), np.kron(receiving, COMPLEX), 0.01)


@each(RICIAN)
def test_a_plane_wave_has_rank_one_beside_the_correlated_scattering(make):
    drawn = gains(Kronecker(make(), 0, 0.5, direct_ray="plane_wave")).flatten(1)
    expected = (K + np.kron(np.eye(3), [[1, 0.5], [0.5, 1]])) / (K + 1)
    assert_mean(drawn[:, :, None] * drawn[:, None].conj(), expected, 0.02)


def test_two_fully_correlated_antennas_gain_3_db_on_tdl_d():
    channel = Kronecker(tl.TDL("D", speed_kmh=0), rx_correlation=1)
    link = tl.Link(tl.QAM(), tl.OFDM(blocks=1), channel, tl.OneTap(), rx_antennas=2)
    response = channel(link.waveform.grid, (20_000,)).frequency_response()
    expected = special.ndtr(-(20**0.5) * response.abs().numpy()).mean()
    assert_rate(link, expected, snr_db=10, slack=0.05)


def test_a_fixed_tap_gains_no_power(tmp_path):
    (tmp_path / "tap.csv").write_text("1+0j")
    keys = "channel=file rx_antennas=2 rx_correlation=0.9 snr_db=4 budget=smoke"
    [row] = run(keys, f"channel.path={tmp_path / 'tap.csv'}", folder=tmp_path / "run")
    expected = special.ndtr(-((2 * 10**0.4) ** 0.5))
    assert abs(float(row["ber"]) - expected) < 4 * (expected / int(row["bits"])) ** 0.5


def test_the_key_for_the_direct_ray(tmp_path):
    keys = "channel.profile=D tx_antennas=2 rx_antennas=2 snr_db=20 detector=one_tap"
    keys += " waveform.blocks=1 stop.max_frames=400"
    [row] = run(keys, "direct_ray=plane_wave", folder=tmp_path / "run")
    assert float(row["ber_low"]) < 2.4e-2 and float(row["ber_high"]) > 1.9e-2
    assert "did you mean plane_wave" in refused(keys, "direct_ray=planewave", folder=tmp_path)


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (RandomRay, {"rx_correlation": 0.5}, "0.3. times the variance of Rayleigh fading"),
        (RandomRay, {"direct_ray": "plane_wave"}, "direct_ray=independent"),
        (lambda: MeasuredTaps(noise(500, 1).sgn()), {"tx_correlation": 0.5}, "of 0 or 1"),
        (lambda: FrequencyOffset(tl.AWGN(), 100), {"rx_correlation": 0.5}, "fixes how"),
    ],
)
def test_fading_that_mixing_would_change_is_refused(make, options, words):
    with pytest.raises(ValueError, match=words):
        gains(Kronecker(make(), **options), 1)


def test_a_gaussian_channel_of_ones_own_is_mixed_like_ours():
    class Own(Channel):
        def forward(self, grid, batch=(), generator=None):
            return from_taps(grid, torch.randn(*batch, 1, 1, dtype=torch.cfloat))

    drawn = []
    for channel in (Own(), tl.Rayleigh()):
        torch.manual_seed(0)
        drawn.append(gains(Kronecker(Kronecker(channel, 0.8), 0, COMPLEX), 4))
        torch.manual_seed(0)
        drawn.append(gains(Kronecker(channel, 0.8, COMPLEX), 4))
    for other in drawn[1:]:
        assert_close(other, drawn[0])


def test_what_a_subclass_draws_for_each_pair_is_said_to_stay_independent():
    class Shadowed(tl.Rayleigh):
        def forward(self, grid, batch=(), generator=None):
            drawn = super().forward(grid, batch, generator)
            return drawn.scaled(torch.rand(*batch, 1, 1, generator=generator))

    with pytest.warns(UserWarning, match="reach only the model that it is built on"):
        gains(Kronecker(Shadowed(), 0.5), 1)
