"""Waveforms that are not unitary: their definitions, their power, and each receiver on them."""

import functools
import itertools

import numpy as np
import pytest
import scipy.io
import torch
from scipy import special
from support import (
    NOT_UNITARY,
    SMALL,
    assert_close,
    assert_mean,
    assert_rate,
    configured,
    covering,
    each,
    noise,
    random_matrix,
    refused,
    run,
    slow,
)

import torchlink as tl
from torchlink import receivers
from torchlink.frontend import SLM, papr_db
from torchlink.link.audit import check_measurable
from torchlink.receivers.model import operator_of
from torchlink.simulation import closed_form_ber, simulate_ber, simulate_papr, union_bound_ber
from torchlink.waveforms import (
    GFDM,
    FramePrefixed,
    GridPilots,
    MatrixWaveform,
    ScatteredPilots,
    SuperimposedPilots,
    Waveform,
    ZeroPadded,
    load_waveform,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*symbols into")


def gfdm_matrix(subcarriers, subsymbols, roll_off, root=False, offset=0.0):
    """Column m·K + k is the pulse, delayed by m·K samples and moved to subcarrier k."""
    size = subcarriers * subsymbols
    frequency = abs(np.fft.fftfreq(size, 1 / size) - offset) / subsymbols
    slope = (1 + np.cos(np.pi / roll_off * (frequency - (1 - roll_off) / 2))) / 2
    spectrum = np.select(
        [frequency <= (1 - roll_off) / 2, frequency < (1 + roll_off) / 2], [1, slope]
    )
    pulse = np.fft.ifft(np.sqrt(spectrum) if root else spectrum)
    pulse /= np.linalg.norm(pulse)
    carriers = np.exp(2j * np.pi * np.outer(range(size), range(subcarriers)) / subcarriers)
    return np.hstack(
        [np.roll(pulse, m * subcarriers)[:, None] * carriers for m in range(subsymbols)]
    )


def matrix_of(waveform):
    units = torch.eye(waveform.symbols, dtype=torch.cdouble).unsqueeze(-2)
    return waveform.double().modulate(units).squeeze(-2).T.detach().numpy()


def at_unit_power(matrix):
    return matrix * np.sqrt(len(matrix)) / np.linalg.norm(matrix)


@pytest.mark.parametrize(
    ("subcarriers", "subsymbols", "prototype", "roll_off", "offset"),
    [(8, 5, "rc", 0.5, 0), (4, 3, "rrc", 1, 0), (5, 4, "rc", 0.3, 0), (16, 4, "rrc", 0.9, 0.5)],
)
def test_gfdm_is_its_definition(subcarriers, subsymbols, prototype, roll_off, offset):
    options = {"subsymbols": subsymbols, "prototype": prototype, "roll_off": roll_off}
    expected = gfdm_matrix(subcarriers, subsymbols, roll_off, prototype == "rrc", offset)
    assert np.allclose(matrix_of(GFDM(subcarriers * subsymbols, **options)), expected)
    in_use = np.arange(-1, 1) + subcarriers * np.arange(subsymbols)[:, None]
    in_use[:, 0] += subcarriers
    guarded = GFDM(subcarriers * subsymbols, **options, guard=subcarriers - 2)
    assert np.allclose(matrix_of(guarded), expected[:, in_use.flatten()])


def test_gfdm_is_unitary_without_overlap_and_singular_for_even_sizes():
    assert np.allclose(matrix_of(GFDM(8, subsymbols=1)), matrix_of(tl.OFDM(8)))
    assert GFDM(subsymbols=1).is_unitary and GFDM(roll_off=0).is_unitary
    assert np.linalg.matrix_rank(matrix_of(GFDM())) == 64
    with pytest.warns(UserWarning, match="64 symbols into 63 dimensions"):
        singular = GFDM(half_bin=False)
    assert np.linalg.matrix_rank(matrix_of(singular)) == 63
    with pytest.raises(ValueError, match="singular"):
        tl.Link(tl.QAM(), singular, tl.AWGN(), tl.OneTap("zf"))


REFERENCES = {
    "gfdm": (lambda: GFDM(20, 15, 2, subsymbols=5), gfdm_matrix(4, 5, 0.5)),
    **{
        f"{rows}x{columns}": (
            functools.partial(MatrixWaveform, 7 * random_matrix(rows, columns), 15, 2),
            at_unit_power(random_matrix(rows, columns)),
        )
        for rows, columns in ((16, 16), (16, 10), (16, 20), (40, 40))
    },
}


@pytest.mark.parametrize("reference", REFERENCES.values(), ids=REFERENCES)
@pytest.mark.parametrize(
    "channel",
    [tl.AWGN, lambda: tl.Rayleigh(4), lambda: tl.TDL("A", 30, 500, tolerance=1e-14)],
    ids=["awgn", "rayleigh", "moving"],
)
@pytest.mark.parametrize("solver", ["auto", slow("iterative")])
def test_lmmse_is_that_of_numpy_on_the_stream(reference, channel, solver):
    make, matrix = reference
    link = tl.Link(tl.QAM(16), make(), channel(), tl.LMMSE(solver=solver)).double()
    draw, grid = link.draw(1, 0), link.waveform.grid
    whole = np.kron(np.eye(grid.blocks), matrix)
    sent = grid.add_prefix(torch.from_numpy(whole.T).unflatten(-1, (grid.blocks, -1)))
    system = grid.receive(draw.channel.convolve(sent), draw.channel.advance).flatten(1).T.numpy()
    for noise_var in (1.0, 1e-3):
        received = system @ link.mapper(draw.bits)[0].numpy()
        received += noise_var**0.5 * np.fft.ifft(draw.noise.numpy(), norm="ortho").flatten()
        covariance = system @ system.conj().T + noise_var * np.eye(len(system))
        weights = np.linalg.solve(covariance, system).conj().T
        gain = np.diag(weights @ system).real
        estimate, variance = link.detector.estimate(*link.observe(draw, noise_var)[:3], link.mapper)
        assert_close(estimate.flatten(), weights @ received / gain, 1e-4)
        assert_close(
            variance.expand(estimate.shape).flatten() / torch.tensor(1 / gain - 1), 1.0, 1e-4
        )


def test_zero_forcing_has_the_noise_enhancement_of_gfdm():
    enhancement = np.sum(abs(np.linalg.inv(gfdm_matrix(16, 5, 0.9))) ** 2, 1)
    assert enhancement.mean() > 1.2
    link = tl.Link(tl.QAM(4), GFDM(80, subsymbols=5, roll_off=0.9), tl.AWGN(), tl.OneTap("zf"))
    assert_rate(link, special.erfc(np.sqrt(10**0.5 / enhancement)).mean() / 2, ebn0_db=5)


@pytest.mark.parametrize("name", ["gfdm_guard", "matrix_tall"])
@pytest.mark.parametrize("detector", [tl.LMMSE(), tl.OneTap("zf")], ids=str)
def test_linear_equalisers_report_their_error_with_antennas_and_slm(name, detector):
    waveform = NOT_UNITARY[name]()
    options = {"tx_antennas": 2, "rx_antennas": 3, "slm": SLM(waveform.symbols, 2, permute=True)}
    link = tl.Link(tl.QAM(), waveform, tl.Rayleigh(3), detector, **options)
    draw = link.draw(200, 0)
    estimate, variance = detector.estimate(*link.observe(draw, 0.1)[:3], link.mapper)
    errors = estimate - link.mapper(draw.bits).view(estimate.shape)
    assert_mean((errors.abs().square() / variance).mean((1, 2)), 1.0, slack=0.02)


@pytest.mark.parametrize("detector", [tl.ML(), tl.KBest(256)], ids=str)
@pytest.mark.parametrize("rx", [1, 2])
def test_searches_are_brute_force_even_on_a_flat_channel(detector, rx):
    matrix = at_unit_power(random_matrix(3, 4))
    link = tl.Link(tl.QAM(), MatrixWaveform(matrix, 0, 1), tl.Rayleigh(), detector, rx_antennas=rx)
    draw = link.double().draw(3, 0)
    labels = torch.tensor(list(itertools.product((0.0, 1), repeat=8)))
    sent = np.fft.fft(link.mapper(labels).numpy() @ matrix.T, norm="ortho")
    gains = draw.channel.frequency_response().reshape(3, rx, 1, 1).numpy()
    received = link.arrival(draw, 0.3).bins.reshape(3, rx, 1, 3).numpy()
    likelihood = np.exp(-np.sum(abs(received - gains * sent) ** 2, (1, 3)) / 0.3)
    expected = np.log(likelihood @ labels.numpy() / (likelihood @ (1 - labels.numpy())))
    assert_close(link.llr(draw, 0.3), expected, 1e-3)


REFUSING = ("one_tap", "cd_mamp", "unrolled", "unrolled_ep", "mp", "mpa", "mrc", "per_user")


@each({name: configured("detector")[name] for name in REFUSING})
def test_a_detector_that_needs_a_unitary_waveform_says_so(make):
    with pytest.raises(ValueError, match=r"GFDM is not unitary|needs waveform="):
        tl.Link(tl.QAM(), GFDM(**SMALL), tl.AWGN(), make())


@covering(
    detector={k: v for k, v in configured("detector").items() if k not in (*REFUSING, "ml")},
    waveform=NOT_UNITARY,
)
@pytest.mark.parametrize("channel", [tl.AWGN, tl.TDL])
def test_every_other_detector_has_calibrated_llrs_as_good_as_lmmse(detector, waveform, channel):
    link = tl.Link(tl.QAM(), waveform(), channel(), detector())
    draw = link.draw(24, 0)
    with torch.no_grad():
        llr, linear = (each.llr(draw, 0.3) for each in (link, link.with_parts(detector=tl.LMMSE())))
    cross_entropy = functools.partial(
        torch.nn.functional.binary_cross_entropy_with_logits, target=draw.bits, reduction="none"
    )
    wrong = ((llr > 0) != draw.bits).float()
    assert_mean((wrong - torch.sigmoid(-llr.abs())).mean(1), 0.0, slack=0.1 * wrong.mean())
    assert cross_entropy(llr).mean() < 1.05 * cross_entropy(linear).mean()


@pytest.mark.slow
def test_memory_amp_reaches_oamp_on_a_large_random_matrix():
    link = tl.Link(tl.QAM(), MatrixWaveform(random_matrix(256, 256), 0, 1), tl.AWGN(), tl.MAMP())
    draw = link.draw(8, 0)
    mamp, oamp, lmmse = (
        (link.with_parts(detector=each).decide(draw, 0.2) != draw.bits).sum()
        for each in (tl.MAMP(), tl.OAMP(), tl.LMMSE())
    )
    assert mamp < 1.3 * oamp < 0.8 * lmmse


def test_an_iterative_detector_is_measured_and_takes_turbo_passes():
    link = tl.Link(tl.QAM(), NOT_UNITARY["matrix_wide"](), tl.AWGN(), tl.EP())
    [row] = simulate_ber(link, snr_db=[40], max_frames=16)
    [linear] = simulate_ber(link.with_parts(detector=tl.LMMSE()), snr_db=[40], max_frames=16)
    assert row["ber"] < 0.2 * linear["ber"]
    coded = link.with_parts(detector=tl.LMMSE(), code=tl.coding.LDPC(80, 160), interleave=True)
    draw = coded.draw(16, 0)
    once, turbo = (
        (coded.with_parts(turbo=passes).decide(draw, 0.1) != draw.bits).sum() for passes in (0, 3)
    )
    assert turbo < 0.7 * once


PILOTS = {
    "none": lambda waveform: None,
    "scattered": lambda waveform: ScatteredPilots(waveform, 4, energy=0.5),
    "trained": lambda waveform: ScatteredPilots(waveform, 2, energy=0.5, trainable=True),
    "superimposed": lambda waveform: SuperimposedPilots(waveform, energy=0.5),
    "columns": lambda waveform: GridPilots(waveform, symbols=[0, 1, 2]),
}


@covering(waveform=NOT_UNITARY, pilots=PILOTS)
@pytest.mark.parametrize("tx", [1, 2])
def test_a_frame_has_the_energy_that_ebn0_charges(waveform, pilots, tx):
    waveform = waveform()
    options = {"pilots": pilots(waveform), "csi": receivers.FreshCSI(), "tx_antennas": tx}
    link = tl.Link(tl.QAM(), waveform, tl.AWGN(), tl.LMMSE(), **options)
    energies = link.transmit(link.random_bits(2000)).detach().abs().square().flatten(1).sum(1)
    assert_mean(energies / link.bits_per_frame, link.energy_per_bit, slack=1e-5)
    assert link.layout.power == pytest.approx(
        waveform.symbols / 16 if waveform.title == "GFDM" else 1
    )


@pytest.mark.parametrize("wrapper", [ZeroPadded, FramePrefixed])
def test_other_prefixes_keep_the_energy_and_the_receiver(wrapper):
    def tall(size, **timing):
        return MatrixWaveform(random_matrix(size, 5), **timing)

    link = tl.Link(tl.QAM(), wrapper(tall, 12, 3, 2), tl.Rayleigh(3), tl.LMMSE())
    draw = link.draw(1000, 0)
    energies = link.transmit(draw.bits).abs().square().flatten(1).sum(1)
    assert_mean(energies / link.bits_per_frame, link.energy_per_bit)
    estimate, variance = link.detector.estimate(*link.observe(draw, 0.2)[:3], link.mapper)
    errors = estimate - link.mapper(draw.bits).view(estimate.shape)
    assert_mean((errors.abs().square() / variance).mean((1, 2)), 1.0)


ESTIMATORS = {
    "noisy": lambda waveform, channel, pilots: receivers.NoisyCSI(waveform, channel),
    "ls": receivers.LSEstimator,
    "lmmse": receivers.LMMSEEstimator,
    "iterative": receivers.IterativeEstimator,
}


@pytest.mark.filterwarnings("ignore:.*pilots")
@covering(estimator=ESTIMATORS, waveform=NOT_UNITARY)
@pytest.mark.parametrize("noise_var", [slow(0.16), 0.003])
def test_estimators_report_their_error(estimator, waveform, noise_var):
    waveform, channel = waveform(), tl.Rayleigh(3)
    pilots = GridPilots(waveform, blocks=[1])
    csi = estimator(waveform, channel, pilots)
    link = tl.Link(tl.QAM(), waveform, channel, tl.LMMSE(), pilots=pilots, csi=csi)
    draw = link.draw(128, 0)
    with torch.no_grad():
        seen = link.observe(draw, noise_var)
        symbols = link.transmitter.prepare(draw.bits).symbols
        true, assumed = (
            operator_of(link.layout, each).apply(symbols)[:, [0, 2, 3]]
            for each in (draw.channel, seen.operator.channel)
        )
        spectrum = waveform.to_bins(symbols)[:, [0, 2, 3]].abs().square().mean((0, 1))
    # This is the error in the bins that a symbol lies on.
    error = ((true - assumed).abs().square().mean((0, 1)) * spectrum).sum() / spectrum.sum()
    assert abs(10 * ((seen.noise_var - noise_var).mean() / error).log10()) < 2


def test_what_rests_on_orthogonal_symbols_is_refused():
    waveform, channel = GFDM(**SMALL, guard=2), tl.AWGN()
    link = tl.Link(tl.QAM(), waveform, channel, tl.LMMSE())
    for theory in (closed_form_ber, union_bound_ber):
        with pytest.raises(ValueError, match="not unitary"):
            theory(link, 5)
    with pytest.raises(ValueError, match=r"slm\.blind=false"):
        link.with_parts(slm=SLM(8, phases=8, blind=True))
    with pytest.raises(ValueError, match="csi=ls or lmmse"):
        receivers.SplineEstimator(waveform, channel, GridPilots(waveform, blocks=[0]))
    learned = MatrixWaveform(np.eye(16), trainable=True)
    with pytest.raises(ValueError, match=r"waveform\.trainable"):
        tl.Link(tl.QAM(), learned, channel, tl.LMMSE(), pilots=ScatteredPilots(learned))


def test_symbols_that_the_matrix_amplifies_are_noticed():
    mapper = tl.mapping.CodebookMapper(torch.tensor([[1, 1], [-1, -1]]) + 0j)
    link = tl.Link(mapper, MatrixWaveform([[1, 0.5], [0.5, 1]]), tl.AWGN(), tl.LMMSE())
    with pytest.raises(ValueError, match=r"1\.8 times the power.*uncorrelated"):
        check_measurable(link)


def test_a_unitary_matrix_is_the_waveform_itself():
    links = [
        tl.Link(tl.QAM(), waveform, tl.TDL(), tl.OneTap())
        for waveform in (tl.WHTDM(**SMALL), MatrixWaveform(matrix_of(tl.WHTDM(16)), 15, 4))
    ]
    assert_close(*(link.llr(link.draw(2, 0), 0.1) for link in links), 1e-3)
    own, of_matrix = (simulate_papr(link, frames=64)[0]["mean_papr_db"] for link in links)
    assert own == pytest.approx(of_matrix, abs=1e-3)


class Windowed(Waveform):
    is_unitary = False
    scale = 1.0

    def window(self, like):
        return self.scale * torch.linspace(0.5, 1.5, self.size, device=like.device).sqrt()

    def modulate(self, symbols):
        return torch.fft.ifft(symbols, norm="ortho") * self.window(symbols)

    def demodulate(self, samples):
        return torch.fft.fft(samples * self.window(samples), norm="ortho")


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"is_unitary": True}, "set is_unitary = False"),
        ({"scale": 1.1}, "mean energy of 1.21"),
        ({"per_bin": True}, "leave them False"),
        (
            {"demodulate": lambda self, y: torch.fft.fft(y / self.window(y), norm="ortho")},
            "adjoint",
        ),
    ],
)
def test_a_users_waveform_declares_what_it_is(members, words):
    link = tl.Link(tl.QAM(16), Windowed(**SMALL), tl.AWGN(), tl.LMMSE())
    draw = link.draw(2, 0)
    assert torch.equal(link.decide(draw, 1e-4), draw.bits)
    with pytest.raises(ValueError, match=words):
        link.waveform = type("Mine", (Windowed,), members)(**SMALL)


