"""The contract of precoders, and their place in a link."""

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from support import SMALL, assert_close, covering, each, refused, run, slow

import torchlink as tl
from torchlink.channels import Kronecker
from torchlink.datasets.recorder import Recorder
from torchlink.frontend import Radio
from torchlink.operators.antennas import Antennas
from torchlink.precoding import EigenPrecoder, MatrixPrecoder, Precoder, make_precoder
from torchlink.precoding.prior import PrecodedChannel
from torchlink.receivers import (
    CancellingReceiver,
    IterativeEstimator,
    LMMSEEstimator,
    LSEstimator,
    NoisyCSI,
)
from torchlink.simulation import simulate_ber, simulate_papr
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.theory import matched_filter_decisions
from torchlink.sync import Preamble
from torchlink.training.losses import papr_loss
from torchlink.waveforms import Flat, Pilots, ScatteredPilots, ZeroPadded
from torchlink.weights import save_weights

TX = 3


class CyclicDelays(Precoder):
    needs_channel = False

    def forward(self, response, spectrum):
        size = spectrum.shape[-1]
        bins, antennas = (torch.arange(n, device=spectrum.device) for n in (size, TX))
        turns = torch.outer(bins, antennas).to(spectrum) / size
        return torch.exp(-2j * torch.pi * turns).unsqueeze(-1) / TX**0.5


PRECODERS = {
    "eigen": EigenPrecoder,
    "stale_layers": lambda: EigenPrecoder(2, 5e-5),
    "band": lambda: EigenPrecoder(2, per_carrier=False),
    "matrix": lambda: MatrixPrecoder([[1, 1], [1j, -1], [2, 0]]),
    "trainable": lambda: make_precoder(trainable=True, tx_antennas=TX),
    "own": CyclicDelays,
}
WAVEFORMS = {
    "ofdm": lambda: tl.OFDM(**SMALL, guard=4),
    "otfs": lambda: tl.OTFS(**SMALL),
    "users": lambda: tl.SCFDMA(**SMALL, transform="dft", users=2, allocation="localised"),
}


def link_of(precoder, waveform=None, channel=None, rx=2, tx=TX, **parts):
    ends = waveform or tl.OFDM(**SMALL), channel or tl.TDL(), tl.LMMSE()
    return tl.Link(tl.QAM(), *ends, precoder=precoder, tx_antennas=tx, rx_antennas=rx, **parts)


@each(PRECODERS)
def test_each_obeys_the_rules(make):
    tl.check(make())


def test_check_finds_a_precoder_that_adds_power_and_so_does_a_run():
    class Loud(EigenPrecoder):
        def forward(self, response, spectrum):
            return super().forward(response, spectrum) * self.layers**0.5

    with pytest.raises(ValueError, match="transmit power"):
        tl.check(Loud(2))
    with pytest.raises(ValueError, match="2 times the power"):
        simulate_ber(link_of(Loud(2)), snr_db=[0])


@covering(make=PRECODERS, waveform=WAVEFORMS)
def test_the_exported_samples_are_w_times_the_layers_and_arrive_as_the_operator_says(
    make, waveform
):
    link = link_of(make(), waveform(), tl.TDL(speed_kmh=300))
    recorder = Recorder(link)  # It compares the convolved samples with the shortcut on the bins.
    meter = ErrorMeter(link, 60.0, 0)
    meter.batch = meter.piece = 4
    frames = recorder.piece(meter, 0)
    grid = link.waveform.grid
    sent = torch.fft.fft(grid.remove_prefix(frames["sent_samples"]), norm="ortho")
    shares = torch.eye(link.waveform.users).repeat_interleave(
        link.waveform.symbols // len(sent[0]), 1
    )
    layers = link.waveform.to_bins(frames["symbols"].unsqueeze(1) * shares[:, None, None])
    assert_close(sent, torch.einsum("futlk,fulbk->futbk", frames["precoder"], layers))
    assert_close(frames["precoder"].abs().square().sum((2, 3)), 1.0)
    draw = meter.draw(0)
    assert torch.equal(link.decide(draw, 1e-6), draw.bits)
    assert torch.equal(matched_filter_decisions(link, draw, 1e-6), draw.bits)


