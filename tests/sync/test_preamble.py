"""Finding the start and the frequency offset, and the link that has to."""

import math

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from scipy.special import j0
from support import assert_close, covering, slow

import torchlink as tl
from torchlink.channels import DelayProfile, FrequencyOffset
from torchlink.frontend import Radio
from torchlink.link.audit import check_measurable
from torchlink.receivers import IterativeEstimator, PhaseTracker, UnrolledEstimator
from torchlink.sync import Preamble
from torchlink.sync.delays import delay_maps, delayed_lags
from torchlink.sync.lead_in import LeadIn
from torchlink.waveforms import RRC, WOLA, Grid, ScatteredPilots

RATE_HZ = 7.68e6
SHORT = {"size": 32, "cp": 24, "blocks": 4, "spacing_khz": 240}


def raised_cosine(t, beta=0.22):
    return np.sinc(t) * np.cos(np.pi * beta * t) / (1 - (2 * beta * t) ** 2)


def link_of(waveform=None, channel=None, order=4, **parts):
    waveform = waveform or tl.OFDM(**SHORT)
    channel = channel or tl.TDL()
    settings = parts.pop("settings", {})
    sync = Preamble(waveform, channel, tx_antennas=parts.get("tx_antennas", 1), **settings)
    pilots = ScatteredPilots(waveform, 4)
    return tl.Link(tl.QAM(order), waveform, channel, tl.LMMSE(), pilots=pilots, sync=sync, **parts)


@pytest.mark.parametrize("snr_db", [0, slow(5), slow(10), slow(15), 20])
@pytest.mark.parametrize("trials", [384, slow(4096)])
def test_the_errors_on_one_path_reach_the_sampled_bound(snr_db, trials):
    sync = Preamble(tl.OFDM().with_pulse(RRC()), tl.AWGN())
    sequence = sync.samples[0, 0].numpy()
    rng = np.random.default_rng(snr_db)
    start = rng.uniform(8, 48, trials)
    offset = rng.uniform(-2.5, 2.5, trials) / 64
    times = np.arange(224)

    def preamble(delay):
        pulses = raised_cosine(np.arange(-159, 224) - delay[:, None])
        return np.stack([np.convolve(each, sequence, "valid") for each in pulses])

    clean = preamble(start)
    variance = 10 ** (-snr_db / 10)
    turns = np.exp(2j * np.pi * (offset[:, None] * times + rng.random((trials, 1))))
    white = rng.normal(size=(trials, 224, 2)) @ [1, 1j] * math.sqrt(variance / 2)
    found = sync.locate(torch.from_numpy(clean * turns + white).cfloat()[:, None], variance)

    # The Fisher information of the window, with the complex gain unknown.
    slope = (preamble(start + 1e-4) - clean) / 1e-4
    window = (np.round(start)[:, None] + 24 <= times) & (times < np.round(start)[:, None] + 152)
    columns = (
        np.stack([slope, 2j * np.pi * times * clean, clean, 1j * clean], -1) * window[..., None]
    )
    information = 2 / variance * (columns.conj().swapaxes(1, 2) @ columns).real
    bounds = np.linalg.inv(information).mean(0).diagonal()[:2]
    errors = found.start.numpy() - start, found.offset_hz.numpy() / RATE_HZ - offset
    ratios = np.sqrt(np.mean(np.square(errors), 1) / bounds)
    assert (ratios > 0.85).all() and (ratios < 1.2).all()


def test_delayed_taps_are_those_of_delayed_paths():
    grid = Grid(pulse=RRC())
    channel = tl.TDL()
    lags = delayed_lags(channel, grid, -1, 1)
    gains = np.random.default_rng(0).normal(size=(50, 24)) * np.sqrt(channel.powers)
    delays = np.array(channel.delays_ns)[:, None] * 1e-9 * RATE_HZ
    taps = gains @ raised_cosine(np.array(channel.lags(grid)) - delays)
    [late] = taps @ delay_maps(channel, grid, np.array([0.4]), lags)
    assert np.abs(late - gains @ raised_cosine(np.array(lags) - delays - 0.4)).max() < 1e-3


