"""Pulses, and the taps that stand for them, against a chain at the high rate in NumPy."""

import dataclasses

import numpy as np
import pytest
import torch
from support import SMALL, assert_close, covering, noise, refused, run, slow

import torchlink as tl
from torchlink import channels, receivers
from torchlink.channels.tdl import PROFILES
from torchlink.frontend import SLM, Radio, TransmitStage
from torchlink.simulation import simulate_ber, simulate_papr
from torchlink.simulation.identity import describe_link
from torchlink.waveforms import RRC, WOLA, FramePrefixed, Grid, ScatteredPilots, ZeroPadded
from torchlink.waveforms.pulses import Sinc

RATE = 4
PULSES = {"sinc": Sinc, "rrc": RRC, "rrc_wide": lambda: RRC(1.0), "wola": lambda: WOLA(2)}
GRIDS = {"even": Grid(16, 8, 3), "odd": Grid(15, 8, 3), "shifted": Grid(15, 8, 3, shift=0.5)}
DELAYS = [delay * 100e-9 * 7.68e6 for delay, _ in PROFILES["C"]]
POWERS_DB = [power for _, power in PROFILES["C"]]
SPACINGS_AT_500_KMH = 12_972 / 120e3


def decibels(error, reference):
    return 10 * np.log10(np.sum(abs(error) ** 2) / np.sum(abs(reference) ** 2))


def textbook_rrc(t, beta=0.22):
    t = t + 1e-7  # steps past the singular points
    numerator = np.sin(np.pi * t * (1 - beta)) + 4 * beta * t * np.cos(np.pi * t * (1 + beta))
    return numerator / (np.pi * t * (1 - (4 * beta * t) ** 2))


def filtered(stream):
    pulse = textbook_rrc(np.arange(-16 * RATE, 16 * RATE + 1) / RATE)
    return np.convolve(stream, pulse, "same")


def through_paths(shaped, drawn, frame, start):
    """Each path delays the continuous signal, which begins ``start`` samples before the frame."""
    unit_taps = drawn.grid.pulse.taps(np.subtract.outer(drawn.lags, DELAYS), drawn.grid)
    gains = drawn.gains[frame].sum(-1).numpy() / unit_taps.sum(0)
    time = np.arange(len(shaped)) / RATE - start
    frequency = np.fft.fftfreq(len(shaped), 1 / RATE)
    spectrum = np.fft.fft(shaped)
    paths = zip(gains, DELAYS, drawn.shifts[frame].numpy(), strict=True)
    return sum(
        gain
        * np.exp(2j * np.pi * shift * (time - delay))
        * np.fft.ifft(spectrum * np.exp(-2j * np.pi * frequency * delay))
        for gain, delay, shift in paths
    )


def full_chain(stream, drawn, frame, amplify=lambda shaped: shaped):
    """Pulse, amplifier, paths, matched filter and sampler. The frame repeats on both sides."""
    start = 64
    impulses = np.zeros(RATE * (len(stream) + 2 * start), complex)
    impulses[::RATE] = np.pad(stream, start, "wrap")
    arrived = through_paths(amplify(filtered(impulses)), drawn, frame, start)
    samples = filtered(arrived)[::RATE] / RATE
    return samples[start - drawn.advance :][: len(stream)]


@covering(make=PULSES, grid=GRIDS)
def test_the_receive_filter_undoes_the_pulse(make, grid):
    pulse = make()
    grid = dataclasses.replace(grid, pulse=pulse)
    stream = grid.add_prefix(noise(64, grid.blocks, grid.size))
    shaped = pulse.shape(stream, grid, RATE)
    assert shaped.shape == (64, RATE * grid.samples)
    assert_close(pulse.match(shaped, grid, RATE), stream, 0.01)
    assert_close(shaped.abs().square().mean(), stream.abs().square().mean(), 0.03)


