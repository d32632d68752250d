"""A transmitter and a receiver that stand alone, and receivers of users' own."""

import copy
import pickle

import pytest
import torch
from support import DATA, ROOT, SMALL, assert_close, assert_mean, refused, run, sionna, spread

import torchlink as tl
from torchlink import receivers
from torchlink.coding import Polar
from torchlink.frontend import SLM, FrontEnd
from torchlink.waveforms import PilotCodes, Pilots


def comb_link(channel=None, kind=Pilots, guard=0, **options):
    waveform = tl.OFDM(blocks=4, guard=guard)
    pilots = kind(waveform, values="qpsk")
    channel = channel or tl.TDL()
    return tl.Link(tl.QAM(), waveform, channel, tl.OneTap(), pilots=pilots, **options)


def recording(link, draw, noise_var):
    """By plain convolution, with the link's own noise moved into the blocks' windows."""
    grid, channel = link.waveform.grid, draw.channel
    noise = torch.fft.ifft(draw.noise, norm="ortho").roll(channel.advance, -1)
    late = channel.convolve(link.transmitter(draw.bits)) + noise_var**0.5 * grid.add_prefix(noise)
    return late.roll(-channel.advance, -1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"guard": 16},
        {"code": Polar(64, 128)},
        {"channel": tl.Rayleigh(4), "kind": PilotCodes},
        {"slm": SLM(48, phases=8, blind=True)},
        {"frontend": FrontEnd(backoff_db=6)},
    ],
    ids=lambda options: "_".join(options),
)
def test_a_recording_gives_the_llrs_of_the_link(options):
    link = comb_link(**options)
    draw = link.draw(8, 0)
    arrival = link.receiver.listen(recording(link, draw, 0.02), 0.02, link.layout, gain=1.0)
    llr = link.llr(draw, 0.02)
    assert (link.receiver(arrival, link.layout) - llr).norm() < 0.01 * llr.norm()
    assert (link.receiver.decide(arrival, link.layout) != link.decide(draw, 0.02)).sum() <= 2


def test_both_ends_work_without_a_link_at_any_level_and_offset():
    waveform = tl.OFDM(guard=8)
    pilots, slm = Pilots(waveform), SLM(42)
    layout = tl.Layout(tl.QAM(16), waveform, pilots=pilots, slm=slm)
    transmitter = tl.Transmitter(layout)
    csi = receivers.LMMSEEstimator(waveform, tl.TDL(speed_kmh=0), pilots)
    receiver = receivers.ModelReceiver(tl.LMMSE(), csi)
    bits = transmitter.random_bits(3)
    stream = torch.nn.functional.pad(3e-6j * transmitter(bits), (11, 40)).numpy()
    side = transmitter.prepare(bits).side
    arrival = receiver.listen(stream, 1e-15, layout, start=11, side=side)
    assert torch.equal(receiver.decide(arrival, layout), bits)
    with pytest.raises(ValueError, match="side information"):
        receiver.decide(receiver.listen(stream, 1e-15, layout, start=11), layout)
    for wrong, words in ((stream[:, :99], "a frame has 1536"), (stream.real, "complex")):
        with pytest.raises(ValueError, match=words):
            receiver.listen(wrong, 1e-15, layout)
    with pytest.raises(ValueError, match="a recording lacks"):
        receivers.ModelReceiver(tl.LMMSE(), receivers.FreshCSI()).listen(stream, 1.0, layout)


def test_sionnas_samples_are_decoded_at_the_ber_of_our_link():
    sionna().config.seed = 1
    link, frames, noise_var, speed = comb_link(), 640, 10**-1.5, 120 / 3.6
    bits, samples = link.random_bits(frames), link.waveform.grid.samples
    symbols = torch.fft.fftshift(link.transmitter.prepare(bits).symbols, -1)[:, None, None]
    fading = sionna().channel.tr38901.TDL("C", 100e-9, 28e9, min_speed=speed, max_speed=speed)
    convolve, streams = sionna().channel.ApplyTimeChannel(samples, 20), []
    for part in symbols.split(8):
        taps = sionna().channel.cir_to_time_channel(
            7.68e6, *fading(8, samples + 19, 7.68e6), -6, 13
        )
        streams.append(convolve(sionna().ofdm.OFDMModulator(32)(part), taps, noise_var)[:, 0, 0])
    arrival = link.receiver.listen(torch.cat(streams), noise_var, link.layout, start=6)
    theirs = (link.receiver.decide(arrival, link.layout) != bits).float().mean(-1)
    draw = link.draw(16 * frames, 0)
    assert_mean(theirs, (link.decide(draw, noise_var) != draw.bits).float().mean())
    assert 0.015 < theirs.mean() < 0.035


