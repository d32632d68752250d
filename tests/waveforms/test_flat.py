"""The plain MIMO channel: its numbers, its conventions, and what it refuses."""

import math

import pytest
import torch
from support import assert_close, assert_mean, assert_rate, refused

import torchlink as tl
from torchlink.waveforms import Flat, GridPilots


def link_of(tx, rx, detector, waveform=None, **options):
    parts = tl.QAM(), waveform or Flat(), tl.Rayleigh(), detector
    return tl.Link(*parts, tx_antennas=tx, rx_antennas=rx, **options)


def diversity_ber(branches, ebn0):
    """Of QPSK after maximum-ratio combining, from the mean Eb/N0 of one Rayleigh branch."""
    wrong = (1 - math.sqrt(ebn0 / (1 + ebn0))) / 2
    terms = (math.comb(branches - 1 + k, k) * (1 - wrong) ** k for k in range(branches))
    return wrong**branches * sum(terms)


def test_it_keeps_the_contract():
    tl.check(Flat(blocks=3))


@pytest.mark.parametrize(("tx", "rx", "snr_db"), [(1, 1, 0), (4, 5, 6), (32, 64, 2)])
def test_zero_forcing_has_the_closed_form_on_either_axis(tx, rx, snr_db):
    link = link_of(tx, rx, tl.OneTap("zf"))
    ebn0 = 10 ** (snr_db / 10) / (2 * tx)
    assert_close(torch.tensor(link.energy_per_bit), 1 / (2 * tx))
    assert_rate(link, diversity_ber(rx - tx + 1, ebn0), snr_db=snr_db)


def test_the_snr_is_that_of_each_receive_antenna():
    link = link_of(6, 3, tl.LMMSE())
    received = link.observe(link.draw(2000, 0), 0.0).received
    assert_mean(received.abs().square().flatten(1), 1.0)


def test_pilots_take_whole_vectors():
    waveform = Flat(blocks=16)
    link = link_of(2, 6, tl.LMMSE(), waveform, pilots=GridPilots(waveform, blocks=[0, 1, 2, 3]))
    draw = link.draw(16, 0)
    assert torch.equal(link.decide(draw, 1e-3), draw.bits)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("channel=tdl", "channel=rayleigh with channel.taps=1"),
        ("channel=rayleigh channel.taps=2", "channel=rayleigh with channel.taps=1"),
        ("channel=rayleigh pilots=scattered", "pilots=grid"),
        ("channel=rayleigh pilots=comb", "pilots=grid"),
    ],
)
def test_what_needs_a_longer_block_is_refused(arguments, advice, tmp_path):
    assert advice in refused("waveform=flat tx_antennas=2", arguments, folder=tmp_path)
