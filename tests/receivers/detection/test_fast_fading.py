"""Detectors that assume a spectrum, on blocks that last several Doppler periods."""

import pytest
import torch

import torchlink as tl


def fading_link(size, spacing_khz=0.46875):
    channel = tl.TDL("A", delay_spread_ns=300, speed_kmh=500, carrier_ghz=4)
    return tl.Link(tl.QAM(), tl.IFDM(size, 128, 1, spacing_khz), channel, tl.MAMP())


@torch.inference_mode()
def errors(link, frames, snr_db, *detectors):
    """Of each detector, on the same frames."""
    draw = link.draw(frames, 0)
    arguments = *link.observe(draw, link.noise_var(snr_db=snr_db))[:3], link.mapper
    return [float((d.decide(*arguments).flatten(1) - draw.bits).abs().sum()) for d in detectors]


@pytest.mark.parametrize("spacing_khz", [0.25, 1, 4, 16, 120])
def test_the_assumed_spectrum_is_that_of_the_matrix(spacing_khz):
    link = fading_link(256, spacing_khz)
    operator = link.observe(link.draw(6, 0), 0.1).operator
    assumed, true = operator.eigenvalues(), torch.linalg.eigvalsh(operator.gram())
    assert (true.amax(-1) < 1.1 * assumed.amax(-1)).all()
    assert ((true.mean(-1) / assumed.mean(-1) - 1).abs() < 0.03).all()


def test_mamp_reaches_oamp():
    mamp, oamp = errors(fading_link(1024), 4, 10, tl.MAMP(), tl.OAMP())
    assert 30 < mamp < 1.25 * oamp


@pytest.mark.parametrize("snr_db", [20, 40])
def test_mamp_has_no_floor(snr_db):
    assert errors(fading_link(1024), 12, snr_db, tl.MAMP()) == [0]


@pytest.mark.parametrize(("size", "spacing_khz"), [(4096, 0.1171875), (16384, 0.46875)])
def test_long_blocks_beat_one_tap(size, spacing_khz):
    detectors = tl.OneTap(), tl.MAMP(), tl.CDMAMP(20)
    one_tap, *others = errors(fading_link(size, spacing_khz), 1, 15, *detectors)
    assert all(count < one_tap / 10 for count in others)
