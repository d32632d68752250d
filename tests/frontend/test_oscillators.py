"""Phase noise, IQ imbalance and the clock offset, against their closed forms."""

import math

import pytest
import torch
from support import SMALL, assert_close, each, noise

import torchlink as tl
from torchlink.frontend import (
    ClockOffset,
    IQCorrection,
    IQImbalance,
    PoleZeroPhaseNoise,
    Radio,
    Signal,
    WienerPhaseNoise,
)
from torchlink.link.audit import check_measurable
from torchlink.simulation import simulate_ber
from torchlink.waveforms import RRC, WOLA, Grid, ScatteredPilots

GRID = Grid()
STAGES = {
    "wiener": lambda: WienerPhaseNoise(1e3),
    "pole_zero": lambda: PoleZeroPhaseNoise.named("set_a", 28),
    "imbalance": lambda: IQImbalance(1, 5),
    "correction": IQCorrection,
    "clock": lambda: ClockOffset(200),
}


def through(stage, samples, grid=GRID):
    return stage(Signal(samples, grid, generator=torch.Generator().manual_seed(1))).samples


def decibels(power):
    return 10 * math.log10(power)


def error_db(actual, expected):
    return decibels((actual - expected).abs().square().mean() / expected.abs().square().mean())


@each(STAGES)
def test_each_stage_keeps_the_contract(make):
    tl.check(make())


@pytest.mark.parametrize(
    ("stage", "expected_db"),
    [
        (WienerPhaseNoise(100), -30.60),
        (WienerPhaseNoise(1000), -20.62),
        (PoleZeroPhaseNoise.named("tr38803", 28), -31.41),
        (PoleZeroPhaseNoise.named("set_a", 28), -29.28),
        (PoleZeroPhaseNoise.named("set_a", 14), -29.28 - 6.02),
    ],
)
def test_the_error_beside_the_common_phase_is_the_closed_form(stage, expected_db):
    turns = GRID.windows(through(stage, torch.ones(256, 1, GRID.samples) + 0j))
    left = 1 - turns.mean(-1).abs().square().mean()
    assert decibels(left) == pytest.approx(expected_db, abs=0.2)


def test_the_linewidth_is_the_full_width_at_half_height():
    turns = through(WienerPhaseNoise(2e3), torch.ones(1024, 1, GRID.samples) + 0j)
    correlation = (turns[..., 1200] * turns[..., 200].conj()).mean()
    assert correlation.real == pytest.approx(math.exp(-math.pi * 2e3 * 1000 / 7.68e6), abs=0.07)


def test_antennas_share_the_oscillator_and_frames_do_not():
    turns = through(WienerPhaseNoise(1e3), torch.ones(2, 3, GRID.samples) + 0j)
    assert torch.equal(turns[:, 0], turns[:, 2]) and not torch.allclose(turns[0], turns[1])


def test_the_imbalance_is_that_of_two_real_branches():
    sent = noise(4, 1, GRID.samples)
    gain = 10 ** (1 / 20)
    angle = math.radians(5)
    quadrature = gain * (sent.imag * math.cos(angle) - sent.real * math.sin(angle))
    expected = torch.complex(sent.real, quadrature) / math.sqrt((1 + gain**2) / 2)
    assert_close(through(IQImbalance(1, 5), sent), expected)
    assert IQImbalance(1, 5).image_db == pytest.approx(-22.83, abs=0.005)


@pytest.mark.parametrize("imbalance", [(0, 0), (1, 5), (-6, 30)])
@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_the_correction_leaves_the_image_that_its_samples_allow(imbalance, scale):
    sent = scale * noise(256, 1, GRID.samples)
    restored = through(IQCorrection(), through(IQImbalance(*imbalance), sent))
    # The image has a variance of 1/(2n), and the phase that follows from it half as much.
    assert error_db(restored, sent) == pytest.approx(decibels(0.75 / GRID.samples), abs=1)


def test_the_correction_gains_from_a_one_sided_spectrum():
    spectrum = noise(64, 1, GRID.samples)
    spectrum[..., : GRID.samples // 2] *= 0.1
    sent = torch.fft.ifft(spectrum)
    assert error_db(through(IQCorrection(), through(IQImbalance(1, 5), sent)), sent) < -44


def test_a_real_signal_warns_of_the_correction():
    radio = Radio(iq_correction=True)
    with pytest.warns(UserWarning, match="IQ correction itself adds an image"):
        check_measurable(tl.Link(tl.QAM(2), tl.WHTDM(), tl.AWGN(), tl.OneTap(), frontend=radio))


def test_true_csi_beside_a_drifting_phase_warns():
    radio = Radio(phase_noise_hz=100)
    with pytest.warns(UserWarning, match="drifts by 20 degrees"):
        check_measurable(tl.Link(tl.QAM(4), tl.OFDM(), tl.AWGN(), tl.OneTap(), frontend=radio))


@pytest.mark.parametrize(("ppm", "expected_db"), [(20, -37.44), (200, -17.44), (-200, -17.44)])
def test_the_error_of_a_clock_offset_is_the_closed_form(ppm, expected_db):
    sent = noise(32, 1, GRID.samples)
    drifted = through(ClockOffset(ppm), sent, Grid(pulse=RRC()))
    assert error_db(drifted, sent) == pytest.approx(expected_db, abs=0.2)


@pytest.mark.parametrize("grid", [GRID, Grid(pulse=RRC()), Grid(pulse=WOLA())])
@pytest.mark.parametrize("ppm", [300, -5000])
def test_a_fast_clock_lowers_a_tone(grid, ppm):
    times = torch.arange(GRID.samples) - (GRID.samples - 1) / 2
    tone, lowered = (torch.exp(0.9j * rate * times)[None, None] for rate in (1, 1 - 1e-6 * ppm))
    drifted = through(ClockOffset(ppm), tone, grid)
    assert error_db(drifted[..., 64:-64], lowered[..., 64:-64]) < -38


def test_a_split_piece_meets_the_same_phase_noise():
    link = tl.Link(
        tl.QAM(4), tl.OFDM(**SMALL), tl.AWGN(), tl.OneTap(), frontend=Radio(phase_noise_hz=1e3)
    )
    draw = link.draw(8, 0)
    assert_close(link.llr(draw.part(slice(3, 6)), 0.1), link.llr(draw, 0.1)[3:6])


def test_an_estimate_that_holds_the_phase_noise_gets_no_nmse():
    waveform = tl.OFDM(**SMALL)
    parts = {"pilots": ScatteredPilots(waveform, 2), "frontend": Radio(phase_noise_hz=100)}
    link = tl.Link(tl.QAM(4), waveform, tl.Rayleigh(), tl.OneTap(), **parts)
    [row] = simulate_ber(link, snr_db=[10], max_frames=4)
    assert "nmse_db" not in row


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"phase_noise_hz": -1}, "phase_noise_hz"),
        ({"phase_noise_model": "set_z"}, "phase_noise_model"),
        ({"phase_noise_model": "set_a", "carrier_ghz": 28e9}, "carrier_ghz"),
        ({"iq_phase_deg": 90}, "iq_phase_deg"),
        ({"iq_gain_db": math.nan}, "iq_gain_db"),
        ({"clock_ppm": 1e6}, "clock_ppm"),
    ],
)
def test_bad_levels_are_refused_by_their_keys(settings, key):
    with pytest.raises(ValueError, match=key):
        Radio(**settings)
