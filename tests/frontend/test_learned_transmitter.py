"""Filters, predistorters and centroids: their bookkeeping, and an independent study's values."""

import copy
import warnings

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from scipy import signal as scipy_signal
from support import ROOT, SMALL, assert_close, noise, run, slow

import torchlink as tl
from torchlink.frontend import (
    SLM,
    ClipAndFilter,
    InBandFilter,
    NeuralPredistorter,
    Radio,
    RappAmplifier,
    Signal,
    SuccessivePredistorter,
    papr_db,
)
from torchlink.frontend.shaping import Shaping, match, shape
from torchlink.link.power import transmit_power_db
from torchlink.link.radio_checks import check_filters
from torchlink.precoding import MatrixPrecoder
from torchlink.receivers import CancellingReceiver, CentroidReceiver
from torchlink.receivers.centroids import centroids
from torchlink.simulation import simulate_ber
from torchlink.training import Recipe, cross_entropy_loss, saturation_snr_loss
from torchlink.waveforms import RRC, WOLA, Grid, ScatteredPilots
from torchlink.waveforms.pulses import Sinc
from torchlink.weights import load_weights, save_weights

LINEAR_SNR_DB = 16.55  # of 16QAM, for a BER of 1e-3
LEARNED = {"predistorter": "neural", "transmit_taps": 9, "receive_taps": 9}
GRID = Grid(256, 0, 1, pulse=RRC())


def single_carrier(mapper=None, receiver=None, **radio):
    waveform = tl.DFTSOFDM(size=1024, cp=0, blocks=1).with_pulse(RRC())
    receiver = receiver or CentroidReceiver(tl.OneTap())
    frontend = Radio(**radio)
    return tl.Link(mapper or tl.APSK(), waveform, tl.AWGN(), receiver=receiver, frontend=frontend)


def disturbed(module, size=0.05):
    """As if it had been trained, but for no purpose."""
    generator = torch.Generator().manual_seed(1)
    for parameter in module.parameters():
        parameter.data += size * torch.randn(parameter.shape, generator=generator)
    return module


def symbols(grid=GRID):
    mapper = tl.APSK()
    bits = torch.randint(2, (8, 1, 1, 4 * grid.samples), generator=torch.Generator().manual_seed(0))
    return Signal(mapper(bits), grid)


@torch.no_grad()
def needed_db(link):
    return float(saturation_snr_loss(link, None, 0.0))


@pytest.mark.parametrize("oversampling", [4, 6])
@torch.no_grad()
def test_a_filter_convolves_with_taps_that_are_half_a_sample_apart(oversampling):
    taps = disturbed(InBandFilter(5), 0.3)
    shaped = shape(symbols(), oversampling)
    step = oversampling // 2
    echoes = [tap * shaped.samples.roll(step * (k - 2), -1) for k, tap in enumerate(taps.weights)]
    assert_close(taps(shaped).samples, sum(echoes))


@torch.no_grad()
def test_a_filter_and_a_predistorter_stay_in_the_band_of_the_pulse():
    shaping = Shaping(4, disturbed(NeuralPredistorter(), 0.2), disturbed(InBandFilter(), 0.2))
    stream = shaping.shape(symbols()).samples.numpy()
    frequency, power = scipy_signal.periodogram(stream, 4, return_onesided=False)
    assert power[..., abs(frequency) > 0.61].sum() < 1e-4 * power.sum()


@pytest.mark.parametrize("pulse", [RRC(), RRC(0.5), Sinc(), WOLA(2)])
@torch.no_grad()
def test_white_noise_stays_white_behind_any_receive_filter(pulse):
    """So the noise that a link adds at the sample rate is that which the filter would pass."""
    grid = Grid(16, 4, 2, pulse=pulse)
    impulses = Signal(torch.eye(4 * grid.samples, dtype=torch.cfloat), grid, oversampling=4)
    taps = disturbed(InBandFilter(), 0.5)
    plain, filtered = (match(each).samples for each in (impulses, taps.at_receiver(impulses)))
    assert_close(filtered.mH @ filtered, plain.mH @ plain, 1e-4)


