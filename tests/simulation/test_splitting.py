"""method=splitting: its estimates, its interval, its marks and its runs."""

import json
import runpy
import threading

import numpy as np
import pytest
import torch
from ranks import start_tasks
from scipy import special
from support import ROOT, assert_mean, cli, counts, refused, run, slow, table

import torchlink as tl
from torchlink.reporting import FigureSpec, draw_figure
from torchlink.reporting.slopes import slope_rows
from torchlink.simulation import closed_form_ber, simulate_ber
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.meter import Stop
from torchlink.simulation.splitting.descent import Descent, Level, descend, frames_of_run
from torchlink.simulation.splitting.frames import LatentLink
from torchlink.simulation.splitting.loop import measure_by_splitting
from torchlink.simulation.splitting.meter import MOST_UNLINKED, SplittingMeter
from torchlink.simulation.splitting.progress import Progress
from torchlink.simulation.splitting.tally import Tally
from torchlink.simulation.statistics import Counts
from torchlink.simulation.workers import Workers

CPU = torch.device("cpu")
TINY = (
    "method=splitting waveform.size=4 waveform.cp=0 waveform.blocks=1 channel=awgn "
    "detector=one_tap stop.precision=0.4 stop.floor=1"
)


def link_of(detector=None, channel=None, order=4, **parts):
    waveform = tl.OFDM(size=4, cp=1, blocks=1)
    return tl.Link(tl.QAM(order), waveform, channel or tl.AWGN(), detector or tl.OneTap(), **parts)


def split(link, snr_db, **options):
    settings = {"precision": 0.3, "max_frames": 10**7, "floor": 1} | options
    return simulate_ber(link, snr_db=snr_db, method="splitting", **settings)


def assert_near(row, expected, name="ber"):
    """Within about three standard errors."""
    low, high = (row[f"{name}_{end}"] / row[name] for end in ("low", "high"))
    assert low**1.5 <= expected / row[name] <= high**1.5, row


def untimed(rows):
    return [{k: v for k, v in row.items() if k not in ("seconds", "ms_per_frame")} for row in rows]


@pytest.mark.parametrize(
    ("parts", "snr_db"),
    [
        ({"channel": tl.Rayleigh(2), "rx_antennas": 2}, 33),
        slow({}, 18),
        slow({"order": 64}, 30),
        slow({"channel": tl.Rayleigh(1), "rx_antennas": 4}, 31),
    ],
)
def test_it_meets_the_closed_form(parts, snr_db):
    link = link_of(**parts)
    [row] = split(link, snr_db)
    assert (row["method"], row["stopped_by"], row["caution"]) == ("splitting", "precision", "")
    assert_near(row, closed_form_ber(link, snr_db))
    assert row["ber_high"] - row["ber_low"] <= 0.65 * row["ber"]
    assert row["ber"] < row["ser"] <= link.mapper.bits_per_symbol * row["ber"] * 1.0001
    assert 2 * row["plain_frames"] >= row["frames"]
    assert row["excluded_floor"] >= 3.68 / row["plain_frames"]


def test_common_errors_are_counted_as_ever():
    counted = simulate_ber(link_of(), snr_db=[0, 10], precision=0.3, max_frames=10**7)
    for row, plain in zip(split(link_of(), [0, 10]), untimed(counted), strict=True):
        assert (row["method"], row["runs"]) == ("count", 0) and plain.items() <= row.items()


class Window(tl.Link):
    """Fails where one real noise sample, in units of the signal, lies between 1 and 1.3."""

    def decide(self, draw, noise_var):
        noise = draw.noise[:, 0, :1].real * noise_var**0.5
        return (draw.bits + ((noise > 1) & (noise < 1.3))) % 2


def through_windows(snr_db, step):
    """The descent of 16 runs to 6 dB, and the true share of failing frames there."""
    link = Window(tl.QAM(), tl.OFDM(size=4, cp=1, blocks=1), tl.AWGN(), tl.OneTap())
    descent = Descent(LatentLink(ErrorMeter(link, 6, 0)), 16, (0,), threading.Event())
    with torch.no_grad():
        descend(descent, [Level(each, [1, step, 1]) for each in snr_db])
    assert descent.frames == 16 * frames_of_run(len(snr_db))
    ends = np.array([1, 1.3]) * (2 * 10**0.6) ** 0.5
    return descent, -np.diff(special.ndtr(-ends)).item()


def test_frames_that_fail_only_at_the_higher_snr_are_weighted_in():
    """No frame fails at both 3 and 6 dB."""
    descent, truth = through_windows([3, 4, 5, 6], 0.3)
    assert_mean(descent.failure_rate, truth)
    assert descent.failure_rate.std() < 0.5 * truth and descent.unlinked.mean() < MOST_UNLINKED


