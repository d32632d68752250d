"""A part that does not fit its place is refused by name when the link is built."""

import pytest
import torch
from torch import nn

import torchlink as tl
from torchlink.receivers import Detector, Equaliser
from torchlink.waveforms import Waveform, ZeroPadded


class Giving(Detector):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, received, operator, noise_var, mapper):
        return self.function(tl.OneTap()(received, operator, noise_var, mapper))


class Short(Equaliser):
    def equalise(self, received, operator, noise_var, mapper):
        return received[..., :-2], noise_var


class Zak(Waveform):
    spans_blocks = True

    def __init__(self, size=16, cp=0, blocks=4, spacing_khz=120.0, empty=0):
        super().__init__(size, cp, blocks, spacing_khz)
        self.symbols = size - empty

    def modulate(self, symbols):
        samples = torch.fft.ifft(symbols, dim=-2, norm="ortho")
        return nn.functional.pad(samples, (0, self.size - self.symbols))

    def demodulate(self, samples):
        return torch.fft.fft(samples[..., : self.symbols], dim=-2, norm="ortho")


def link_with(**parts):
    usual = {"mapper": tl.QAM(), "waveform": tl.OFDM(), "channel": tl.AWGN()}
    return tl.Link(**usual | {"detector": tl.OneTap()} | parts)


@pytest.mark.parametrize(
    "place", ["mapper", "waveform", "channel", "detector", "csi", "pilots", "code"]
)
def test_a_plain_module_is_told_what_to_subclass(place):
    words = rf"{place} is a Identity: make it a subclass of torchlink\.\w+\.\w+$"
    with pytest.raises(ValueError, match=words):
        link_with(**{place: nn.Identity()})
    with pytest.raises(ValueError, match=words):
        setattr(link_with(), place, nn.Identity())


def test_a_class_in_place_of_a_part():
    with pytest.raises(ValueError, match=r"pass LMMSE\(\.\.\.\)"):
        link_with(detector=tl.LMMSE)


@pytest.mark.parametrize(
    "detector",
    [
        Short(),
        Giving(lambda llr: llr[..., ::2]),
        Giving(lambda llr: llr.flatten(-2)),
        Giving(lambda llr: llr + 0j),
        Giving(lambda llr: (llr, llr)),
    ],
)
def test_a_detector_with_the_wrong_output_is_told_the_right_one(detector):
    with pytest.raises(ValueError, match=r"give real LLRs \[1, 16, 128\]"):
        link_with(detector=detector)


def test_a_zak_form_with_empty_samples_is_sent_to_zero_padding():
    with pytest.raises(ValueError, match=r"12 symbols on 16 samples.*ZeroPadded"):
        link_with(waveform=Zak(empty=4))
    link = link_with(waveform=ZeroPadded(Zak, 16, 4, 4), detector=tl.LMMSE())
    draw = link.draw(2, 0)
    assert torch.equal(link.decide(draw, 1e-3), draw.bits)


def test_parts_in_the_wrong_order_and_bits_from_numpy():
    with pytest.raises(ValueError, match="which is a waveform: the order is"):
        tl.Link(tl.OFDM(), tl.QAM(), tl.AWGN(), tl.OneTap())
    link = tl.Link(tl.QAM(), tl.OFDM(), tl.AWGN(), tl.OneTap())
    with pytest.raises(ValueError, match="as_tensor"):
        link(link.random_bits(1).numpy(), 0.1)


def test_a_changed_link_leaves_the_parts_that_it_shares_as_they_were():
    link = tl.Link(tl.QAM(16), tl.OFDM(blocks=1), tl.TDL(), tl.UnrolledCDMAMP(2)).double()
    with torch.no_grad():
        for parameter in link.parameters():
            parameter += 1e-12
    before = {name: value.clone() for name, value in link.state_dict().items()}
    other = link.with_parts(mapper=tl.QAM(4), rx_antennas=2)
    assert other.mapper.anchor.dtype == torch.float64 and link.rx_antennas == 1
    assert all(torch.equal(value, before[name]) for name, value in link.state_dict().items())
