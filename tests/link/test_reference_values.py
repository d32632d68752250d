"""Links against closed forms, and against values measured by independent prototypes."""

import math

import pytest
from scipy import stats
from support import assert_rate, slow, spread

import torchlink as tl
from torchlink.frontend import SLM, FrontEnd
from torchlink.receivers import FrameCSI, LMMSEEstimator, PerUser, SplineEstimator
from torchlink.simulation import closed_form_ber, simulate_papr, union_bound_ber
from torchlink.simulation.errors import snr_of_ebn0
from torchlink.waveforms import PilotCodes, Pilots


def test_closed_forms_are_the_textbook_ones():
    def ber(order, channel):
        return closed_form_ber(tl.Link(tl.QAM(order), tl.OFDM(), channel, tl.OneTap()), 10)

    q = [stats.norm.sf(multiple * 2**0.5) for multiple in (1, 3, 5)]
    assert ber(16, tl.AWGN()) == pytest.approx((3 * q[0] + 2 * q[1] - q[2]) / 4, rel=1e-3)
    assert ber(4, tl.AWGN()) == pytest.approx(stats.norm.sf(10**0.5), rel=1e-3)
    assert ber(2, tl.Rayleigh()) == pytest.approx((1 - math.sqrt(10 / 11)) / 2, rel=1e-3)


@pytest.mark.parametrize("order", [2, 4, 8, 16, 64, 128, 1024])
@pytest.mark.parametrize("channel", [tl.AWGN(), tl.Rayleigh(8)], ids=str)
def test_qam_equals_the_closed_form(order, channel):
    link, snr_db = (
        tl.Link(tl.QAM(order), tl.OFDM(blocks=1), channel, tl.OneTap()),
        3 * math.log2(order),
    )
    assert_rate(link, closed_form_ber(link, snr_db), snr_db=snr_db, precision=0.02)


@pytest.mark.parametrize(
    ("speed", "csi", "snr_db", "expected", "slack"),
    [
        (120, None, 20, 5.71e-3, 0.03),
        (120, None, 30, 1.1e-3, 0.05),
        (500, None, 30, 1.0e-2, 0.1),
        (120, FrameCSI(), 30, 0.17, 0.05),
        (500, FrameCSI(), 30, 0.37, 0.05),
        (120, FrameCSI("first_block"), 30, 0.36, 0.05),
        (500, FrameCSI("first_block"), 30, 0.45, 0.05),
    ],
)
def test_one_tap_ofdm_over_tdl_c(speed, csi, snr_db, expected, slack):
    link = tl.Link(tl.QAM(), tl.OFDM(), tl.TDL(speed_kmh=speed), tl.OneTap(), csi=csi)
    assert_rate(link, expected, snr_db=snr_db, precision=0.02, slack=slack)


@pytest.mark.parametrize(
    ("waveform", "speed", "detector", "snr_db", "expected"),
    [
        (tl.WHTDM, 120, tl.CDMAMP(memory=False), 20, 1.1e-2),
        (tl.WHTDM, 120, tl.CDMAMP(memory=False), 30, 1.0e-2),
        (tl.WHTDM, 120, tl.CDMAMP(), 20, 1.0e-2),
        slow(tl.WHTDM, 120, tl.CDMAMP(), 30, 1.9e-3),
        (tl.WHTDM, 120, tl.CDMAMP(memory=False, bandwidth=8), 30, 6e-2),
        (tl.WHTDM, 120, tl.CDMAMP(bandwidth=8), 30, 9e-2),
        (tl.WHTDM, 120, tl.LMMSE(), 20, 2.3e-3),
        (tl.WHTDM, 120, tl.OAMP(), 20, 1.4e-3),
        slow(tl.WHTDM, 120, tl.EP(), 20, 6e-4),
        slow(tl.AFDM, 120, tl.CDMAMP(memory=False), 20, 5.1e-3),
        (tl.AFDM, 500, tl.LMMSE(), 20, 7.8e-4),
        slow(tl.OTFS, 120, tl.CDMAMP(memory=False), 20, 1.9e-2),
        (tl.OTFS, 0, tl.LMMSE(), 20, 9.3e-4),
        slow(tl.OTSM, 500, tl.CDMAMP(memory=False), 20, 4.0e-2),
    ],
)
def test_detectors_over_tdl_c(waveform, speed, detector, snr_db, expected):
    shape = waveform(blocks=16 if waveform.spans_blocks else 1)
    link = tl.Link(tl.QAM(), shape, tl.TDL(speed_kmh=speed), detector)
    assert_rate(link, expected, snr_db=snr_db, precision=0.12, slack=0.1)


def on_independent_carriers(mapper):
    return tl.Link(mapper, tl.OFDM(64, 63, 1), tl.Rayleigh(64), tl.OneTap())


def test_small_ofdm_im_and_its_union_bound():
    link = on_independent_carriers(
        tl.IndexMapper(4, 2, 2, patterns=[[0, 1], [1, 2], [2, 3], [0, 3]])
    )
    assert_rate(link, 1.580e-2, ebn0_db=10, precision=0.02, slack=0.01)
    assert_rate(link, 7.66e-4, ebn0_db=20, precision=0.04, slack=0.01)
    bounds = [union_bound_ber(link, snr_of_ebn0(link, value)) for value in (10, 20, 30)]
    assert bounds == pytest.approx([1.950e-2, 7.89e-4, 6.42e-5], rel=2e-3)


