"""Set-ups that could print a plausible wrong number. Each gives the right one, or says why not."""

import json
import math
from unittest import mock

import numpy as np
import pytest
import torch
from support import SMALL, assert_close, assert_rate, cli, counts, refused, run, spread, table
from torch import nn

import torchlink as tl
from torchlink import channels, mapping, receivers
from torchlink.frontend import SLM, FrontEnd
from torchlink.link.power import check_power
from torchlink.reporting import draw_figure
from torchlink.simulation import simulate_ber, simulate_papr
from torchlink.simulation.theory import matched_filter_decisions
from torchlink.training import Recipe, train
from torchlink.waveforms import Grid, PilotCodes, Pilots, Waveform
from torchlink.weights import load_weights, save_weights

BRIEF = Recipe(steps=4, validations=2, frames=4, validation_frames=4)


def errors(link, snr_db=10, frames=64, **options):
    [row] = simulate_ber(link, snr_db=[snr_db], precision=0, max_frames=frames, **options)
    return row["bit_errors"]


def test_a_flat_gain_of_1e_minus_7_is_awgn(tmp_path):
    np.save(tmp_path / "flat.npy", np.array([1e-7 + 0j]))
    link = "channel=file channel.normalise=false mapper.order=16 snr_db=155 stop.precision=0.03"
    [row] = run(link, f"channel.path={tmp_path / 'flat.npy'}", folder=tmp_path)
    assert float(row["ber"]) == pytest.approx(4.46e-3, rel=0.06)


