"""The gain of a beam, fresh and stale, against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy.special import j0
from support import assert_mean, assert_rate, each, slow

import torchlink as tl
from torchlink import channels
from torchlink.precoding import EigenPrecoder, MatrixPrecoder
from torchlink.simulation import closed_form_ber, simulate_ber
from torchlink.waveforms import Flat, Grid

DOPPLER_HZ = 1000.0


def combining_ber(branches, snr_db):
    """Of QPSK with maximum-ratio combining of Rayleigh branches that each have this SNR."""
    per_bit = 10 ** (snr_db / 10) / 2
    one = (1 - math.sqrt(per_bit / (1 + per_bit))) / 2
    terms = (math.comb(branches - 1 + k, k) * (1 - one) ** k for k in range(branches))
    return one**branches * sum(terms)


def stale_ber(antennas, correlation, snr_db):
    """Given the old h, the gain is Rician. Over h, it is a binomial mixture of orders."""
    kept = correlation**2
    others = antennas - 1
    return sum(
        math.comb(others, k) * kept**k * (1 - kept) ** (others - k) * combining_ber(k + 1, snr_db)
        for k in range(antennas)
    )


def beam(tx, precoder, channel, waveform=None):
    ends = waveform or Flat(), channel, tl.OneTap()
    return tl.Link(tl.QAM(), *ends, tx_antennas=tx, precoder=precoder)


def moving():
    return channels.DelayProfile([0], [1], doppler_hz=DOPPLER_HZ, min_lag=0, max_lag=0)


@pytest.mark.parametrize(
    ("tx", "snr_db", "waveform", "taps"),
    [
        (2, 10, Flat(), 1),
        (3, 4, tl.OFDM(8, 3, 1), 4),
        slow(4, 8, Flat(), 1),
        slow(16, -6, Flat(), 1),
    ],
)
def test_one_beam_is_combining_of_as_many_branches(tx, snr_db, waveform, taps):
    link = beam(tx, EigenPrecoder(), tl.Rayleigh(taps), waveform)
    assert_rate(link, combining_ber(tx, snr_db), snr_db=snr_db, precision=0.05)
    assert closed_form_ber(link, snr_db) == pytest.approx(combining_ber(tx, snr_db), rel=1e-4)


class EqualGain(EigenPrecoder):
    def forward(self, response, spectrum):
        return super().forward(response, spectrum).sgn() / response.shape[-1] ** 0.5


def test_no_closed_form_is_given_for_other_precoders():
    for precoder in (MatrixPrecoder([1, 1]), EigenPrecoder(per_carrier=False), EqualGain()):
        with pytest.raises(ValueError, match="closed_form holds"):
            closed_form_ber(beam(2, precoder, tl.Rayleigh(2), tl.OFDM()), 0)


@pytest.mark.parametrize("turn", [1.2, 300, slow(0.5), slow(2.405), slow(3.8)])
def test_a_stale_beam_follows_the_jakes_correlation(turn):
    link = beam(4, EigenPrecoder(delay_s=turn / (2 * math.pi * DOPPLER_HZ)), moving())
    assert_rate(link, stale_ber(4, j0(turn), 4), snr_db=4, precision=0.04)


@pytest.mark.parametrize("precoder", [EigenPrecoder(delay_s=1), MatrixPrecoder([1, 2j, 0, -1])])
def test_a_very_stale_beam_is_one_chosen_at_random(precoder):
    link = beam(4, precoder, tl.TDL(speed_kmh=60, round_delays=True), tl.OFDM(16, 4, 1))
    assert_rate(link, combining_ber(1, 6), snr_db=6, precision=0.04, slack=0.01)


@pytest.mark.slow
def test_a_beam_that_ages_within_the_frame_is_warned_of(recwarn):
    beam(4, EigenPrecoder(), channels.FrequencyOffset(tl.TDL(speed_kmh=3), 5000), tl.OFDM())
    assert not [each for each in recwarn if "stale" in str(each.message)]
    with pytest.warns(UserWarning, match="stale even at precoder.delay_s=0"):
        beam(4, EigenPrecoder(), tl.TDL(speed_kmh=120), tl.OFDM())


def test_splitting_moves_the_past_too():
    link = beam(4, EigenPrecoder(delay_s=0.1 / (2 * math.pi * DOPPLER_HZ)), moving())
    [row] = simulate_ber(link, snr_db=[16], method="splitting", precision=0.3, max_frames=10**7)
    width = row["ber_high"] - row["ber_low"]
    assert abs(row["ber"] - stale_ber(4, j0(0.1), 16)) < width < row["ber"]


def tone(share, turns):
    return np.exp(1j * share * turns)


def profile(**options):
    return channels.DelayProfile([0, 0], [0.7, 0.3], doppler_hz=DOPPLER_HZ, **options)


# Each with E[h(t)·h*(t − τ)], as a function of 2π·f_D·τ.
MODELS = {
    "jakes": lambda: (profile(), j0),
    "ray": lambda: (profile(line_of_sight=True), lambda x: 0.7 * tone(0.7, x) + 0.3 * j0(x)),
    "offset": lambda: (channels.FrequencyOffset(profile(), 400), lambda x: j0(x) * tone(0.4, x)),
    "paths": lambda: (tl.Paths([0], max_doppler=DOPPLER_HZ, doppler_unit="hz"), j0),
    "shift": lambda: (tl.Paths([0], dopplers=[-500], doppler_unit="hz"), lambda x: tone(-0.5, x)),
    "varied": lambda: (channels.Varied(profile(), delay_spread_ns=None), j0),
    "still": lambda: (channels.DelayProfile([0], [1], speed_kmh=0), np.ones_like),
}


@each(MODELS)
def test_the_past_has_the_model_s_correlation_with_each_instant_of_the_frame(make):
    channel, correlation = make()
    grid = Grid(size=4, cp=0, blocks=2, spacing_khz=2)
    delay_s = 3e-4
    generator = torch.Generator().manual_seed(0)
    drawn, other = (channel(grid, (3000,), generator) for _ in range(2))
    place = drawn.lags.index(0)
    past = channel.taps_before(drawn, delay_s, lambda: other)[:, place, None]
    taps = drawn.taps()[..., place].expand(-1, grid.samples)
    turns = 2 * np.pi * DOPPLER_HZ * (delay_s + np.arange(grid.samples) / grid.sample_rate_hz)
    assert_mean(taps * past.conj(), correlation(turns), slack=0.01)
    assert_mean(past.abs().square(), 1.0, slack=0.01)
    torch.testing.assert_close(drawn.taps_at_start(), drawn.taps()[:, 0])


def test_a_very_stale_beam_keeps_the_gain_of_correlated_antennas():
    """For two antennas it is E[gᴴRg / gᴴg] over an independent g ~ CN(0, R)."""
    link = beam(2, EigenPrecoder(delay_s=1), channels.Kronecker(moving(), tx_correlation=0.8))
    eigenvalues = np.array([1.8, 0.2])
    powers = np.random.default_rng(0).exponential(size=(10**5, 2)) * eigenvalues
    gains = link.effective_channel(link.draw(20000, 0)).power()
    assert_mean(gains, np.mean(powers @ eigenvalues / powers.sum(1)), slack=0.005)


class Scaled(tl.TDL):
    def forward(self, grid, batch=(), generator=None):
        return super().forward(grid, batch, generator).scaled(torch.ones(1, 1))


@pytest.mark.parametrize(
    "make",
    [
        tl.Rayleigh,
        Scaled,
        lambda: tl.TDL(fading="tones"),
        lambda: channels.Varied(tl.TDL(), speed_kmh=[10, 500]),
    ],
)
def test_a_model_that_has_no_past_refuses_a_delay(make):
    with pytest.raises(ValueError, match=r"precoder\.delay_s"):
        beam(2, EigenPrecoder(delay_s=0.01), make(), tl.OFDM(blocks=1))
