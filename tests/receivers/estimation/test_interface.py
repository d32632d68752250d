"""The interface of estimators: its helpers, its contract, and a user's estimator in a link."""

import pytest
import torch
from support import ROOT, assert_mean, each, run

import torchlink as tl
from torchlink import receivers
from torchlink.channels import Realisation
from torchlink.coding import LDPC
from torchlink.receivers import ChannelEstimate, ChannelEstimator, least_squares
from torchlink.simulation import simulate_ber
from torchlink.study.catalogue import CONFIG_DIR, read_yaml
from torchlink.study.instantiate import construct
from torchlink.waveforms import GridPilots, ImpulsePilots, Pilots, ScatteredPilots

TIMING = {"size": 16, "cp": 4, "blocks": 4}


class Averaging(ChannelEstimator):
    """The weighted mean of least squares, which suits a channel of one tap."""

    def estimate(self, arrival, layout):
        coarse = least_squares(arrival, layout)
        weights = coarse.mask / coarse.error_var.where(coarse.mask, 1)
        error_var = 1 / weights.sum((-2, -1), keepdim=True)
        response = (coarse.response * weights).sum((-2, -1), keepdim=True) * error_var
        return self.finish(response, error_var, arrival, layout)

    def finish(self, response, error_var, arrival, layout):
        return ChannelEstimate.from_response(response, error_var, layout)


def link_of(csi, users=1, rx=1, tx=1, **parts):
    if users > 1:
        waveform = tl.SCFDMA(**TIMING, users=users, transform="dft", precode=False)
        pilots = GridPilots(waveform, [1])
    else:
        waveform = tl.OFDM(**TIMING, guard=4)
        pilots = Pilots(waveform, 3, values="qpsk")
    antennas = {"rx_antennas": rx, "tx_antennas": tx}
    parts = {"pilots": pilots, "csi": csi} | antennas | parts
    return tl.Link(tl.QAM(), waveform, tl.Rayleigh(), tl.LMMSE(), **parts)


ENDS = pytest.mark.parametrize(("users", "rx", "tx"), [(1, 1, 1), (1, 3, 2), (2, 1, 1), (2, 3, 2)])


@ENDS
def test_least_squares_has_all_axes_and_states_its_error(users, rx, tx):
    link = link_of(receivers.FreshCSI(), users, rx, tx)
    draw = link.draw(500, 0)
    coarse = least_squares(link.arrival(draw, 0.2), link.layout)
    assert {each.shape for each in coarse} == {(500, rx, users * tx, 4, 16)}
    truth = draw.channel.terms.view(500, users, rx, tx, 1, 1).transpose(1, 2).flatten(2, 3)
    errors = (coarse.response - truth).abs().square() / coarse.error_var
    assert_mean(errors[coarse.mask].view(500, -1).mean(1), 1.0)
    assert not coarse.response[~coarse.mask].any() and not coarse.error_var[~coarse.mask].any()
    exact = ChannelEstimate.from_response(truth, 0.0, link.layout)
    assert torch.equal(exact.channel.terms, draw.channel.terms)


def test_least_squares_counts_data_on_the_pilots_as_noise():
    waveform = tl.WHTDM(**TIMING)
    link = tl.Link(tl.QAM(), waveform, tl.AWGN(), tl.OneTap(), pilots=ScatteredPilots(waveform, 2))
    coarse = least_squares(link.arrival(link.draw(500, 0), 0.1), link.layout)
    errors = (coarse.response - 1).abs().square() / coarse.error_var
    assert_mean(errors[coarse.mask].view(500, -1).mean(1), 1.0)


def test_an_error_is_averaged_over_the_bins_in_use_and_wrong_shapes_are_named():
    layout = link_of(Averaging(), rx=2).layout
    response = torch.ones(16, 2, 1, 4, 16, dtype=torch.cfloat)
    by_bin = torch.where(layout.data_mask | layout.pilot_mask, 0.5, 9.0).expand(response.shape)
    for error_var in (0.5, torch.full((16,), 0.5), torch.full((16, 1, 1, 1), 0.5), by_bin):
        stated = ChannelEstimate.from_response(response, error_var, layout).error_var
        assert stated.shape in ((), (16,)) and (stated == 0.5).all()
    for wrong, error_var, words in (
        (response[:, :, 0], 0.1, r"give complex \[\.\.\., 2, 1, 4, 16\]"),
        (response.real, 0.1, "give complex"),
        (response, torch.ones(4, 16), r"give a number, \[16\]"),
        (response, response, "error_var is complex"),
    ):
        with pytest.raises(ValueError, match=words):
            ChannelEstimate.from_response(wrong, error_var, layout)


@pytest.mark.parametrize(("users", "rx", "tx"), [(1, 1, 1), (1, 3, 2), (2, 2, 1)])
def test_a_users_estimator_gets_its_nmse_and_decodes_a_recording(users, rx, tx):
    link = link_of(Averaging(), users, rx, tx)
    [row] = simulate_ber(link, snr_db=[20], precision=0, max_frames=256)
    pilots = 16 // users // tx
    assert 10 ** (row["nmse_db"] / 10) == pytest.approx(0.01 / pilots, rel=0.3)
    bits = link.random_bits(2)
    sent = link.transmitter(bits).view(2, users * tx, -1)
    mixing = torch.fft.fft(torch.eye(3))[:rx, : users * tx]
    recording = 1e-3 * (mixing @ sent).squeeze(1)
    arrival = link.receiver.listen(recording, 1e-10, link.layout)
    assert torch.equal(link.receiver.decide(arrival, link.layout), bits)


