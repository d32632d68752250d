"""Weights on their way from a training to a measurement."""

import functools
import re
import warnings
from dataclasses import replace
from unittest import mock

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from support import SMALL
from torch import nn

import torchlink as tl
from torchlink import coding, receivers, study
from torchlink.simulation import simulate_ber
from torchlink.training import Recipe, train
from torchlink.training.mix import TrainingMix
from torchlink.weights import load_weights, save_weights

BRIEF = Recipe(snr_db=(8, 12), steps=4, validations=2, frames=2, validation_frames=2)
KEYS = {
    "task": "train",
    "snr_db": 10,
    "stop": {"max_frames": 8},
    "train": {"steps": 2, "validations": 1, "frames": 2, "validation_frames": 2},
    "quiet": True,
}
CONFIG = KEYS | {"waveform": SMALL, "channel": "awgn"}


class Turning(receivers.Equaliser):
    """Undoes its fixed turn with a complex weight, which starts a little off."""

    def __init__(self):
        super().__init__()
        self.register_buffer("turn", torch.tensor(0.6 + 0.8j))
        self.layer = nn.Linear(1, 1, bias=False, dtype=torch.cfloat)
        nn.init.constant_(self.layer.weight, 0.8 - 0.6j)

    def equalise(self, received, operator, noise_var, mapper):
        return self.layer((received * self.turn).unsqueeze(-1)).squeeze(-1), noise_var


def link_of(detector, mapper=None, **options):
    return tl.Link(mapper or tl.QAM(), tl.OFDM(**SMALL), tl.AWGN(), detector, **options)


def interrupted(link, recipe, folder, at, **options):
    def report(step):
        if step == at:
            raise SystemError

    with pytest.raises(SystemError):
        train(link, recipe, folder, report=report, **options)


