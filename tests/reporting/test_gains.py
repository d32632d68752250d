"""The intervals of gains between curves that share their frames."""

import numpy as np
import pytest
import torch
from support import run, slow, table

import torchlink as tl
from torchlink.reporting import FigureSpec
from torchlink.reporting.gains import gain_rows, mean_gain_rows
from torchlink.simulation import closed_form_ber
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.monte_carlo import Stop, measure_all
from torchlink.simulation.workers import Workers

POINTS = {4: [10, 15], 16: [16, 21]}
SPEC = FigureSpec(gain={"at": 0.025, "over": "4"})


def rows_of(link, seed, frames):
    meters = [ErrorMeter(link, snr_db, seed) for snr_db in POINTS[link.mapper.order]]
    for meter in meters:
        meter.batch = meter.piece = 1024
    stop = Stop(0, frames)
    counts = measure_all(meters, stop, Workers(torch.device("cpu"), 1), [None] * 2)
    return [
        meter.rows(each, stop)[0] | {"curve": str(link.mapper.order), "folds": each.folds}
        for meter, each in zip(meters, counts, strict=True)
    ]


@pytest.mark.parametrize("frames", [(1024, 1024), slow((256, 256)), (1024, 512)], ids=str)
def test_paired_intervals_cover_and_are_narrower(frames):
    links = [
        tl.Link(tl.QAM(order), tl.OFDM(16, 0, 1), tl.Rayleigh(), tl.OneTap()) for order in POINTS
    ]
    exact = [
        {"curve": str(link.mapper.order), "snr_db": snr_db, "ber": closed_form_ber(link, snr_db)}
        for link in links
        for snr_db in POINTS[link.mapper.order]
    ]
    truth, covered, ratios = gain_rows(exact, SPEC, [])[1]["gain_db"], [], []
    for seed in range(150):
        rows = [
            row for link, n in zip(links, frames, strict=True) for row in rows_of(link, seed, n)
        ]
        paired = gain_rows(rows, SPEC, [])[1]
        plain = gain_rows([{**row, "folds": {}} for row in rows], SPEC, [])[1]
        if "gain_db_low" in paired:
            covered.append(paired["gain_db_low"] <= truth <= paired["gain_db_high"])
        if "gain_db_low" in paired and "gain_db_low" in plain:
            widths = [each["gain_db_high"] - each["gain_db_low"] for each in (paired, plain)]
            ratios.append(widths[0] / widths[1])
    assert len(covered) > 120 and np.mean(covered) >= 0.9
    assert np.median(ratios) < (0.5 if len(set(frames)) == 1 else 0.8)


def test_equal_curves_on_the_same_frames_differ_by_exactly_nothing():
    rows = rows_of(tl.Link(tl.QAM(4), tl.OFDM(16, 0, 1), tl.Rayleigh(), tl.OneTap()), 0, 1024)
    gain = gain_rows(rows + [row | {"curve": "twin"} for row in rows], SPEC, [])[1]
    assert gain["gain_db_low"] == gain["gain_db"] == gain["gain_db_high"] == 0


def test_the_mean_over_seeds_has_the_paired_interval_and_the_range_of_the_single_gains():
    base, own = (
        rows_of(tl.Link(tl.QAM(order), tl.OFDM(16, 0, 1), tl.Rayleigh(), tl.OneTap()), 0, 1024)
        for order in POINTS
    )
    single = gain_rows(base + own, SPEC, [])[1]
    seeds = [
        row | {"seed": seed, "snr_db": row["snr_db"] + shift}
        for seed, shift in enumerate([0.0, 1.0, 2.0])
        for row in own
    ]
    [mean] = mean_gain_rows(base + seeds, SPEC, ["seed"], "seed")
    for column in ("gain_db", "gain_db_low", "gain_db_high"):
        assert mean[column] == pytest.approx(single[column] - 1)
    assert (mean["seeds"], mean["gain_db_std"]) == pytest.approx((3, 1))
    ends = mean["gain_db_min"], mean["gain_db_max"]
    assert ends == pytest.approx((single["gain_db"] - 2, single["gain_db"]))

    backwards = FigureSpec(gain={"at": 0.025, "over": "16"})
    [mirrored] = mean_gain_rows(base + seeds, backwards, ["seed"], "seed")
    assert mirrored["gain_db_high"] == pytest.approx(-mean["gain_db_low"])
    assert mirrored["gain_db_max"] == pytest.approx(-mean["gain_db_min"])
    [failed] = mean_gain_rows(base + seeds[:-1], SPEC, ["seed"], "seed")
    assert failed["seeds"] == 3 and "gain_db" not in failed


def test_a_run_stores_paired_intervals_however_it_was_interrupted(tmp_path):
    command = (
        "detector=one_tap channel=rayleigh waveform.blocks=1 ebn0_db=[5,15] stop.precision=0 "
        "+curves.free.label=Free +curves.charged.charge_prefix=true +figures.ber.gain.at=0.03"
    )
    run(command, "stop.max_frames=77", folder=tmp_path)
    run(command, "stop.max_frames=999", folder=tmp_path)
    run(command, "stop.max_frames=999", folder=tmp_path / "whole")
    gain = table(tmp_path, "gains.csv")[1]
    assert gain == table(tmp_path / "whole", "gains.csv")[1]
    assert -1.9 < float(gain["gain_db_low"]) < -1.76 < float(gain["gain_db_high"]) + 0.05 < -1.5
