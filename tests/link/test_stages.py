"""Stages on the stream of samples, and the shortcut on the bins."""

import math
import runpy

import numpy as np
import pytest
import scipy.signal
import torch
from support import CHANNELS, ROOT, WAVEFORMS, covering, each, run
from torch.testing import assert_close

import torchlink as tl
from torchlink import receivers
from torchlink.channels import FrequencyOffset, Kronecker, RayleighCarriers
from torchlink.frontend import (
    Chain,
    Clipper,
    FrontEnd,
    Quantiser,
    RappAmplifier,
    ReceiveStage,
    TransmitStage,
)
from torchlink.receivers import Receiver
from torchlink.simulation import simulate_ber
from torchlink.waveforms import FramePrefixed, GridPilots, ZeroPadded

EXAMPLE = ROOT / "experiments" / "own_stage.py"
Predistorter = runpy.run_path(str(EXAMPLE))["Predistorter"]


class Wire(TransmitStage):
    def forward(self, signal):
        return signal


class Probe(ReceiveStage):
    def forward(self, signal):
        self.seen = signal
        return signal


class Repeat(TransmitStage):
    def forward(self, signal):
        return signal.with_samples(signal.samples.repeat_interleave(2, -1), oversampling=2)


class Decimate(TransmitStage):
    def forward(self, signal):
        assert signal.sample_rate_hz == 2 * signal.grid.sample_rate_hz
        return signal.with_samples(signal.samples[..., ::2], oversampling=1)


class PhaseNoise(ReceiveStage):
    def forward(self, signal):
        like = {"dtype": self.anchor.dtype, "device": self.anchor.device}
        steps = 0.01 * torch.randn(signal.samples.shape, generator=signal.generator, **like)
        return signal.with_samples(signal.samples * torch.exp(1j * steps.cumsum(-1)))


def link_with(frontend, waveform=None, channel=None, order=4, **options):
    waveform = waveform or tl.OFDM(size=16, cp=4, blocks=4)
    channel = channel or tl.AWGN()
    return tl.Link(tl.QAM(order), waveform, channel, tl.LMMSE(), frontend=frontend, **options)


@pytest.mark.filterwarnings("ignore:the Doppler shift")
@covering(
    waveform=WAVEFORMS
    | {
        "afdm_half_shift": lambda: tl.AFDM(size=15, cp=15, blocks=4),
        "zero_padded": lambda: ZeroPadded(tl.OTFS, size=32, cp=16, blocks=4),
        "frame_prefixed": lambda: FramePrefixed(tl.OTFS, size=16, cp=15, blocks=4),
    },
    channel={
        "still": lambda: tl.Rayleigh(3),
        "moving": lambda: tl.TDL("C", speed_kmh=500, tolerance=1e-9),
    },
    antennas={
        "1x1": {},
        "2x3": {"tx_antennas": 2, "rx_antennas": 3},
        "shared": {"rx_antennas": 2, "shared_channel": True},
    },
)
def test_the_stream_and_the_shortcut_give_the_same_bins(waveform, channel, antennas):
    assert_both_paths_agree(link_with(None, waveform(), channel(), **antennas).double())


@each(
    CHANNELS
    | {
        "carriers": RayleighCarriers,
        "carriers_offset": lambda: FrequencyOffset(RayleighCarriers(), 5e3),
        "tdl_offset": lambda: FrequencyOffset(tl.TDL(), -5e3),
        "paths": lambda: tl.Paths(count=3, max_delay=4, max_doppler=0.2),
        "correlated": lambda: Kronecker(tl.TDL("D"), rx_correlation=0.5),
    }
)
def test_they_do_so_on_every_channel(make):
    waveform = tl.AFDM(size=15, cp=15, blocks=4)
    assert_both_paths_agree(link_with(None, waveform, make(), rx_antennas=2).double(), 5e-3)