def test_turbo_passes_give_an_estimator_the_decoders_prior():
    class Peeking(Averaging):
        uses_data = True

        def finish(self, response, error_var, arrival, layout):
            nothing = torch.zeros(len(response), 4, 8, dtype=torch.cfloat)
            variances.append(float(layout.prior.posterior(nothing, 1e9)[1].mean()))
            return super().finish(response, error_var, arrival, layout)

    variances = []
    link = link_of(Peeking(), code=LDPC(32, 64, iterations=2), turbo=1)
    variances.clear()
    link.decide(link.draw(32, 0), 0.5)
    assert variances[0] == pytest.approx(1, abs=1e-3) and variances[1] < 0.95


def built_in(file):
    """The option on a small link with antennas, so that a new YAML file joins the contract."""
    waveform = tl.OTFS(**TIMING) if file.stem == "threshold" else tl.OFDM(**TIMING)
    pilots = ImpulsePilots(waveform, 1) if file.stem == "threshold" else Pilots(waveform, 2)
    config = {key: value for key, value in read_yaml(file).items() if key != "weights"}
    if "iterations" in config:
        config["iterations"] = 1
    parts = {"waveform": waveform, "channel": tl.Rayleigh(2), "pilots": pilots}
    return construct("csi", config, **parts, tx_antennas=2)


OPTIONS = [file for file in sorted((CONFIG_DIR / "csi").glob("*.yaml")) if file.stem != "auto"]


@pytest.mark.filterwarnings("error")
@each({file.stem: lambda file=file: built_in(file) for file in OPTIONS} | {"own": Averaging})
def test_every_estimator_keeps_the_contract(make):
    estimator = make()
    if isinstance(estimator, Averaging):
        estimator = link_of(estimator, rx=2)
    assert tl.check(estimator) is None


def finishing(function):
    def finish(self, response, error_var, arrival, layout):
        return ChannelEstimate.from_response(*function(response, error_var, arrival), layout)

    return type("Mine", (Averaging,), {"finish": finish})()


def told(response, error_var, arrival):
    return (response if arrival.truth is None else 2 * response), error_var


@pytest.mark.parametrize(
    ("function", "rule"),
    [
        (told, "no truth"),
        (lambda h, v, _: (h + h.mean(0), v), "frames apart"),
        (lambda h, v, _: (h, v - 1e-3), "finite"),
        (lambda h, v, _: (h * 2**0.5, v), "scale"),
        (lambda h, v, _: (h.conj(), v), "scale"),
        (lambda h, v, _: (h, 100 * v), "error variance"),
        (lambda h, v, _: (h + (h - h.detach()).abs().sqrt(), v), "gradients"),
        (lambda h, v, _: (h.cfloat(), v), "precision"),
    ],
)
def test_the_check_names_the_broken_rule(function, rule):
    with pytest.raises(ValueError, match=f"Mine breaks the rule '{rule}'"):
        tl.check(link_of(finishing(function)))


def test_the_check_tries_antennas_and_warns_of_a_stall_and_of_an_unstated_error():
    class Single(ChannelEstimator):
        def estimate(self, arrival, layout):
            at_pilots = arrival.bins[..., 3::4].repeat_interleave(4, -1)
            return ChannelEstimate(
                Realisation(at_pilots.unsqueeze(-3)), 0 * arrival.bins.sum().real.item()
            )

    with (
        pytest.raises(ValueError, match="rx_antennas=2 breaks the rule 'shapes'"),
        pytest.warns(UserWarning) as caught,
    ):
        tl.check(Single())
    messages = " ".join(str(each.message) for each in caught)
    assert "overconfident" in messages and "breaks the rule 'gpu'" in messages


@pytest.mark.parametrize(
    ("finish", "words"),
    [
        (lambda _, h, *__: h, "Mine: it gives a Tensor without a channel"),
        (lambda _, h, v, *__: ChannelEstimate(Realisation(h[:, 0]), v), "one value for each frame"),
    ],
)
def test_a_link_refuses_a_malformed_estimate(finish, words):
    with pytest.raises(ValueError, match=words):
        link_of(type("Mine", (Averaging,), {"finish": finish})())


def test_the_convolutional_example_trains_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "experiments")
    assert len((ROOT / "experiments" / "own_estimator.py").read_text().splitlines()) < 30
    link = "csi._target_=own_estimator.ConvEstimator pilots=comb rx_antennas=2 detector=one_tap"
    small = "waveform.size=32 waveform.cp=16 waveform.blocks=4 snr_db=5 stop.max_frames=32"
    training = (
        "task=train train.steps=40 train.frames=8 train.learning_rate=0.02 train.snr_db=[5,5]"
    )
    [row] = run(link, small, training, "train.loss.nmse=1", folder=tmp_path)
    assert float(row["nmse_db"]) < -7  # least squares has -5 dB, and only at the pilots
    from own_estimator import ConvEstimator

    tl.check(ConvEstimator(2))