@torch.no_grad()
def test_unmatched_filters_lose_what_their_folded_spectra_say():
    link = single_carrier(backoff_db=60, transmit_taps=5, receive_taps=5)
    stage = disturbed(link.frontend, 0.3).transmit[0]
    frequency = np.arange(-1024, 1024) / 1024
    pulse = np.cos(np.pi / 2 * ((abs(frequency) - 0.39) / 0.22).clip(0, 1))
    delays = np.exp(-1j * np.pi * frequency[:, None] * np.arange(-2, 3))
    sending, hearing = (
        pulse * (delays @ each.weights.numpy())
        for each in (stage.transmit_filter, stage.receive_filter)
    )
    gain = abs((sending * hearing).reshape(2, -1).sum(0)) ** 2
    noise_power = (abs(hearing) ** 2).reshape(2, -1).sum(0)
    loss = np.mean(noise_power / gain) * 2 * np.mean(abs(sending) ** 2)
    assert loss > 1.05
    point = link.transmitter.operating_point()
    assert point.noise_gain == pytest.approx(loss, rel=0.01)

    def half_a_sample_late(response):
        late = response * np.exp(-1j * np.pi * frequency)
        return late.reshape(2, -1).sum(0) / response.reshape(2, -1).sum(0)

    exact, modelled = map(half_a_sample_late, (sending * hearing, pulse**2))
    error = np.mean(abs(exact - modelled) ** 2) / np.mean(abs(modelled) ** 2)
    found = point.drive.shaping.delay_error(link.waveform.grid, link.anchor)
    assert found == pytest.approx(error, rel=0.05)


def test_strong_filters_warn_only_on_paths_between_the_samples():
    radio = disturbed(Radio(backoff_db=6, transmit_taps=5, receive_taps=5), 0.3)
    link = tl.Link(tl.QAM(), tl.OFDM().with_pulse(RRC()), tl.TDL(), tl.OneTap(), frontend=radio)
    with pytest.warns(UserWarning, match="for a path between the samples"):
        check_filters(link)
    with warnings.catch_warnings(action="error"):
        check_filters(link.with_parts(channel=tl.Rayleigh(taps=4)))


@pytest.mark.parametrize("predistorter", ["neural", slow("clip_and_filter"), slow("successive")])
@torch.no_grad()
def test_no_weights_change_the_power_or_the_aclr(predistorter):
    keys = LEARNED | {"predistorter": predistorter}
    link = single_carrier(aclr_db=30, trainable_backoff=True, **keys)
    stage = disturbed(link.frontend).transmit[0]
    stage.transmit_filter.weights *= 3
    stage.receive_filter.weights *= 5
    stage.added_backoff.fill_(-1e-4)
    sent = link.transmitter.prepare(link.draw(32, "fresh").bits).symbols
    emitted = link.transmitter.emit(sent).samples
    assert emitted.abs().square().mean() == pytest.approx(1, abs=0.01)
    assert link.transmitter.aclr_db(sent) == pytest.approx(30, abs=0.2)
    assert transmit_power_db(link)[0] < 0.02
    point = link.transmitter.operating_point()
    assert 10 * emitted.abs().square().max().log10() < point.levels.saturation_db
    assert point.levels.input_backoff_db < point.levels.output_backoff_db


@torch.no_grad()
def test_new_filters_and_a_new_network_change_nothing():
    link = single_carrier(backoff_db=3, **LEARNED)
    bits = link.draw(1, 0).bits
    assert_close(link.transmit(bits), single_carrier(backoff_db=3).transmit(bits), 1e-4)


@torch.no_grad()
def test_the_network_turns_and_scales_with_the_signal_and_leaves_silence():
    network = disturbed(NeuralPredistorter(), 0.2)
    samples = noise(2, 1, 1, 256)
    samples[..., :9] = 0
    output = network(Signal(samples, GRID)).samples
    assert (output - samples).abs().mean() > 0.05
    assert not output[..., :9].any()
    assert_close(network(Signal(0.5j * samples, GRID, power=0.25)).samples, 0.5j * output)


@pytest.mark.slow
@pytest.mark.parametrize(
    "stage",
    [
        NeuralPredistorter(),
        ClipAndFilter(trainable=True),
        SuccessivePredistorter(RappAmplifier(0.0), trainable=True),
    ],
)
def test_a_predistorter_obeys_the_rules_of_a_stage(stage):
    tl.check(stage)


def test_clipping_and_filtering_lowers_the_peaks():
    signal = symbols()
    before, after = (
        papr_db(shape(each, 4).samples, 1).mean() for each in (signal, ClipAndFilter(2, 6)(signal))
    )
    assert after < before - 1.5


def test_successive_predistortion_inverts_its_model():
    signal = symbols()
    stage = SuccessivePredistorter(RappAmplifier(0.0), 8, iterations=12, step=1, gain=0.9)
    shaped = shape(stage(signal), 4)
    output = match(shaped.with_samples(RappAmplifier(8.0)(shaped.samples)))
    assert_close(output.samples, 0.9 * signal.samples, 2e-3)