@pytest.mark.parametrize(
    ("snr_db", "front", "expected"),
    [
        (15, None, 8.61e-2),
        (20, None, 1.01e-2),
        slow(22, None, 1.60e-3),
        slow(24, FrontEnd(clip_db=9), 6.7e-5),
        (24, FrontEnd(clip_db=9, clip="iq"), 6.8e-4),
    ],
)
def test_wht_ofdm_im_in_awgn(snr_db, front, expected):
    link = tl.Link(
        tl.IndexMapper(16, 12, 64), tl.WHTOFDM(16, 2), tl.AWGN(), tl.OneTap(), frontend=front
    )
    assert_rate(
        link,
        expected,
        snr_db=snr_db,
        precision=0.1 if front else 0.03,
        slack=0.1 if front else 0.02,
    )


@pytest.mark.parametrize(
    ("patterns", "awgn", "fading"),
    [("reed_muller", 1.56e-3, 7.5e-3), ("combinadic", 1.36e-2, 3.2e-2)],
)
def test_reed_muller_patterns(patterns, awgn, fading):
    mapper = tl.IndexMapper(16, 4, 4, patterns=patterns)
    assert_rate(
        tl.Link(mapper, tl.OFDM(), tl.AWGN(), tl.OneTap()),
        awgn,
        ebn0_db=4,
        precision=0.04,
        slack=0.03,
    )
    assert_rate(on_independent_carriers(mapper), fading, ebn0_db=10, precision=0.04, slack=0.03)


@pytest.mark.parametrize(
    ("waveform", "oversampling", "means"),
    [
        (tl.OFDM, 1, [5.014, 5.207]),
        (tl.WHTOFDM, 1, [5.570, 4.817]),
        (tl.OFDM, 4, [5.74, 5.97]),
        (tl.WHTOFDM, 4, [6.23, 5.67]),
    ],
)
def test_mean_papr_of_wht_ofdm_im(waveform, oversampling, means):
    for k, expected in zip((8, 14), means, strict=True):
        link = tl.Link(tl.IndexMapper(16, k, 64), waveform(16, 2), tl.AWGN(), tl.OneTap())
        rows = simulate_papr(
            link, frames=4096, oversampling=oversampling, include_prefix=oversampling == 1
        )
        # The PAPRs scatter by 1.3 dB; the references are rounded.
        assert rows[0]["mean_papr_db"] == pytest.approx(expected, abs=4 * 1.3 / 65536**0.5 + 0.01)


def assert_papr(link, expected, slack, **options):
    [row] = [row for row in simulate_papr(link, **options) if row["ccdf"] == 1e-3]
    assert abs(row["papr_db"] - expected) < row["papr_db_high"] - row["papr_db_low"] + slack


@pytest.mark.parametrize(("slm", "expected"), [(None, 11.13), (SLM(256), 8.42)])
def test_papr_with_slm(slm, expected):
    link = tl.Link(tl.IndexMapper(16, 4, 4), tl.OFDM(256), tl.AWGN(), tl.OneTap(), slm=slm)
    assert_papr(link, expected, 0.03, frames=2048)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [((16, 2, 64, 1), 12.8), ((16, 16, 2, 4), 11.6), ((16, 1, 16, 1024), 13.2)],
)
def test_papr_of_wavelet_sc_fdma(shape, expected):
    link = tl.Link(spread(*shape, patterns="lexicographic"), tl.SCFDMA(), tl.AWGN(), tl.LMMSE())
    assert_papr(link, expected, 0.6, frames=1024)  # draws of the matrices differ by this much


@pytest.mark.parametrize(
    ("subblock", "rule", "spline", "lmmse"),
    [
        (0, "auto", 5.59e-2, 3.28e-2),
        (512, "known", 5.40e-2, 3.16e-2),
        (512, "glrt", 5.40e-2, 3.16e-2),
        (512, "correlation", 0.36, 0.36),
        (16, "known", 4.18e-2, 2.44e-2),
        (16, "correlation", 6.22e-2, 3.33e-2),
        (16, "anchor", 4.43e-2, 2.82e-2),
    ],
)
def test_pilot_codes_at_10_db(subblock, rule, spline, lmmse):
    waveform, channel = tl.OFDM(512, 16, 1), tl.Rayleigh(10)
    pilots = PilotCodes(waveform, subblock=subblock) if subblock else Pilots(waveform)
    for estimator, expected in ((SplineEstimator, spline), (LMMSEEstimator, lmmse)):
        csi = estimator(waveform, channel, pilots, rule)
        link = tl.Link(tl.QAM(2), waveform, channel, tl.OneTap(), pilots=pilots, csi=csi)
        assert_rate(link, expected, ebn0_db=10, precision=0.025, slack=0.02)


@pytest.mark.parametrize(
    ("transform", "shared", "detector", "ebn0_db", "expected"),
    [
        ("dwt", False, PerUser("zf"), 40, 0.19),
        slow("dwt", True, PerUser("zf"), 24.4, 1e-3),
        ("dwt", True, PerUser("mmse"), 14.0, 1e-3),
        ("dwt", False, tl.LMMSE(), 16.5, 1e-3),
        slow("dft", False, PerUser("mmse"), 24.4, 1e-3),
        ("dft", False, tl.LMMSE(), 13.4, 1e-3),
    ],
)
def test_smim_receivers(transform, shared, detector, ebn0_db, expected):
    waveform, mapper = (
        tl.SCFDMA(cp=8, blocks=1, transform=transform),
        spread(8, 8, 2, 2, rule="two_stage"),
    )
    link = tl.Link(mapper, waveform, tl.Rayleigh(6), detector, shared_channel=shared)
    assert link.noise_var(ebn0_db=0) == pytest.approx(32 / 36)
    assert_rate(link, expected, ebn0_db=ebn0_db, precision=0.15, slack=0.25)  # half a dB