def test_levels_that_barely_overlap_are_noticed():
    descent, _ = through_windows([0, 1.5, 3, 4.5, 6], 0.3)
    assert descent.unlinked.mean() > 2 * MOST_UNLINKED
    plain = Counts(100, 0.0, ErrorMeter(link_of(), 6, 0).no_errors())
    tallies = dict.fromkeys(["ber", "ser"], Tally().plus([1e-9] * 20))
    meter = SplittingMeter(ErrorMeter(link_of(), 6, 0))
    sure, doubtful = (
        meter.rows(Progress(plain, "found", tallies=tallies, unlinked=each).as_counts(), Stop())[0]
        for each in (0, 0.5 * 20e-9)
    )
    assert (sure["caution"], doubtful["caution"]) == ("", "weak overlap")
    assert doubtful["ber_high"] == pytest.approx(1.5 * sure["ber_high"], rel=1e-6, abs=0)


@pytest.mark.parametrize("log_variance", [0.2, 1.0])
def test_the_interval_covers_skewed_runs_when_they_stop_by_it(log_variance):
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(300):
        tally = Tally()
        while tally.runs < 16 or tally.rests_on_few or np.ptp(tally.interval()) > tally.mean / 2:
            tally = tally.plus(1e-9 * rng.lognormal(-log_variance / 2, log_variance**0.5, 8))
        low, high = tally.interval()
        covered.append(low < 1e-9 < high)
    assert np.mean(covered) > 0.92


def test_a_low_cap_is_kept_named_and_marked():
    sent = []
    link = link_of()
    link.detector.decide = lambda *system: (
        sent.append(len(system[0])) or tl.OneTap.decide(link.detector, *system)
    )
    with pytest.warns(UserWarning) as caught:
        [row] = split(link, 15, max_frames=90_000, threads=1)
    assert 0 <= sum(sent) - row["frames"] < 100 and row["frames"] == 90_000  # and some checks
    assert (row["stopped_by"], row["caution"]) == ("max_frames", "few runs")
    assert row["ber_low"] < closed_form_ber(link, 15) < row["ber_high"]
    said = " ".join(str(each.message) for each in caught)
    assert "a few runs carry" in said and "stop.max_frames=90000 is too low" in said
    figure = draw_figure([row, row | {"snr_db": 14, "caution": ""}])
    assert "Unreliable" in [text.get_text() for text in figure.legends[0].get_texts()]
    assert [15] in [list(line.get_xdata()) for line in figure.axes[0].lines]
    with pytest.warns(UserWarning, match="stop.max_frames=1000 is too low"):
        [row] = split(link, 15, max_frames=1000)
    assert (row["method"], row["ber"], row["frames"]) == ("count", 0, 1000)


@pytest.mark.slow
def test_a_rate_beyond_reach_is_not_estimated():
    with pytest.warns(UserWarning, match="rarer than 1e-20"):
        [row] = split(link_of(), 30, max_frames=300_000)
    assert (row["method"], row["ber"], row["ber_high"]) == ("count", 0, row["excluded_floor"])


class Glitching(tl.OneTap):
    """Inverts a share of the frames, which a hash picks."""

    rate = 2e-5

    def equalise(self, received, operator, noise_var, mapper):
        estimate, variance = super().equalise(received, operator, noise_var, mapper)
        is_hit = (
            1e5 * received.real.double() @ torch.arange(2.0, 6).double().sqrt()
        ) % 1 < self.rate
        return torch.where(is_hit[..., None], -estimate, estimate), variance


def test_a_floor_that_no_chain_reaches_is_marked_and_then_counted():
    with pytest.warns(UserWarning, match="points to an error floor"):
        [row] = split(link_of(Glitching()), 15, max_frames=500_000)
    assert (row["method"], row["caution"]) == ("count", "floor")
    assert row["ber_low"] < Glitching.rate < row["ber_high"]


@pytest.mark.slow
def test_small_frames_exclude_a_floor_of_1e_6_by_default():
    detector = Glitching()
    detector.rate = 1e-6
    with pytest.warns(UserWarning, match="points to an error floor"):
        [row] = split(link_of(detector), 16, floor=None)
    assert row["ber_low"] < 1e-6 < row["ber_high"]
    [row] = split(link_of(), 16, floor=None)
    assert (row["method"], row["caution"]) == ("splitting", "") and row["excluded_floor"] <= 1e-6


def test_a_nan_in_a_rare_frame_stops_the_run():
    class Overflowing(tl.OneTap):
        def equalise(self, received, operator, noise_var, mapper):
            estimate, variance = super().equalise(received, operator, noise_var, mapper)
            return estimate / (estimate.real.abs() > 1e-3), variance

    with pytest.raises(FloatingPointError, match="NaN or Inf"):
        split(link_of(Overflowing()), 15)


