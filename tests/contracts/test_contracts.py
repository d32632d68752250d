"""Our parts pass the check that users run on theirs, and it names what a faulty part breaks."""

import numpy as np
import pytest
import torch
from small_links import LINKS, SHORT
from support import (
    CHANNELS,
    DETECTORS,
    MAPPERS,
    NOT_UNITARY,
    SMALL,
    WAVEFORMS,
    assert_close,
    each,
    noise,
)
from torch import nn

import torchlink as tl
from torchlink import channels, coding, mapping, receivers
from torchlink.simulation import simulate_ber
from torchlink.waveforms import Grid

pytestmark = pytest.mark.filterwarnings("error:.*breaks the rule")
GRID = Grid(32, 24, 4)
PARTS = {
    **{f"mapper_{name}": make for name, make in MAPPERS.items()},
    **{f"waveform_{name}": make for name, make in (WAVEFORMS | NOT_UNITARY).items()},
    **{f"channel_{name}": make for name, make in CHANNELS.items()},
    **{
        f"detector_{name}": lambda make=make: tl.Link(
            tl.QAM(), tl.WHTDM(**SMALL), tl.AWGN(), make()
        )
        for name, make in (DETECTORS | SHORT).items()
    },
    **{name: LINKS[name] for name in ("per_user", "polar", "spline", "glrt", "anchor", "frontend")},
    "ldpc": lambda: coding.LDPC(64, 128, iterations=2),
    "spreading": mapping.Hadamard,
    "csi": receivers.FrameCSI,
    "one_tap": tl.OneTap,
}


@each(PARTS)
def test_our_parts_keep_their_contracts(make):
    assert tl.check(make()) is None


def broken(base, *arguments, **methods):
    return type("Mine", (base,), methods)(*arguments)


@pytest.mark.parametrize(
    ("part", "rule"),
    [
        (broken(tl.PSK, forward=lambda self, bits: 2 * tl.PSK.forward(self, bits)), "symbol power"),
        (broken(tl.PSK, llr=lambda self, *a: -tl.PSK.llr(self, *a)), "llr sign"),
        (broken(tl.PSK, llr=lambda self, *a: tl.PSK.llr(self, *a).detach()), "soft gradients"),
        (broken(tl.PSK, forward=lambda self, bits: bits), "mapper shapes"),
        (broken(tl.OFDM, modulate=lambda self, x: torch.fft.ifft(x)), "unitary"),
        (
            broken(coding.Polar, 4, 8, decode=lambda self, llr: llr[..., :4].gt(0).float()),
            "decoding",
        ),
        (broken(tl.Rayleigh, 2, covariance=lambda self, grid: np.ones((2, 2))), "covariance"),
        (
            broken(
                tl.Rayleigh, forward=lambda self, g, b=(), _=None: tl.Rayleigh.forward(self, g, b)
            ),
            "seeding",
        ),
        (channels.MeasuredTaps(torch.ones(1, 3), normalise=False), "unit power"),
        (broken(tl.OneTap, forward=lambda self, *a: -tl.OneTap.forward(self, *a)), "llr sign"),
        (
            broken(tl.OneTap, forward=lambda self, *a: tl.OneTap.forward(self, *a).roll(1, 0)),
            "frames apart",
        ),
        (broken(receivers.Receiver, forward=lambda self, arrival, _: arrival.bins.real), "shapes"),
    ],
)
def test_the_check_names_the_broken_rule(part, rule):
    with pytest.raises(ValueError, match=f"breaks the rule '{rule}': .*; but "):
        tl.check(part)


def test_what_would_stall_a_gpu_is_a_warning():
    stalls = broken(
        tl.PSK, forward=lambda self, bits: tl.PSK.forward(self, bits + 0 * bits.sum().item())
    )
    with pytest.warns(UserWarning, match="Mine breaks the rule 'gpu'"):
        tl.check(stalls)
    with pytest.raises(ValueError, match="none of torchlink's interfaces"):
        tl.check(nn.Linear(1, 1))


class Autoencoder(mapping.Mapper):
    bits_per_group, group_size = 4, 2

    def __init__(self):
        super().__init__()
        self.words = nn.Parameter(torch.randn(16, 2, 2))

    def forward(self, bits):
        labels = bits.unflatten(-1, (-1, 4)).long() << torch.arange(3, -1, -1, device=bits.device)
        book = torch.view_as_complex(self.words / (2 * self.words.square().mean()).sqrt())
        return book[labels.sum(-1)].flatten(-2)


@pytest.mark.filterwarnings("ignore:.*untrained")
def test_a_mapper_needs_only_its_forward():
    mapper, estimate = Autoencoder(), noise(5, 2)
    tl.check(mapper)
    logits = -(estimate[:, None] - mapper.codebook()).abs().square().sum(-1) / 0.5
    assert_close(
        mapper.llr(estimate, 0.5)[:, 0], logits[:, 8:].logsumexp(1) - logits[:, :8].logsumexp(1)
    )
    link = tl.Link(mapper, tl.WHTDM(**SMALL), tl.TDL(), tl.EP())
    assert simulate_ber(link, snr_db=[35], max_frames=16)[0]["ser"] < 0.02


class Replayed(channels.Channel):
    """Knows nothing but the taps of another channel."""

    def __init__(self, source):
        super().__init__()
        self.source = source

    def forward(self, grid, batch=(), generator=None):
        drawn = self.source(grid, batch, generator)
        return channels.from_taps(grid, drawn.taps(), drawn.lags)


@each(CHANNELS)
def test_a_channel_needs_only_its_taps(make):
    source, blocks = make(), noise(3, 4, 32)
    channel = Replayed(source)
    ours, expected = (
        each(GRID, (3,), torch.Generator().manual_seed(0)) for each in (channel, source)
    )
    assert_close(ours.propagate(blocks), expected.propagate(blocks))
    assert (ours.apply(blocks) - expected.propagate(blocks)).abs().square().mean() < 3e-7
    assert_close(ours[1:].adjoint(blocks[1:]), expected[1:].adjoint(blocks[1:]), 2e-2)
    assert channel.lags(GRID) == source.lags(GRID)
    assert abs(channel.covariance(GRID) - source.covariance(GRID)).max() < 0.06
    assert channel.max_doppler_hz(GRID) == pytest.approx(source.doppler_hz, rel=0.15)


def test_taps_of_any_speed_are_exact_and_differentiable_or_refused():
    grid = Grid(8, 2, 2)
    taps, blocks = noise(20, 3, dtype=torch.cdouble), noise(2, 8, dtype=torch.cdouble)
    white = channels.from_taps(grid, taps, range(-1, 2))
    assert_close(white.apply(blocks), white.propagate(blocks), 1e-10)
    assert torch.autograd.gradcheck(
        lambda h: channels.from_taps(grid, h).apply(blocks), taps.requires_grad_(), fast_mode=True
    )
    for arguments, words in (
        ((grid, taps[:5]), r"give \[\.\.\., 20, lags\]"),
        ((grid, taps, range(2)), "3 consecutive delays"),
        ((Grid(256, 0, 1), noise(256, 1)), "change too fast"),
    ):
        with pytest.raises(ValueError, match=words):
            channels.from_taps(*arguments)