@pytest.mark.parametrize("per_carrier", [True, False])
def test_the_gains_are_the_largest_eigenvalues(per_carrier):
    channel = Kronecker(tl.Rayleigh(3), tx_correlation=0.6)
    link = link_of(EigenPrecoder(2, per_carrier=per_carrier), WAVEFORMS["ofdm"](), channel, 3, 5)
    draw = link.draw(6, 0)

    def grams(realisation):
        used = realisation.frequency_response()[..., 0, link.layout.data_mask[0]].numpy()
        by_bin = np.einsum("frtk,fruk->fktu", used.conj(), used)
        return by_bin if per_carrier else by_bin.mean(1)

    largest = np.linalg.eigvalsh(grams(draw.channel))[..., :-3:-1]
    effective = torch.from_numpy(grams(link.effective_channel(draw)))
    assert_close(effective, largest[..., None] * np.eye(2), 1e-3)


@pytest.mark.parametrize("rx", [1, 2])
def test_the_channel_behind_eigenvectors_has_a_short_impulse_response(rx):
    """Phases that jumped between the carriers would spread it evenly over the block."""
    link = link_of(EigenPrecoder(), tl.OFDM(blocks=1), tl.Rayleigh(3), rx)
    taps = torch.fft.ifft(link.effective_channel(link.draw(200, 0)).terms).abs().square()
    assert taps[..., 8:-7].sum() < 2e-3 * taps.sum()


ESTIMATORS = {
    "lmmse": lambda waveform, channel, pilots: LMMSEEstimator(waveform, channel, pilots),
    "ls": lambda waveform, channel, pilots: LSEstimator(waveform, channel, pilots, "lmmse"),
    "iterative": lambda waveform, channel, pilots: IterativeEstimator(waveform, channel, pilots),
    "noisy": lambda waveform, channel, pilots: NoisyCSI(waveform, channel),
}


@covering(make=ESTIMATORS, per_carrier={"carrier": True, "band": False})
def test_an_estimator_states_its_error_behind_a_precoder(make, per_carrier):
    waveform = tl.OFDM(size=32, cp=16, blocks=2)
    channel = tl.TDL(speed_kmh=30)
    pilots = Pilots(waveform, spacing=2)
    parts = {"pilots": pilots, "csi": make(waveform, channel, pilots)}
    link = link_of(EigenPrecoder(per_carrier=per_carrier), waveform, channel, 1, 8, **parts)
    draw = link.draw(128, 0)
    seen = link.observe(draw, 0.1)
    truth = link.effective_channel(draw).frequency_response()
    error = (seen.operator.channel.frequency_response() - truth).abs().square().mean()
    assert 0.7 < (seen.noise_var.mean() - 0.1) / error < 1.4
    assert error < 0.06 * truth.abs().square().mean()


def test_taking_the_precoder_away_and_back_gives_the_links_of_the_constructor():
    def build(precoder):
        waveform, channel = tl.OFDM(**SMALL), tl.Rayleigh(2)
        pilots = Pilots(waveform, spacing=2)
        csi = LMMSEEstimator(waveform, channel, pilots)
        return link_of(precoder, waveform, channel, tx=1, pilots=pilots, csi=csi)

    plain, precoded = build(None), build(EigenPrecoder())
    for changed, fresh in (
        (precoded.with_parts(precoder=None, csi=precoded.csi), plain),
        (plain.with_parts(precoder=EigenPrecoder()), precoded),
    ):
        assert_close(changed.llr(changed.draw(2, 0), 0.1), fresh.llr(fresh.draw(2, 0), 0.1))


@pytest.mark.parametrize("rx", [1, 2])
def test_links_with_and_without_a_precoder_meet_the_same_channels_and_noise(rx):
    links = [link_of(each, rx=rx) for each in (None, EigenPrecoder(1, 1e-4), CyclicDelays())]
    first, *others = (ErrorMeter(link, 10.0, 0) for link in links)
    assert all(meter.batch == first.batch for meter in others)
    plain, *precoded = (link.draw(3, 0) for link in links)
    for draw in precoded:
        assert torch.equal(draw.channel.terms, plain.channel.terms)
        assert torch.equal(draw.noise.flatten(), plain.noise.flatten())


