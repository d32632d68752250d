"""What a subclass of a channel draws is what a link uses, and what its checks measure."""

import numpy as np
import pytest
import torch
from support import assert_close, each, noise

import torchlink as tl
from torchlink import channels
from torchlink.channels.checks import check_channel, tap_covariance
from torchlink.simulation import simulate_ber
from torchlink.simulation.theory import closed_form_ber
from torchlink.waveforms import Grid

GRID = Grid(16, 15, 2)
ARRAY_TAPS = torch.randn(40, 2, 2, 3, dtype=torch.cfloat, generator=torch.Generator())
# Each class, and how to build it or a subclass.
PARENTS = {
    "awgn": (tl.AWGN, lambda kind: kind()),
    "rayleigh": (tl.Rayleigh, lambda kind: kind(3)),
    "carriers": (channels.RayleighCarriers, lambda kind: kind()),
    "tdl": (tl.TDL, lambda kind: kind("D")),
    "tones": (tl.TDL, lambda kind: kind(fading="tones")),
    "paths": (tl.Paths, lambda kind: kind(count=2, max_delay=5, max_doppler=0.1)),
    "shifted": (channels.ShiftedProfile, lambda kind: kind([0, 500], [1, 1], [100, -900])),
    "measured_taps": (channels.MeasuredTaps, lambda kind: kind(ARRAY_TAPS)),
    "measured_paths": (
        channels.MeasuredPaths,
        lambda kind: kind(ARRAY_TAPS.unsqueeze(-2), torch.tensor([0, 300, 700])),
    ),
    "varied": (channels.Varied, lambda kind: kind(tl.TDL(), speed_kmh=[0, 300])),
    "offset": (channels.FrequencyOffset, lambda kind: kind(tl.Paths(max_doppler=0.1), 500)),
    "kronecker": (channels.Kronecker, lambda kind: kind(tl.TDL("D"), 0.7, 0.2)),
}


def weakened(drawn, factor=0.1):
    return drawn.scaled(torch.full((1, 1), factor))


def weaker(parent, factor=0.1):
    class Weaker(parent):
        def forward(self, grid, batch=(), generator=None):
            return weakened(super().forward(grid, batch, generator), factor)

    return Weaker


def terms(channel, pairs=(2, 2)):
    generator = torch.Generator().manual_seed(1)
    if not pairs:
        return channel(GRID, (3,), generator).terms
    return channel.draw_pairs(GRID, (3, 2), pairs, generator).terms


@each(PARENTS)
def test_forward_is_never_bypassed(make):
    parent, build = make
    ours, theirs = build(parent), build(weaker(parent))
    assert_close(terms(theirs), 0.1 * terms(ours))
    offset = [channels.FrequencyOffset(channel, 300) for channel in (ours, theirs)]
    assert_close(terms(offset[1]), 0.1 * terms(offset[0]))
    if ours.antennas is None and parent is not tl.AWGN:
        correlated = [channels.Kronecker(channel, 0.5) for channel in offset]
        assert_close(terms(correlated[1]), 0.1 * terms(correlated[0]))
    assert offset[1].nominal_power(GRID) == pytest.approx(0.01, rel=0.2)
    assert not offset[1].draws_in_order


def test_a_link_with_antennas_and_users_has_the_errors_of_the_weaker_channel():
    def errors(channel, snr_db):
        waveform = tl.SCFDMA(16, 15, 2)
        link = tl.Link(tl.QAM(), waveform, channel, tl.LMMSE(), rx_antennas=2)
        return simulate_ber(link, snr_db=[snr_db], precision=0, max_frames=64)[0]["bit_errors"]

    with pytest.warns(UserWarning, match=r"differs from snr_db by -(19\.|20\.)\d dB"):
        weak = errors(weaker(tl.Paths)(), 25)
    assert weak == errors(tl.Paths(), 5) > 0


@each(PARENTS)
def test_a_subclass_that_adds_nothing_is_its_parent(make):
    parent, build = make
    ours, theirs = build(parent), build(type("Same", (parent,), {}))
    assert torch.equal(terms(theirs), terms(ours))
    assert theirs.draws_in_order == ours.draws_in_order
    assert theirs.nominal_power(GRID) == ours.nominal_power(GRID) == 1


@pytest.mark.parametrize("name", ["awgn", "tones", "paths", "measured_taps", "offset", "varied"])
def test_a_change_that_is_made_in_both_methods_counts_once(name):
    parent, build = PARENTS[name]

    class Both(parent):
        def forward(self, grid, batch=(), generator=None):
            if name in ("paths", "varied"):
                return super().forward(grid, batch, generator)
            return weakened(super().forward(grid, batch, generator))

        def draw_pairs(self, grid, batch, pairs, generator=None):
            return weakened(super().draw_pairs(grid, batch, pairs, generator))

    for pairs in ((), (2, 2)):
        ours, theirs = (channels.FrequencyOffset(build(kind), 300) for kind in (parent, Both))
        assert_close(terms(theirs, pairs), 0.1 * terms(ours, pairs))


@pytest.mark.filterwarnings("error")
@each(PARENTS | {"cut_tails": (tl.TDL, lambda kind: kind("A", 500, min_lag=0))})
def test_a_channel_of_unit_power_passes_the_checks(make):
    parent, build = make
    for channel in (build(parent), build(weaker(parent, 1.0))):
        check_channel(channel, GRID, (2, 2))
    if parent is not channels.Varied:  # its covariance is measured anyway
        assert np.array_equal(tap_covariance(channel, GRID), build(parent).covariance(GRID))


@pytest.mark.parametrize(
    ("make", "level"),
    [
        (lambda: weaker(tl.Rayleigh, 10**-0.025)(), r"-0\.[456]"),
        (lambda: weaker(tl.TDL, 10**0.05)(), r"\+(0\.[6-9]|1\.[01])"),
        (lambda: channels.MeasuredTaps(2 * noise(1, 1).sgn(), normalise=False), r"\+6\.0"),
        (lambda: channels.DelayProfile([0, 5000], [1, 1], max_lag=2), r"-(2\.9|3\.[01])"),
    ],
)
def test_another_power_is_warned_of(make, level):
    with pytest.warns(UserWarning, match=f"differs from snr_db by {level} dB"):
        check_channel(make(), GRID, ())


def test_an_inherited_covariance_gives_way_to_the_measured_one():
    with pytest.warns(UserWarning, match="override covariance"):
        assert_close(
            torch.tensor(100 * tap_covariance(weaker(tl.Rayleigh)(2), GRID)), np.eye(2) / 2, 0.04
        )


def test_what_rests_on_the_parents_formulas_refuses_another_forward():
    link = tl.Link(tl.QAM(), tl.OFDM(blocks=1), weaker(tl.AWGN)(), tl.OneTap())
    with pytest.raises(ValueError, match="Weaker draws taps of its own"):
        closed_form_ber(link, 10)


def test_inherited_lags_and_doppler_that_no_longer_hold_are_named():
    class Late(tl.Rayleigh):
        def forward(self, grid, batch=(), generator=None):
            tone = torch.exp(0.05j * torch.arange(grid.samples))[:, None]
            taps = super().forward(grid, batch, generator).taps() * tone
            return channels.from_taps(grid, taps, range(3, 4))

    with pytest.warns(UserWarning) as caught:
        check_channel(Late(), GRID, ())
    assert [str(each.message).rpartition("override ")[2] for each in caught] == [
        "lags",
        "max_doppler_hz",
    ]
    with pytest.raises(ValueError, match="override lags"):
        tap_covariance(Late(), GRID)
