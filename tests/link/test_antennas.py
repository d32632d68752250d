"""Several antennas, against plain convolution, dense algebra, closed forms and Sionna."""

import itertools

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from small_links import SHORT
from support import (
    CHANNELS,
    DETECTORS,
    SMALL,
    WAVEFORMS,
    assert_close,
    assert_mean,
    assert_rate,
    each,
    frame_matrix,
    noise,
    refused,
    run,
    sionna,
    slow,
    spread,
)

import torchlink as tl
from torchlink import channels, interop, receivers
from torchlink.coding import LDPC
from torchlink.frontend import FrontEnd
from torchlink.simulation import closed_form_ber, simulate_ber, simulate_papr
from torchlink.waveforms import Grid, GridPilots, ImpulsePilots, Pilots, ScatteredPilots

JOINT = {name: make for name, make in DETECTORS.items() if name != "banded"} | {
    "lmmse_iterative": lambda: tl.LMMSE(solver="iterative"),
    "ep_iterative": lambda: tl.EP(solver="iterative"),
}
pytestmark = pytest.mark.filterwarnings("ignore:the iterative solver's variances")


def link_of(tx=2, rx=2, waveform=None, channel=None, detector=None, mapper=None, **options):
    parts = mapper or tl.QAM(), waveform or tl.WHTDM(**SMALL), channel or tl.TDL(speed_kmh=500)
    if "receiver" not in options:
        options["detector"] = detector or tl.LMMSE()
    return tl.Link(*parts, tx_antennas=tx, rx_antennas=rx, **options)


def recording(link, draw):
    """[frames, rx, samples], by the plain sum over senders and taps."""
    taps, streams = draw.channel.taps().numpy(), link.transmitter(draw.bits).numpy()
    rx, tx, users = link.layout.antennas.rx, link.layout.antennas.tx, link.waveform.users
    taps = taps.reshape(len(taps), -1, rx, tx, *taps.shape[-2:])
    streams = streams.reshape(len(taps), tx, users, -1)
    result = np.zeros((len(taps), rx, streams.shape[-1]), complex)
    for t, u, (index, lag) in itertools.product(
        range(tx), range(users), enumerate(draw.channel.lags)
    ):
        late = np.pad(streams[:, t, u], ((0, 0), (lag + draw.channel.advance, 0)))
        result += taps[:, u % taps.shape[1], :, t, :, index] * late[:, None, : result.shape[-1]]
    return torch.from_numpy(result).to(draw.noise.dtype)


@each(WAVEFORMS)
@pytest.mark.parametrize(("tx", "rx"), [(2, 3), (1, 2), (2, 1)])
def test_the_operator_is_the_plain_convolution(make, tx, rx):
    link = link_of(tx, rx, make(), tl.TDL(speed_kmh=500, tolerance=1e-12))
    draw, grid = link.draw(2, 0), link.waveform.grid
    expected = torch.fft.fft(
        grid.receive(recording(link, draw), draw.channel.advance), norm="ortho"
    )
    assert_close(link.arrival(draw, 0.0).bins, expected)
    link.frontend = FrontEnd()
    assert_close(link.arrival(draw, 0.0).bins, expected)
    operator = link.observe(draw, 0.0).operator
    x, y = noise(2, grid.blocks, operator.symbols), noise(2, grid.blocks, rx * grid.size)
    assert_close((operator.apply(x) * y.conj()).sum(), (x * operator.adjoint(y).conj()).sum(), 1e-3)


@each(CHANNELS)
def test_each_receive_antenna_gets_a_power_of_1(make):
    link = link_of(3, 2, tl.OFDM(32, 24, 1), make(), tl.OneTap())
    assert_mean(link.arrival(link.draw(1000, 0), 0.0).bins.abs().square().mean((2, 3)), 1.0, 0.04)
    assert link.spectral_efficiency == 6


@pytest.mark.parametrize("waveform", ["ofdm_guard", "whtdm", "otfs", "sc_fdma", "sc_fdma_dft"])
@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize(("tx", "rx"), [(2, 2), (3, 2), (1, 2)])
def test_lmmse_is_the_dense_formula(waveform, solver, tx, rx):
    link = link_of(tx, rx, WAVEFORMS[waveform](), tl.TDL(), tl.LMMSE(solver=solver)).double()
    received, operator, *_ = link.observe(link.draw(2, 0), 0.05)
    matrix = frame_matrix(operator)
    error = torch.linalg.inv(torch.eye(matrix.shape[-1]) + matrix.mH @ matrix / 0.05)
    diagonal = error.diagonal(dim1=1, dim2=2).real
    estimate, variance = link.detector.estimate(received, operator, 0.05, link.mapper)
    variance = variance.expand(estimate.shape).flatten(1)
    biased = (error @ matrix.mH @ received.flatten(1)[..., None])[..., 0] / 0.05
    assert_close(estimate.flatten(1) / (1 + variance), biased, 1e-5)
    exact = diagonal / (1 - diagonal)
    assert (variance / exact - 1).abs().mean() < (1e-5 if solver == "dense" else 0.05)


