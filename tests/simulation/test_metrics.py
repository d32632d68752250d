"""Every metric obeys one contract, and a new one needs no change to the loop."""

import dataclasses

import pytest
import torch
from support import SMALL, each

import torchlink as tl
from torchlink import waveforms
from torchlink.frontend import FrontEnd, Radio
from torchlink.simulation import metrics, simulate_ber
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.meter import Stop
from torchlink.simulation.monte_carlo import measure
from torchlink.simulation.peaks import PeakMeter
from torchlink.simulation.statistics import Counts
from torchlink.simulation.workers import Workers

CPU = torch.device("cpu")


class Ones(metrics.Metric):
    """The share of ones among the sent bits, which is precise after 3,000 frames."""

    def count(self, outcome):
        by_frame = outcome.bits.sum(-1).numpy()
        return {"ones": int(by_frame.sum()), "by_frame": {"ones": by_frame}}

    def rows(self, counts):
        return [{"ones": counts.values["ones"] / counts.frames / self.link.bits_per_frame}]

    def precision(self, counts):
        return 0.0 if counts.frames >= 3000 else 1.0

    def example_sums(self):
        return {"ones": 0}


METRICS = {
    "error_rates": metrics.ErrorRates,
    "divergence": metrics.Divergence,
    "channel_error": metrics.ChannelError,
    "transmit_power": metrics.TransmitPower,
    "emission": lambda link: metrics.Emission(link.with_parts(frontend=Radio(backoff_db=6)), 10),
    "peak_power": lambda link: metrics.PeakPower(link, 4, False),
    "mutual_information": metrics.MutualInformation,
    "throughput": metrics.Throughput,
    "function": lambda link: metrics.FrameMean(link, "f", lambda _, d, v: d.bits.mean(-1) - 1),
    "own": Ones,
}


@each(METRICS)
def test_the_sums_of_parts_give_the_rows_of_the_whole(make):
    waveform = tl.OFDM(**SMALL)
    parts = {"pilots": waveforms.Pilots(waveform, values="qpsk"), "frontend": FrontEnd(clip_db=6)}
    link = tl.Link(tl.QAM(), waveform, tl.Rayleigh(2), tl.CDMAMP(2), **parts)
    metric = make(link)

    def counts(draw):
        found = link.receiver.examine(link.arrival(draw, 0.1), link.layout)
        sums = metric.count(metrics.Outcome(draw.bits, draw, 0.1, found))
        assert all(len(each) == len(draw.bits) for each in sums.pop("by_frame", {}).values())
        return Counts(len(draw.bits), 0.0, sums)

    draw = link.draw(8, 0)
    whole = metric.rows(counts(draw))
    assert set(metric.rows(Counts(1, 0.0, metric.example_sums()))[0]) == set(whole[0]) != set()
    in_parts = metric.rows(counts(draw[:3]).merged(counts(draw[3:])))
    for row, other in zip(whole, in_parts, strict=True):
        assert row.pop("csi_prior", None) == other.pop("csi_prior", None)
        assert other == pytest.approx(row, rel=1e-4)


def test_a_further_metric_gets_columns_folds_and_a_say_in_stopping():
    link = tl.Link(tl.QAM(), tl.OFDM(**SMALL), tl.AWGN(), tl.OneTap())
    stop = Stop(0.1, 10**5)
    meter = ErrorMeter(link, 0, 0, metrics=[Ones(link)])
    counts = measure(meter, stop, Workers(CPU, 1))
    [row] = meter.rows(counts, stop)
    assert row["ones"] == pytest.approx(0.5, abs=0.003) and row["stopped_by"] == "precision"
    assert sum(counts.folds["ones"]) == counts.values["ones"] and "ber" in counts.folds
    assert measure(ErrorMeter(link, 0, 0), stop, Workers(CPU, 1)).frames < 3000 <= counts.frames
    peaks = PeakMeter(link, 1, False, 0, metrics=[Ones(link)])
    rows = peaks.rows(measure(peaks, Stop(0, 64), Workers(CPU, 1)), stop)
    assert len(rows) > 1 and all({"ccdf", "ones"} <= set(row) for row in rows)


class Erratic(tl.OneTap):
    """Draws from the global generator, but not for a single frame."""

    def equalise(self, received, operator, noise_var, mapper):
        estimate, variance = super().equalise(received, operator, noise_var, mapper)
        if len(received) > 1:
            estimate = estimate + 0.3 * torch.randn_like(estimate)
        return estimate, variance


def test_a_layer_that_only_sometimes_uses_the_global_generator_is_seeded_too():
    link = tl.Link(tl.QAM(), tl.OFDM(), tl.AWGN(), Erratic())
    state = torch.get_rng_state()
    first = measure(ErrorMeter(link, 10, 0), Stop(0, 300), Workers(CPU, 1))
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(1)
    second = measure(ErrorMeter(link, 10, 0), Stop(0, 300), Workers(CPU, 3))
    assert dataclasses.replace(second, seconds=first.seconds) == first
    [_, shared] = simulate_ber(link, snr_db=[5, 10], precision=0, max_frames=300, threads=2)
    assert shared["bit_errors"] == first.values["ber.errors"]
