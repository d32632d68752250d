"""Faults that users of similar tools have met. Those of the wheel are in test_packaging.py."""

import subprocess
import sys
import tomllib

import pytest
import torch
from support import (
    CHANNELS,
    DATA,
    DETECTORS,
    MAPPERS,
    ROOT,
    SMALL,
    WAVEFORMS,
    assert_close,
    assert_mean,
    assert_rate,
    counts,
    covering,
    each,
    refused,
    run,
    sionna,
)

import torchlink as tl
from torchlink.channels import MeasuredTaps
from torchlink.coding import Polar
from torchlink.reporting import draw_figure
from torchlink.simulation import simulate_ber
from torchlink.training import Recipe
from torchlink.waveforms import Grid
from torchlink.weights import load_weights


@pytest.mark.parametrize(("charge_prefix", "expected"), [(False, 0.0125), (True, 0.0225)])
def test_ebn0_accounting(charge_prefix, expected):
    link = tl.Link(tl.QAM(), tl.OFDM(64, 16), tl.AWGN(), tl.OneTap(), charge_prefix=charge_prefix)
    assert_rate(link, expected, ebn0_db=4, precision=0.01, slack=0.005)


def test_a_prefix_that_is_too_short(recwarn):
    def interference(cp):
        link = tl.Link(tl.QAM(), tl.OFDM(cp=cp), tl.Rayleigh(16), tl.OneTap())
        draw = link.draw(8, 0)
        ideal = draw.channel.frequency_response() * link.mapper(draw.bits).view(8, 16, 64)
        assert_close(
            torch.fft.fft(draw.channel.propagate(link.transmit(draw.bits)[:, 0]), norm="ortho"),
            link.observe(draw, 0.0).received,
        )
        return (link.observe(draw, 0.0).received - ideal).abs().square().mean()

    assert interference(15) < 1e-10 and not recwarn
    assert interference(0) > 0.1
    [warning] = recwarn
    assert "cp=0" in str(warning.message) and "15 samples" in str(warning.message)


@pytest.mark.parametrize("noise_var", [0.0, 1e-12])
def test_no_nan_at_high_snr(noise_var):
    received = torch.tensor([(10 + 10j) / 10**0.5], requires_grad=True)
    variance = torch.tensor(noise_var, requires_grad=True)
    llr = tl.QAM(16).llr(received, variance)
    llr.sum().backward()
    assert llr.sign().tolist() == [-1, -1, 1, 1]
    assert all(values.isfinite().all() for values in (llr, received.grad, variance.grad))


@pytest.mark.parametrize(
    "mapper", [tl.QAM(2), tl.PSK(2), tl.QAM(2, max_log=True), tl.IndexMapper(1, 1, 2)], ids=str
)
def test_one_meaning_of_noise_variance(mapper):
    assert_close(mapper.llr(torch.tensor([1 + 0j]), 0.5), -8.0)
    for detector in (tl.OneTap(), tl.LMMSE(), tl.OAMP(), tl.EP()):
        link = tl.Link(mapper, tl.OFDM(1, 0, 1), tl.AWGN(), detector)
        operator = link.observe(link.draw(1, 0), 0.5).operator
        assert_close(detector(torch.ones(1, 1, 1) + 0j, operator, 0.5, mapper), -8.0)


@pytest.mark.parametrize("kind", [tl.QAM, tl.PSK])
@pytest.mark.parametrize("bits", range(1, 11))
def test_labels_are_gray(kind, bits):
    points = kind(2**bits).double().points
    distances = (points[:, None] - points).abs().fill_diagonal_(9)
    neighbours = (distances < 1.01 * distances.min()).nonzero().tolist()
    assert {(a ^ b).bit_count() for a, b in neighbours} == {1}


def test_the_soft_chain_is_whole():
    link = tl.Link(tl.QAM(64), tl.OFDM(), tl.AWGN(), tl.OneTap(), code=Polar(64, 128))
    assert simulate_ber(link, snr_db=[25], max_frames=64)[0]["bit_errors"] == 0


def trained_detector():
    detector = tl.UnrolledCDMAMP()
    load_weights(detector, DATA / "weights_v1.pt", "detector")
    return detector


@each(
    {
        "cd_mamp": lambda: tl.CDMAMP(10),
        "unrolled": tl.UnrolledCDMAMP,
        "trained": trained_detector,
        "oamp": tl.OAMP,
        "ep": lambda: tl.EP(10),
        "mamp": lambda: tl.MAMP(10),
    }
)
def test_iterations_survive_a_condition_number_of_100(make):
    channel = MeasuredTaps(torch.tensor([[1, 99 / 101]]))
    link = tl.Link(tl.QAM(16), tl.WHTDM(blocks=2), channel, make())
    received, operator, noise_var, _ = link.observe(link.draw(8, 0), 1e-6)
    estimate, variance = link.detector.estimate(
        received.requires_grad_(), operator, noise_var, link.mapper
    )
    link.mapper.llr(estimate, variance).sigmoid().sum().backward()
    assert (variance > 0).all() and received.grad.isfinite().all()