def scaled_link(gain, part):
    taps = torch.randn(50, 3, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    channel = channels.MeasuredTaps(gain * taps / 3**0.5, normalise=False)
    waveform = tl.OFDM(blocks=2)
    comb = Pilots(waveform)
    options = {
        "lmmse": {"pilots": comb},
        "spline": {"pilots": comb, "csi": receivers.SplineEstimator(waveform, channel, comb)},
        "glrt": {"pilots": PilotCodes(waveform)},
        "anchor": {"pilots": PilotCodes(waveform, subblock=16)},
        "adc": {"frontend": FrontEnd(adc_bits=8)},
        "blind": {"slm": SLM(64, phases=8, blind=True)},
        "bound": {},
    }
    return tl.Link(tl.QAM(), waveform, channel, tl.OneTap(), **options[part])


@pytest.mark.parametrize("part", ["lmmse", "spline", "glrt", "anchor", "adc", "blind", "bound"])
@pytest.mark.parametrize("gain", [1e-9, 1e9])
def test_estimators_converters_and_bounds_have_no_scale(gain, part):
    decide = matched_filter_decisions if part == "bound" else tl.Link.decide
    plain, scaled = (
        decide(link, link.draw(16, 0), 0.03 * g**2)
        for g in (1.0, gain)
        for link in [scaled_link(g, part)]
    )
    assert (plain != scaled).float().mean() < (5e-3 if part == "adc" else 5e-4)


class Overshooting(tl.CDMAMP):
    def _start(self, *arguments):
        state = super()._start(*arguments)
        state.step = 4 * state.step
        return state


def test_a_run_says_where_a_detector_diverges(recwarn):
    parts = tl.QAM(), tl.WHTDM(blocks=1), tl.TDL()
    [row] = simulate_ber(tl.Link(*parts, tl.EP()), snr_db=[20], max_frames=512)
    assert row["diverged_frames"] == 0 and not recwarn
    with pytest.warns(UserWarning, match=r"diverged in \d+ of 64 frames at 20 dB"):
        [row] = simulate_ber(
            tl.Link(*parts, Overshooting(memory=False)), snr_db=[20], max_frames=64
        )
    assert row["diverged_frames"] > 32


def test_the_command_line_names_the_curve_that_diverges(tmp_path):
    with pytest.warns(UserWarning, match="qam_otfs_cd_mamp diverged"):
        link = "waveform=otfs detector=cd_mamp detector.memory=false channel.speed_kmh=500"
        run(link, "snr_db=20 stop.max_frames=48", folder=tmp_path)


def test_a_sweep_warns_once_of_divergence(tmp_path):
    with pytest.warns(UserWarning, match="iterations=1 diverged.*2 more of its sweep") as caught:
        sweep = "+sweep={detector.iterations:[1,2,3]}"
        run("waveform=whtdm detector=cd_mamp snr_db=30 stop.max_frames=4", sweep, folder=tmp_path)
    assert len(caught) == 1


def trainable(channel=None, mapper=None, waveform=None, detector=None, **options):
    return tl.Link(
        mapper or tl.QAM(16, trainable=True),
        waveform or tl.OFDM(16, 15, 1),
        channel or tl.TDL(),
        detector or tl.OneTap(),
        **options,
    )


@pytest.mark.parametrize(
    ("link", "recipe", "seed", "words"),
    [
        (lambda: trainable(tl.TDL(speed_kmh=3)), {}, 0, "channel.speed_kmh=its default, not 3"),
        (lambda: trainable(tl.AWGN()), {}, 0, "channel=TDL, not AWGN"),
        (lambda: trainable(detector=tl.OneTap("zf")), {}, 0, "detector.criterion"),
        (trainable, {"snr_db": (0, 5)}, 0, "recipe.snr_db"),
        (trainable, {"learning_rate": 0.1}, 0, "recipe.learning_rate"),
        (trainable, {}, 1, "seed=0, not 1"),
    ],
)
def test_train_never_returns_another_trainings_result(link, recipe, seed, words, tmp_path):
    first = trainable()
    log = train(first, BRIEF, tmp_path)
    with pytest.raises(ValueError, match=words):
        train(link(), Recipe(**vars(BRIEF) | recipe), tmp_path, seed=seed)
    assert train(first, BRIEF, tmp_path) == log == train(trainable(), BRIEF, tmp_path)


def test_under_slurm_training_ignores_other_jobs_checkpoints(tmp_path, monkeypatch):
    alone = train(trainable(), BRIEF, tmp_path / "alone")
    train(trainable(tl.AWGN()), BRIEF, tmp_path / "other")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other" / "last.ckpt").rename(tmp_path / "hpc_ckpt_1.ckpt")
    for name, value in (("NTASKS", "1"), ("JOB_ID", "7"), ("JOB_NAME", "job"), ("PROCID", "0")):
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert train(trainable(), BRIEF, tmp_path / "job") == alone == train(trainable(), BRIEF, ".")


class Growing(Waveform):
    def __init__(self):
        super().__init__(8, 0, 1)
        self.gain = nn.Parameter(torch.ones(()))

    def modulate(self, symbols):
        return symbols * self.gain

    demodulate = modulate


class Loud(tl.QAM):
    def __init__(self, gain: float = 2.0):
        super().__init__(4)
        self.gain = gain

    def forward(self, bits):
        return self.gain * super().forward(bits)


def test_training_cannot_cheat_on_power(tmp_path):
    link = trainable(tl.AWGN(), tl.QAM(), Growing())
    with pytest.raises(ValueError, match=r"times the power.*waveform"):
        train(link, Recipe(snr_db=(0, 3), steps=100), tmp_path)
    with pytest.raises(ValueError, match="times the power"):
        simulate_ber(link, ebn0_db=[0])


def test_a_power_that_few_frames_leave_in_doubt_is_measured_on_more():
    link = tl.Link(Loud(0.985), tl.OFDM(), tl.AWGN(), tl.OneTap())
    scale = link.mapper.forward
    link.mapper.forward = lambda bits: scale(bits) * torch.randn_like(scale(bits))
    with pytest.warns(UserWarning, match=r"sends 0\.9[67]\d* times"):
        check_power(link)


def test_slm_that_cancels_superimposed_pilots_is_named(tmp_path):
    keys = "waveform=flat channel=awgn pilots=superimposed slm=phase waveform.blocks=64"
    assert "set slm=none" in refused(*keys.split(), folder=tmp_path)


def test_a_code_that_favours_some_symbols_is_named(tmp_path):
    keys = "mapper=codebook mapper.n=2 code=polar code.k=1 code.n=2"
    codewords = np.array([[3, 3], [1, 0], [0, 1], [3, -3]], complex)
    np.save(tmp_path / "book.npy", codewords)
    keys += f" channel=awgn mapper.path={tmp_path / 'book.npy'}"
    assert "raise code.k" in refused(*keys.split(), "code_index_bits=true", folder=tmp_path / "run")


def test_a_power_other_than_1_is_never_measured_in_silence(tmp_path):
    with pytest.raises(ValueError, match=r"sends 4 times.*6\.02 dB"):
        errors(trainable(mapper=Loud()))
    with pytest.warns(UserWarning, match=r"sends 0\.96 times"):
        errors(trainable(mapper=Loud(0.98)))
    with pytest.raises(ValueError, match="sends 4 times"):
        Recipe().check(trainable(mapper=Loud(), detector=tl.UnrolledCDMAMP(2)))
    with mock.patch("torchlink.mapping.Loud", Loud, create=True):
        assert "sends 4 times" in refused("mapper._target_=torchlink.mapping.Loud", folder=tmp_path)


def test_a_front_end_reports_the_power_that_it_leaves():
    link = trainable(mapper=tl.QAM(), waveform=tl.OFDM(), frontend=FrontEnd(clip_db=0))
    [row] = simulate_ber(link, snr_db=[10], max_frames=4)
    assert row["transmit_power_db"] == pytest.approx(10 * math.log10(1 - math.exp(-1)), abs=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_dispersion_has_unit_power_under_patterns_that_favour_some_positions(seed):
    mapper = spread(4, 2, 4, 2, mapping.Dispersion(trials=1, seed=seed))
    assert_close(mapper.codebook().abs().square().mean(), 1.0)


class Spy(tl.OneTap):
    def equalise(self, *arguments):
        self.seen = (
            torch.get_float32_matmul_precision(),
            torch.backends.cuda.matmul.allow_tf32,
            torch.backends.cudnn.allow_tf32,
        )
        return super().equalise(*arguments)


@pytest.mark.parametrize("setting", ["high", "medium"])
def test_measurements_switch_off_tf32_and_restore_it(setting, tmp_path):
    def link():
        return tl.Link(tl.QAM(64), tl.WHTDM(), tl.TDL(), tl.LMMSE())

    exact, spy = errors(link(), 40, 32), Spy()
    torch.set_float32_matmul_precision(setting)
    try:
        assert errors(link(), 40, 32) == exact
        errors(trainable(mapper=tl.QAM(), detector=spy))
        assert torch.get_float32_matmul_precision() == setting and torch.backends.cudnn.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")
    assert spy.seen == ("highest", False, False)
    run("budget=smoke snr_db=0", folder=tmp_path)
    assert "no TF32" in json.loads((tmp_path / "run.json").read_text())["float32_products"]


def test_qpsk_pilots_have_no_peaks_and_equal_ones_a_warning(recwarn):
    def mean_papr(**values):
        waveform = tl.OFDM(256)
        pilots = Pilots(waveform, **values) if values else None
        link = tl.Link(tl.QAM(), waveform, tl.AWGN(), tl.OneTap(), pilots=pilots)
        return simulate_papr(link, frames=64)[0]["mean_papr_db"]

    assert mean_papr(values="qpsk") == pytest.approx(mean_papr(), abs=0.3) and not recwarn
    with pytest.warns(UserWarning, match="pilots.values=qpsk"):
        assert mean_papr(values="ones") == pytest.approx(13.5, abs=0.2)
    with pytest.warns(UserWarning, match="pilots.values=qpsk"):
        trainable(pilots=Pilots(tl.OFDM(16)), frontend=FrontEnd(backoff_db=3))


@pytest.mark.parametrize(
    ("kind", "options"), [(Pilots, {}), (PilotCodes, {}), (PilotCodes, {"subblock": 16})]
)
@pytest.mark.parametrize("estimator", [receivers.LMMSEEstimator, receivers.SplineEstimator])
def test_qpsk_pilots_estimate_as_well_as_ones(kind, options, estimator):
    def link(values):
        waveform, channel = tl.OFDM(blocks=1), tl.Rayleigh(3)
        pilots = kind(waveform, values=values, **options)
        csi = estimator(waveform, channel, pilots)
        return tl.Link(tl.QAM(), waveform, channel, tl.OneTap(), pilots=pilots, csi=csi)

    assert errors(link("qpsk"), 15, 2048) == pytest.approx(errors(link("ones"), 15, 2048), rel=0.1)


def test_a_curve_is_named_for_what_it_runs(tmp_path):
    light = "budget=smoke snr_db=0"
    [own] = run(light, "detector._target_=torchlink.receivers.OneTap", folder=tmp_path / "a")
    with mock.patch("torchlink.receivers.MySpy", Spy, create=True):
        [spy] = run(light, "detector._target_=torchlink.receivers.MySpy", folder=tmp_path / "b")
    first = run(light, "waveform=otfs detector=ep mapper=smim mapper.n=2", folder=tmp_path / "c")
    again = run(f"experiment={tmp_path / 'c' / 'config.yaml'}", folder=tmp_path / "d")
    assert [own["curve"], spy["curve"]] == ["qam_ofdm_one_tap", "qam_ofdm_my_spy"]
    assert again[0]["curve"] == "smim_otfs_ep" and counts(again) == counts(first)


@pytest.mark.parametrize(
    ("arguments", "label"),
    [
        ("quickstart only=[ofdm] channel.speed_kmh=3", "OFDM"),
        ("quickstart only=[ofdm] curves.ofdm.waveform=otfs", "OFDM (but waveform=otfs)"),
        ("quickstart only=[ofdm] curves.ofdm.waveform=otfs curves.ofdm.label=Mine", "Mine"),
        ("mamp_ifdm only=[lmmse] detector=one_tap", "LMMSE (but detector=one_tap)"),
        ("mamp_ifdm only=[cd_mamp] detector=one_tap", "CD-MAMP"),
    ],
)
def test_labels_say_what_an_override_has_changed(arguments, label, tmp_path):
    outcome = cli(f"experiment={arguments} budget=smoke snr_db=0", folder=tmp_path)
    assert table(tmp_path)[0]["label"] == label
    assert ("(but " in outcome.out) == ("(but " in label)


def test_titles_say_what_an_override_has_changed(tmp_path):
    arguments = "experiment=coded_waveforms budget=smoke only=[ofdm] snr_db=0 channel.profile=A"
    run(arguments, folder=tmp_path)
    title = json.loads((tmp_path / "run.json").read_text())["figures"]["bler"]["title"]
    assert title.endswith("(but channel.profile=A)") and title in (
        " ".join((tmp_path / "config.yaml").read_text().split())
    )


def test_untrained_parameters_are_not_measured_without_a_word(tmp_path, recwarn):
    def link(detector):
        return trainable(mapper=tl.QAM(), waveform=tl.WHTDM(**SMALL), detector=detector)

    trained, loaded = link(tl.UnrolledCDMAMP(2)), tl.UnrolledCDMAMP(2)
    train(trained, BRIEF, tmp_path)
    save_weights(trained, tmp_path / "own.pt")
    load_weights(loaded, tmp_path / "own.pt", "detector")
    errors(trained), errors(link(loaded))
    assert not [each for each in recwarn if "untrained" in str(each.message)]
    with pytest.warns(UserWarning, match="detector is measured untrained"):
        errors(link(tl.UnrolledCDMAMP(2)).double())
    with pytest.warns(UserWarning, match="detector is measured untrained"):
        run("detector=unrolled budget=smoke snr_db=0", folder=tmp_path / "run")


def test_a_training_that_keeps_its_first_weights_says_so(tmp_path):
    link = "task=train mapper.trainable=true channel=awgn budget=smoke snr_db=5"
    ruinous = "train.learning_rate=1000 train.snr_db=[5,5] train.starts=[{mapper.max_log:false}]"
    with pytest.warns(UserWarning, match="nothing better than its first weights") as caught:
        run(link, ruinous, folder=tmp_path)
    assert not [each for each in caught if "untrained" in str(each.message)]


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (tl.TDL, "speed_kmh"),
        (tl.TDL, "delay_spread_ns"),
        (tl.OFDM, "cp"),
        (tl.OFDM, "spacing_khz"),
        (tl.AFDM, "alpha"),
        (tl.QAM, "order"),
        (tl.IndexMapper, "k"),
        (FrontEnd, "backoff_db"),
        (lambda: SLM(8), "candidates"),
        (lambda: Pilots(tl.OFDM()), "spacing"),
        (lambda: trainable(tl.Rayleigh(2), pilots=Pilots(tl.OFDM(16))).channel, "taps"),
    ],
)
def test_a_change_that_would_do_nothing_is_refused(make, name):
    with pytest.raises(AttributeError, match=f"{name} cannot change"):
        setattr(make(), name, 4)


