"""What synchronisation and the remedies cost on TDL-C at 120 km/h, on the same frames."""

import math

import pytest

import torchlink as tl
from torchlink.frontend import Radio
from torchlink.receivers import PhaseTracker
from torchlink.simulation import simulate_ber
from torchlink.sync import Preamble
from torchlink.waveforms import RRC, ScatteredPilots

# The SNRs at which QPSK and 16QAM have a BER of 1e-2.
NEEDS_DB = {
    tl.OFDM: (17.3, 23.1),
    tl.DFTSOFDM: (13.6, 21.1),
    tl.WHTDM: (14.9, 22.2),
    tl.OTFS: (12.2, 20.2),
    tl.AFDM: (13.6, 21.1),
}
pytestmark = [pytest.mark.slow, pytest.mark.parametrize("kind", NEEDS_DB)]


def link_of(kind, order):
    waveform = kind().with_pulse(RRC())
    return tl.Link(tl.QAM(order), waveform, tl.TDL(), tl.LMMSE(), pilots=ScatteredPilots(waveform))


def needed_db(link, near_db):
    points = [near_db - 1, near_db + 1.5]
    rows = simulate_ber(link, snr_db=points, precision=0, max_frames=256)
    low, high = (math.log(row["ber"]) for row in rows)
    return points[0] + 2.5 * (math.log(1e-2) - low) / (high - low)


def test_the_preamble(kind):
    link = link_of(kind, 4)
    near_db, _ = NEEDS_DB[kind]
    synchronised = link.with_parts(sync=Preamble(link.waveform, link.channel))
    assert -0.2 < needed_db(synchronised, near_db) - needed_db(link, near_db) < 0.4


def test_the_remedies(kind):
    link = link_of(kind, 16)
    _, near_db = NEEDS_DB[kind]
    ideal_db = needed_db(link, near_db)
    tracked = link.with_parts(frontend=Radio(phase_noise_hz=100), tracker=PhaseTracker(100))
    assert 0 < needed_db(tracked, near_db) - ideal_db < 0.8
    corrected = link.with_parts(frontend=Radio(iq_gain_db=1, iq_phase_deg=5, iq_correction=True))
    assert 0 < needed_db(corrected, near_db) - ideal_db < 0.3