def test_a_beam_for_each_carrier_raises_the_papr_of_a_single_carrier():
    def mean_papr_db(precoder):
        link = link_of(precoder, tl.DFTSOFDM(cp=8, blocks=1), tl.Rayleigh(8), rx=1)
        rows = simulate_papr(link, frames=256)
        assert "stream2_papr_db" in rows[0]
        return rows[0]["mean_papr_db"]

    plain = mean_papr_db(None)
    assert mean_papr_db(EigenPrecoder(per_carrier=False)) == pytest.approx(plain, abs=0.15)
    assert mean_papr_db(EigenPrecoder()) > plain + 0.8
    assert mean_papr_db(EigenPrecoder()) == mean_papr_db(EigenPrecoder())


@pytest.mark.slow
def test_a_beam_of_equal_moduli_meets_the_amplifier_as_one_antenna_does():
    radios = [{"frontend": Radio(backoff_db=2), "channel": tl.AWGN(), "rx": 1} for _ in range(2)]
    array = link_of(MatrixPrecoder([1, 1, 1, 1]), tx=4, **radios[0])
    single = link_of(None, tx=1, **radios[1])
    draws = array.draw(4, 0), single.draw(4, 0)
    torch.testing.assert_close(
        array.llr(draws[0], 0.4), single.llr(draws[1], 0.1), atol=0.1, rtol=0.02
    )


@pytest.mark.slow
def test_antennas_that_never_send_change_neither_the_aclr_nor_the_papr():
    alone = link_of(None, tx=1, frontend=Radio(aclr_db=30))
    selected = link_of(MatrixPrecoder([1, 0, 0]), frontend=Radio(aclr_db=30))
    one, three = (link.transmitter.operating_point().levels for link in (alone, selected))
    assert_close(three.aclr_db, one.aclr_db, 1e-2)
    # The back-off refers to the mean over the antennas.
    assert abs(three.input_backoff_db - one.input_backoff_db - 10 * np.log10(TX)) < 0.05
    for parts in ({}, {"frontend": None}):
        links = [link.with_parts(**parts) for link in (alone, selected)]
        one, three = (simulate_papr(link, frames=32)[0] for link in links)
        assert three["mean_papr_db"] == pytest.approx(one["mean_papr_db"], abs=0.05)
        assert three["stream1_papr_db"] == 0
        assert papr_loss(links[1], links[1].draw(2, 0), 1.0).isfinite()


@pytest.mark.slow
def test_a_preamble_passes_the_beam():
    waveform, channel = tl.OFDM(blocks=4), tl.TDL(speed_kmh=30)
    parts = {"pilots": ScatteredPilots(waveform), "sync": Preamble(waveform, channel)}
    link = link_of(EigenPrecoder(per_carrier=False), waveform, channel, **parts)
    draw = link.draw(16, 0)
    assert torch.equal(link.decide(draw, 3e-3), draw.bits)
    with pytest.raises(ValueError, match="per_carrier=false"):
        link.precoder = EigenPrecoder()