@pytest.mark.parametrize(("runs", "threads", "cap"), [(8, 2, 400), slow(0, 3, None)])
def test_threads_memory_and_interruptions_change_nothing(runs, threads, cap):
    meters = [SplittingMeter(ErrorMeter(link_of().eval(), snr_db, 0)) for snr_db in (5, 13.5)]
    stop = Stop(0.4, 10**6, floor=1)
    stored = [None, None]
    snapshots = []

    def report(index, totals):
        stored[index] = totals
        snapshots.append(json.dumps(stored, default=vars))

    def rows(totals):
        return untimed(
            meter.rows(each, stop)[0] for meter, each in zip(meters, totals, strict=True)
        )

    whole = rows(measure_by_splitting(meters, stop, Workers(CPU, 1), [None, None], report))
    assert [row["method"] for row in whole] == ["count", "splitting"]
    states = [[each and Counts(**each) for each in json.loads(text)] for text in snapshots]
    start = next(each for each in states if Progress.of(each[1]).runs == runs)
    workers = Workers(CPU, threads)
    assert rows(measure_by_splitting(meters, stop, workers, start, max_piece_frames=cap)) == whole


def test_a_run_is_stored_continued_and_kept_apart_from_counting(tmp_path):
    command = f"{TINY} snr_db=[8,13.5] +figures.ber.slope=true overlay=closed_form"
    with pytest.warns(UserWarning, match="too low for splitting"):
        short = run(command, "stop.max_frames=1000", folder=tmp_path)
    assert short[1]["stopped_by"] == "max_frames"
    outcome = cli(command, "stop.max_frames=1000000", folder=tmp_path)
    assert "excluded_floor" in outcome.out and "slope" in outcome.out
    _, row, _, theory = table(tmp_path)
    assert row["method"] == "splitting"
    assert float(row["ber_low"]) / 1.2 < float(theory["ber"]) < 1.2 * float(row["ber_high"])
    measured, exact = table(tmp_path, "slopes.csv")
    assert float(measured["slope"]) == pytest.approx(float(exact["slope"]), abs=0.5)
    line = refused(command.replace("method=splitting", "method=count"), folder=tmp_path)
    assert "method=splitting, not count" in line


@pytest.mark.slow
def test_a_metric_comes_from_the_plain_frames_and_is_waited_for():
    def peak(link, draw, noise_var):
        return (draw.noise.abs().square().flatten(1).amax(-1) > 11).float()

    options = {"metrics": [peak], "precision": 0.3, "max_frames": 3 * 10**6}
    [early] = split(link_of(), 14, **options)
    [late] = split(link_of(), 14, stop_metric=["ber", "peak"], **options)
    assert early["method"] == "splitting" and late["plain_frames"] > early["plain_frames"]
    widths = [(row["peak_high"] - row["peak_low"]) / (2 * row["peak"]) for row in (early, late)]
    assert widths[0] > 0.3 >= widths[1]
    assert_near(late, 4 * np.exp(-11), "peak")


def test_a_mistyped_method_is_refused(tmp_path):
    assert "leave out method" in refused("method=splitting task=export", folder=tmp_path)
    assert "did you mean splitting?" in refused("method=spliting", folder=tmp_path)
    with pytest.raises(ValueError, match="did you mean splitting"):
        simulate_ber(link_of(), snr_db=0, method="spliting")


@pytest.mark.slow
def test_two_workers_give_the_rows_of_one(tmp_path):
    command = f"{TINY} snr_db=[8,14,15] stop.max_frames=2000000"
    assert start_tasks([f"{command} workers=2 output_dir=two"] * 2, tmp_path)[0] == [0, 0]
    assert counts(table(tmp_path / "two")) == counts(run(command, folder=tmp_path / "one"))


@pytest.mark.slow
def test_the_interval_covers_the_truth():
    """A short form of experiments/check_splitting.py, which has 100 seeds on six links."""
    checks = runpy.run_path(str(ROOT / "experiments" / "check_splitting.py"))
    link, formula = checks["stored_responses"](4)
    snr_db = checks["snr_of"](formula, 1e-7)
    rows = [checks["split"](link, snr_db, seed=seed) for seed in range(20)]
    assert sum(row["ber_low"] < formula(snr_db) < row["ber_high"] for row in rows) >= 16


def test_a_slope_is_that_between_the_last_two_points_with_errors():
    def row(snr_db, ber, **more):
        ends = {"ber_low": ber / 1.2, "ber_high": ber * 1.2}
        return {"curve": "a", "snr_db": snr_db, "ber": ber, **ends, **more}

    rows = [row(0, 0.1), row(20, 1e-5), row(25, 1e-7, caution="floor"), row(30, 0)]
    [found] = slope_rows(rows, FigureSpec(slope=True), [])
    margin = 2 * 2**0.5 * np.log10(1.2)
    assert (found["from_db"], found["to_db"], found["caution"]) == (20, 25, "floor")
    slopes = [found[f"slope{end}"] for end in ("_low", "", "_high")]
    assert slopes == pytest.approx([4 - margin, 4, 4 + margin])