def assert_both_paths_agree(on_bins, tolerance=5e-4):
    """The operator leaves out a share of a moving channel's power: its `tolerance`."""
    draw = on_bins.draw(3, 0)
    noise_var = torch.tensor([0.0, 0.1, 1.0])
    assert on_bins._assembly.propagation.takes_shortcut(draw.channel)
    for frontend in (Wire(), Probe(), FrontEnd()):
        on_samples = on_bins.with_parts(frontend=frontend)
        assert not on_samples._assembly.propagation.takes_shortcut(draw.channel)
        arrivals = [link.arrival(link.draw(3, 0), noise_var) for link in (on_bins, on_samples)]
        assert_close(arrivals[0].bins, arrivals[1].bins, atol=tolerance, rtol=0)


def test_a_receive_stage_sees_the_plain_convolution_and_white_noise():
    link = link_with(Probe(), channel=tl.Rayleigh(3), tx_antennas=2, rx_antennas=2)
    draw = link.draw(512, 0)
    link.arrival(draw, 0.0)
    clean = link.frontend.seen.samples
    sent, taps = link.transmitter(draw.bits)[0].numpy(), draw.channel.taps()[0, :, :, 0].numpy()
    for rx in range(2):
        expected = sum(scipy.signal.lfilter(taps[rx, tx], 1, sent[tx]) for tx in range(2))
        np.testing.assert_allclose(clean[0, rx], expected, atol=1e-5)

    link.arrival(draw, 0.25)
    noise = (link.frontend.seen.samples - clean).flatten(0, 1)
    covariance = noise.T @ noise.conj() / len(noise) / 0.25
    assert (covariance - torch.eye(80)).abs().max() < 5 / len(noise) ** 0.5
    assert float(link.frontend.seen.power) == 1.25
    link.arrival(draw[2:4], 0.25)
    assert_close(link.frontend.seen.samples, (clean + noise.view(clean.shape))[2:4])


def test_a_chain_runs_its_stages_in_order_and_modules_at_unit_power():
    built_in = FrontEnd(clip_db=3, backoff_db=2, adc_bits=4)
    stages = [Repeat(), Clipper(3), RappAmplifier(2), Decimate()]
    links = [
        link_with(radio, tl.OFDM(size=16, cp=4, blocks=4, guard=4), tx_antennas=2, rx_antennas=2)
        for radio in (built_in, Chain(stages, [Quantiser(4)]))
    ]
    assert_close(*(link.arrival(link.draw(4, 0), 0.1).bins for link in links))


def test_a_random_stage_follows_the_seed():
    link = link_with(PhaseNoise())
    first, again, other = (link.llr(link.draw(2, seed), 0.0) for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.allclose(first.abs(), other.abs())


class PrefixReader(Receiver):
    """Demodulates each block from its prefix, which is as long as the block."""

    needs_samples = True

    def forward(self, arrival, layout):
        prefixes = arrival.signal.samples.unflatten(-1, (-1, 2, 16))[..., 0, :, 0, :]
        return layout.mapper.llr(layout.waveform.demodulate(prefixes), 1.0).flatten(-2)


class FromSamples(receivers.ChannelEstimator):
    """Takes a flat channel's gain from the prefixes, which here repeat a known block."""

    needs_samples = True

    def estimate(self, arrival, layout):
        prefix = arrival.signal.samples[..., :16]
        known = torch.fft.ifft(layout.pilot_bins[0], norm="ortho")
        gain = (prefix * known.conj()).sum(-1) / known.abs().square().sum()
        return receivers.ChannelEstimate.from_response(gain[..., None, None, None], 0.0, layout)


def test_an_estimator_can_take_the_samples():
    waveform = tl.OFDM(size=16, cp=16, blocks=2)
    options = {"pilots": GridPilots(waveform, blocks=[0]), "csi": FromSamples()}
    link = tl.Link(tl.QAM(16), waveform, tl.Rayleigh(), tl.OneTap(), **options)
    draw = link.draw(8, 0)
    assert torch.equal(link.decide(draw, 1e-7), draw.bits)


def test_a_receiver_can_take_the_samples_with_their_prefixes():
    link = tl.Link(tl.QAM(4), tl.OFDM(size=16, cp=16, blocks=4), tl.AWGN(), receiver=PrefixReader())
    tl.check(link)
    [row] = simulate_ber(link, snr_db=[3], precision=0, max_frames=512)
    assert row["ber"] == pytest.approx(0.5 * math.erfc((10**0.3 / 2) ** 0.5), rel=0.06)
    bits = link.random_bits(2)
    arrival = link.receiver.listen(5 * link.transmitter(bits), 0.01, link.layout)
    assert torch.equal(link.receiver.decide(arrival, link.layout), bits)


@pytest.mark.parametrize(
    "make",
    [
        Predistorter,
        PhaseNoise,
        lambda: FrontEnd(clip_db=3, dac_bits=6, backoff_db=4, adc_bits=6, oversampling=2),
        lambda: Chain([Repeat(), RappAmplifier(3), Decimate()], [PhaseNoise(), Quantiser(8)]),
    ],
    ids=["predistorter", "phase_noise", "front_end", "chain"],
)
def test_stages_keep_their_contract(make):
    tl.check(make())


def stage_of(function):
    return type("Faulty", (TransmitStage,), {"forward": lambda self, signal: function(signal)})()


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda s: s.samples, "with_samples"),
        (lambda s: s.with_samples(s.samples[..., 1:]), "at the rate and length"),
        (lambda s: s.with_samples(s.samples * torch.rand(())), "seeding"),
        (lambda s: s.with_samples(s.samples / s.samples.std()), "frames apart"),
        (lambda s: s.with_samples(s.samples / s.samples.abs()), "finite"),
    ],
)
def test_the_contract_names_what_a_stage_does_wrong(function, words):
    with pytest.raises(ValueError, match=words):
        tl.check(stage_of(function))


