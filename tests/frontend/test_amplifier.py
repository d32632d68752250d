"""The amplifier of frontend=radio, against closed forms and an independent study's values."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from scipy import special
from support import SMALL, assert_close, noise, refused, run, slow, table
from torch import nn

import torchlink as tl
from torchlink.frontend import (
    Chain,
    Clipper,
    FrontEnd,
    MemoryPolynomial,
    PowerAmplifier,
    Radio,
    RappAmplifier,
)
from torchlink.frontend.polynomial import COEFFICIENTS
from torchlink.receivers import CancellingReceiver
from torchlink.simulation import simulate_ber
from torchlink.training.losses import aclr_loss, backoff_loss
from torchlink.waveforms import RRC, WOLA, ZeroPadded

SC = tl.DFTSOFDM
LINEAR_SNR_DB = {4: 9.79, 16: 16.55}  # for a BER of 1e-3


def transmitter_of(kind=tl.OFDM, order=4, pulse=RRC(), **radio):  # noqa: B008
    return tl.Transmitter(tl.Layout(tl.QAM(order), kind().with_pulse(pulse)), Radio(**radio))


def small_link(mapper=None, pulse=RRC(), **parts):  # noqa: B008
    waveform = tl.WHTDM(**SMALL).with_pulse(pulse)
    detector = None if "receiver" in parts else tl.LMMSE()
    return tl.Link(mapper or tl.QAM(), waveform, tl.TDL(), detector, **parts)


def gaussian_point(**radio):
    """1,024 carriers of 64QAM without a prefix are Gaussian, with a flat spectrum."""
    layout = tl.Layout(tl.QAM(64), tl.OFDM(size=1024, cp=0, blocks=2))
    return tl.Transmitter(layout, Radio(oversampling=8, **radio)).operating_point()


class Cubic(nn.Module):
    def __init__(self, weight):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(weight))

    def forward(self, samples):
        return samples * (1 + self.weight * samples.abs().square())


@pytest.mark.parametrize("offset", [1.0, slow(1.22)])
@torch.no_grad()
def test_the_aclr_of_a_cubic(offset):
    c = -0.03
    expected = ((1 + 2 * c) ** 2 + 4 * c**2 / 3) / (c**2 * (2 - offset) ** 3 / 3)
    point = gaussian_point(amplifier=Cubic(c), backoff_db=0, aclr_offset=offset)
    assert point.levels.aclr_db == pytest.approx(10 * math.log10(expected), abs=0.2)


@pytest.mark.parametrize("backoff_db", [0, slow(3), slow(6)])
def test_the_gain_and_the_distortion_of_a_limiter(backoff_db):
    gamma = 10 ** (backoff_db / 20)
    output_power = 1 - math.exp(-(gamma**2))
    alpha = output_power + math.sqrt(math.pi) / 2 * gamma * special.erfc(gamma)
    layout = tl.Layout(tl.QAM(64), tl.OFDM(size=1024, cp=0, blocks=2))
    transmitter = tl.Transmitter(layout, Radio(amplifier=Clipper(0.0), backoff_db=backoff_db))
    point = transmitter.operating_point()
    assert_close(point.response.mean(), alpha / output_power**0.5, 0.003)
    assert point.levels.output_backoff_db == pytest.approx(
        backoff_db - 10 * math.log10(output_power), abs=0.03
    )
    symbols = transmitter.prepare(transmitter.random_bits(512 if backoff_db else 64)).symbols
    clean = tl.Transmitter(layout).emit(symbols).samples * point.response.mean()
    ratio = clean.abs().square().mean() / (transmitter.emit(symbols).samples - clean).var()
    expected = alpha**2 / (output_power - alpha**2)
    assert 10 * ratio.log10() == pytest.approx(10 * math.log10(expected), abs=0.2)


@pytest.mark.parametrize("backoff_db", [3, slow(6), slow(10)])
def test_the_aclr_of_rapp_follows_from_its_laguerre_series(backoff_db):
    power, weights = special.roots_laguerre(100)
    gain = (1 + (power / 10 ** (backoff_db / 10)) ** 2) ** -0.25
    frequency = np.fft.fftfreq(2**13, 1 / 32)
    correlation = np.fft.ifft(abs(frequency + 1e-9) < 0.5) * 32
    total = 0
    for k in range(12):
        b = weights @ (gain * power * special.eval_genlaguerre(k, 1, power)) / math.sqrt(k + 1)
        total = total + b**2 * correlation * abs(correlation) ** (2 * k)
    spectrum = np.fft.fft(total).real
    own, neighbour = (spectrum[abs(frequency - at + 1e-9) < 0.5].sum() for at in (0, 1.22))
    measured = gaussian_point(backoff_db=backoff_db).levels.aclr_db
    assert measured == pytest.approx(10 * math.log10(own / neighbour), abs=0.2)


# The ACLR at an input back-off of 6 dB, the output back-offs for 30 and 45 dB, and the EVM in %.
@pytest.mark.parametrize(
    ("kind", "order", "expected"),
    [
        (SC, 4, (43.0, 2.73, 6.74, 4.2)),
        slow(SC, 16, (39.3, 3.72, 7.85, 5.9)),
        slow(tl.OFDM, 4, (33.5, 5.26, 10.19, 8.6)),
        slow(tl.OFDM, 16, (33.4, 5.29, 10.25, 8.7)),
        slow(tl.WHTDM, 4, (33.6, 5.25, 10.20, 8.6)),
        slow(tl.WHTDM, 16, (33.6, 5.24, 10.21, 8.7)),
        slow(tl.AFDM, 4, (33.5, 5.25, 10.21, 8.6)),
        slow(tl.AFDM, 16, (33.5, 5.27, 10.24, 8.7)),
        slow(tl.OTFS, 4, (33.9, 5.16, 10.02, 8.5)),
        slow(tl.OTFS, 16, (33.7, 5.21, 10.11, 8.6)),
    ],
)
def test_the_backoffs_of_rapp(kind, order, expected):
    fixed, loose, tight = (
        transmitter_of(kind, order, **level).operating_point()
        for level in ({"backoff_db": 6}, {"aclr_db": 30}, {"aclr_db": 45})
    )
    evm = 100 * 10 ** (loose.evm_db / 20)
    levels = fixed.levels.aclr_db, loose.levels.output_backoff_db, tight.levels.output_backoff_db
    assert [*map(float, levels), float(evm)] == pytest.approx(expected, abs=0.2)
    assert loose.levels.aclr_db == pytest.approx(30, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "order", "pulse", "amplifier", "aclr_db", "backoff_db"),
    [
        slow(tl.OFDM, 4, WOLA(), "rapp", 30, 5.12),
        (tl.OFDM, 4, RRC(), "polynomial", 30, 6.32),
        slow(tl.OFDM, 16, WOLA(), "rapp", 45, 10.07),
        slow(tl.OFDM, 16, RRC(), "polynomial", 45, 11.24),
        slow(SC, 4, WOLA(), "rapp", 45, 7.87),
        slow(SC, 4, RRC(), "polynomial", 45, 7.92),
        slow(SC, 16, WOLA(), "rapp", 30, 4.00),
        slow(SC, 16, RRC(), "polynomial", 30, 4.16),
    ],
)
def test_the_other_backoffs(kind, order, pulse, amplifier, aclr_db, backoff_db):
    transmitter = transmitter_of(kind, order, pulse, amplifier=amplifier, aclr_db=aclr_db)
    assert transmitter.operating_point().levels.output_backoff_db == pytest.approx(
        backoff_db, abs=0.1
    )


def total_degradation(kind, order, output_backoff_db):
    """From the errors that a link counts around a BER of 1e-3."""
    backoff_db = output_backoff_db
    for _ in range(8):
        levels = transmitter_of(kind, order, backoff_db=backoff_db).operating_point().levels
        backoff_db += 1.3 * (output_backoff_db - float(levels.output_backoff_db))
    radio = Radio(backoff_db=backoff_db)
    link = tl.Link(tl.QAM(order), kind().with_pulse(RRC()), tl.AWGN(), tl.OneTap(), frontend=radio)
    points = LINEAR_SNR_DB[order] + np.array([-0.2, 0.5, 1.5, 2.5, 3.5, 4.5])
    rows = simulate_ber(link, snr_db=points, precision=0, max_frames=1024)
    rows = [row for row in rows if row["ber"]]
    logs = [-math.log(row["ber"]) for row in rows]
    needed = np.interp(-math.log(1e-3), logs, [row["saturation_snr_db"] for row in rows])
    return needed - LINEAR_SNR_DB[order]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "order", "output_backoff_db", "degradation_db"),
    [
        (tl.OFDM, 4, 2, 5.02),
        (tl.OFDM, 4, 4, 4.82),
        (tl.OFDM, 4, 5.26, 5.63),
        (tl.OFDM, 16, 6, 7.15),
        (tl.OFDM, 16, 8, 8.26),
        (tl.OTFS, 4, 5.16, 5.53),
        (SC, 4, 2, 2.18),
        (SC, 4, 2.73, 2.84),
        (SC, 16, 2, 5.69),
        (SC, 16, 3, 4.55),
        (SC, 16, 4, 4.67),
    ],
)
def test_total_degradation(kind, order, output_backoff_db, degradation_db):
    measured = total_degradation(kind, order, output_backoff_db)
    assert measured == pytest.approx(degradation_db, abs=0.3)


def test_the_polynomial_is_its_formula():
    x = 0.5 * noise(64, dtype=torch.cdouble).numpy()
    limited = x * np.minimum(1, 0.75 / abs(x))
    expected = sum(
        c * np.roll(limited * abs(limited) ** (2 * m), q)
        for q, row in enumerate(COEFFICIENTS)
        for m, c in enumerate(row)
    )
    assert_close(MemoryPolynomial().double()(torch.from_numpy(x)), expected, 1e-6)


@pytest.mark.parametrize(
    ("waveform", "antennas"),
    [
        slow(tl.OFDM(**SMALL, guard=4), 2),
        (tl.SCFDMA(**SMALL, transform="dft", allocation="localised"), 1),
        slow(ZeroPadded(tl.OTFS, 16, 4, 4), 1),
    ],
)
def test_the_receiver_is_told_the_true_gain_and_distortion(waveform, antennas):
    parts = {"tx_antennas": antennas, "rx_antennas": antennas, "shared_channel": True}
    linear = tl.Link(tl.QAM(16), waveform.with_pulse(RRC()), tl.AWGN(), tl.LMMSE(), **parts)
    link = linear.with_parts(frontend=Radio(amplifier="polynomial", backoff_db=5))
    draw = link.draw(256, 0)
    arrival = link.arrival(draw, 0.0)
    error = waveform.from_bins(arrival.bins - linear.arrival(draw, 0.0).bins)
    assert error.abs().square().mean() == pytest.approx(float(arrival.noise_var), rel=0.1)
    # The SNR refers to the output, and the saturation power to that of all amplifiers together.
    [row] = simulate_ber(link, snr_db=[10], max_frames=1)
    symbols = link.transmitter.prepare(draw.bits).symbols
    emitted, clean = (each.transmitter.emit(symbols).samples.var() for each in (link, linear))
    assert emitted == pytest.approx(float(clean), rel=0.01)
    power_db = 10 * math.log10(link.layout.sample_power)
    assert row["saturation_snr_db"] == pytest.approx(
        10 + power_db + row["output_backoff_db"], abs=0.05
    )


def test_the_llrs_behind_an_amplifier_are_calibrated_in_every_fade():
    waveform = tl.OFDM().with_pulse(RRC())
    link = tl.Link(tl.QAM(64), waveform, tl.Rayleigh(4), tl.OneTap(), frontend=Radio(backoff_db=4))
    draw = link.draw(32, 0)
    llr = link.llr(draw, 1e-4)
    wrong = ((llr > 0) != draw.bits).float().mean()
    assert (-llr.abs()).sigmoid().mean() == pytest.approx(wrong, rel=0.25)


def test_a_link_of_symbols_states_the_distortion_of_gaussian_ones():
    link = tl.SymbolLink(SC().with_pulse(RRC()), tl.AWGN(), frontend=Radio(backoff_db=4))
    symbols = noise(32, link.symbols_per_frame)
    estimate, variance = link(symbols, 1e-4)
    assert (estimate - symbols).var() == pytest.approx(float(variance.mean()), rel=0.1)


def test_the_levels_follow_a_change_and_survive_a_copy():
    model = Cubic(-0.1)
    link = small_link(frontend=Radio(amplifier=model, backoff_db=6))
    with torch.no_grad():
        first = link.transmitter.operating_point()
        assert link.transmitter.operating_point() is first
        twin = pickle.loads(pickle.dumps(copy.deepcopy(link)))
        model.weight.data /= 2
        halved = link.transmitter.operating_point()
        assert halved.levels.aclr_db - first.levels.aclr_db == pytest.approx(6.2, abs=0.2)
        assert_close(twin.transmitter.operating_point().levels.aclr_db, first.levels.aclr_db)
        assert link.double().transmitter.operating_point().response.dtype == torch.complex128


@pytest.mark.slow
def test_the_backoff_for_an_aclr_has_the_gradient_of_its_root():
    predistorter = Cubic(0.1)
    model = nn.Sequential(predistorter, RappAmplifier(0.0))
    link = small_link(frontend=Radio(amplifier=model, aclr_db=35)).double()
    backoff_loss(link, None, 0.1).backward()
    ends = []
    for weight in (0.08, 0.12):
        predistorter.weight.data.fill_(weight)
        ends.append(backoff_loss(link, None, 0.1).item())
    assert ends[1] < ends[0]
    assert predistorter.weight.grad == pytest.approx((ends[1] - ends[0]) / 0.04, rel=0.05)


@pytest.mark.slow
def test_a_predistorter_learns_from_the_aclr():
    predistorter = MemoryPolynomial([[1, 0]], limit=2, trainable=True)
    model = nn.Sequential(predistorter, RappAmplifier(0.0, smoothness=1))
    link = small_link(frontend=Radio(amplifier=model, backoff_db=10))
    optimiser = torch.optim.Adam(link.parameters(), lr=0.06)
    draw = link.draw(32, 0)
    losses = []
    for _ in range(8):
        losses.append(aclr_loss(link, draw, 0.1))
        losses[-1].backward()
        optimiser.step()
        optimiser.zero_grad()
    assert losses[-1] < losses[0] - 6


@pytest.mark.parametrize(
    ("pulse", "amplifier", "receiver"),
    [
        (WOLA(2), "polynomial", "known"),
        slow(RRC(), "rapp", "fitted"),
        slow(None, "rapp", None),
    ],
)
def test_links_with_an_amplifier_run_on_fake_cuda(pulse, amplifier, receiver):
    parts = {"frontend": Radio(amplifier=amplifier, aclr_db=30)}
    if receiver:
        parts["receiver"] = CancellingReceiver(
            tl.OneTap(), iterations=1, adjoint=False, amplifier=receiver
        )
    with fake_cuda(small_link(pulse=pulse, **parts)) as link:
        draw = link._draw(link.random_bits(2), None, None)
        assert link.llr(draw, 0.1).is_cuda and aclr_loss(link, draw, 0.1).is_cuda


@pytest.mark.slow
def test_the_adjoint_runs_on_meta():
    """Autograd cannot run on fake CUDA tensors."""
    receiver = CancellingReceiver(tl.OneTap(), iterations=2)
    link = small_link(frontend=Radio(aclr_db=30), receiver=receiver).to("meta")
    assert link(link.random_bits(2), 0.1).is_meta


@pytest.mark.slow
def test_the_contracts_hold():
    tl.check(Radio(aclr_db=30))
    tl.check(small_link(tl.QAM(16, trainable=True), frontend=Radio(aclr_db=30), tx_antennas=2))
    receiver = CancellingReceiver(tl.LMMSE(), iterations=2)
    tl.check(small_link(frontend=Radio(backoff_db=3), receiver=receiver, rx_antennas=2))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Radio(backoff_db=6, aclr_db=30), "either backoff_db or aclr_db"),
        (lambda: Radio(amplifier="polynomial"), "either backoff_db or aclr_db"),
        (lambda: Radio(amplifier="saleh", aclr_db=30), "amplifier=saleh"),
        (lambda: Radio(aclr_db=-30), "aclr_db=-30"),
        (lambda: Radio(aclr_db=30, oversampling=2), "use 4 or more"),
        (lambda: Radio(aclr_db=30, aclr_offset=0.5), "aclr_offset=0.5"),
        (lambda: Radio(amplifier="polynomial", aclr_db=30, oversampling=6), "multiple of 4"),
        (lambda: MemoryPolynomial([[1, 2], [3]]), "one equal row"),
        (lambda: small_link(pulse=WOLA(1), frontend=Radio(aclr_db=60)), "out of reach"),
        (lambda: small_link(frontend=Radio(amplifier=Cubic(math.nan), backoff_db=6)), "NaN"),
        (lambda: aclr_loss(link := small_link(frontend=FrontEnd()), link.draw(1), 0), "radio"),
        (
            lambda: small_link(frontend=Chain([PowerAmplifier(Clipper(0), backoff_db=3)] * 2)),
            "one PowerAmplifier",
        ),
        (
            lambda: transmitter_of(lambda: tl.OFDM(8, 2, 1), aclr_db=30).operating_point(),
            "waveform.blocks",
        ),
    ],
)
def test_bad_settings_are_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.slow
def test_an_amplifier_with_a_gain_warns():
    model = MemoryPolynomial([[10]], limit=1)
    link = small_link(frontend=Radio(amplifier=model, backoff_db=26))
    with pytest.warns(UserWarning, match="gain of (19.9|20)"):
        simulate_ber(link, snr_db=[10], max_frames=1)


def test_a_run_with_a_users_amplifier_has_the_columns_and_the_spectrum(tmp_path):
    light = "budget=smoke snr_db=10 channel=awgn pulse=rrc frontend=radio frontend.aclr_db=35"
    own = "+frontend.amplifier._target_=torchlink.frontend.Clipper +frontend.amplifier.level_db=3"
    figures = "+figures.spectrum.data=spectrum +figures.ber.x=saturation_snr_db"
    [row] = run(light, own, figures, folder=tmp_path)
    assert float(row["aclr_db"]) == pytest.approx(35, abs=0.01)
    assert float(row["evm_db"]) < -20 and float(row["output_backoff_db"]) > 3
    lines = table(tmp_path, "spectrum.csv")
    frequency, level = np.array([[line["frequency"], line["psd_db"]] for line in lines], float).T
    own_band, neighbour = (sum(10 ** (level[abs(frequency - at) < 0.5] / 10)) for at in (0, 1.22))
    assert 10 * math.log10(own_band / neighbour) == pytest.approx(35, abs=0.4)
    assert "either" in refused(light, "frontend.backoff_db=6", folder=tmp_path / "both")
