"""Users' estimators, front ends and channels on the command line, also in training."""

import pytest
from support import counts, run, table

MODULE = """
import torch
from torchlink.channels import Channel, from_taps
from torchlink.frontend import TransmitStage
from torchlink.receivers import ChannelEstimate, ChannelEstimator, least_squares


class Averaging(ChannelEstimator):
    def __init__(self, gain: float = 1.0):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(gain + 0j))

    def estimate(self, arrival, layout):
        at_pilots = least_squares(arrival, layout).response
        mean = at_pilots.sum((-2, -1), keepdim=True) / layout.pilot_mask.sum()
        return ChannelEstimate.from_response(self.gain * mean, 0.01, layout)


class Turn(TransmitStage):
    def __init__(self, angle: float = 0.0):
        super().__init__()
        self.angle = torch.nn.Parameter(torch.tensor(angle))

    def forward(self, signal):
        return signal.with_samples(signal.samples * torch.exp(1j * self.angle))


class Echo(Channel):
    built = []

    def __init__(self, delay: int = 1):
        super().__init__()
        self.delay = delay
        self.built.append(delay)

    def forward(self, grid, batch=(), generator=None):
        taps = self.anchor.new_zeros(*batch, 1, self.delay + 1)
        taps[..., 0], taps[..., -1] = 0.8, 0.6
        return from_taps(grid, taps)
"""
LINK = "waveform.blocks=1 waveform.size=32 snr_db=10 stop.max_frames=8 detector=one_tap"
TRAIN = "task=train train.steps=6 train.validations=1 train.validation_frames=16"


@pytest.fixture(autouse=True)
def _own_module(tmp_path, monkeypatch):
    (tmp_path / "own_parts.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.parametrize(
    ("group", "keys", "start"),
    [
        (
            "csi",
            "csi._target_=own_parts.Averaging pilots=comb rx_antennas=2 channel=rayleigh",
            "+csi.gain=-0.3",
        ),
        ("frontend", "frontend._target_=own_parts.Turn channel=awgn", "+frontend.angle=1"),
    ],
)
def test_a_part_trains_and_its_weights_serve_a_later_run(group, keys, start, tmp_path):
    trained = run(LINK, keys, start, TRAIN, "train.learning_rate=0.3", folder=tmp_path / "a")
    assert float(trained[0]["ber"]) < 0.1  # untrained, it is above 0.3
    assert ("nmse_db" in trained[0]) == (group == "csi")
    weights = f"+{group}.weights={tmp_path / 'a' / 'weights.pt'}"
    assert counts(run(LINK, keys, weights, folder=tmp_path / "b")) == counts(trained)


def test_training_varies_a_key_of_any_configured_channel(tmp_path):
    keys = "channel._target_=own_parts.Echo +train.vary.delay=[2,3] +train.vary.cfo_hz=[0,50]"
    run(LINK, TRAIN, keys, "mapper.trainable=true", folder=tmp_path / "out")
    assert {2, 3} <= set(pytest.importorskip("own_parts").Echo.built)
    assert len(table(tmp_path / "out", "training.csv")) == 1