@pytest.mark.parametrize("criterion", ["mmse", "zf"])
@pytest.mark.parametrize(("tx", "rx"), [(1, 3), (2, 2), (3, 5), (5, 6)])
def test_one_tap_solves_each_bin(criterion, tx, rx):
    link = link_of(tx, rx, tl.OFDM(**SMALL), tl.Rayleigh(3), tl.OneTap(criterion)).double()
    draw = link.draw(2, 0)
    matrix = draw.channel.frequency_response().permute(0, 3, 4, 1, 2) / tx**0.5
    received = link.arrival(draw, 0.1).bins.permute(0, 2, 3, 1)[..., None]
    inverse = torch.linalg.inv(
        matrix.mH @ matrix + 0.1 * (criterion == "mmse") * torch.eye(tx).double()
    )
    error = 0.1 * inverse.diagonal(dim1=-2, dim2=-1).real
    unbias = 1 / (1 - error) if criterion == "mmse" else 1
    estimate, variance = link.detector.estimate(*link.observe(draw, 0.1)[:3], link.mapper)
    assert_close(estimate, ((inverse @ matrix.mH @ received)[..., 0] * unbias).mT.flatten(-2), 1e-7)
    assert_close(variance, (error * unbias).mT.flatten(-2), 1e-7)


@pytest.mark.parametrize("rx", [2, 4])
def test_maximum_ratio_combining_has_its_closed_form(rx):
    link, mean = link_of(1, rx, tl.OFDM(4, 0, 1), tl.Rayleigh(), tl.OneTap()), 10**0.5 / 2
    p = (1 - (mean / (1 + mean)) ** 0.5) / 2
    binomials = {2: [1, 2], 4: [1, 4, 10, 20]}[rx]
    expected = p**rx * sum(count * (1 - p) ** k for k, count in enumerate(binomials))
    assert closed_form_ber(link, 5) == pytest.approx(expected, rel=1e-4)
    assert_rate(link, expected, snr_db=5, precision=0.01)


@pytest.mark.parametrize(("rx", "snr_db", "expected"), [(2, 13.01, 2.99e-2), (4, 8.01, 9.34e-3)])
def test_sionnas_lmmse_values(rx, snr_db, expected):
    link = link_of(2, rx, tl.OFDM(2, 0, 1), tl.Rayleigh())
    [row] = simulate_ber(link, snr_db=[snr_db], precision=0.01, max_frames=10**6)
    assert row["ber"] == pytest.approx(expected, rel=0.04)
    assert row["stream0_ber"] + row["stream1_ber"] == pytest.approx(2 * row["ber"])


def test_cdl_between_arrays_agrees_with_sionnas_own_link():
    sionna().config.seed = 1
    arrays = [sionna().channel.tr38901.AntennaArray(1, 2, "single", "V", "omni", 28e9)] * 2
    model = sionna().channel.tr38901.CDL("C", 100e-9, 28e9, *arrays, "downlink", min_speed=0.0)
    frames, noise_var, qpsk = 1500, 10**-1.5, tl.QAM()
    carriers = sionna().channel.subcarrier_frequencies(64, 120e3)
    matrix = sionna().channel.cir_to_ofdm_channel(carriers, *model(frames, 1, 1e5))
    matrix = matrix[:, 0, :, 0, :, 0].permute(0, 3, 1, 2) / 2**0.5
    bits = torch.randint(2, (frames, 64, 4))
    received = (matrix @ qpsk(bits)[..., None])[..., 0] + noise_var**0.5 * noise(frames, 64, 2)
    estimate, _ = sionna().mimo.lmmse_equalizer(
        received, matrix, noise_var * torch.eye(2, dtype=torch.cfloat)
    )
    theirs = (qpsk.decide(estimate, 1.0) != bits).float().mean((1, 2))
    channel = interop.sionna_channel(speed_kmh=0, tx_antennas=2, rx_antennas=2)
    link = link_of(2, 2, tl.OFDM(blocks=1), channel, tl.OneTap())
    draw = link.draw(frames, 0)
    assert_mean((link.decide(draw, noise_var) != draw.bits).float().mean(-1) - theirs, 0.0)
    assert 0.01 < theirs.mean() < 0.1


