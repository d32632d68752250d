"""Bits, noise variances and recordings that cannot be meant."""

import numpy as np
import pytest
import torch

import torchlink as tl
from torchlink.waveforms import Pilots


@pytest.fixture(scope="module")
def link():
    waveform = tl.OFDM(blocks=4)
    return tl.Link(tl.QAM(4), waveform, tl.Rayleigh(2), tl.OneTap(), pilots=Pilots(waveform))


@pytest.mark.parametrize("spoil", [torch.randn_like, lambda b: 2 * b - 1, lambda b: b / 0])
def test_bits_outside_0_to_1_are_refused(link, spoil):
    bits = spoil(link.random_bits(2))
    for call in (lambda b: link(b, 0.1), link.encode, link.transmit, link.transmitter):
        with pytest.raises(ValueError, match="bits must be 0 or 1"):
            call(bits)


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.float64])
def test_bits_of_any_type_are_sent_alike(link, dtype):
    bits = link.random_bits(2)
    assert torch.equal(link.transmit(bits.to(dtype)), link.transmit(bits))


def test_a_link_takes_variances_from_numpy_and_refuses_one_in_db(link):
    draw, variances = link.draw(2, 0), [0.1, 0.2]
    assert torch.equal(link.llr(draw, np.array(variances)), link.llr(draw, torch.tensor(variances)))
    with pytest.raises(ValueError, match="noise_var=-20 is negative"):
        link.llr(draw, -20)


@pytest.mark.parametrize(
    ("noise_var", "options", "words"),
    [
        (-20, {}, "not in dB"),
        (np.array([0.1, -20, 0.1]), {}, "not in dB"),
        (float("nan"), {}, "finite variance"),
        (1.1, {}, "above the recording's power.*gain="),
        (5.0, {"gain": 1.0}, "above the recording's power"),
        (np.array([0.01, 2.0, 0.01]), {}, "noise_var=2 is above"),
        (np.ones(2), {}, r"shape \[2\].*\[3\]"),
        (0.1, {"gain": 0.0}, "gain=0"),
    ],
)
def test_listen_refuses_a_noise_that_the_recording_cannot_hold(link, noise_var, options, words):
    stream = link.transmitter(link.random_bits(3))
    with pytest.raises(ValueError, match=words):
        link.receiver.listen(stream, noise_var, link.layout, **options)


@pytest.mark.parametrize(("factor", "words"), [(0.0, "only zeros"), (float("inf"), "NaN or Inf")])
def test_listen_refuses_a_broken_recording(link, factor, words):
    with pytest.raises(ValueError, match=words):
        link.receiver.listen(factor * link.transmitter(link.random_bits(3)), 0.0, link.layout)


@pytest.mark.parametrize("convert", [np.array, list, torch.tensor])
def test_listen_takes_a_variance_for_each_frame(link, convert):
    bits, variances = link.random_bits(3), [0.1, 0.2, 0.4]
    stream = 10 * link.transmitter(bits).numpy()
    arrival = link.receiver.listen(stream, convert(variances), link.layout, gain=10)
    assert arrival.noise_var.flatten().tolist() == pytest.approx([v / 100 for v in variances])
    assert torch.equal(link.receiver.decide(arrival, link.layout), bits)


def test_listen_takes_a_signal_far_below_the_noise(link):
    stream = link.transmitter(link.random_bits(256))
    stream = stream + 30**0.5 * torch.randn_like(stream)
    arrival = link.receiver.listen(stream, 30, link.layout, gain=1)
    assert float(arrival.noise_var) == 30