def test_a_trained_matrix_keeps_its_power_and_has_a_true_gradient():
    waveform = MatrixWaveform(random_matrix(4, 3), 2, 1, trainable=True)
    link = tl.Link(tl.QAM(), waveform, tl.Rayleigh(2), tl.LMMSE()).double()
    draw = link.draw(2, 0)
    assert torch.autograd.gradcheck(lambda _: link.llr(draw, 0.3), waveform.entries, fast_mode=True)
    with torch.no_grad():
        waveform.entries.add_(noise(4, 3, 2, dtype=torch.float64)).mul_(5)
    assert np.linalg.norm(matrix_of(waveform)) ** 2 == pytest.approx(4)


def test_each_form_of_file_gives_the_same_matrix(tmp_path):
    matrix = random_matrix(6, 4)
    np.save(tmp_path / "a.npy", matrix)
    np.save(tmp_path / "parts.npy", np.stack([matrix.real, matrix.imag], -1))
    np.savez(tmp_path / "a.npz", A_re=matrix.real, A_im=matrix.imag)
    scipy.io.savemat(tmp_path / "a.mat", {"A": matrix, "K": 4})
    np.savetxt(tmp_path / "a.csv", matrix, delimiter=",")
    for path in tmp_path.iterdir():
        assert_close(load_waveform(path).matrix(), at_unit_power(matrix))