def test_several_users_send_a_stream_each():
    layout = tl.Layout(tl.QAM(), tl.SCFDMA(**SMALL))
    bits = tl.Transmitter(layout).random_bits(3)
    streams = tl.Transmitter(layout)(bits)
    assert streams.shape == (3, 2, 124)
    assert_close(streams.sum(1), layout.waveform(layout.mapper(bits).view(3, 4, 16)))


class Slicer(receivers.Receiver):
    """QPSK in AWGN, from the raw bins."""

    def forward(self, arrival, layout):
        self.arrival = arrival
        return -torch.view_as_real(layout.at_data(arrival.bins / arrival.noise_var)).flatten(-2)


def test_a_users_receiver_gets_bins_pilots_and_masks_on_one_grid():
    waveform = tl.OFDM(blocks=2, guard=16)
    pilots, code = Pilots(waveform, values="qpsk"), Polar(8, 16)
    link = tl.Link(tl.QAM(), waveform, tl.AWGN(), pilots=pilots, code=code, receiver=Slicer())
    draw, layout = link.draw(3, 0), link.layout
    assert torch.equal(link.decide(draw, 1e-10), draw.bits)
    arrival, empty = link.receiver.arrival, ~(layout.pilot_mask | layout.data_mask)
    assert arrival.truth is None and empty.sum(-1).tolist() == [16, 16]
    assert_close(arrival.bins * layout.pilot_mask, layout.pilot_bins)
    assert_close(arrival.bins[:, empty], 0.0)
    assert_close(arrival.bins[:, layout.data_mask].abs(), 1.0)
    with pytest.raises(ValueError, match="needs receiver=model"):
        link.observe(draw, 0.1)


def test_the_truth_goes_to_those_who_declare_it():
    genie = type("Genie", (Slicer,), {"needs_truth": True})()
    link = tl.Link(tl.QAM(), tl.OFDM(), tl.TDL(), receiver=genie)
    draw = link.draw(1, 0)
    link.llr(draw, 0.1)
    assert genie.arrival.truth.channel is draw.channel
    assert comb_link().arrival(comb_link().draw(1, 0), 0.1).truth is None


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({}, "needs a detector"),
        ({"detector": Slicer()}, "as receiver="),
        ({"receiver": tl.OneTap()}, "subclass of torchlink's Receiver"),
        ({"receiver": Slicer(), "detector": tl.OneTap()}, "no effect"),
        ({"receiver": Slicer(), "turbo": 2}, "set turbo=0"),
        ({"receiver": Slicer(), "mapper": tl.QAM(16)}, r"shape \[1, 2048\]: give real \[1, 4096\]"),
    ],
)
def test_a_receiver_that_does_not_fit_is_refused(parts, words):
    with pytest.raises(ValueError, match=words):
        link = tl.Link(**{"mapper": tl.QAM(), "waveform": tl.OFDM(), "channel": tl.AWGN()} | parts)
        link.llr(link.draw(1, 0), 0.1)


def test_weights_keep_their_released_names_and_copies_their_own_parts():
    detector = tl.UnrolledCDMAMP()
    link = tl.Link(spread(4, 1, 4, 2), tl.OFDM(), tl.AWGN(), detector, slm=SLM(64))
    released = torch.load(DATA / "weights_v1.pt", weights_only=True)["state"]
    assert {name for name in link.state_dict() if not name.startswith("mapper.")} == {
        "slm.angles",
        "slm.orders",
        *(name for name in released if name.startswith("detector.")),
    }
    for twin in (copy.deepcopy(link), pickle.loads(pickle.dumps(link))):
        assert twin.receiver.detector is twin.detector is not detector
        assert twin.transmitter.layout.mapper is twin.mapper is not link.mapper


@pytest.mark.slow
def test_a_convolutional_receiver_learns_to_beat_the_spline(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "experiments")
    assert len((ROOT / "experiments" / "own_receiver.py").read_text().splitlines()) < 40
    short = "train.steps=150 train.frames=8 snr_db=15 stop.max_frames=128"
    spline, network = run("experiment=own_receiver.yaml", short, folder=tmp_path)
    assert float(network["ber"]) < 0.9 * float(spline["ber"])
    own = "receiver._target_=own_receiver.ConvReceiver pilots=comb pilots.values=qpsk"
    weights = f"receiver.weights={tmp_path / 'weights.pt'}"
    [again] = run(
        own, weights, "snr_db=15 stop.precision=0 stop.max_frames=128", folder=tmp_path / "a"
    )
    assert (again["curve"], again["bit_errors"]) == (
        "qam_ofdm_conv_receiver",
        network["bit_errors"],
    )
    assert "no effect beside receiver" in refused(own, "detector=ep", folder=tmp_path / "b")