def test_a_change_that_is_accepted_takes_full_effect():
    def link(mapper, detector, channel, **options):
        return tl.Link(mapper, tl.WHTDM(**SMALL), channel, detector, **options)

    changed = link(spread(4, 1, 4, 2), tl.EP(), tl.Rayleigh())
    changed.detector.iterations, changed.channel.taps, changed.charge_prefix = 2, 3, True
    changed.mapper.rule, changed.mapper.max_log = "smld", True
    mapper = spread(4, 1, 4, 2, rule="smld", max_log=True)
    built = link(mapper, tl.EP(2), tl.Rayleigh(3), charge_prefix=True)
    assert changed.energy_per_bit == built.energy_per_bit
    assert_close(*(each.llr(each.draw(4, 0), 0.1) for each in (changed, built)))


@pytest.mark.parametrize("explicit", [False, True])
def test_a_replaced_part_renews_what_was_built_from_it(explicit):
    def link(waveform, channel):
        pilots = Pilots(waveform, 2)
        csi = receivers.LMMSEEstimator(waveform, channel, pilots) if explicit else None
        return tl.Link(tl.QAM(), waveform, channel, tl.OneTap(), pilots=pilots, csi=csi)

    changed = link(tl.OFDM(), tl.AWGN())
    changed.channel, changed.waveform = tl.TDL(), tl.OFDM(32)
    expected = errors(link(tl.OFDM(32), tl.TDL()), 25)
    assert errors(changed, 25) == expected
    with pytest.raises(ValueError, match="must divide"):
        changed.mapper = tl.IndexMapper(6)
    assert errors(changed, 25) == expected


