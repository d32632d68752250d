"""Zero padding, one prefix a frame, the chirp-periodic prefix, and the newer waveforms."""

import functools

import numpy as np
import pytest
import scipy.linalg
import torch
from support import (
    BLOCK_WAVEFORMS,
    ROOT,
    assert_close,
    assert_rate,
    each,
    noise,
    refused,
    run,
)

import torchlink as tl
from torchlink.simulation import simulate_papr
from torchlink.simulation.theory import closed_form_ber
from torchlink.waveforms import FramePrefixed, GridPilots, ScatteredPilots, ZeroPadded

pytestmark = pytest.mark.filterwarnings("error:.*breaks the rule")
KINDS = BLOCK_WAVEFORMS
FORMS = {
    "zero": functools.partial(ZeroPadded, size=22, cp=6, blocks=4),
    "frame": functools.partial(FramePrefixed, size=16, cp=6, blocks=4),
}


@each(FORMS)
@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_every_waveform_takes_every_prefix(make, kind):
    waveform, plain, x = make(kind), kind(16, 0, 4), noise(2, 4, 16)
    tl.check(waveform)
    if waveform.prefix == "zero":
        expected = torch.cat([plain.modulate(x), torch.zeros(2, 4, 6)], -1).flatten(1)
    else:
        expected = torch.cat([plain(x)[:, -6:], plain(x)], -1)
        x = torch.from_numpy(np.stack([waveform.from_native(each) for each in x.numpy()]))
    assert_close(waveform(x), expected)


@each(FORMS)
@pytest.mark.parametrize("kind", [tl.OTFS, tl.OFDM, tl.SCFDMA])
def test_lmmse_equals_the_formula_on_the_stream(make, kind):
    channel = tl.Paths([0, 2, 5], max_doppler=0.4, tolerance=1e-14)
    link = tl.Link(tl.QAM(), make(kind), channel, tl.LMMSE(solver="dense"), shared_channel=True)
    draw, waveform = link.double().draw(1, 0), link.waveform
    units = torch.eye(64, dtype=torch.cdouble).view(64, waveform.blocks, -1)
    matrix = waveform.grid.remove_prefix(draw.channel.convolve(waveform(units))).flatten(1).T
    seen = link.observe(draw, 0.05)
    received = torch.fft.ifft(seen.received, norm="ortho").flatten()
    error = torch.linalg.inv(torch.eye(64) + matrix.mH @ matrix / 0.05)
    expected = error @ matrix.mH @ received / 0.05 / (1 - error.diagonal())
    assert_close(link.detector.estimate(*seen[:3], link.mapper)[0].flatten(), expected, 1e-5)


@pytest.mark.parametrize(
    ("make", "charged", "energy", "efficiency"),
    [
        (FORMS["zero"], False, 1 / 2, 2 * 16 / 22),
        (FORMS["zero"], True, 1 / 2, 2 * 16 / 22),
        (FORMS["frame"], False, 1 / 2, 2),
        (FORMS["frame"], True, 70 / 128, 128 / 70),
    ],
)
def test_zeros_cost_time_and_no_energy(make, charged, energy, efficiency):
    link = tl.Link(tl.QAM(), make(tl.OTFS), tl.AWGN(), tl.LMMSE(), charge_prefix=charged)
    assert (link.energy_per_bit, link.spectral_efficiency) == pytest.approx((energy, efficiency))
    assert_rate(link, closed_form_ber(link, 5), snr_db=5)


def test_papr_counts_the_zeros_only_as_a_prefix():
    link = tl.Link(tl.QAM(), ZeroPadded(tl.DFTSOFDM, 16, 8, 2), tl.AWGN(), tl.OneTap())
    for include_prefix, expected in ((False, 0), (True, 3.01)):
        rows = simulate_papr(link, frames=8, oversampling=1, include_prefix=include_prefix)
        assert rows[0]["mean_papr_db"] == pytest.approx(expected, abs=0.01)


def test_pilots_keep_their_places_under_one_prefix():
    plain, long = tl.OTFS(16, 6, 4), FORMS["frame"](tl.OTFS)
    for make in (
        ScatteredPilots,
        lambda waveform: GridPilots(waveform, blocks=[1], symbols=[2, 5]),
    ):
        assert (make(long).mask == make(plain).mask.reshape(1, -1)).all()