@pytest.mark.parametrize(
    ("doppler_hz", "cfo_hz", "blocks"), [(3e3, 0, 4), slow(3e4, 0, 1), slow(1e4, 5e4, 16)]
)
def test_the_channel_before_a_frame_continues_its_jakes_process(doppler_hz, cfo_hz, blocks):
    grid = Grid(blocks=blocks)
    channel = DelayProfile([0], [1], doppler_hz=doppler_hz, round_delays=True)
    if cfo_hz:
        channel = FrequencyOffset(channel, cfo_hz)
    lead_in = LeadIn(channel, grid, 160)
    taps = channel(grid, (2000,)).taps()
    whole = torch.cat([lead_in(taps, channel(lead_in.grid, (2000,))), taps], 1)[..., 0]
    for first, second in [(0, 100), (0, 200), (159, 160), (120, 250)]:
        turn = 2 * np.pi * (second - first) / RATE_HZ
        expected = 2 - 2 * j0(turn * doppler_hz)
        change = whole[:, second] * np.exp(-1j * turn * cfo_hz) - whole[:, first]
        assert change.abs().square().mean() == pytest.approx(expected, rel=0.12, abs=1e-4)


@covering(
    pulse={"sinc": None, "rrc": RRC(), "wola": WOLA(4)},
    kind={"ofdm_2x2": (tl.OFDM, 2, 2), "otfs_1x2": (tl.OTFS, 1, 2), "afdm": (tl.AFDM, 1, 1)},
)
def test_a_link_finds_its_frames(pulse, kind):
    waveform, tx, rx = kind
    waveform = waveform(**SHORT | {"blocks": 8})
    if pulse is not None:
        waveform = waveform.with_pulse(pulse)
    link = link_of(waveform, tl.TDL(speed_kmh=30), tx_antennas=tx, rx_antennas=rx)
    draw = link.draw(16, 0)
    perfect = link.with_parts(sync=None)
    found, known = (
        (each.decide(draw, 0.03) != draw.bits).float().mean(-1) for each in (link, perfect)
    )
    # In a deep fade the preamble is lost along with the frame.
    usable = known < 0.1
    assert found[usable].mean() < 1.3 * known[usable].mean() + 0.002


@pytest.mark.parametrize("retime", [True, slow(False)])
def test_the_unknowns_are_real_and_are_found(retime, monkeypatch):
    link = link_of(tl.OFDM(**SHORT).with_pulse(RRC()), tl.AWGN(), settings={"retime": retime})
    seen = []
    locate = Preamble.locate
    monkeypatch.setattr(Preamble, "locate", lambda *given: seen.append(locate(*given)) or seen[-1])
    draw = link.draw(64, 0)
    gains = link.observe(draw, 1e-3).operator.channel.frequency_response().abs()
    truth = link._assembly.propagation.true_alignment(draw)
    assert truth.start.std() > 10 and (truth.start % 1).std() > 0.2 and truth.offset_hz.std() > 2e5
    assert (seen[0].start - truth.start).abs().max() < 0.01
    assert (seen[0].offset_hz - truth.offset_hz).abs().max() < 400
    # Between the right instants, a raised cosine has a dip at the band's edge.
    assert (gains.min() > 0.9) == retime


@pytest.mark.slow
def test_the_frame_meets_the_channel_and_the_noise_of_a_synchronised_link():
    link = link_of(channel=tl.AWGN(), settings={"max_offset_hz": 0})
    draw = link.draw(8, 0)
    plain = link.with_parts(sync=None)
    assert torch.equal(plain.draw(8, 0).noise, draw.noise)
    found, known = (each.arrival(draw, 0.03).bins.abs() for each in (link, plain))
    assert (found - known).square().mean() < 0.01  # Independent noise would give 0.03.