def checkpoint(folder):
    return torch.load(folder / "last.ckpt", weights_only=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_complex_weights_survive_training_a_checkpoint_and_a_file(dtype, tmp_path):
    link, resumed, loaded = (link_of(Turning()).to(dtype) for _ in range(3))
    recipe = replace(BRIEF, loss={"mse": 1}, snr_db=(0, 0), frames=16, learning_rate=0.05)
    train(link, recipe, tmp_path / "whole", mix=[link_of(Turning())])
    weight = link.detector.layer.weight
    assert weight.dtype == link.detector.turn.dtype == dtype.to_complex()
    assert abs(weight.item() - (0.6 - 0.8j)) < 0.2
    interrupted(link_of(Turning()).to(dtype), recipe, tmp_path, 3, mix=[link_of(Turning())])
    train(resumed, recipe, tmp_path, mix=[link_of(Turning())])
    load_weights(loaded, tmp_path / "weights.pt")
    for other in (resumed, loaded):
        torch.testing.assert_close(other.state_dict(), link.state_dict(), rtol=0, atol=0)


def test_complex_weights_from_a_config(tmp_path):
    keys = CONFIG | {"detector": {"_target_": "torchlink.Turning"}, "dtype": "float64"}
    with mock.patch("torchlink.Turning", Turning, create=True):
        [trained] = study.run(**keys, output_dir=tmp_path).links.values()
        again = keys | {"task": "ber", "weights": tmp_path / "weights.pt"}
        [loaded] = study.run(**again, output_dir=tmp_path / "again").links.values()
    weight = loaded.detector.layer.weight
    assert weight.dtype == torch.cdouble and weight.imag < -0.6
    torch.testing.assert_close(weight, trained.detector.layer.weight)
    real = nn.Linear(1, 1, bias=False)
    with pytest.raises(ValueError, match="complex in the file but real"):
        load_weights(real, tmp_path / "weights.pt", "detector.layer")


def test_a_plateau_schedule_loses_no_step_to_an_interruption(tmp_path):
    halving = {"patience": 0, "factor": 0.5, "threshold": 0.99}
    plateau = functools.partial(torch.optim.lr_scheduler.ReduceLROnPlateau, **halving)
    recipe = replace(BRIEF, steps=8, validations=4, learning_rate=0.1, schedule=plateau)
    whole = train(link_of(Turning()), recipe, tmp_path / "whole")
    interrupted(link_of(Turning()), recipe, tmp_path / "parts", 5)
    assert train(link_of(Turning()), recipe, tmp_path / "parts") == whole
    for name in ("whole", "parts"):
        [state] = checkpoint(tmp_path / name)["optimizer_states"]
        assert state["param_groups"][0]["lr"] == 0.1 / 2**2


def test_a_training_that_stopped_early_stays_stopped(tmp_path):
    def steps():
        stop = EarlyStopping("validation_loss", min_delta=9, patience=1)
        recipe = replace(BRIEF, validations=4)
        return [
            row["step"] for row in train(link_of(Turning()), recipe, tmp_path, callbacks=[stop])
        ]

    assert steps() == steps() == [1, 2]


class Compiled(nn.Module):
    """Holds a module as ``torch.compile`` does, without the seconds that its import takes."""

    def __init__(self, module):
        super().__init__()
        self._orig_mod = module

    def forward(self, *inputs):
        return self._orig_mod(*inputs)


def test_compiling_changes_no_name_of_a_weight(tmp_path):
    link, plain, partly = (link_of(Turning()) for _ in range(3))
    train(torch.compile(link, backend="eager"), BRIEF, tmp_path)
    load_weights(plain.detector, tmp_path / "weights.pt", "detector")
    partly.detector.layer = Compiled(partly.detector.layer)
    load_weights(Compiled(partly), tmp_path / "weights.pt")
    assert plain.detector.layer.weight == link.detector.layer.weight != Turning().layer.weight
    assert partly.detector.layer._orig_mod.weight == link.detector.layer.weight
    released = {"format_version": 1, "state": Compiled(partly).state_dict()}
    torch.save(released, tmp_path / "released.pt")
    save_weights(Compiled(partly), tmp_path / "today.pt")
    for name in ("released.pt", "today.pt"):
        load_weights(fresh := link_of(Turning()), tmp_path / name)
        assert fresh.detector.layer.weight == link.detector.layer.weight


def test_measuring_a_receiver_beyond_its_training_warns(tmp_path):
    link, loaded = link_of(Turning()), link_of(Turning())
    train(link, replace(BRIEF, ebn0_db=(5, 9)), tmp_path)
    load_weights(loaded.detector, tmp_path / "weights.pt", "detector")
    words = r"trained at SNRs from 8\.01 to 12\.01 dB, .* at 0, 30 dB"
    for each in (link, loaded):
        with pytest.warns(UserWarning, match=words):
            simulate_ber(each, snr_db=[0, 10, 30], max_frames=1)
    with pytest.warns(UserWarning, match="from 10 to 20 dB, .* at 30 dB"):
        study.run({"a": link}, **KEYS | {"snr_db": [10, 30]}, output_dir=tmp_path / "study")
    only_mapper = link_of(tl.OneTap(), tl.QAM(trainable=True))
    train(only_mapper, BRIEF, tmp_path / "mapper")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        simulate_ber(link, snr_db=[8, 12], max_frames=1)
        simulate_ber(only_mapper, snr_db=[30], max_frames=1)


class Repetition(coding.Code):
    def __init__(self):
        super().__init__(1, 2)
        self.combine = nn.Linear(2, 1)

    def forward(self, bits):
        return bits.repeat_interleave(2, -1)

    def decode(self, llr):
        return (self.combine(llr) / 20).sigmoid()


def test_the_advice_on_a_parameter_without_a_gradient_works():
    def advice(recipe, link):
        with pytest.raises(ValueError, match="does not depend on") as refusal:
            TrainingMix(link, recipe).check()
        return str(refusal.value)

    def after_the_decoder(link, draw, noise_var):
        decoded = link.framing.decode(link.llr(draw, noise_var))
        return nn.functional.binary_cross_entropy(decoded, draw.bits)

    alone = link_of(tl.OneTap(), code=Repetition())
    words = advice(BRIEF, alone)
    assert "link.framing.decode(link.llr(draw, noise_var))" in words
    assert "cross_entropy" not in words and "frozen" not in words
    replace(BRIEF, loss=after_the_decoder).check(alone)
    both = link_of(Turning(), code=Repetition())
    frozen = re.search(r"train\.frozen=\[(.*)\]", advice(BRIEF, both))[1].split(",")
    TrainingMix(both, replace(BRIEF, frozen=frozen)).check()
    words = advice(replace(BRIEF, loss={"papr": 1}), link_of(Turning()))
    replace(BRIEF, loss={re.search(r"train\.loss\.(\w+)=1", words)[1]: 1}).check(link_of(Turning()))


def test_weights_from_loads_the_trained_parts_that_both_links_have(tmp_path):
    unrolled = {"use": "unrolled", "layers": 2}
    curves = {
        "both": {"mapper": {"order": 16, "trainable": True}, "detector": unrolled},
        "ml": {"mapper.order": 16, "detector": "ml", "weights_from": "both"},
    }
    with pytest.warns(UserWarning, match="ml loads the mapper trained as both, .* detector"):
        links = study.run(**CONFIG, curves=curves, output_dir=tmp_path).links
    assert torch.equal(links["ml"].mapper.table, links["both"].mapper.table)
    assert not torch.equal(links["ml"].mapper.table, tl.QAM(16).table)
    with pytest.raises(ValueError, match=r"a part alone: \+\+mapper\.weights=FILE"):
        load_weights(links["ml"], tmp_path / "weights.pt")
    key = f"++mapper.weights={tmp_path / 'weights.pt'}"
    keys = CONFIG | {"task": "ber", "detector": "ml", "output_dir": tmp_path / "part"}
    [part] = study.run(None, "mapper.order=16", key, **keys).links.values()
    assert torch.equal(part.mapper.table, links["both"].mapper.table)
    curves["ml"]["mapper.order"] = 4
    with pytest.raises(ValueError, match=r"mapper\.table is of shape .* the sizes of both"):
        study.run(**CONFIG, curves=curves, output_dir=tmp_path / "other")


def test_weights_from_leaves_a_curve_its_own_fixed_parts(tmp_path):
    curves = {
        "qam": {"mapper.order": 16},
        "psk": {"mapper": {"use": "psk", "order": 16}, "weights_from": "qam"},
        "qpsk": {"weights_from": "qam"},
    }
    detector = {"use": "unrolled", "layers": 2}
    links = study.run(**CONFIG, detector=detector, curves=curves, output_dir=tmp_path).links
    assert torch.equal(links["psk"].mapper.table, tl.PSK(16).table)
    for name in ("psk", "qpsk"):
        assert links[name].detector.gate == links["qam"].detector.gate != 0