# An independent simulation gave these total degradations, to ±0.03 dB.
@pytest.mark.parametrize(
    ("mapper", "amplifier", "expected"),
    [
        (tl.APSK(ring_ratio=2.8), "rapp", 4.13),
        slow(tl.QAM(16), "rapp", 4.32),
        slow(tl.APSK(), "limiter", 2.87),
    ],
)
def test_the_loss_is_the_total_degradation(mapper, amplifier, expected):
    link = single_carrier(mapper, amplifier=amplifier, aclr_db=30)
    assert needed_db(link) - LINEAR_SNR_DB == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    "receiver",
    [
        slow(CentroidReceiver(tl.OneTap())),
        slow(tl.receivers.ModelReceiver(tl.OneTap(), tl.receivers.FreshCSI())),
    ],
)
@torch.no_grad()
def test_counted_errors_meet_the_loss_at_its_snr(receiver):
    link = single_carrier(tl.QAM(16), receiver, aclr_db=30, **LEARNED)
    disturbed(link.frontend, 0.02)
    snr_db = needed_db(link) - float(link.transmitter.operating_point().levels.saturation_db)
    [row] = simulate_ber(link, snr_db=[snr_db], precision=0, max_frames=128)
    assert row["ber"] == pytest.approx(1e-3, rel=0.16)  # of 520 errors


def test_the_loss_has_the_gradient_of_its_value():
    link = single_carrier(aclr_db=30, trainable_backoff=True, transmit_taps=3).double()
    bits = link.draw(4, 0).bits

    def loss():
        with link.transmitter.calibrated_on(bits):
            return saturation_snr_loss(link, None, 0.0)

    loss().backward()
    for parameter in link.parameters():
        parameter.data.view(-1)[0] += 0.004
        higher = loss()
        parameter.data.view(-1)[0] -= 0.008
        slope = (higher - loss()).item() / 0.008
        parameter.data.view(-1)[0] += 0.004
        assert parameter.grad.view(-1)[0] == pytest.approx(slope, rel=0.1, abs=0.1)


def test_a_fixed_transmitter_keeps_its_calibration_while_a_receiver_trains():
    link = single_carrier(backoff_db=3)
    point = link.transmitter.operating_point()
    with link.transmitter.calibrated_on(link.draw(4, 0).bits):
        assert link.transmitter.operating_point() is point


def parts_with(name, waveform):
    """Each moves the data among the symbols, or scales them."""
    return {
        "pilots": lambda: {"pilots": ScatteredPilots(waveform, energy=0.3), "csi": None},
        "slm": lambda: {"slm": SLM(waveform.symbols, 4)},
        "precoder": lambda: {"tx_antennas": 2, "precoder": MatrixPrecoder([[1], [1j]])},
        "antennas": lambda: {"tx_antennas": 2, "rx_antennas": 2},
    }[name]()


@pytest.mark.parametrize("name", ["pilots", slow("slm"), slow("antennas"), slow("precoder")])
@torch.no_grad()
def test_the_centroids_are_where_the_detector_finds_the_points(name):
    waveform = tl.DFTSOFDM(size=64, cp=8, blocks=2).with_pulse(RRC())
    parts = parts_with(name, waveform) | {"csi": tl.receivers.FreshCSI()}
    channel = tl.Rayleigh(taps=1)
    radio = Radio(backoff_db=0)
    link = tl.Link(tl.QAM(16), waveform, channel, tl.LMMSE(), frontend=radio, **parts)
    draw = link.draw(128, 0)
    received, operator, _, _ = link.observe(draw, 0.0)
    estimate, _ = link.detector.estimate(received, operator, 1e-8, link.layout.prior)
    arrived = link.layout.symbol_prior.for_mapper(estimate, 1.0)[0].flatten()
    labels = (draw.bits.view(-1, 4) @ torch.tensor([8.0, 4, 2, 1])).long()
    expected = torch.stack([arrived[labels == label].mean() for label in range(16)])
    found, share = centroids(link.transmitter.operating_point().data, link.mapper)
    assert (found - link.mapper.points).abs().max() > 0.08
    assert (found - expected).abs().max() < 0.025
    assert share < 0.9


@torch.no_grad()
def test_centroids_give_better_llrs_and_do_nothing_without_an_amplifier():
    link = single_carrier(tl.QAM(16), backoff_db=0)
    plain = link.with_parts(receiver=None, detector=tl.OneTap())
    draw = link.draw(8, 0)
    assert cross_entropy_loss(link, draw, 0.02) < 0.7 * cross_entropy_loss(plain, draw, 0.02)
    linear = [each.with_parts(frontend=None).llr(draw, 0.02) for each in (link, plain)]
    assert torch.equal(*linear)


def test_centroids_say_that_they_do_not_serve_index_modulation():
    with pytest.warns(UserWarning, match="works as receiver=model"):
        single_carrier(tl.IndexMapper(4, 1, 4), backoff_db=3)