@pytest.mark.slow
def test_a_split_piece_meets_the_same_unknowns():
    link = link_of()
    draw = link.draw(8, 0)
    assert_close(
        link.arrival(draw.part(slice(2, 5)), 0.1).bins, link.arrival(draw, 0.1).bins[2:5], 1e-2
    )


@pytest.mark.slow
def test_gradients_pass_the_synchroniser_and_the_tracker():
    waveform = tl.OFDM(**SHORT)
    radio = Radio(phase_noise_hz=100, iq_gain_db=1, iq_correction=True, clock_ppm=20)
    link = link_of(waveform, frontend=radio, tracker=PhaseTracker(passes=1))
    link.mapper = tl.QAM(4, trainable=True)
    bits = link.random_bits(2)
    torch.nn.functional.binary_cross_entropy_with_logits(link(bits, 0.1), bits).backward()
    [gradient] = (each.grad for each in link.parameters())
    assert gradient.isfinite().all() and gradient.abs().max() > 0


@pytest.mark.slow
def test_all_of_it_runs_on_fake_cuda():
    levels = {"phase_noise_hz": 100, "phase_noise_model": "set_a", "iq_gain_db": 1}
    radio = Radio(**levels, iq_correction=True, clock_ppm=20)
    link = link_of(frontend=radio, tracker=PhaseTracker(passes=1))
    link.csi = IterativeEstimator(link.waveform, link.channel, link.pilots, iterations=0)
    with fake_cuda(link) as link:
        assert link(link.random_bits(2), 0.1).is_cuda


@pytest.mark.slow
def test_the_link_keeps_the_contract():
    tl.check(link_of())


def test_a_link_on_which_the_estimator_may_stall_says_so():
    with pytest.warns(UserWarning, match="stalls in some frames"):
        check_measurable(link_of(tl.WHTDM(**SHORT), order=64))


def test_a_prior_allows_for_the_synchroniser_only_once():
    link = link_of(channel=tl.Rayleigh(2))
    link.csi = IterativeEstimator(link.waveform, link.sync.prior, link.pilots)
    other = link_of(channel=tl.Rayleigh(3))
    assert link.with_parts(channel=other.channel).csi.expansion.count == other.csi.expansion.count
    twin = Preamble(link.waveform, link.channel)
    assert link.with_parts(sync=twin, csi=link.csi).csi.expansion.count == link.csi.expansion.count


def test_an_estimator_gets_the_prior_with_slack_or_a_warning():
    link = link_of(channel=tl.Rayleigh(2))
    arguments = link.waveform, link.channel, link.pilots
    narrow = IterativeEstimator(*arguments)
    assert link.with_parts(csi=narrow).csi.expansion.count == link.csi.expansion.count > 2
    wide = link.with_parts(csi=IterativeEstimator(link.waveform, link.sync.prior, link.pilots))
    assert wide.with_parts(sync=None).csi.expansion.count == 2
    with pytest.warns(UserWarning, match="sync.prior"):
        link.with_parts(csi=UnrolledEstimator(*arguments))


@pytest.mark.slow
def test_the_preamble_is_charged_with_the_prefixes():
    link = link_of(channel=tl.AWGN(), charge_prefix=True)
    sent = link.transmitter(link.random_bits(64))
    assert sent.shape[-1] == 160 + 4 * 56
    energy = sent.abs().square().sum(-1).mean() / link.bits_per_frame
    assert link.energy_per_bit == pytest.approx(float(energy), rel=0.02)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: link_of(channel=tl.AWGN()).with_parts(pilots=None), "pilots=scattered"),
        (lambda: link_of(channel=tl.AWGN(), settings={"max_offset_hz": 1e7}), "max_offset_hz"),
        (lambda: Preamble(tl.OFDM(), tl.Rayleigh(30), length=48), "length=48 is too short"),
        (
            lambda: tl.Layout(tl.QAM(4), tl.OFDM(cp=8), sync=Preamble(tl.OFDM(), tl.AWGN())),
            "another",
        ),
    ],
)
def test_what_cannot_work_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()
