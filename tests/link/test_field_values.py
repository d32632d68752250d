"""The error rates of the field's own programs, at sample sizes that a test can afford."""

import csv

import pytest
from support import CONFIG_DIR, assert_rate

import torchlink as tl
from torchlink.channels import RayleighCarriers
from torchlink.receivers import NoisyCSI
from torchlink.waveforms import FramePrefixed, ZeroPadded


def assert_published(link, experiment, curve, snr_db, precision):
    with (CONFIG_DIR / "published" / f"{experiment}.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["curve"].startswith(curve)]
    [row] = (row for row in rows if float(row["snr_db"]) == snr_db)
    ber = float(row["ber"])
    slack = float(row["half_width"] or 0) / ber
    assert_rate(link, ber, snr_db=snr_db, precision=precision, slack=slack)


@pytest.mark.parametrize(
    ("detector", "curve", "snr_db", "precision"),
    [
        (tl.OneTap, "One tap", 10, 0.1),
        (tl.OneTap, "One tap", 15, 0.1),
        (tl.LMMSE, "LMMSE", 10, 0.2),
        (tl.MRC, "MRC", 10, 0.15),
        (tl.MRC, "MRC", 15, 0.3),
    ],
)
def test_zero_padded_otfs(detector, curve, snr_db, precision):
    channel = tl.TDL("EVA", speed_kmh=500, carrier_ghz=4, fading="tones", round_delays=True)
    link = tl.Link(tl.QAM(), ZeroPadded(tl.OTFS, 64, 4, 64, 15), channel, detector())
    assert_published(link, "otfs_mrc", curve, snr_db, precision)


def four_paths(detector):
    channel = tl.Paths([0, 1, 2, 3], dopplers=[0, 1, 2, 3], doppler_unit="bin")
    return tl.Link(tl.QAM(), FramePrefixed(tl.OTFS, 8, 3, 8), channel, detector)


def test_message_passing():
    assert_published(four_paths(tl.MP()), "otfs_message_passing", "MP", 15, 0.3)


@pytest.mark.parametrize(
    ("detector", "snr_db", "ber"),
    [(tl.LMMSE, 10, 2.9e-2), (tl.LMMSE, 15, 4.5e-3), (tl.EP, 10, 1.5e-2)],
)
def test_our_detectors_on_the_same_link(detector, snr_db, ber):
    assert_rate(four_paths(detector()), ber, snr_db=snr_db, precision=0.15, slack=0.05)


def test_afdm():
    channel = tl.Paths([0, 1, 2], max_doppler=2, round_doppler=True)
    link = tl.Link(tl.QAM(), tl.AFDM(64, 2, 1, alpha=2), channel, tl.LMMSE())
    assert_published(link, "afdm_paths", "AFDM", 15, 0.1)


@pytest.mark.parametrize(
    ("error_var", "curve", "snr_db"),
    [
        (0, "True CSI, program", 10),
        (0.05, "ε = 0.05", 10),
        ("mmse", "MMSE", 10),
        (0, "True CSI, IMToolkit", 3.98),
        (0, "True CSI, IMToolkit", 13.98),
        (0, "True CSI, IMToolkit", 23.98),
    ],
)
def test_index_modulation(error_var, curve, snr_db):
    waveform, channel = tl.OFDM(64, 0, 1), RayleighCarriers()
    csi = NoisyCSI(waveform, channel, error_var)
    link = tl.Link(tl.IndexMapper(4, 1, 4), waveform, channel, tl.ML(), csi=csi)
    assert_published(link, "im_noisy_csi", curve, snr_db, 0.1 if snr_db > 20 else 0.03)
