import os
from unittest import mock

import numpy as np
import pytest
import torch
from support import assert_close, cli, counts, refused, run, spread, table

import torchlink as tl
from torchlink import mapping
from torchlink.frontend import SLM
from torchlink.simulation import simulate_ber
from torchlink.training import Recipe, train
from torchlink.training.losses import LOSSES
from torchlink.training.selection import Pick, use_draw
from torchlink.weights import load_weights, save_weights


def link_with(mapper=None, detector=None, channel=None, **options):
    waveform = tl.OFDM(16, 15, 1) if detector is None else tl.WHTDM(16, 15, 1)
    return tl.Link(
        mapper or tl.QAM(), waveform, channel or tl.AWGN(), detector or tl.LMMSE(), **options
    )


@pytest.mark.parametrize(
    ("make", "loss"),
    [
        (
            lambda: link_with(detector=tl.UnrolledCDMAMP(3), channel=tl.Rayleigh(4)),
            {"cross_entropy": 1},
        ),
        (lambda: link_with(tl.PSK(16, trainable=True)), {"capacity": 1}),
        (lambda: link_with(spread(2, 2, 4, 4, mapping.Learned())), {"union_bound": 1}),
        (
            lambda: link_with(spread(4, 1, 4, 2, mapping.Learned()), tl.LMMSE(), tl.Rayleigh(3)),
            {"union_bound": 1, "papr": 1},
        ),
        (
            lambda: link_with(tl.IndexMapper(4, 4, 2), slm=SLM(16, 2, phases=1, trainable=True)),
            {"papr": 1},
        ),
    ],
    ids=["detector", "constellation", "spreading", "joint", "slm"],
)
def test_training_lowers_the_loss_on_frames_it_never_saw(make, loss, tmp_path):
    link, recipe = (
        make(),
        Recipe(loss, snr_db=(12, 14), steps=60, frames=64, validations=3, validation_frames=256),
    )
    unseen = recipe.sample(link, 2048, "unseen")
    before = recipe.objective(link, *unseen).item()
    log = train(link, recipe, tmp_path)
    assert recipe.objective(link, *unseen).item() < before - 0.01 * abs(before)
    assert [row["step"] for row in log] == [20, 40, 60]


def test_the_best_weights_are_kept_not_the_last(tmp_path):
    def overfits(link, *_):
        return link.mapper.table[0, 0] * (1 if link.training else -1)

    link = link_with(tl.QAM(16, trainable=True))
    with mock.patch.dict(LOSSES, cross_entropy=overfits):
        losses = [row["validation_loss"] for row in train(link, Recipe(steps=4), tmp_path)]
    assert losses[0] < losses[-1]
    assert -link.mapper.table[0, 0].item() == pytest.approx(losses[0])


def test_a_trained_run_serves_later_runs(tmp_path):
    link = "mapper=smim mapper.n=2 channel=awgn snr_db=3 budget=smoke"
    trained = run(link, "task=train spreading=learned", folder=tmp_path)
    matrices = np.load(tmp_path / "matrices.npy")
    assert_close(torch.from_numpy(matrices @ matrices.conj().transpose(0, 2, 1)), torch.eye(2))
    assert (tmp_path / "loss.png").exists() and len(table(tmp_path, "training.csv")) == 4
    from_weights = run(
        link, "spreading=learned", f"weights={tmp_path / 'weights.pt'}", folder=tmp_path / "a"
    )
    from_file = run(
        link, "spreading=file", f"spreading.path={tmp_path / 'matrices.npy'}", folder=tmp_path / "b"
    )
    assert counts(trained) == counts(from_weights) == counts(from_file)
    assert "train.steps=4, not 5" in refused(
        link, "task=train spreading=learned train.steps=5", folder=tmp_path
    )


def test_a_nan_loss_names_the_curve_and_the_step(tmp_path):
    with mock.patch.dict(
        LOSSES, cross_entropy=lambda link, *_: link.mapper.table.sum() * torch.nan
    ):
        outcome = cli("task=train mapper.trainable=true budget=smoke", folder=tmp_path)
    assert (
        outcome.status == 2
        and "curve qam_ofdm_lmmse: the loss is NaN or Inf at step 0" in outcome.err
    )


def test_a_loss_that_cannot_move_a_parameter_is_refused():
    with pytest.raises(ValueError, match=r"does not depend on detector\."):
        Recipe({"papr": 1}).check(link_with(detector=tl.UnrolledCDMAMP()))


def test_weights_of_the_wrong_shape_are_refused_by_name(tmp_path):
    save_weights(link_with(detector=tl.UnrolledCDMAMP(5)), tmp_path / "weights.pt")
    with pytest.raises(
        ValueError, match=r"detector\.layers\.\w+ is of shape \[5\] in the file but of shape \[10\]"
    ):
        load_weights(tl.UnrolledCDMAMP(), tmp_path / "weights.pt", "detector")


@pytest.mark.parametrize("order", [4, 16])
def test_trained_points_loaded_into_a_fixed_mapper_are_used_throughout(order):
    trained, fixed = tl.QAM(order, trainable=True), tl.QAM(order)
    trained.table.data += 0.3 * torch.randn(order, 2)
    fixed.load_state_dict(trained.state_dict())
    assert_close(fixed.llr(fixed.codebook(), 0.1), trained.llr(trained.codebook(), 0.1))


def test_loading_weights_executes_nothing(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "executed"),)

    torch.save({"format_version": 1, "state": Trap()}, tmp_path / "weights.pt")
    with pytest.raises(ValueError, match="not a weights file"):
        load_weights(tl.QAM(), tmp_path / "weights.pt")
    assert not (tmp_path / "executed").exists()


def test_the_ranking_of_draws_agrees_with_simulation():
    link, rates = link_with(spread(2, 2, 4, 4, rule="two_stage")), []
    ranking = Pick(draws=40, ebn0_db=12, frames=1).ranking(link, 0)
    for seed in (ranking[0], ranking[20], ranking[-1]):
        use_draw(link, seed)
        rates += simulate_ber(link, ebn0_db=[12], precision=0.05, max_frames=10**5)
    assert rates[0]["ber_high"] < rates[1]["ber_low"] and rates[1]["ber_high"] < rates[2]["ber_low"]