@pytest.mark.parametrize(
    ("matrix", "options", "words"),
    [
        (np.ones(4), {}, "a row for each sample"),
        (np.full((2, 2), np.nan), {}, "NaN"),
        (np.diag([1.0, 0, 1]), {}, "only zeros in column 1"),
        (np.ones((4097, 1)), {}, "1 to 4096"),
        (np.eye(3, 4), {"size": 4}, "transpose it"),
        (np.eye(4), {"size": 64}, r"waveform\.size=null"),
    ],
)
def test_a_bad_file_is_named(tmp_path, matrix, options, words):
    np.save(tmp_path / "bad.npy", matrix)
    with pytest.raises(ValueError, match=rf"bad\.npy.*{words}"):
        load_waveform(tmp_path / "bad.npy", **options)


def test_the_labels_of_a_data_frame_are_not_taken_for_samples(tmp_path):
    (tmp_path / "frame.csv").write_text("0,1,2\n0.5,1,2\n1,0.5,-1\n3,0,1\n")
    with pytest.raises(ValueError, match="without header and index"):
        load_waveform(tmp_path / "frame.csv")


@pytest.mark.parametrize(
    ("prefix", "efficiency"), [slow("cyclic", 12 / 8), ("zero", 12 / 10), slow("frame", 12 / 8)]
)
def test_the_file_sets_the_size_on_the_command_line(tmp_path, prefix, efficiency):
    np.save(tmp_path / "a.npy", random_matrix(8, 6))
    keys = f"waveform=matrix waveform.cp=2 waveform.prefix={prefix} channel=awgn snr_db=[5]"
    [row] = run(keys, f"waveform.path={tmp_path}/a.npy", folder=tmp_path / "run")
    assert float(row["spectral_efficiency"]) == pytest.approx(efficiency)