def test_a_stage_at_the_wrong_end_is_refused():
    with pytest.raises(ValueError, match="Probe is no transmit stage"):
        Chain(transmit=[Probe()])


class Gain(torch.nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(gain))

    def forward(self, samples):
        return self.gain * samples


class GainOnBlocks(Gain):
    def forward(self, blocks, power=1.0):
        assert blocks.shape[-3:] == (2, 4, 16) and power == 0.5
        return self.gain * blocks


@pytest.mark.parametrize("kind", [Gain, GainOnBlocks])
def test_a_plain_module_is_a_front_end(kind):
    link = link_with(kind(0.6 + 0.8j), tx_antennas=2, rx_antennas=2)
    draw = link.draw(2, 0)
    plain = link.with_parts(frontend=None).arrival(draw, 0.0).bins
    assert_close(link.arrival(draw, 0.0).bins, (0.6 + 0.8j) * plain)
    assert list(link.state_dict()) == [*link.mapper.state_dict(prefix="mapper."), "frontend.gain"]


def test_a_trainable_stage_that_adds_power_is_named():
    with pytest.warns(UserWarning, match=r"raises the power by 6\.02 dB"):
        [row] = simulate_ber(link_with(Gain(2.0)), snr_db=[3], max_frames=16)
    assert row["transmit_power_db"] == 6.02


OWN_RADIO = """
import torch
from own_stage import Predistorter
from torchlink.channels import FrequencyOffset, Kronecker, RayleighCarriers
from torchlink.frontend import Chain, RappAmplifier

class Radio(Chain):
    def __init__(self):
        super().__init__([Predistorter(), RappAmplifier(7, smoothness=1)])

class Half(torch.nn.Module):
    def forward(self, blocks, power=1.0):
        return blocks / 2
"""


def test_stages_run_and_train_from_the_command_line(tmp_path, monkeypatch):
    assert len([line for line in EXAMPLE.read_text().splitlines() if line]) < 15
    (tmp_path / "own_radio.py").write_text(OWN_RADIO)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLE.parent)
    link = "channel=awgn mapper.order=16 waveform.blocks=2 snr_db=[22] stop.max_frames=256"
    [row] = run(link, "frontend._target_=own_radio.Half", folder=tmp_path / "half")
    assert float(row["transmit_power_db"]) == pytest.approx(-6.02, abs=0.05)

    link += " frontend._target_=own_radio.Radio stop.precision=0"
    with pytest.warns(UserWarning, match="untrained"):
        [before] = run(link, folder=tmp_path / "before")
    training = "task=train train.steps=30 train.validations=2 train.snr_db=[22,22]"
    [after] = run(link, training, folder=tmp_path / "after")
    assert float(after["ber_high"]) < float(before["ber_low"])
