"""Training and ranking at a fixed saturation power over the noise."""

import pytest
import torch

import torchlink as tl
from torchlink.frontend import Radio
from torchlink.mapping import GramSchmidt, IndexMapper, Learned
from torchlink.simulation import simulate_ber
from torchlink.training import Recipe, union_bound_loss
from torchlink.training.losses import LinearStage
from torchlink.training.selection import Pick, use_draw
from torchlink.waveforms import RRC, SCFDMA


def link_with(frontend, design=GramSchmidt):
    mapper = IndexMapper(4, 1, 4, num_matrices=2, rule="covariance", spreading=design())
    waveform = SCFDMA(32, 8, 1).with_pulse(RRC())
    return tl.Link(mapper, waveform, tl.Rayleigh(3), tl.LMMSE(), frontend=frontend).eval()


@pytest.fixture(scope="module")
def link():
    return link_with(Radio(backoff_db=2))


def mean_noise(link, draw, noise_var):
    return noise_var.mean()


def test_the_noise_is_that_of_the_result_column(link):
    [row] = simulate_ber(link, snr_db=[12], max_frames=1)
    recipe = Recipe(mean_noise, saturation_snr_db=[row["saturation_snr_db"]] * 2, frames=2)
    assert float(recipe.loss_on(link, 0)) == pytest.approx(10**-1.2, rel=1e-3)
    assert recipe.snr_range(link) == pytest.approx((12, 12), abs=2e-3)


def test_the_back_off_reaches_any_loss_through_the_noise():
    link = link_with(Radio(backoff_db=3, trainable_backoff=True)).train()
    [backoff] = link.parameters()
    recipe = Recipe(mean_noise, saturation_snr_db=(20, 20), frames=128)
    assert torch.autograd.grad(recipe.loss_on(link, 0), backoff)[0] > 0


def test_the_union_bound_takes_the_errors_that_the_equaliser_really_leaves(link):
    """At this SNR they are mostly distortion. A fade enlarges only what the other user spills."""
    stage = LinearStage.of(link, link.draw(256, 0), 1e-4)
    errors = (stage.groups - link.mapper(stage.bits)).abs().square()
    stated = stage.variance.diagonal(dim1=1, dim2=2).real
    assert float(errors.mean() / stated.mean()) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_draws_are_scored_by_the_saturation_power_that_their_bounds_need():
    link = link_with(Radio(aclr_db=30))
    scores = list(Pick(by="saturation_snr", draws=4, ebn0_db=14, frames=2048).scores(link, 0))
    draw = link.draw(2048, 1)
    target = float(union_bound_loss(link, draw, link.noise_var(ebn0_db=14)))
    needs = []
    for seed in range(4):
        use_draw(link, seed)
        low, high = (
            float(union_bound_loss(link, draw, link.noise_var(ebn0_db=each))) for each in (13, 15)
        )
        saturation_db = float(link.transmitter.operating_point().levels.saturation_db)
        needs.append(saturation_db + 2 * (low - target) / (low - high))
    changes = [each - needs[0] for each in needs]
    assert max(changes) - min(changes) > 0.5
    assert [each - scores[0] for each in scores] == pytest.approx(changes, rel=0.2, abs=0.1)


def test_both_need_an_amplifier():
    link = link_with(None, Learned)
    with pytest.raises(ValueError, match=r"train\.saturation_snr_db needs an amplifier"):
        Recipe(saturation_snr_db=(20, 20)).check(link)
    with pytest.raises(ValueError, match="saturation_snr needs an amplifier"):
        Pick(by="saturation_snr").check(link)
    with pytest.raises(ValueError, match="both set the noise"):
        Recipe(saturation_snr_db=(20, 20), ebn0_db=(10, 10))
