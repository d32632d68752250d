"""Any channel varies in any setting that it has."""

import numpy as np
import pytest
import torch
from support import SMALL, assert_mean, sionna

import torchlink as tl
from torchlink import channels, interop
from torchlink.channels import Varied
from torchlink.waveforms import Grid

GRID = Grid(**SMALL)


class Attenuated(tl.TDL):
    def __init__(self, loss_db=0.0, **options):
        super().__init__(**options)
        self.amplitude = 10 ** (-loss_db / 20)
        self.trim = torch.nn.Parameter(torch.ones(()))

    def forward(self, grid, batch=(), generator=None):
        drawn = super().forward(grid, batch, generator)
        return channels.from_taps(grid, drawn.taps() * self.amplitude * self.trim, drawn.lags)


def share_that_moves(channel, frames=400):
    taps = channel(GRID, (frames,)).taps()
    return ((taps[:, -1] - taps[:, 0]).abs().amax(-1) > 1e-4).float().mean()


def test_each_frame_has_one_of_the_numbers_of_taps():
    channel = Varied(tl.Rayleigh(), taps={"low": 1, "high": 4})
    tl.check(channel)
    taps = channel(GRID, (4000,)).taps()[:, 0]
    assert torch.bincount((taps != 0).sum(-1)).tolist() == [0, 1000, 1000, 1000, 1000]
    profile = np.mean([(np.arange(4) < count) / count for count in range(1, 5)], 0)
    assert_mean(taps.abs().square(), profile)
    np.testing.assert_allclose(channel.covariance(GRID), np.diag(profile))
    single = torch.cat([channel(GRID, (1,)).taps()[:, 0] for _ in range(200)])
    assert_mean((single != 0).sum(-1).float(), 2.5)


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (lambda: tl.Paths(count=2, max_delay=3, max_doppler=0.1), {"max_doppler": [0, 0.2]}),
        (lambda: tl.TDL(fading="tones"), {"speed_kmh": [0, 300]}),
        (lambda: tl.TDL(round_delays=True), {"speed_kmh": [0, 300], "profile": ["A", "D"]}),
        (lambda: channels.FrequencyOffset(tl.Rayleigh(2), 100), {"cfo_hz": [0, 900]}),
        (lambda: channels.FrequencyOffset(tl.TDL(), 0), {"speed_kmh": [0, 300]}),
        (lambda: Attenuated(profile="A"), {"speed_kmh": [0, 300]}),
    ],
)
def test_half_of_the_frames_stand_still(make, settings):
    assert share_that_moves(Varied(make(), **settings)) == 0.5


def test_sionnas_models_vary_unless_they_are_built_already():
    tr38901 = sionna().channel.tr38901
    assert share_that_moves(Varied(interop.sionna_channel("tdl"), speed_kmh=[0, 300]), 16) == 0.5
    own = interop.SionnaChannel(tr38901.TDL("A", 1e-7, 28e9), 0, 28)
    with pytest.raises(ValueError, match="Sionna's model is built already"):
        Varied(own, speed_kmh=[0, 300])


def test_a_subclass_keeps_its_forward_and_its_weights():
    own = Attenuated(speed_kmh=0)
    channel = Varied(own, loss_db={"low": 0, "high": 20})
    assert [*channel.parameters()] == [own.trim]
    powers = channel(GRID, (3200,)).taps()[:, 0].abs().square().sum(-1)
    assert_mean(powers.detach(), 0.99 / np.log(100), 0.005)
    assert torch.autograd.grad(powers.sum(), own.trim)[0] > 0


def test_the_antennas_of_a_frame_share_its_settings_and_keep_their_correlation():
    channel = Varied(channels.Kronecker(tl.Rayleigh(), rx_correlation=0.8), taps=[1, 3])
    taps = channel.draw_pairs(GRID, (2000,), (2, 1)).taps()[:, :, 0, 0]
    assert torch.equal(taps[:, 0] == 0, taps[:, 1] == 0)
    assert_mean((taps[:, 0] * taps[:, 1].conj()).sum(-1).real, 0.8)


def test_what_cannot_vary_says_why():
    with pytest.raises(ValueError, match="tap is no setting of Rayleigh: did you mean taps"):
        Varied(tl.Rayleigh(), tap=[1, 2])
    carriers = channels.FrequencyOffset(channels.RayleighCarriers(), 1)
    with pytest.raises(ValueError, match="fades each carrier by itself"):
        Varied(carriers, cfo_hz=[0, 100]).lags(Grid())
