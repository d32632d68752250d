"""Metrics by name or as functions: their values, their intervals, and their place in a run."""

import functools
import math
import sys

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from scipy import special, stats
from support import SMALL, refused, run, slow, table

import torchlink as tl
from torchlink import study
from torchlink.coding import Polar
from torchlink.simulation import simulate_ber
from torchlink.simulation.metrics import MutualInformation
from torchlink.simulation.statistics import mean_interval, share_interval

LINK = "waveform.size=16 waveform.cp=4 waveform.blocks=2 channel=rayleigh detector=one_tap"
MODULE = """
def gain(link, draw, noise_var):
    return draw.channel.power()[:, 0, 0]
"""


def link_of(order=4, channel=tl.AWGN, **options):
    return tl.Link(tl.QAM(order), tl.OFDM(**SMALL), channel(), tl.OneTap(), **options)


def measured(link, metric, snr_db=10, frames=2048, **keys):
    [row] = simulate_ber(
        link, snr_db=snr_db, metrics=metric, **{"precision": 0, "max_frames": frames} | keys
    )
    return row


def assert_covers(row, name, expected):
    """Within two half-widths."""
    assert abs(row[name] - expected) <= row[f"{name}_high"] - row[f"{name}_low"]


def gain(link, draw, noise_var):
    return draw.channel.power()[:, 0, 0]


def outage(link, draw, noise_var, level=1.0):
    return gain(link, draw, noise_var) < level * noise_var


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_metrics.py").write_text(MODULE)
    yield tmp_path / "my_metrics.py"
    sys.modules.pop("my_metrics", None)


def information_of_16qam(snr_db):
    """Of a bit, by Gauss-Hermite quadrature over one axis of Gray-labelled 4-PAM."""
    levels = np.array([-3, -1, 1, 3]) / 10**0.5
    variance = 10 ** (-snr_db / 10)
    nodes, weights = np.polynomial.hermite.hermgauss(120)
    received = levels[:, None] + variance**0.5 * nodes
    scores = -((received[..., None] - levels) ** 2) / variance
    entropies = []
    for labels in np.array([[0, 0, 1, 1], [0, 1, 1, 0]]):
        same = (labels[:, None] == labels)[:, None]
        surprise = special.logsumexp(scores, -1) - special.logsumexp(scores, -1, b=same)
        entropies.append((surprise @ weights).mean() / math.sqrt(math.pi) / math.log(2))
    return 1 - np.mean(entropies)


def test_bpsk_carries_half_a_bit_at_its_shannon_limit():
    row = measured(link_of(2), "mutual_information", -2.82, frames=4096)
    assert row["mutual_information"] == pytest.approx(0.5, abs=0.01)
    assert_covers(row, "mutual_information", 0.5)


def test_the_information_of_16qam_is_the_integral():
    points = [-10, 0, 7, 14]
    keys = {"precision": 0, "max_frames": 2048, "metrics": ["mutual_information"]}
    *rows, clean = simulate_ber(link_of(16), snr_db=[*points, 60], **keys)
    for snr_db, row in zip(points, rows, strict=True):
        assert_covers(row, "mutual_information", information_of_16qam(snr_db))
    assert clean["mutual_information"] == clean["mutual_information_high"] == 1


def test_the_information_is_that_of_the_coded_bits_on_the_air():
    row = measured(link_of(16, code=Polar(8, 16)), "mutual_information", 7, frames=512)
    assert_covers(row, "mutual_information", information_of_16qam(7))


@pytest.mark.slow
def test_the_information_stays_on_the_gpu():
    with fake_cuda(link_of()) as link:
        draw = link._draw(link.random_bits(2), None, None)
        values = MutualInformation(link).function(link, draw, link.anchor.new_full((), 0.1))
        assert values.is_cuda and values.shape == (2,)


@pytest.mark.parametrize("snr_db", [5, 7, 9, 30])
def test_without_a_code_the_throughput_is_that_of_whole_frames(snr_db):
    row = measured(link_of(), "throughput", snr_db)
    wrong = special.erfc(math.sqrt(10 ** (snr_db / 10) / 2)) / 2
    assert row["throughput_low"] < row["throughput_high"] <= 2
    assert_covers(row, "throughput", 2 * (1 - wrong) ** 128)
    assert row["throughput"] == pytest.approx(2 * (1 - row["frame_errors"] / row["frames"]))