class Tone(channels.Channel):
    def __init__(self, shift_khz: float = 300.0):
        super().__init__()
        self.shift_hz = 1e3 * shift_khz

    def forward(self, grid, batch=(), generator=None):
        turns = torch.arange(grid.samples) * self.shift_hz / grid.sample_rate_hz
        return channels.from_taps(
            grid, torch.exp(2j * torch.pi * turns).expand(*batch, -1)[..., None]
        )


def test_a_channel_of_plainly_unit_power_is_not_surveyed_for_its_covariance():
    with mock.patch.object(Tone, "covariance", side_effect=AssertionError):
        assert tl.Link(tl.QAM(), tl.OFDM(blocks=1), Tone(1), tl.OneTap()).channel_power == 1


def test_afdm_is_tuned_to_any_channels_doppler(tmp_path):
    with mock.patch("torchlink.channels.Tone", Tone, create=True):
        arguments = "waveform=afdm channel._target_=torchlink.channels.Tone budget=smoke snr_db=0"
        run(arguments, folder=tmp_path / "own")
    (tmp_path / "paths.csv").write_text("delay_ns,power_db\n0,0\n")
    slow = "waveform=afdm waveform.spacing_khz=1 waveform.blocks=1 channel=file budget=smoke"
    run(slow, "snr_db=0", f"channel.path={tmp_path / 'paths.csv'}", folder=tmp_path / "file")
    assert "alpha: 4" in (tmp_path / "own" / "config.yaml").read_text()
    assert "alpha: 4" in (tmp_path / "file" / "config.yaml").read_text()
    with pytest.warns(UserWarning, match="raise waveform.alpha"):
        tl.Link(tl.QAM(), tl.AFDM(), Tone(), tl.OneTap())