@covering(make=PULSES, grid=GRIDS)
def test_the_taps_are_those_of_a_delay_at_the_high_rate(make, grid):
    pulse = make()
    grid = dataclasses.replace(grid, pulse=pulse)
    stream = grid.add_prefix(noise(grid.blocks, grid.size, dtype=torch.cdouble))
    delayed = pulse.match(pulse.shape(stream, grid, RATE).roll(5), grid, RATE)
    blocks = grid.remove_prefix(delayed)
    if pulse.is_periodic:
        drawn = tl.Paths([5 / RATE]).double()(grid)
        expected = drawn.apply(grid.remove_prefix(stream))
        gain = drawn.gains[0, -drawn.lags.start] / pulse.taps(np.array(-5 / RATE), grid).item()
        assert_close(blocks * gain, expected, 1e-9)
        return
    lags = np.arange(-2000, 2000)
    taps = pulse.taps(lags - 5 / RATE, grid)
    assert_close(pulse.taps(torch.from_numpy(lags - 5 / RATE), grid), taps, 1e-12)
    response = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(grid.samples), lags)) @ taps
    measured = torch.fft.fft(delayed) / torch.fft.fft(stream)
    inside = abs(np.fft.fftfreq(grid.samples)) < 0.49  # The sinc's response jumps at the edge.
    assert_close(measured[inside], response[inside], 0.02)


@pytest.mark.parametrize(("margin", "nmse_db"), [(6, -48.0), slow(4, -41.6), slow(2, -27.7)])
def test_equivalent_taps_match_the_oversampled_chain(margin, nmse_db):
    waveform = tl.OFDM(blocks=4).with_pulse(RRC())
    grid = waveform.grid
    window = {"min_lag": -margin, "max_lag": 7 + margin}
    channel = tl.Paths(DELAYS, POWERS_DB, max_doppler=SPACINGS_AT_500_KMH, **window).double()
    drawn = channel(grid, (48,))
    blocks = waveform.modulate(noise(48, 4, 64, dtype=torch.cdouble))
    streams = grid.add_prefix(blocks).numpy()
    exact = np.stack([full_chain(stream, drawn, k) for k, stream in enumerate(streams)])
    exact = grid.receive(torch.from_numpy(exact), drawn.advance).numpy()
    assert abs(decibels(drawn.apply(blocks).numpy() - exact, exact) - nmse_db) < 1.5


def test_amplifying_before_the_equivalent_taps_is_close_to_the_full_chain():
    waveform = tl.OFDM(blocks=4).with_pulse(RRC())
    channel = tl.Paths(DELAYS, POWERS_DB, max_doppler=SPACINGS_AT_500_KMH / 4, max_lag=13)
    link = tl.Link(tl.QAM(), waveform, channel, tl.OneTap(), frontend=Radio(backoff_db=4.3))
    draw = link.draw(32, 0)
    point = link.transmitter.operating_point()
    saturation = 10**0.43
    scale = 10 ** (float(point.levels.output_backoff_db) / 20) / saturation**0.5

    def rapp(shaped):
        return scale * shaped / (1 + (abs(shaped) ** 2 / saturation) ** 2) ** 0.25

    streams = link.with_parts(frontend=None).transmitter(draw.bits).numpy()
    exact = np.stack([full_chain(each, draw.channel, k, rapp) for k, each in enumerate(streams)])
    exact = torch.fft.fft(waveform.grid.receive(torch.from_numpy(exact), 6), norm="ortho").numpy()
    bins = (link.arrival(draw, 0.0).bins * point.response).numpy()
    assert decibels(bins - exact, exact) < -35