@pytest.mark.slow
@torch.no_grad()
def test_a_fitted_amplifier_cancels_behind_a_predistorter_and_filters():
    errors = {}
    for amplifier in ("known", "fitted"):
        torch.manual_seed(0)
        receiver = CancellingReceiver(tl.OneTap(), iterations=4, amplifier=amplifier)
        link = single_carrier(tl.QAM(64), receiver, backoff_db=3, **LEARNED)
        disturbed(link.frontend, 0.03).transmit[0].transmit_filter.weights *= 2
        draw = link.draw(16, 0)
        errors[amplifier] = (link.decide(draw, 0.004) != draw.bits).sum()
    plain = link.with_parts(receiver=None, detector=tl.OneTap())
    assert errors["fitted"] < 1.15 * errors["known"]
    assert max(errors.values()) < 0.35 * (plain.decide(draw, 0.004) != draw.bits).sum()


def test_weights_save_load_and_copy(tmp_path):
    def built():
        mapper = tl.APSK(trainable=True)
        return single_carrier(mapper, backoff_db=3, trainable_backoff=True, **LEARNED)

    link = disturbed(built())
    draw = link.draw(4, 0)
    Recipe(frames=4).loss_on(link, 0).backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in link.parameters())
    save_weights(link, tmp_path / "weights.pt")
    loaded = built()
    load_weights(loaded, tmp_path / "weights.pt")
    with torch.no_grad():
        expected = link.llr(draw, 0.05)
        assert torch.equal(loaded.llr(draw, 0.05), expected)
        assert torch.equal(copy.deepcopy(link).llr(draw, 0.05), expected)


@pytest.mark.parametrize(
    "predistorter", [slow("neural"), slow("clip_and_filter"), slow("successive")]
)
def test_it_runs_on_a_gpu(predistorter):
    waveform = tl.DFTSOFDM(**SMALL).with_pulse(RRC())
    radio = Radio(aclr_db=30, trainable_backoff=True, **LEARNED | {"predistorter": predistorter})
    parts = {"receiver": CentroidReceiver(tl.LMMSE()), "frontend": radio}
    link = tl.Link(tl.APSK(trainable="rings"), waveform, tl.AWGN(), **parts)
    with fake_cuda(link) as moved:
        draw = moved._draw(moved.random_bits(2), None, None)
        assert moved.llr(draw, 0.1).is_cuda
        assert saturation_snr_loss(moved, draw, 0.1).is_cuda


@pytest.mark.slow
def test_a_config_trains_under_a_constraint_with_pilots_antennas_and_turbo_passes(tmp_path):
    keys = """task=train mapper=apsk mapper.trainable=true waveform=dfts_ofdm waveform.blocks=4
        pulse=rrc pilots=scattered rx_antennas=2 code=ldpc code.n=896 code.k=448
        turbo=1 receiver=centroids
        frontend=radio frontend.backoff_db=4 frontend.trainable_backoff=true
        frontend.predistorter=neural frontend.transmit_taps=5 frontend.receive_taps=5
        train.loss.cross_entropy=0 train.loss.saturation_snr=1 +train.constraints.aclr_db.min=30
        train.steps=60 train.learning_rate=0.01 train.validations=6 train.validation_frames=1
        snr_db=[25] stop.max_frames=8"""
    [row] = run(*keys.split(), folder=tmp_path)
    assert 30 <= float(row["aclr_db"]) < 31
    assert float(row["ber"]) < 0.02


@torch.no_grad()
def test_the_stored_transmitter_keeps_its_band_its_aclr_and_its_degradation_on_new_frames():
    keys = {"transmit_taps": 17, "receive_taps": 17, "trainable_backoff": True}
    link = single_carrier(tl.APSK(rings=[5, 11]), aclr_db=30, predistorter="neural", **keys)
    load_weights(link, ROOT / "experiments/results/learned_transmitter/weights.pt")
    transmitter = link.transmitter
    sent = transmitter.prepare(link.draw(64, "new").bits).symbols
    driving = transmitter.operating_point().drive.shaping.shape(transmitter.modulate(sent))
    frequency, power = scipy_signal.periodogram(driving.samples.numpy(), 4, return_onesided=False)
    assert power[..., abs(frequency) > 0.61].sum() < 1e-4 * power.sum()
    assert transmitter.aclr_db(sent) == pytest.approx(30, abs=0.12)
    assert needed_db(link) - LINEAR_SNR_DB < 3.45


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"predistorter": "neural"}, "serve an amplifier"),
        ({"amplifier": None, "backoff_db": 3, "transmit_taps": 3}, "serve an amplifier"),
        ({"backoff_db": 3, "receive_taps": 4}, "receive_taps=4 must be an odd number"),
        ({"backoff_db": 3, "transmit_taps": -1}, "transmit_taps=-1 must be"),
        ({"backoff_db": 3, "predistorter": "volterra"}, "predistorter"),
        ({"backoff_db": 3, "predistorter": torch.nn.Identity()}, "no TransmitStage"),
    ],
)
def test_bad_keys_are_refused(keys, words):
    with pytest.raises(ValueError, match=words):
        Radio(**keys)