@pytest.mark.parametrize("name", ["stale_layers", slow("matrix"), slow("eigen"), slow("band")])
def test_it_runs_on_fake_cuda(name):
    with fake_cuda(link_of(PRECODERS[name]())) as link:
        bits = link.random_bits(2)
        assert link(bits, 0.1).is_cuda and link.transmit(bits).is_cuda


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: link_of(EigenPrecoder(3)), "precoder.layers=3"),
        (lambda: link_of(MatrixPrecoder(np.eye(2))), "set tx_antennas=2"),
        (lambda: link_of(MatrixPrecoder(np.ones((1, 1))), tx=2), "set tx_antennas=1"),
        (lambda: link_of(EigenPrecoder(), ZeroPadded(tl.OFDM, 64, 32, 2)), "per_carrier=false"),
        (lambda: MatrixPrecoder([[1, 0], [1, 0]]), "column 1"),
        (lambda: EigenPrecoder(delay_s=-1), "delay_s"),
        (lambda: tl.Transmitter(link_of(EigenPrecoder()).layout)(torch.ones(128)), "a channel"),
    ],
)
def test_refusals_name_the_fix(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.slow
def test_a_receiver_cannot_cancel_the_distortion_of_antennas_that_it_does_not_see():
    link = link_of(EigenPrecoder(), frontend=Radio(backoff_db=3))
    with pytest.raises(ValueError, match="receiver=model"):
        link.receiver = CancellingReceiver(tl.LMMSE())


def test_a_file_has_a_row_for_each_antenna(tmp_path):
    matrix = np.array([[1, 2j], [3, 4], [0, -1]])
    np.save(tmp_path / "w.npy", matrix)
    (tmp_path / "beam.csv").write_text("1,-1,1\n")
    loaded = make_precoder(tmp_path / "w.npy", tx_antennas=3).matrix()
    assert_close(loaded, matrix / np.linalg.norm(matrix))
    assert make_precoder(tmp_path / "beam.csv", tx_antennas=3).layers == 1
    with pytest.raises(ValueError, match="transpose"):
        make_precoder(tmp_path / "w.npy", tx_antennas=2)
    with pytest.raises(ValueError, match="layers=1"):
        make_precoder(tmp_path / "w.npy", 1, tx_antennas=3)


@pytest.mark.slow
def test_the_estimator_s_prior_follows_a_matrix_that_comes_with_the_weights(tmp_path):
    save_weights(link_of(MatrixPrecoder([1, -1, 1])), tmp_path / "w.pt")
    keys = (
        "precoder=matrix tx_antennas=3 tx_correlation=-0.9 channel=rayleigh pilots=comb snr_db=0 "
        "waveform.blocks=1 budget=smoke"
    )
    [loaded] = run(keys, f"weights={tmp_path}/w.pt", folder=tmp_path / "link")
    [part] = run(keys, f"+precoder.weights={tmp_path}/w.pt", folder=tmp_path / "part")
    assert loaded["nmse_db"] == part["nmse_db"]


def test_the_prior_does_not_depend_on_the_dtype_in_which_it_is_measured():
    def covariance(dtype):
        parts = tl.Rayleigh(2), EigenPrecoder(), tl.OFDM(size=8, cp=2, blocks=1)
        prior = PrecodedChannel(*(part.to(dtype) for part in parts), Antennas(1, TX))
        measured = prior.covariance(parts[2].grid)
        assert all(part.anchor.dtype == dtype for part in parts)
        return measured

    assert np.allclose(covariance(torch.float32), covariance(torch.float64))


def test_the_gradient_of_the_matrix_is_right():
    link = link_of(PRECODERS["trainable"](), Flat(4), tl.Rayleigh()).double()
    draw = link.draw(3, 0)
    [gradient] = torch.autograd.grad(link.llr(draw, 0.5).sum(), link.precoder.entries)
    with torch.no_grad():
        before = link.llr(draw, 0.5).sum()
        link.precoder.entries[1, 0, 1] += 1e-6
        assert_close((link.llr(draw, 0.5).sum() - before) / 1e-6, gradient[1, 0, 1], 1e-3)


@pytest.mark.slow
def test_training_finds_the_strongest_direction_and_its_files_load(tmp_path):
    link = (
        "waveform=flat channel=rayleigh tx_antennas=4 tx_correlation=-0.8 precoder=matrix snr_db=6 "
        "stop.max_frames=4096"
    )
    recipe = (
        "task=train train.steps=120 train.frames=512 train.snr_db=[6,6] train.learning_rate=0.05"
    )
    [trained] = run(link, recipe, "precoder.trainable=true", folder=tmp_path / "t")
    steps = np.subtract.outer(range(4), range(4))
    best = np.linalg.eigh((-0.8) ** abs(steps))[1][:, -1]
    assert abs(best @ np.load(tmp_path / "t" / "precoder.npy")[:, 0]) > 0.98
    for name, keys in {
        "file": [f"precoder.path={tmp_path}/t/precoder.npy"],
        "weights": ["precoder.trainable=true", f"weights={tmp_path}/t/weights.pt"],
        "part": [f"+precoder.weights={tmp_path}/t/weights.pt"],
    }.items():
        [again] = run(link, *keys, folder=tmp_path / name)
        assert again["bit_errors"] == trained["bit_errors"]


@pytest.mark.slow
def test_the_papr_task_keeps_the_channel_and_other_tasks_refuse(tmp_path):
    link = "waveform=dfts_ofdm tx_antennas=2 precoder=eigen stop.max_frames=64"
    levels = [
        float(run(link, "task=papr", keys, folder=tmp_path / keys[-4:])[0]["mean_papr_db"])
        for keys in ("channel.delay_spread_ns=300", "channel=awgn")
    ]
    assert levels[0] > levels[1] + 0.5
    assert "precoder=none" in refused(link, "task=complexity", folder=tmp_path / "c")