@pytest.mark.parametrize(("speed_kmh", "nmse_db"), [(0, None), (120, -40.9), slow(500, -28.8)])
def test_wola_needs_no_margin(speed_kmh, nmse_db):
    pulse = WOLA()
    grid = Grid(64, 15, 4, pulse=pulse)  # The prefix holds the ramp and a delay of 6.6 samples.
    doppler = SPACINGS_AT_500_KMH * speed_kmh / 500
    drawn = tl.Paths(DELAYS, POWERS_DB, max_doppler=doppler).double()(grid, (64,))
    blocks = noise(64, 4, 64, dtype=torch.cdouble)
    shaped = np.pad(pulse.shape(grid.add_prefix(blocks), grid, RATE), [(0, 0), (256, 256)], "wrap")
    arrived = np.stack([through_paths(each, drawn, k, 64) for k, each in enumerate(shaped)])
    exact = grid.remove_prefix(pulse.match(torch.from_numpy(arrived[:, 256:-256]), grid, RATE))
    measured = decibels((drawn.apply(blocks) - exact).numpy(), exact.numpy())
    assert drawn.keeps_blocks_apart
    assert measured < -70 if nmse_db is None else abs(measured - nmse_db) < 2


@pytest.mark.parametrize("roll_off", [0.1, 0.22, 0.5, 1])
def test_a_path_between_samples_loses_power(roll_off):
    grid = Grid(pulse=RRC(roll_off))
    for delay in (0.2, 0.5, 1.75):
        covariance = tl.Paths([delay], min_lag=-60, max_lag=60).covariance(grid)
        expected = 1 - roll_off / 2 * np.sin(np.pi * delay) ** 2
        assert np.trace(covariance) == pytest.approx(expected, abs=1e-4)


def test_half_a_sample_of_delay_nulls_the_edge_of_the_band():
    link = tl.Link(tl.QAM(), tl.OFDM().with_pulse(RRC()), tl.Paths([0.5]), tl.OneTap())
    [row] = simulate_ber(link, snr_db=[70], precision=0, max_frames=128)
    assert row["ber"] == pytest.approx(1 / (2 * 64), rel=0.1)


@pytest.mark.parametrize(("roll_off", "bound_db"), [(0.22, 5.58), (0.35, 4.17), (0.5, 3.43)])
def test_the_peaks_of_a_single_carrier_obey_their_bound(roll_off, bound_db):
    waveform = tl.DFTSOFDM().with_pulse(RRC(roll_off))
    impulse = torch.zeros(96, dtype=torch.cdouble)
    impulse[0] = 1
    phases = RRC(roll_off).shape(impulse, waveform.grid, 32).abs().view(-1, 32)
    assert 20 * phases.sum(0).max().log10() == pytest.approx(bound_db, abs=0.05)
    transmitter = tl.Transmitter(tl.Layout(tl.QAM(), waveform))
    peak = transmitter.emit(transmitter.known_symbols(2**15)).samples.abs().max()
    assert bound_db - 0.7 < 20 * peak.log10() < bound_db + 0.01


@pytest.mark.parametrize(
    ("kind", "order", "pulse", "papr_db"),
    [
        (tl.DFTSOFDM, 4, RRC(), 5.3),
        slow(tl.DFTSOFDM, 16, RRC(), 7.1),
        slow(tl.DFTSOFDM, 4, WOLA(), 7.6),
        slow(tl.OFDM, 4, RRC(), 10.9),
        slow(tl.OTFS, 4, RRC(), 10.2),
    ],
)
def test_the_papr_is_that_of_the_pulse(kind, order, pulse, papr_db):
    link = tl.Link(tl.QAM(order), kind().with_pulse(pulse), tl.AWGN(), tl.OneTap())
    rows = simulate_papr(link, frames=1024 if papr_db < 6 else 4096)
    [row] = (row for row in rows if row["ccdf"] == 1e-3)
    assert row["papr_db"] == pytest.approx(papr_db, abs=0.2)


def test_slm_chooses_by_the_peaks_of_the_pulse():
    def mean_peak(chooser):
        symbols = chooser.prepare(bits).symbols
        return shaped.emitted_blocks(symbols, RATE).abs().amax(-1).mean()

    plain, shaped = (
        tl.Transmitter(tl.Layout(tl.QAM(), tl.OFDM().with_pulse(pulse), slm=SLM(64)))
        for pulse in (None, RRC())
    )
    bits = plain.random_bits(32)
    assert mean_peak(shaped) < 0.99 * mean_peak(plain)