@pytest.mark.parametrize("spacing_khz", [1, 15])
def test_doppler_does_not_depend_on_the_sample_rate(spacing_khz):
    grid = Grid(16, 0, spacing_khz + 1, spacing_khz)
    taps = tl.TDL("A", 0, 108, 3.5, min_lag=0, max_lag=0)(grid, (20000,)).taps()[..., 0]
    assert_mean(taps[:, 16 * spacing_khz] * taps[:, 0].conj(), 0.110, 0.002)


@covering(
    channel={"tdl": tl.TDL(), "rayleigh": tl.Rayleigh(8)},
    make=DETECTORS | {"trained": trained_detector},
)
def test_errors_do_not_rise_with_snr(make, channel):
    link = tl.Link(tl.QAM(), tl.WHTDM(32, blocks=1), channel, make())
    rows = simulate_ber(link, snr_db=[20, 40, 60, 80], precision=0, max_frames=512)
    for index, row in enumerate(rows[1:]):
        assert row["ber_low"] <= min(earlier["ber_high"] for earlier in rows[: index + 1])


@pytest.mark.parametrize(
    "cast", [lambda m: m.double(), lambda m: m.to(torch.float64)], ids=["double", "to"]
)
def test_casts_keep_complex_constants(cast):
    def compare(layer, call):
        single, double = call(layer, torch.cfloat), call(cast(layer), torch.cdouble)
        assert double.dtype == torch.cdouble
        assert_close(double, single)

    for make in MAPPERS.values():
        compare(make(), lambda mapper, _: mapper.codebook(0, 2))
    for make in WAVEFORMS.values():
        compare(make(), lambda w, dtype: w(torch.arange(w.symbols).expand(4, -1).to(dtype) * 1j))
    for make in CHANNELS.values():
        link = cast(tl.Link(tl.QAM(), tl.OFDM(**SMALL), make(), tl.OneTap()))
        assert link.observe(link.draw(1, 0), 0.1).received.dtype == torch.cdouble
    compare(MeasuredTaps(torch.tensor([[1j, 2]])), lambda channel, _: channel(Grid()).terms)


def test_streams_all_differ_and_all_repeat():
    link = tl.Link(tl.QAM(), tl.OFDM(**SMALL), tl.Rayleigh(), tl.OneTap())
    names = [
        (seed, "train", rank, step) for seed in (1, 1 + 2**32) for rank in (0, 1) for step in (0, 1)
    ]
    first, second = (
        torch.stack([Recipe().sample(link, 1, *n)[0].noise.real for n in names]) for _ in range(2)
    )
    assert torch.equal(first, second) and len(first.unique(dim=0)) == 8


def test_seed_0_is_a_seed(tmp_path):
    results = [
        counts(
            run(
                f"detector=one_tap snr_db=10 budget=smoke seed={seed}", folder=tmp_path / str(index)
            )
        )
        for index, seed in enumerate((0, 0, 1))
    ]
    assert results[0] == results[1] != results[2]


def test_checkpoints_load_with_weights_only(tmp_path):
    run(
        "task=train mapper.trainable=true channel=awgn train.snr_db=[3,9] budget=smoke",
        folder=tmp_path,
    )
    assert "mapper.table" in torch.load(tmp_path / "weights.pt", weights_only=True)["state"]
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 4


def test_the_package_states_its_python_limit():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "requires-python"
    ].endswith("<3.14")


def test_no_errors_plot_as_an_upper_bound():
    rows = simulate_ber(
        tl.Link(tl.QAM(), tl.OFDM(), tl.AWGN(), tl.OneTap()), snr_db=[0, 30], max_frames=100
    )
    line, bound = draw_figure(rows).axes[0].lines
    assert torch.tensor(line.get_ydata()).isnan().tolist() == [False, True]
    assert bound.get_marker() == "v" and bound.get_ydata() == pytest.approx(
        [1 - 0.025 ** (1 / 100)]
    )


@pytest.mark.parametrize(
    "typo", ["waveform.cp_length=16", "+waveform.cp_length=16", "cp_length=16"]
)
def test_a_mistyped_option_suggests_the_key(typo, tmp_path):
    assert (
        refused(typo, folder=tmp_path).replace("waveform.cp?", "cp?").count("did you mean cp?") == 1
    )
    with pytest.raises(TypeError, match="cp_length"):
        tl.OFDM(cp_length=16)


def test_a_search_of_2_to_the_45_codewords_is_refused():
    mapper, bits = tl.IndexMapper(16, 8, 16), torch.randint(2, (4, 45))
    assert_close(mapper.decide(mapper(bits), 0.01), bits)
    with pytest.raises(ValueError, match=r"2\^45 codewords.*use rule=two_stage"):
        tl.IndexMapper(16, 8, 16, rule="mld")


def test_the_sionna_adapter_keeps_the_seed():
    sionna()
    program = """
import torch
torch.manual_seed(1); expected = torch.rand(3); torch.manual_seed(1)
from torchlink import interop
interop.LDPC(64, 128), interop.sionna_channel()
assert torch.equal(torch.rand(3), expected)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
