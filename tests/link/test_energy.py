"""The levels of the front end, and the energy that Eb/N0 is charged."""

import pytest
import torch
from support import covering

import torchlink as tl
from torchlink.frontend import FrontEnd
from torchlink.mapping import Constellation, Hadamard
from torchlink.simulation import simulate_ber
from torchlink.waveforms import (
    FramePrefixed,
    GridPilots,
    ImpulsePilots,
    PilotCodes,
    Pilots,
    ScatteredPilots,
    ZeroPadded,
)


@pytest.mark.parametrize(
    "levels",
    [
        {"backoff_db": 6},
        {"clip_db": 4},
        {"dac_bits": 8, "full_scale_db": 6},
        {"adc_bits": 8, "full_scale_db": 6},
    ],
    ids=["amplifier", "clipper", "dac", "adc"],
)
def test_zero_padding_does_not_lower_the_front_ends_levels(levels):
    """The same samples meet the same distortion, whatever fills the gaps between the blocks."""
    waveforms = tl.OTFS(size=32, cp=32), ZeroPadded(tl.OTFS, size=64, cp=32)
    links = [
        tl.Link(tl.QAM(16), each, tl.AWGN(), tl.LMMSE(), frontend=FrontEnd(**levels))
        for each in waveforms
    ]
    cyclic, padded = (
        torch.fft.ifft(x.arrival(x.draw(4, 0), 0.0).bins, norm="ortho") for x in links
    )
    torch.testing.assert_close(padded[..., :32], cyclic, atol=0.03, rtol=0)


def test_a_zero_padded_link_behind_an_amplifier_has_the_ber_of_a_cyclic_prefix():
    frontend = FrontEnd(backoff_db=6)
    link = tl.Link(tl.QAM(16), ZeroPadded(tl.OTFS), tl.AWGN(), tl.LMMSE(), frontend=frontend)
    [row] = simulate_ber(link, ebn0_db=[14], precision=0, max_frames=512)
    assert row["ber"] == pytest.approx(4.6e-4, rel=0.25)


def with_pilots(waveform, pilots, *args, **options):
    return {"waveform": waveform, "pilots": pilots(waveform, *args, **options)}


FRAMES = {
    "ofdm": lambda cp: {"waveform": tl.OFDM(cp=cp, guard=8)},
    "otfs_impulse": lambda cp: with_pilots(tl.OTFS(cp=cp), ImpulsePilots),
    "otsm_strong_impulse": lambda cp: with_pilots(tl.OTSM(cp=cp), ImpulsePilots, energy=0.5),
    "one_prefix": lambda cp: with_pilots(FramePrefixed(tl.OTFS, cp=cp, blocks=4), ImpulsePilots),
    "comb_of_ones": lambda cp: with_pilots(tl.OFDM(cp=cp), Pilots, spacing=2),
    "pilot_codes": lambda cp: with_pilots(tl.OFDM(cp=cp), PilotCodes, spacing=2, subblock=4),
    "single_carrier": lambda cp: with_pilots(
        tl.DFTSOFDM(cp=cp), GridPilots, symbols=range(56, 64), energy=0.5
    ),
    "two_antennas": lambda cp: (
        with_pilots(tl.DFTSOFDM(cp=cp), GridPilots, symbols=range(16), energy=0.6)
        | {"tx_antennas": 2, "rx_antennas": 2}
    ),
    "trainable": lambda cp: with_pilots(tl.AFDM(cp=cp), ScatteredPilots, trainable=True),
}


@covering(make=FRAMES, cp={"short": 8, "half": 32, "long": 80})
def test_ebn0_is_charged_the_energy_that_is_sent(make, cp):
    parts = make(cp)
    link = tl.Link(tl.QAM(4), channel=tl.AWGN(), detector=tl.LMMSE(), charge_prefix=True, **parts)
    assert link.energy_per_bit == pytest.approx(energy_sent(link, 256), rel=0.01)


@torch.no_grad()
def energy_sent(link, frames):
    samples = link.transmitter(link.random_bits(frames))
    return float(samples.abs().square().sum()) / (frames * link.bits_per_frame)


def test_an_ordinary_prefix_is_charged_exactly_its_length():
    link = tl.Link(tl.QAM(4), tl.WHTDM(), tl.AWGN(), tl.LMMSE(), charge_prefix=True)
    assert link.energy_per_bit == 0.75


@pytest.mark.parametrize(
    ("mapper", "waveform"),
    [
        (Constellation(torch.tensor([0j, 2**0.5])), tl.OFDM()),
        (tl.IndexMapper(4, 2, 4, spreading=Hadamard()), tl.WHTOFDM(16, 4, guard=8)),
        (tl.IndexMapper(4, 2, 4, patterns="lexicographic"), tl.DFTSOFDM(8, 1)),
    ],
    ids=["mean", "correlated", "unequal"],
)
def test_so_are_symbols_that_are_not_white(mapper, waveform):
    link = tl.Link(mapper, waveform, tl.AWGN(), tl.LMMSE(), charge_prefix=True)
    assert link.energy_per_bit == pytest.approx(energy_sent(link, 2048), rel=0.005)