@pytest.mark.parametrize(
    ("pulse", "aclr_db"),
    [
        *[(RRC(span=span), level) for span, level in ((4, 40.7), (8, 52.6), (16, 66.9))],
        *[(WOLA(ramp), level) for ramp, level in ((0, 31.2), (2, 42.5), (4, 55.1), (8, 69.1))],
    ],
)
@pytest.mark.filterwarnings("ignore:a pulse of")
def test_the_aclr_of_a_linear_link(pulse, aclr_db):
    transmitter = tl.Transmitter(tl.Layout(tl.QAM(), tl.OFDM().with_pulse(pulse)))
    assert transmitter.aclr_db(transmitter.known_symbols(2**16)) == pytest.approx(aclr_db, abs=0.3)


@pytest.mark.parametrize(("size", "nmse_db"), [(64, -36.4), slow(256, -48.4)])
def test_otfs_with_a_frame_prefix_is_close_to_oddm(size, nmse_db):
    """In ODDM each Doppler tone runs on under its pulses, where OTFS holds its value."""
    blocks = 8
    waveform = FramePrefixed(tl.OTFS, size=size, cp=0, blocks=blocks).with_pulse(RRC())
    symbols = noise(8, blocks, size, dtype=torch.cdouble)
    ours = RRC().shape(waveform(symbols.view(8, 1, -1)), waveform.grid, RATE).numpy()
    length = blocks * size
    oddm = np.zeros_like(ours)
    offsets = np.arange(-16 * RATE, 16 * RATE + 1) / RATE
    for doppler, cycles in enumerate(np.fft.fftfreq(blocks)):
        pulse = textbook_rrc(offsets) * np.exp(2j * np.pi * cycles * offsets / size)
        tone = np.exp(2j * np.pi * cycles * np.arange(blocks))[:, None] / blocks**0.5
        weights = (symbols[:, doppler, None].numpy() * tone).reshape(8, length)
        for offset, tap in zip(offsets, pulse, strict=True):
            oddm[:, (RATE * np.arange(length) + round(RATE * offset)) % (RATE * length)] += (
                tap * weights
            )
    assert 10 * np.log10(np.pi**2 / (48 * 0.22 * size**2)) == pytest.approx(nmse_db, abs=0.1)
    assert decibels(ours - oddm, oddm) == pytest.approx(nmse_db, abs=0.2)


CHANNELS = {
    "tdl": lambda: tl.TDL("D", 100, 500),
    "paths": lambda: tl.Paths([0, 1, 2.4], max_doppler=0.1),
    "whole": lambda: tl.Rayleigh(3),
    "offset": lambda: channels.FrequencyOffset(tl.TDL(), 2e3),
    "varied": lambda: channels.Varied(tl.TDL(), delay_spread_ns=[50, 100]),
    "measured": lambda: channels.MeasuredPaths(noise(4, 1, 1, 1, 2), torch.tensor([0.0, 700])),
}


class Nothing(TransmitStage):
    def forward(self, signal):
        return signal


@covering(make=CHANNELS, pulse={"rrc": RRC(), "wola": WOLA(4)})
def test_the_fast_path_equals_the_stream_of_samples(make, pulse):
    link = tl.Link(tl.QAM(), tl.AFDM(15, 15, 4).with_pulse(pulse), make(), tl.LMMSE())
    draw = link.draw(3, 0)
    assert link._assembly.propagation.takes_shortcut(draw.channel)
    on_samples = link.with_parts(frontend=Nothing()).arrival(draw, 0.1)
    assert_close(on_samples.bins, link.arrival(draw, 0.1).bins, 0.01)


@pytest.mark.slow
@covering(make=CHANNELS, pulse={"rrc": RRC(), "wola": WOLA(4)})
def test_links_with_a_pulse_keep_the_contracts(make, pulse):
    tl.check(tl.Link(tl.QAM(), tl.OTFS(**SMALL).with_pulse(pulse), make(), tl.LMMSE()))


