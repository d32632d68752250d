"""Programs that call or subclass the built-in estimators through the released ``forward``."""

import pytest
import torch
from support import assert_close, each

import torchlink as tl
from torchlink import receivers
from torchlink.frontend import SLM
from torchlink.waveforms import ImpulsePilots, Pilots, ScatteredPilots
from torchlink.waveforms.streams import side_by_side

KINDS = {
    "fresh": lambda: receivers.FreshCSI,
    "frame": lambda: receivers.FrameCSI,
    "noisy": lambda: receivers.NoisyCSI,
    "spline": lambda: receivers.SplineEstimator,
    "lmmse": lambda: receivers.LMMSEEstimator,
    "threshold": lambda: receivers.ThresholdEstimator,
    "iterative": lambda: receivers.IterativeEstimator,
}


def link_of(kind, rx=1, pilots=Pilots, **options):
    channel = tl.Rayleigh(2)
    waveform = tl.OFDM(16, 4, 2)
    if issubclass(kind, receivers.ThresholdEstimator):
        waveform = tl.OTFS(16, 4, 2)
        pilots = lambda waveform: ImpulsePilots(waveform, 1)  # noqa: E731
    pilots = pilots(waveform)
    parts = [waveform, channel, pilots]
    if issubclass(kind, receivers.NoisyCSI):
        parts.pop()
    if issubclass(kind, receivers.FreshCSI | receivers.FrameCSI):
        parts.clear()
    options |= {"pilots": pilots, "csi": kind(*parts), "rx_antennas": rx}
    return tl.Link(tl.QAM(), waveform, channel, tl.OneTap(), **options)


@each(KINDS)
@pytest.mark.parametrize("rx", [1, 2])
def test_forward_gives_what_the_link_uses(make, rx):
    link = link_of(make(), rx)
    draw = link.draw(3, 0)
    arrival = link.arrival(draw, 0.1)
    received = side_by_side(arrival.bins) if rx > 1 else arrival.bins
    extras = link.csi.wanted(generator=arrival.generator, mapper=link.layout.prior)
    no_bits = torch.zeros(3, 2, 0)
    known = link.csi(received, draw.channel, torch.full((3, 1, 1), 0.1), no_bits, **extras)
    seen = link.observe(draw, 0.1)
    assert isinstance(link.csi, receivers.CSI)
    assert_close(known.channel.terms, seen.operator.channel.terms)
    assert_close(torch.zeros(3) + known.error_var, seen.noise_var - 0.1)


@each(KINDS)
def test_a_subclass_that_overrides_forward_is_called(make):
    class Cautious(make()):
        def forward(self, received, truth, noise_var, index_bits, generator=None, mapper=None):
            offers = {"generator": generator, "mapper": mapper}
            extras = {name: offers[name] for name in plain.csi.wanted(**offers)}
            return self.estimate(super().forward(received, truth, noise_var, index_bits, **extras))

        def estimate(self, known):
            """A helper whose name the interface has taken since."""
            return known._replace(error_var=known.error_var + 1)

    plain = link_of(make())
    own = link_of(Cautious)
    first, second = (link.observe(link.draw(3, 0), 0.1) for link in (plain, own))
    assert_close(second.operator.channel.terms, first.operator.channel.terms)
    assert_close(second.noise_var, first.noise_var + 1)
    assert own.csi.needs_truth == (plain.csi.needs_truth or plain.csi.reads_pilots)


def test_an_overridden_interpolation_is_called_or_refused():
    class Halving(receivers.LMMSEEstimator):
        def interpolate(self, at_pilots, noise_var):
            shapes.append(at_pilots.shape)
            return super().interpolate(at_pilots / 2, noise_var)

    shapes = []
    plain, own = (link_of(kind) for kind in (receivers.LMMSEEstimator, Halving))
    first, second = (link.observe(link.draw(3, 0), 0.1).operator for link in (plain, own))
    assert_close(second.channel.terms, first.channel.terms / 2)
    assert shapes[-1] == (3, 2, 4)
    with pytest.raises(ValueError, match="interpolate would not be called"):
        link_of(Halving, pilots=ScatteredPilots)


def test_a_forward_that_cannot_know_the_scrambling_is_refused():
    class Wrapped(receivers.IterativeEstimator):
        def forward(self, received, truth, noise_var, index_bits, mapper=None):
            return super().forward(received, truth, noise_var, index_bits, mapper)

    with pytest.raises(ValueError, match="override estimate"):
        link_of(Wrapped, slm=SLM(12))
