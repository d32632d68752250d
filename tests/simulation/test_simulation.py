import dataclasses

import numpy as np
import pytest
import torch
from scipy import stats
from support import assert_close, slow

import torchlink as tl
from torchlink.frontend import papr_db
from torchlink.simulation import closed_form_ber, error_rate_interval, simulate_ber, simulate_papr
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.monte_carlo import Stop, measure
from torchlink.simulation.peaks import PeakMeter
from torchlink.simulation.theory import matched_filter_decisions
from torchlink.simulation.workers import Workers


def flat_fading(blocks=2):
    return tl.Link(tl.QAM(), tl.OFDM(blocks=blocks), tl.Rayleigh(), tl.OneTap())


@pytest.mark.parametrize(
    ("snr_db", "precision", "max_frames"),
    [(10, 0.15, 10**5), slow(20, 0, 1000), slow(20, 0, 100), (30, 0, 300), slow(5, 0, 10)],
)
def test_intervals_cover_under_flat_block_fading(snr_db, precision, max_frames):
    link = flat_fading()
    truth, options = (
        closed_form_ber(link, snr_db),
        {"precision": precision, "max_frames": max_frames},
    )
    rows = [simulate_ber(link, snr_db=[snr_db], seed=seed, **options)[0] for seed in range(200)]
    assert np.mean([row["ber_low"] <= truth <= row["ber_high"] for row in rows]) >= 0.9


def test_without_bursts_the_interval_is_about_binomial():
    link = tl.Link(tl.QAM(), tl.OFDM(), tl.AWGN(), tl.OneTap())
    [row] = simulate_ber(link, snr_db=[8], precision=0, max_frames=2000)
    low, high = stats.binomtest(row["bit_errors"], row["bits"]).proportion_ci()
    assert 0.99 < (row["ber_high"] - row["ber_low"]) / (high - low) < 1.15


@pytest.mark.parametrize("per_frame", [[0], [5], [0, 0], [8, 8], [8, 0], [1] * 50, [0] * 99 + [8]])
def test_intervals_at_the_edges(per_frame):
    errors = np.array(per_frame)
    low, high = error_rate_interval(
        frames=len(errors), trials=8, errors=errors.sum(), squares=errors @ errors,
        frame_errors=(errors > 0).sum(), worst=errors.max(),
    )  # fmt: skip
    assert 0 <= low <= errors.mean() / 8 <= high <= 1 and low < high


def test_threads_and_interruptions_do_not_change_the_counts():
    meter, stop = ErrorMeter(flat_fading(16), 15, seed=3), Stop(0.1, 10**5)
    one, three = (Workers(torch.device("cpu"), threads) for threads in (1, 3))
    whole = measure(meter, stop, one)
    resumed = measure(meter, stop, three, measure(meter, Stop(0, 77), three))
    assert whole.frames > 3 * meter.batch
    assert dataclasses.replace(resumed, seconds=whole.seconds) == whole


def test_curves_see_the_same_channels_and_noise():
    links = [
        tl.Link(tl.QAM(4), tl.OFDM(), tl.TDL(), tl.OneTap()),
        tl.Link(tl.IndexMapper(), tl.OTFS(), tl.TDL(), tl.EP()),
    ]
    first, second = (
        ErrorMeter(link, snr, 0).draw(5) for link, snr in zip(links, (0, 9), strict=True)
    )
    assert torch.equal(first.noise, second.noise)
    assert torch.equal(first.channel.terms, second.channel.terms)


def test_every_rate_is_counted_on_its_own_bits():
    link = tl.Link(tl.IndexMapper(4, 2, 4), tl.SCFDMA(blocks=2), tl.Rayleigh(2), tl.LMMSE())
    [row] = simulate_ber(link, snr_db=[5], precision=0, max_frames=20)
    draw = ErrorMeter(link, 5, 0).draw(0)[:20]
    wrong = (link.decide(draw, 10**-0.5) != draw.bits).view(20, 2, 2, 8, 6).double()
    assert row["index_ber"] == pytest.approx(wrong[..., :2].mean().item())
    assert row["symbol_ber"] == pytest.approx(wrong[..., 2:].mean().item())
    assert row["user1_ber"] == pytest.approx(wrong[:, :, 1].mean().item())
    assert row["ser"] == pytest.approx(wrong[..., 2:].unflatten(-1, (2, 2)).amax(-1).mean().item())


def test_the_streamed_ccdf_equals_sorting():
    link = tl.Link(tl.QAM(), tl.SCFDMA(), tl.AWGN(), tl.LMMSE())
    meter = PeakMeter(link, 4, False, 0)
    levels = papr_db(link.transmit(torch.cat([meter.draw(0), meter.draw(1)])[:250]))
    ordered = levels.transpose(0, 1).flatten(1).sort(descending=True).values
    rows = {row["ccdf"]: row for row in simulate_papr(link, frames=250)}
    assert min(rows) == 0.003 and rows[0.1]["blocks"] == 4000
    assert rows[0.1]["user1_papr_db"] == pytest.approx(ordered[1, 399].item(), abs=2e-3)
    assert rows[0.01]["papr_db"] == pytest.approx(ordered[:, 39].max().item(), abs=2e-3)
    assert rows[0.01]["mean_papr_db"] == pytest.approx(ordered.mean(-1).max().item(), abs=1e-4)


def test_the_matched_filter_bound_is_ml_where_nothing_interferes():
    link = tl.Link(tl.QAM(16), tl.OFDM(), tl.Rayleigh(4), tl.OneTap())
    draw = link.draw(4, 0)
    assert_close(matched_filter_decisions(link, draw, 0.1), link.decide(draw, 0.1))


def test_heavy_links_are_worked_in_smaller_pieces():
    light, heavy = (
        ErrorMeter(tl.Link(tl.QAM(), tl.WHTDM(), tl.TDL(), detector), 0, 0)
        for detector in (tl.OneTap(), tl.EP(solver="dense"))
    )
    assert light.batch == heavy.batch == light.piece == 32 * heavy.piece


def test_points_that_share_their_frames_get_the_counts_that_they_get_alone():
    link, points = flat_fading(16), [0, 10, 20, 30]
    together = simulate_ber(link, snr_db=points, precision=0.2, max_frames=3000)
    alone = [simulate_ber(link, snr_db=[p], precision=0.2, max_frames=3000)[0] for p in points]
    for name in ("frames", "bit_errors", "ser", "stopped_by"):
        assert [row[name] for row in together] == [row[name] for row in alone]
    assert len({row["frames"] for row in together}) > 2


@pytest.mark.parametrize("axis", ["snr_db", "ebn0_db"])
def test_a_point_may_be_a_number_but_not_a_string(axis):
    [row] = simulate_ber(flat_fading(), **{axis: 10}, max_frames=2)
    assert row[axis] == pytest.approx(10)
    with pytest.raises(ValueError, match=f"{axis}='10': give a number"):
        simulate_ber(flat_fading(), **{axis: "10"})