def test_with_a_code_the_throughput_is_that_of_codewords():
    row = measured(link_of(code=Polar(8, 16), charge_prefix=True), "throughput", 1, frames=256)
    assert 0.05 < row["bler"] < 0.95
    assert row["throughput"] == pytest.approx((1 - row["bler"]) * 16 / 31)


def test_each_user_has_a_packet_and_index_bits_are_one_beside_the_codewords():
    waveform = tl.SCFDMA(**SMALL, transform="dft", users=2)
    link = tl.Link(tl.IndexMapper(4, 2, 4), waveform, tl.AWGN(), tl.LMMSE(), code=Polar(8, 16))

    def delivered(link, draw, noise_var):
        right = link.decide(draw, noise_var) == draw.bits
        by_user = right[:, :32].view(-1, 4, 2, 4).transpose(1, 2).flatten(2)
        words = right[:, 32:].view(len(right), -1, 8)
        return (16 * by_user.all(-1).sum(-1) + 8 * words.all(-1).sum(-1)) / 64

    row = measured(link, ["throughput", delivered], 4, frames=128)
    assert 0.1 < row["throughput"] == pytest.approx(row["delivered"])


def test_a_function_gets_the_draw_with_noise_of_unit_variance_and_cannot_spoil_it():
    def noise_power(link, draw, noise_var):
        assert noise_var.shape == () and draw.bits.shape[1:] == (link.bits_per_frame,)
        return draw.noise.mul_(2).abs().square().mean((-2, -1)).numpy() / 4

    keys = {"snr_db": [3, 6], "precision": 0, "max_frames": 512}
    rows = simulate_ber(link_of(), metrics=[noise_power], **keys)
    assert rows[0]["noise_power"] == rows[1]["noise_power"]
    assert_covers(rows[0], "noise_power", 1)
    assert [row["ber"] for row in rows] == [row["ber"] for row in simulate_ber(link_of(), **keys)]


def test_a_function_may_use_autograd_and_the_global_generator():
    def slope(link, draw, noise_var):
        with torch.enable_grad():
            x = (torch.rand(len(draw.bits)) - 2).requires_grad_()
            return torch.autograd.grad(x.square().sum(), x)[0]

    first, second = (measured(link_of(), slope, frames=256) for _ in range(2))
    assert first["slope"] == second["slope"]
    assert first["slope_high"] < -2.8
    assert_covers(first, "slope", -3)


def test_an_event_has_the_interval_of_a_probability():
    link = link_of(channel=tl.Rayleigh)
    assert_covers(measured(link, outage), "outage", 1 - math.exp(-0.1))
    never = measured(link, functools.partial(outage, level=0), frames=1000)
    assert (never["outage"], never["outage_high"]) == (0, pytest.approx(0.00368, rel=0.01))
    assert share_interval(50, 7) == pytest.approx(stats.binomtest(7, 50).proportion_ci())


@pytest.mark.parametrize("frames", [slow(16), 100, slow(1000)])
@pytest.mark.parametrize("law", [stats.norm(-5), stats.expon(), stats.lognorm(1)], ids=range(3))
def test_the_interval_of_a_mean_covers_it_even_for_skewed_values(law, frames):
    runs = law.rvs((1000, frames), random_state=0)
    ends = np.array([mean_interval(frames, x.sum(), x @ x, x.min(), x.max()) for x in runs])
    assert ((ends[:, 0] <= law.mean()) & (law.mean() <= ends[:, 1])).mean() > (
        0.93 if frames > 16 else 0.9
    )
    assert frames < 100 or np.diff(ends).mean() < 1.4 * 2 * 1.96 * law.std() / frames**0.5


def test_a_metric_stops_a_point_only_if_it_is_asked_to():
    link = link_of(channel=tl.Rayleigh)
    keys = {"snr_db": 200, "frames": 2**14, "precision": 0.03}
    assert measured(link, gain, **keys)["stopped_by"] == "max_frames"
    row = measured(link, gain, stop_metric="gain", **keys)
    assert row["stopped_by"] == "precision" and 4096 < row["frames"] <= 8192
    assert row["gain_high"] - row["gain_low"] <= 2 * 0.03 * row["gain"]
    assert measured(link, gain, stop_metric=["gain", "ber"], **keys)["stopped_by"] == "max_frames"


