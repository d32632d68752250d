"""Complex parameters and buffers of users' layers stay complex in a link."""

import copy

import pytest
import torch

import torchlink as tl
from torchlink.simulation import simulate_ber
from torchlink.waveforms import Waveform

TURN = 0.6 + 0.8j


class Turned(Waveform):
    def __init__(self, how):
        super().__init__(size=16, cp=0, blocks=2)
        turn = torch.tensor(TURN)
        if how == "buffer":
            self.register_buffer("turn", turn)
        elif how == "parameter":
            self.turn = torch.nn.Parameter(turn)
        else:
            self.store("turn", turn)

    def modulate(self, symbols):
        return symbols * self.turn

    def demodulate(self, samples):
        return samples * self.turn.conj()


class Refined(tl.OneTap):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1, dtype=torch.cfloat)

    def equalise(self, received, operator, noise_var, mapper):
        estimate, variance = super().equalise(received, operator, noise_var, mapper)
        return self.layer(estimate.unsqueeze(-1)).squeeze(-1), variance


@pytest.mark.filterwarnings("ignore:.*untrained")
@pytest.mark.parametrize("how", ["buffer", "parameter", "store"])
def test_they_survive_building_and_each_change_of_precision(how):
    link = tl.Link(tl.QAM(16), Turned(how), tl.AWGN(), tl.OneTap())
    assert simulate_ber(link, snr_db=[24], max_frames=64)[0]["bit_errors"] == 0
    changes = [
        (link.double, torch.complex128),
        (link.float, torch.complex64),
        (lambda: link.to("cpu", torch.float64), torch.complex128),
        (lambda: link.with_parts(channel=tl.Rayleigh(1)), torch.complex128),
    ]
    for change, dtype in changes:
        turn = change().waveform.turn
        assert turn.dtype == dtype
        assert turn.item() == pytest.approx(TURN)
    assert copy.deepcopy(link).to("meta").waveform.turn.dtype == torch.complex128


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_complex_linear_layer_trains(dtype):
    link = tl.Link(tl.QAM(4), tl.OFDM(size=16, blocks=1), tl.AWGN(), Refined()).to(dtype)
    optimiser = torch.optim.Adam(link.parameters(), lr=0.1)
    draw = link.draw(16, 0)
    for _ in range(120):
        optimiser.zero_grad()
        loss = torch.nn.functional.binary_cross_entropy_with_logits(link.llr(draw, 0.02), draw.bits)
        loss.backward()
        optimiser.step()
    assert link.detector.layer.weight.dtype == dtype.to_complex()
    assert torch.equal(link.decide(draw, 0.02), draw.bits)
    tl.check(link)