@each(JOINT)
@pytest.mark.parametrize("waveform", ["ofdm", "whtdm", "otfs", "sc_fdma_dft"])
def test_every_detector_parts_the_streams(make, waveform):
    link = link_of(2, 4, WAVEFORMS[waveform](), tl.TDL("A", 20, 60), make())
    draw = link.draw(6, 0)
    assert (link.decide(draw, 3e-3) != draw.bits).float().mean() < 1e-2


BRIEF = SHORT | {
    "unrolled_ep": lambda: tl.UnrolledEP(2),
    "ep": lambda: tl.EP(2),
    "ep_iterative": lambda: tl.EP(2, solver="iterative"),
}


@each({name: BRIEF.get(name, make) for name, make in JOINT.items()})
def test_the_contract_gradcheck_scale_and_devices(make):
    def link(channel):
        return link_of(2, 2, tl.WHTDM(8, 14, 2), channel, make(), tl.QAM(4, trainable=True))

    def decisions(gain):
        taps = torch.randn(
            9, 2, 2, 3, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0)
        )
        scaled = link(channels.MeasuredTaps(gain * taps, normalise=False))
        return scaled.decide(scaled.draw(8, 0), 0.1 * gain**2)

    for gain in (1e-9, 1e9):
        assert (decisions(gain) != decisions(1.0)).sum() <= 1
    moving = link(tl.TDL()).double()
    draw, noise_var = (
        moving.draw(1, 0),
        torch.tensor([0.4], dtype=torch.float64, requires_grad=True),
    )
    inputs = moving.mapper.table, noise_var
    assert torch.autograd.gradcheck(lambda _, v: moving.llr(draw, v), inputs, fast_mode=True)
    assert moving.llr(moving.draw(2, 0), 0.0).isfinite().all()
    with fake_cuda(link(tl.TDL())) as fake:
        assert fake(fake.random_bits(2), 0.1).is_cuda


@pytest.mark.parametrize("waveform", [tl.OFDM, tl.WHTDM, tl.OTFS])
@pytest.mark.parametrize(("order", "speed_kmh", "snr_db"), [(4, 120, 16), (16, 500, 28)])
def test_auto_has_the_errors_and_the_llrs_of_the_dense_solver(waveform, order, speed_kmh, snr_db):
    def figures(solver):
        parts = waveform(blocks=4), tl.TDL(speed_kmh=speed_kmh), tl.LMMSE(solver=solver)
        link = link_of(2, 2, *parts, tl.QAM(order))
        draw = link.draw(16, 0)
        llr = link.llr(draw, 10 ** (-snr_db / 10))
        entropy = torch.nn.functional.binary_cross_entropy_with_logits(llr, draw.bits)
        return float(((llr > 0) != draw.bits).sum()), float(entropy)

    assert figures("auto") == pytest.approx(figures("dense"), rel=0.02)


@pytest.mark.parametrize(
    ("waveform", "channel", "mapper"),
    [
        (tl.OFDM(2, 1, 1), tl.Rayleigh(2), tl.QAM()),
        (tl.OFDM(2, 1, 1), tl.Rayleigh(2), tl.IndexMapper(2, 1, 4)),
        (tl.WHTDM(2, 1, 1), tl.Rayleigh(), tl.QAM()),
        (tl.WHTDM(2, 1, 1), tl.Rayleigh(2), tl.QAM()),
    ],
)
def test_ml_is_brute_force(waveform, channel, mapper):
    link = link_of(2, 2, waveform, channel, receivers.ML(), mapper).double()
    draw = link.draw(8, 0)
    received, operator, *_ = link.observe(draw, 0.3)
    labels = torch.tensor(list(itertools.product([0.0, 1.0], repeat=link.bits_per_frame))).double()
    logits = -(received - operator.apply(link.mapper(labels)[:, None, None])).abs().square() / 0.3
    logits = logits.sum((-2, -1))
    llr = [logits[bit == 1].logsumexp(0) - logits[bit == 0].logsumexp(0) for bit in labels.T]
    assert_close(link.llr(draw, 0.3), torch.stack(llr, -1), 1e-6)
    assert_close(link.decide(draw, 0.3), labels[logits.argmax(0)])