def test_tasks_of_the_transmitter_need_no_detector(tmp_path):
    [row] = run("waveform=gfdm waveform.blocks=1 task=complexity", folder=tmp_path / "complexity")
    # There are 4 FFTs of 16 points, 32 of 4 points, and 64 gains.
    assert int(row["multiplications"]) == 4 * (4 * 32 + 32 * 4 + 64)
    rows = run("waveform=gfdm task=papr stop.max_frames=16", folder=tmp_path / "papr")
    link = tl.Link(tl.QAM(), GFDM(), tl.AWGN(), tl.LMMSE())
    levels = papr_db(link.transmit(link.random_bits(16)), 4).flatten()
    assert abs(float(rows[0]["mean_papr_db"]) - levels.mean()) < 6 * levels.std() / 16


@pytest.mark.slow
def test_training_makes_a_random_matrix_as_good_as_a_unitary_one(tmp_path):
    np.save(tmp_path / "a.npy", random_matrix(8, 8))
    keys = "waveform=matrix waveform.cp=0 channel=awgn snr_db=[8] stop.max_frames=400"
    training = "task=train waveform.trainable=true train.steps=150 train.snr_db=[6,8]"
    [trained] = run(keys, training, f"waveform.path={tmp_path}/a.npy", folder=tmp_path / "t")
    assert float(trained["ber"]) < 1.4 * special.erfc(np.sqrt(10**0.8 / 2)) / 2
    [again] = run(keys, f"waveform.path={tmp_path}/t/waveform.npy", folder=tmp_path / "m")
    assert float(again["ber"]) == pytest.approx(float(trained["ber"]), rel=0.02)
    assert "waveform.path" in refused("waveform=matrix", folder=tmp_path / "none")