@pytest.mark.filterwarnings("ignore:the LLRs")
@pytest.mark.parametrize("pulse", [RRC(0.5), slow(WOLA())])
def test_the_estimators_prior_has_the_links_pulse(pulse):
    plain = tl.OFDM(blocks=4)
    waveform = plain.with_pulse(pulse)
    channel = tl.TDL(speed_kmh=0)
    pilots = ScatteredPilots(waveform)
    link = tl.Link(tl.QAM(), waveform, channel, tl.OneTap(), pilots=pilots)
    with_sinc = link.with_parts(csi=receivers.IterativeEstimator(plain, channel, pilots))
    [right], [wrong] = (
        simulate_ber(each, snr_db=[35], max_frames=16) for each in (link, with_sinc)
    )
    assert right["nmse_db"] < -40 and wrong["nmse_db"] > right["nmse_db"] + 6


class Early(tl.TDL):
    def _delays_on(self, grid):
        return tuple(delay - 0.5e9 / grid.sample_rate_hz for delay in self.delays_ns)


@pytest.mark.parametrize(
    ("pulse", "prior"),
    [(RRC(), "channel"), slow(RRC(), "flat"), slow(WOLA(), "channel"), slow(WOLA(), "flat")],
)
def test_timing_slack_finds_paths_that_come_early(pulse, prior):
    waveform = tl.OFDM(blocks=4).with_pulse(pulse)
    pilots = ScatteredPilots(waveform)
    link = tl.Link(tl.QAM(), waveform, Early(speed_kmh=0), tl.OneTap(), pilots=pilots)

    def nmse_db(**options):
        model = tl.TDL(speed_kmh=0)
        csi = receivers.IterativeEstimator(waveform, model, pilots, prior=prior, **options)
        return simulate_ber(link.with_parts(csi=csi), snr_db=[25], max_frames=16)[0]["nmse_db"]

    assert nmse_db() < min(nmse_db(timing_slack=0) - 4, -35)


def test_a_pulse_leaves_the_first_waveform_alone_and_names_the_link():
    plain = tl.OFDM(**SMALL)
    links = [
        tl.Link(tl.QAM(), plain.with_pulse(pulse), tl.AWGN(), tl.OneTap())
        for pulse in (None, RRC(), RRC(0.3), WOLA())
    ]
    assert not plain.grid.has_pulse
    assert len({str(describe_link(link, trainable_values=True)) for link in links}) == 4


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: RRC(roll_off=22), "roll_off=22"),
        (lambda: tl.OFDM().with_pulse("rrc"), "is no pulse"),
        (lambda: tl.OFDM(cp=4).with_pulse(WOLA()), "pulse.ramp=8"),
        (lambda: ZeroPadded(tl.OTFS).with_pulse(WOLA()), "prefix=cyclic"),
        (lambda: tl.TDL().lags(Grid(cp=14, pulse=WOLA())), "waveform.cp=15"),
        (lambda: tl.TDL(max_lag=3).lags(Grid(pulse=WOLA())), "max_lag=3"),
        (
            lambda: tl.Link(
                tl.QAM(), tl.OFDM(cp=9).with_pulse(WOLA()), tl.Rayleigh(3), tl.OneTap()
            ),
            "waveform.cp=10",
        ),
    ],
)
def test_what_has_no_model_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_a_pulse_that_is_cut_too_short_warns():
    with pytest.warns(UserWarning, match="pulse.span"):
        tl.OFDM().with_pulse(RRC(0.05, span=4))


@pytest.mark.slow
def test_a_folder_knows_its_pulse(tmp_path):
    light = "budget=smoke snr_db=10 detector=one_tap"
    [row] = run(light, "pulse=rrc pulse.span=8", folder=tmp_path)
    assert float(row["aclr_db"]) == pytest.approx(52.6, abs=0.2)
    assert "pulse" in refused(light, folder=tmp_path)