@pytest.mark.parametrize(
    "mapper", [tl.IndexMapper(4, 2, 4), spread(4, 1, 4, 2), tl.QAM(16)], ids=str
)
@pytest.mark.parametrize("waveform", ["otfs", "sc_fdma"])
def test_each_stream_and_user_has_its_own_code_and_rate(mapper, waveform):
    plain = link_of(2, 4, WAVEFORMS[waveform](), mapper=mapper)
    n = plain.bits_per_frame // (2 * plain.waveform.users)
    options = {"code": LDPC(n // 2, n, schedule="layered"), "code_index_bits": True, "turbo": 2}
    link = link_of(2, 4, plain.waveform, detector=tl.EP(3), mapper=mapper, **options)
    low, high = simulate_ber(link, snr_db=[-5, 25], precision=0, max_frames=4)
    assert high["bit_errors"] == 0 and min(low["stream0_ber"], low["stream1_ber"]) > 0.05
    assert ("user1_ber" in low) == (link.waveform.users > 1)
    assert "stream1_papr_db" in simulate_papr(plain, frames=8)[0]


@pytest.mark.parametrize(
    "channel",
    [tl.Rayleigh(2), tl.TDL("D"), channels.FrequencyOffset(tl.TDL(fading="tones"), 900)],
    ids=["still", "line_of_sight", "tones_with_offset"],
)
def test_kronecker_correlation(channel):
    sending = np.array([[1, 0.6j], [-0.6j, 1]])
    grid, correlated = Grid(16, 15, 1), channels.Kronecker(channel, 0.7, sending)
    drawn = correlated.draw_pairs(grid, (3000,), (3, 2))
    taps = drawn.taps()[..., -1, :].flatten(1, 2)
    receiving = 0.7 ** abs(np.subtract.outer(range(3), range(3)))
    power = np.trace(channel.covariance(grid)).real
    assert_mean(taps @ taps.mH, power * np.kron(receiving, sending), 1e-3)
    blocks = noise(4, 3, 2, 1, 16)
    assert_close(drawn[:4].apply(blocks), drawn[:4].propagate(blocks), 2e-2)


def test_files_give_responses_and_correlations_of_arrays(tmp_path):
    np.save(tmp_path / "swap.npy", np.array([[0, 1], [1j, 0]])[None, :, :, None].repeat(3, 0))
    np.save(tmp_path / "r.npy", np.array([[1, 0.95], [0.95, 1]]))
    link, file = (
        "tx_antennas=2 rx_antennas=2 snr_db=12 budget=smoke detector=one_tap",
        tmp_path / "swap.npy",
    )
    [swapped] = run(link, "channel=file", f"channel.path={file}", folder=tmp_path / "a")
    [awgn] = run(link, "channel=awgn", folder=tmp_path / "b")
    assert float(swapped["ber"]) < 1e-3 and float(awgn["ber"]) < 1e-3
    other = "rx_antennas=2 channel=file", f"channel.path={file}"
    assert "set tx_antennas=2" in refused(*other, folder=tmp_path)
    stated = ["0", "0.95", "[[1,0.95],[0.95,1]]", tmp_path / "r.npy"]
    plain, *correlated = (
        run(link, f"rx_correlation={each}", folder=tmp_path / str(index))[0]["bit_errors"]
        for index, each in enumerate(stated)
    )
    assert len(set(correlated)) == 1 and int(correlated[0]) > 2 * int(plain)


@pytest.mark.parametrize(
    ("waveform", "pilots", "tx", "rx"),
    [
        (tl.OFDM, ScatteredPilots, 2, 2),
        slow(tl.WHTDM, lambda w: GridPilots(w, comb=4), 2, 2),
        slow(tl.OTFS, ScatteredPilots, 2, 3),
        (tl.OTFS, lambda w: ImpulsePilots(w, 3), 1, 2),
        (tl.OFDM, Pilots, 1, 2),
        (lambda **size: tl.SCFDMA(**size, transform="dft"), ScatteredPilots, 1, 1),
        slow(lambda **size: tl.SCFDMA(**size, transform="dft"), ScatteredPilots, 2, 4),
    ],
)
def test_all_pairs_are_estimated_and_decoded_from_a_recording(waveform, pilots, tx, rx):
    waveform = waveform(size=32, cp=16, blocks=16)
    link = link_of(tx, rx, waveform, tl.TDL(speed_kmh=60), tl.OneTap(), pilots=pilots(waveform))
    [row] = simulate_ber(link, snr_db=[20], precision=0, max_frames=16)
    assert row["nmse_db"] < -23
    draw = link.draw(4, 0)
    stream = recording(link, draw) if tx * rx > 1 else recording(link, draw)[:, 0]
    arrival = link.receiver.listen(stream.roll(-draw.channel.advance, -1), 1e-3, link.layout)
    assert (link.receiver.decide(arrival, link.layout) != draw.bits).float().mean() < 0.01
    if hasattr(link.csi, "extra_iterations"):  # Without values, no frame settles.
        link.csi.extra_iterations = 1
    with fake_cuda(link):
        assert link(link.random_bits(2), 0.1).is_cuda


def test_the_estimate_from_pilots_is_the_dense_bayesian_one():
    waveform, channel = tl.OFDM(16, 4, 4), tl.Rayleigh(3)
    pilots = ScatteredPilots(waveform, 4)
    csi = receivers.IterativeEstimator(waveform, channel, pilots, 0, tx_antennas=2)
    link = link_of(2, 2, waveform, channel, pilots=pilots, csi=csi).double()
    draw, layout = link.draw(3, 0), link.layout
    phases = torch.fft.fft(torch.eye(16, dtype=torch.cdouble)[:3])
    system = (layout.pilot_bins[:, None] * phases[:, None]).flatten(0, 1).flatten(1).T
    covariance = system @ system.mH / 3 + torch.diag(0.05 + 1.2 * layout.data_mask.flatten())
    received = link.arrival(draw, 0.05).bins.flatten(2)[..., None]
    taps = (system.mH @ torch.linalg.solve(covariance, received) / 3).view(3, 2, 2, 3)
    assert_close(link.observe(draw, 0.05).operator.responses()[..., 0, :], taps @ phases)


class Inverting(receivers.Receiver):
    """For the DFT matrix that AWGN is between two arrays."""

    def forward(self, arrival, layout):
        assert arrival.bins.shape[1:] == layout.pilot_bins.shape == (2, 4, 16)
        streams = torch.fft.ifft(arrival.bins, dim=1)
        return -torch.view_as_real(layout.at_data(streams / arrival.noise_var)).flatten(-2)


@pytest.mark.parametrize("pilots", [None, ScatteredPilots(tl.OFDM(**SMALL))])
def test_a_users_receiver_gets_an_antenna_axis(pilots):
    link = link_of(2, 2, tl.OFDM(**SMALL), tl.AWGN(), pilots=pilots, receiver=Inverting())
    draw = link.draw(3, 0)
    assert torch.equal(link.decide(draw, torch.full((3,), 1e-3)), draw.bits)


def test_a_users_detector_for_one_antenna_is_refused_by_name():
    class Dividing(receivers.Equaliser):
        def equalise(self, received, operator, noise_var, mapper):
            return received / operator.frequency_response(), noise_var

    with pytest.raises(ValueError, match="Dividing does not work with several antennas"):
        link_of(detector=Dividing())


@pytest.mark.parametrize("detector", [tl.OneTap(), tl.LMMSE(), tl.EP(2)], ids=str)
def test_4_by_64_runs(detector):
    link = link_of(4, 64, tl.OFDM(blocks=2), tl.TDL(), detector)
    [row] = simulate_ber(link, snr_db=[-6], precision=0, max_frames=8)
    assert 0.015 < row["ber"] < 0.04  # 16 times the SNR, less a little


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("tx_antennas=65", "tx_antennas=65 is out of range"),
        ("tx_antennas=64 rx_antennas=128", "8192 pairs"),
        ("tx_antennas=4 rx_antennas=256 waveform.size=2048", "fewer waveform.blocks or antennas"),
        ("tx_antennas=2 detector=one_tap detector.criterion=zf", "as many receive"),
        ("rx_antennas=2 waveform=sc_fdma detector=per_user", "takes one antenna"),
        ("rx_antennas=2 detector=cd_mamp detector.bandwidth=2", "takes one antenna"),
        ("tx_antennas=4 pilots=comb pilots.spacing=32", "cannot tell 4 transmit antennas apart"),
        ("overlapping_users=4 pilots=comb pilots.spacing=32", "a smaller pilots.spacing"),
        ("tx_antennas=8 waveform=otfs pilots=impulse", "use 0 to 6"),
        ("tx_antennas=2 pilots=scattered csi=spline", "from those of other antennas"),
        ("rx_correlation=0.5", "set rx_antennas"),
        ("rx_antennas=2 rx_correlation=1.5", "out of range"),
        ("rx_antennas=3 rx_correlation=[[1,0],[0,1]]", "set rx_antennas=2"),
        ("rx_antennas=2 rx_correlation=[[2,0],[0,2]]", "ones on its diagonal"),
        ("rx_antennas=2 rx_correlation=0.5 channel=awgn", "fixes how its antennas"),
        ("tx_antennas=2 channel=awgn overlay=closed_form", "tx_antennas=1"),
    ],
)
def test_what_cannot_work_is_refused_by_name(arguments, words, tmp_path):
    assert words in refused(arguments, folder=tmp_path / "out")