class Dropping(receivers.Equaliser):
    def __init__(self):
        super().__init__()
        self.gain, self.dropout = nn.Parameter(torch.ones(())), nn.Dropout(0.3)

    def equalise(self, received, operator, noise_var, mapper):
        return received * self.dropout(self.gain.expand(received.shape)), noise_var


def test_the_seed_of_a_training_reaches_dropout(tmp_path):
    def weights(name, seed, outer_seed):
        link = trainable(tl.AWGN(), tl.QAM(), detector=Dropping()).eval()
        state = torch.manual_seed(outer_seed).get_state()
        log = train(link, BRIEF, tmp_path / name, seed=seed)
        assert torch.equal(state, torch.get_rng_state()) and not link.training
        return log

    assert weights("a", 0, 1) == weights("b", 0, 2) != weights("c", 1, 1)


class Blurred(receivers.CSI):
    def forward(self, received, truth, noise_var, index_bits, generator=None):
        blur = torch.randn(truth.terms.shape, dtype=torch.cfloat, generator=generator)
        return receivers.ChannelEstimate(channels.Realisation(truth.terms + 0.3 * blur))


class Unseeded(Blurred):
    def forward(self, received, truth, noise_var, index_bits):
        return super().forward(received, truth, noise_var, index_bits)


@pytest.mark.parametrize("kind", [Blurred, Unseeded])
def test_the_seed_of_a_run_reaches_a_users_csi(kind):
    link = tl.Link(tl.QAM(), tl.OFDM(), tl.AWGN(), tl.OneTap(), csi=kind())
    state = torch.get_rng_state()
    first, second, other = (
        errors(link, 12, 600, seed=seed, threads=threads)
        for seed, threads in ((0, 1), (0, 3), (1, 1))
    )
    assert first == second != other and torch.equal(state, torch.get_rng_state())
    [row] = simulate_ber(link, snr_db=[12], precision=0, max_frames=600)
    assert row["nmse_db"] == pytest.approx(10 * math.log10(0.09), abs=0.7)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: tl.TDL(delay_spread_ns=100e-9), "nanoseconds"),
        (lambda: tl.TDL(delay_spread_ns=0.1), "nanoseconds"),
        (lambda: channels.DelayProfile([0, 2e-6], [1, 1]), "nanoseconds"),
        (lambda: tl.TDL(carrier_ghz=3500), "gigahertz"),
        (lambda: Grid(spacing_khz=15000), "kilohertz"),
    ],
)
def test_a_slip_of_units_gets_a_warning(make, words):
    with pytest.warns(UserWarning, match=words):
        make()