def named(name, function):
    function.__name__ = name
    return function


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"metrics": "mutual_info"}, "did you mean mutual_information"),
        ({"metrics": [lambda *_: 0]}, "define it with def"),
        ({"metrics": [3]}, "give a function"),
        ({"metrics": [gain, gain]}, "list it once"),
        ({"metrics": [named("frames", lambda *_: 0)]}, "frames is taken"),
        ({"metrics": [named("mean", lambda _, d, v: d.bits.mean())]}, r"shape \[\] for 3 frames"),
        ({"metrics": [named("z", lambda _, d, v: d.noise[:, 0, 0])]}, "one real value"),
        ({"metrics": [named("nothing", lambda *_: None)]}, "one real value"),
        ({"stop_metric": "throughput"}, "throughput is not measured"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(ValueError, match=message):
        simulate_ber(link_of(), snr_db=0, **keys)


def test_a_nan_is_never_averaged():
    with pytest.raises(FloatingPointError, match="metric root gave NaN or Inf at snr_db=10"):
        measured(link_of(), named("root", lambda _, draw, v: draw.noise[:, 0, 0].real.sqrt()))


def test_a_run_stores_continues_and_draws_its_metrics(module, tmp_path):
    keys = f"{LINK} snr_db=[0,10] stop.precision=0 metrics=[my_metrics.gain,throughput]"
    run(keys, "stop.max_frames=100", folder=tmp_path / "a")
    continued = run(keys, "stop.max_frames=300", folder=tmp_path / "a")
    whole = run(keys, "stop.max_frames=300 overlay=matched_filter", folder=tmp_path / "b")
    for row, other in zip(continued, whole, strict=False):
        for name in ("gain", "gain_low", "gain_high", "throughput", "throughput_low"):
            assert float(row[name]) == pytest.approx(float(other[name]), rel=1e-9)
    assert [row["gain"] for row in whole[2:]] == ["", ""]  # The bound has none.
    assert {"gain.png", "throughput.png"} <= {path.name for path in (tmp_path / "a").iterdir()}


@pytest.mark.slow
def test_a_folder_refuses_a_metric_that_was_added_removed_or_edited(module, tmp_path):
    keys = f"{LINK} snr_db=0 budget=smoke metrics=[my_metrics.gain]"
    rows = run(keys, folder=tmp_path / "a")
    assert "metrics.gain=gain, not None" in refused(LINK, folder=tmp_path / "a")
    more = keys.replace("gain", "gain,throughput")
    assert "metrics.throughput=None" in refused(more, folder=tmp_path / "a")
    module.write_text(MODULE.replace("return", "return 2 *"))
    del sys.modules["my_metrics"]
    assert "metrics.gain.source" in refused(keys, folder=tmp_path / "a")
    assert table(tmp_path / "a") == rows


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("metrics=[my_metrics.gian]", "metrics=my_metrics.gian cannot be imported"),
        slow("metrics=[math.pi]", "is no function"),
        slow("metrics=[throughput] task=papr", "use task=ber"),
        slow("metrics=[throughput] stop.metric=thruput", "did you mean throughput"),
    ],
)
def test_mistakes_on_the_command_line_are_named_before_any_work(module, tmp_path, keys, message):
    assert message in refused(LINK, keys, folder=tmp_path / "a")
    assert not (tmp_path / "a").exists()


@pytest.mark.slow
@pytest.mark.drawn
def test_a_study_takes_functions_and_finds_the_gain_of_a_rising_metric(tmp_path):
    links = {"bpsk": link_of(2), "qpsk": link_of(4)}
    figure = {"y": "mutual_information", "gain": {"at": 0.5, "over": "qpsk"}}
    results = study.run(
        links,
        snr_db=[-4, -2, 0, 1],
        metrics=["mutual_information", named("number", lambda *given: gain(*given))],
        stop={"max_frames": 1024, "precision": 0},
        figures={"information": figure},
        output_dir=tmp_path,
        quiet=True,
    )
    bpsk, _ = results.tables["gains"]
    assert bpsk["gain_db_low"] < bpsk["gain_db"] < bpsk["gain_db_high"]
    assert bpsk["gain_db"] == pytest.approx(3.01, abs=0.15)
    assert results.figures["number"].axes[0].get_yscale() == "linear"
