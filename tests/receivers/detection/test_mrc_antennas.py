"""The rake with several antennas, against a plain program and the gain that they must bring."""

import numpy as np
import pytest
import torch
from support import assert_close

import torchlink as tl
from torchlink.waveforms import ScatteredPilots, ZeroPadded

SIZE, PADDING, BLOCKS = 8, 2, 4
DELAYS = SIZE - PADDING


def link_of(detector, rx, tx=1, pilots=False):
    waveform = ZeroPadded(tl.OTFS, SIZE, PADDING, BLOCKS)
    channel = tl.Paths([0, 1, 2], max_doppler=0.2, tolerance=1e-14)
    parts = {"pilots": ScatteredPilots(waveform, 3), "csi": tl.receivers.FreshCSI()}
    ends = {"rx_antennas": rx, "tx_antennas": tx}
    return tl.Link(tl.QAM(), waveform, channel, detector, **ends, **(parts if pilots else {}))


def plain_rake(received, taps, start, damping):
    """Of one frame: samples [rx, blocks, size], taps [rx, tx, blocks, size, lags] at the time of
    arrival, and symbols [tx, blocks, delays]."""
    lags = np.arange(PADDING + 1)
    sent = np.fft.ifft(start, axis=1, norm="ortho")
    places = [(m, antenna) for m in range(DELAYS) for antenna in range(len(start))]
    residual = received.copy()
    for m, antenna in places:
        residual[..., m + lags] -= taps[:, antenna][..., m + lags, lags] * sent[antenna, :, m, None]
    estimate = np.zeros_like(start)
    energy = np.inf
    for _ in range(50):
        for m, antenna in places:
            fingers = taps[:, antenna][..., m + lags, lags]
            matched = (fingers.conj() * residual[..., m + lags]).sum((0, 2))
            combined = sent[antenna, :, m] + matched / (abs(fingers) ** 2).sum((0, 2))
            soft = estimate[antenna, :, m] = np.fft.fft(combined, norm="ortho")
            hard = (np.sign(soft.real) + 1j * np.sign(soft.imag)) / 2**0.5
            new = damping * np.fft.ifft(hard, norm="ortho") + (1 - damping) * combined
            residual[..., m + lags] -= fingers * (new - sent[antenna, :, m])[:, None]
            sent[antenna, :, m] = new
        before, energy = energy, (abs(residual) ** 2).sum()
        if not energy < (1 - 1e-6) * before:
            break
    return estimate


@pytest.mark.parametrize(("rx", "tx", "damping"), [(2, 1, 1.0), (3, 1, 0.5), (3, 2, 1.0)])
def test_it_equals_a_loop_over_delays_and_antennas(rx, tx, damping):
    link = link_of(tl.MRC(damping=damping), rx, tx).double()
    draw = link.draw(8, 0)
    seen = (*link.observe(draw, 0.4)[:3], link.mapper)

    def by_antenna(values, count):
        return values.unflatten(-1, (count, -1)).transpose(1, 2).numpy()

    received = np.fft.ifft(by_antenna(seen[0], rx), norm="ortho")
    taps = draw.channel.taps().unflatten(-2, (BLOCKS, SIZE)).numpy() / tx**0.5
    starts = by_antenna(link.mapper(tl.OneTap().decide(*seen)), tx)
    estimates = by_antenna(link.detector.estimate(*seen)[0], tx)
    for *frame, ours in zip(received, taps, starts, estimates, strict=True):
        assert_close(torch.from_numpy(ours), plain_rake(*frame, damping), 1e-5)


@torch.inference_mode()
def errors(link, noise_var):
    draw = link.draw(300, 0)
    return int((link.decide(draw, noise_var) != draw.bits).sum())


@pytest.mark.parametrize("pilots", [False, True])
def test_a_second_antenna_brings_diversity_beyond_its_power(pilots):
    two = errors(link_of(tl.MRC(), 2, pilots=pilots), 0.2)
    assert 0 < two < errors(link_of(tl.LMMSE(), 2, pilots=pilots), 0.2)
    assert 1.5 * two < errors(link_of(tl.MRC(), 1, pilots=pilots), 0.1)


def test_its_contract_holds_with_antennas_at_both_ends():
    tl.check(link_of(tl.MRC(3), 3, 2, pilots=True))
