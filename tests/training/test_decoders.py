"""A loss after the decoder."""

import warnings

import pytest
import torch
from fake_cuda import fake_cuda
from support import assert_close, run

import torchlink as tl
from torchlink.coding import LDPC, Polar, SoftDecoder
from torchlink.link.audit import check_measurable
from torchlink.training import Recipe, decoded_loss
from torchlink.weights import load_weights, save_weights


class Combiner(SoftDecoder):
    """For the repetition code, whose best weights are all 1."""

    def __init__(self, k=1, n=4):
        super().__init__(Polar(k, n))
        self.layer = torch.nn.Linear(n, k, bias=False)

    def message_llr(self, llr):
        return self.layer(llr)


def link_of(code, mapper=None):
    return tl.Link(mapper or tl.QAM(), tl.OFDM(blocks=2), tl.AWGN(), tl.OneTap(), code=code)


def test_the_loss_finds_the_best_decoder_and_its_weights_load(tmp_path):
    link = link_of(Combiner())
    tl.check(link)
    with pytest.warns(UserWarning, match="the code is measured untrained"):
        check_measurable(link)
    with pytest.raises(ValueError, match=r"train\.loss\.decoded=1"):
        Recipe().check(link)
    draw = link.draw(256, 0)
    optimiser = torch.optim.LBFGS(link.parameters(), line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = decoded_loss(link, draw, 2.0)
        value.backward()
        return value

    optimiser.step(loss)
    assert_close(link.framing.code.layer.weight, 1.0, 0.05)
    save_weights(link, tmp_path / "weights.pt")
    code = Combiner()
    load_weights(code, tmp_path / "weights.pt", "code")
    with warnings.catch_warnings(action="error"):
        check_measurable(link_of(code))
    assert torch.equal(link_of(code).decide(draw, 2.0), link.decide(draw, 2.0))


def test_unprotected_bits_keep_their_places():
    link = link_of(Combiner(), tl.IndexMapper(4, 2, 4))
    torch.nn.init.ones_(link.framing.code.layer.weight)
    assert decoded_loss(link, link.draw(2, 0), 1e-2) < 1e-4


def test_a_decoder_that_a_run_would_pass_by_is_noticed():
    class Beside(Polar):
        def __init__(self):
            super().__init__(1, 4)
            self.layer = torch.nn.Linear(4, 1)

        def message_llr(self, llr):
            return self.layer(llr)

    with pytest.warns(UserWarning) as caught:
        check_measurable(link_of(Beside()))
    assert any("subclass SoftDecoder" in str(each.message) for each in caught)


def test_the_loss_says_what_it_needs():
    class Misshapen(Combiner):
        def message_llr(self, llr):
            return llr

    cases = (None, "needs a code"), (LDPC(64, 128), "no gradient"), (Misshapen(), r"\[1, 64, 1\]")
    for code, words in cases:
        link = link_of(code)
        with pytest.raises(ValueError, match=words):
            decoded_loss(link, link.draw(1, 0), 0.1)


def test_it_runs_on_fake_cuda():
    with fake_cuda(link_of(Combiner())) as link:
        assert decoded_loss(link, link._draw(link.random_bits(2), None, None), 0.1).is_cuda


@pytest.mark.slow
def test_the_command_line_trains_a_decoder(tmp_path, monkeypatch):
    monkeypatch.setattr("support.Combiner", Combiner, raising=False)
    keys = "code=polar code.k=1 code.n=4 channel=awgn snr_db=[-3] stop.precision=0.03"
    [best] = run(keys, folder=tmp_path / "best")
    keys += " code._target_=support.Combiner"
    training = "task=train train.loss.cross_entropy=0 train.loss.decoded=1 train.snr_db=[-3,0]"
    [trained] = run(keys, training, "train.steps=150", folder=tmp_path / "trained")
    assert float(trained["ber"]) == pytest.approx(float(best["ber"]), rel=0.05)
    weights = f"+code.weights={tmp_path}/trained/weights.pt"
    [loaded] = run(keys, weights, folder=tmp_path / "loaded")
    assert loaded["bit_errors"] == trained["bit_errors"]