def test_ordinary_links_get_no_warning(recwarn):
    for channel in (tl.TDL(), tl.TDL(delay_spread_ns=0), tl.TDL("E", 10, 500, 140)):
        errors(tl.Link(tl.IndexMapper(4, 2, 64), tl.AFDM(), channel, tl.OneTap()), frames=4)
    assert_rate(tl.Link(tl.QAM(), tl.OFDM(), tl.AWGN(), tl.OneTap()), 0.0786, ebn0_db=0)
    assert not recwarn


def test_a_point_without_errors_lies_below_every_curve():
    def row(curve, snr_db, ber, high, kind="max_frames"):
        interval = {} if kind == "reference" else {"ber_low": ber / 2, "ber_high": high}
        return {"curve": curve, "snr_db": snr_db, "ber": ber, "stopped_by": kind, **interval}

    rows = [row("worse", 10, 1e-3, 2e-3), row("worse", 20, 1e-5, 2e-5)]
    rows += [row("best", 10, 1e-4, 2e-4), row("best", 20, 0, 3.7e-2)]
    rows += [row(f"paper {n}", 10, 1e-3, None, "reference") for n in range(12)]
    [axes] = draw_figure(rows).axes
    [mark] = [line for line in axes.lines if line.get_marker() == "v"]
    assert axes.get_ylim()[0] < mark.get_ydata()[0] < 1e-5 and axes.get_ylim()[1] < 1e-2
    assert not {line.get_marker() for line in axes.lines[3:]} & set("v^<>")