@pytest.mark.parametrize(
    "waveform",
    [FORMS["zero"](tl.OTFS), FORMS["frame"](tl.OTFS), tl.AFDM(21, 6, 4)],
    ids=["zero", "frame", "chirp_periodic"],
)
def test_a_recording_gives_what_the_link_gives(waveform):
    channel = tl.Paths([0, 1.5], max_doppler=0.01, min_lag=-2, max_lag=4)
    pilots = ScatteredPilots(waveform, 4, energy=0.25)
    link = tl.Link(tl.QAM(), waveform, channel, tl.LMMSE(), pilots=pilots)
    draw = link.draw(8, 0)
    recorded = torch.nn.functional.pad(draw.channel.convolve(link.transmitter(draw.bits)), (0, 2))
    heard = link.receiver.listen(recorded, 1e-3, link.layout, start=2, gain=1.0)
    assert_close(heard.bins, link.arrival(draw, 0.0).bins, 1e-2)
    assert (link.receiver.decide(heard, link.layout) != draw.bits).float().mean() < 1e-2


@pytest.mark.parametrize(("size", "sweeps"), [(15, 5), (15, 4), (16, 5), (16, 2)])
def test_afdm_is_its_formula_before_the_block_too(size, sweeps):
    c1, x = sweeps / (2 * size), noise(1, size)
    n, m = np.arange(-5, size)[:, None], np.arange(size)
    chirps = np.exp(2j * np.pi * (c1 * n**2 + 0.01 * m**2 + n * m / size)) / size**0.5
    assert_close(tl.AFDM(size, 5, 1, c1=round(c1, 6), c2=0.01)(x), chirps @ x[0].numpy())


def test_odd_afdm_has_one_entry_for_each_path():
    link = tl.Link(tl.QAM(), tl.AFDM(15, 2, 1), tl.Paths([0, 1, 2], dopplers=[1, 0, -1]), tl.MP())
    operator = link.observe(link.draw(1, 0), 0.1).operator
    columns = operator.from_bins(operator.apply(torch.eye(15).view(15, 1, 1, 15) + 0j))
    assert ((columns.abs() > 1e-4).sum(-1) == 3).all()


@pytest.mark.parametrize("size", [8, 9])
def test_ocdm_is_the_inverse_fresnel_transform(size):
    m, n = np.indices((size, size))
    fresnel = np.exp(1j * np.pi * ((m + size % 2 / 2 - n) ** 2 / size - 0.25)) / size**0.5
    assert_close(tl.OCDM(size, 0, 1).modulate(torch.eye(size) + 0j).T, fresnel.conj().T)


def test_dft_spread_ofdm_puts_a_dft_on_the_inner_carriers():
    waveform = tl.DFTSOFDM(8, 0, 1, guard=2)
    tl.check(waveform)
    carriers = scipy.linalg.dft(8, "sqrtn").conj()[:, [-3, -2, -1, 0, 1, 2]]
    assert_close(waveform.modulate(torch.eye(6) + 0j).T, carriers @ scipy.linalg.dft(6, "sqrtn"))


def test_a_users_class_takes_the_keys_that_it_never_heard_of(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "experiments")
    own = "waveform._target_=own_waveform.ChirpOFDM waveform.blocks=2 budget=smoke snr_db=10"
    [row] = run(own, "waveform.prefix=zero channel.cfo_hz=500", folder=tmp_path)
    assert int(row["bits"]) == 2 * 2 * (64 - 32) * int(row["frames"])


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("waveform.prefix=zeros", "waveform.prefix=zeros is unknown: did you mean zero?"),
        ("waveform.prefix=zero waveform.cp=64", "waveform.cp=64 zeros are a part of the size=64"),
        ("waveform=whtdm waveform.prefix=zero waveform.cp=4", "leaves size − cp = 60 samples"),
        ("waveform.prefix=frame waveform.size=8192", "use fewer blocks, or prefix=zero"),
        ("waveform.prefix=zero pilots=comb", "not OFDM with prefix=zero"),
        ("waveform.prefix=frame detector=one_tap", "one response for the whole frame"),
        ("waveform=afdm waveform.c1=0.04", "waveform.c1=0.04 must be a multiple"),
    ],
)
def test_refusals(command, words, tmp_path):
    assert words in refused(command, folder=tmp_path)
