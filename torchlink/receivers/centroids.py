"""A receiver that demaps on the points as they arrive behind an amplifier."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlink._core.bits import to_labels
from torchlink._core.checks import require, warn
from torchlink._core.tensors import abs2, lookup
from torchlink._core.tracing import is_plain, uncompiled
from torchlink.channels import Channel
from torchlink.frontend.operating_point import KnownData
from torchlink.layout import Layout
from torchlink.mapping import Constellation, SymbolPrior
from torchlink.receivers.detection.base import Detector
from torchlink.receivers.estimation.auto import default_csi
from torchlink.receivers.estimation.base import ChannelEstimator
from torchlink.receivers.estimation.perfect import FreshCSI
from torchlink.receivers.model import ModelReceiver
from torchlink.receivers.receiver import Arrival, Findings


class CentroidReceiver(ModelReceiver):
    """Replaces each point of the constellation by the mean of where it arrives, its centroid.

    An amplifier pulls a single carrier's outer points inwards, which one gain cannot undo. The
    centroids are measured on the frames that calibrate the amplifier, and the scatter around them
    counts as noise. Where each sample mixes many symbols, as in OFDM, they are the points.

    Args:
        detector: as for `Link`.
        csi: as for `Link`. With pilots, its default needs ``layout`` and ``channel``.
        turbo: as for `Link`.
        layout: that of the link.
        channel: that of the link.
    """

    def __init__(
        self,
        detector: Detector,
        csi: ChannelEstimator | None = None,
        *,
        turbo: int = 0,
        layout: Layout | None = None,
        channel: Channel | None = None,
    ) -> None:
        if csi is None and layout is not None and channel is not None:
            csi = default_csi(layout, channel)
        super().__init__(detector, csi or FreshCSI(), turbo)
        self._has_csi = csi is not None

    def forward(self, arrival: Arrival, layout: Layout) -> Tensor:
        return super().forward(*_on_centroids(arrival, layout))

    def decide(self, arrival: Arrival, layout: Layout) -> Tensor:
        return super().decide(*_on_centroids(arrival, layout))

    def examine(self, arrival: Arrival, layout: Layout) -> Findings:
        return super().examine(*_on_centroids(arrival, layout))

    def check(self, arrival: Arrival, layout: Layout) -> None:
        require(
            self._has_csi or layout.pilots is None,
            "a CentroidReceiver needs its csi on a link with pilots: pass an estimator",
        )
        if arrival.amplifier is not None and not isinstance(layout.mapper, Constellation):
            warn(
                "receiver=centroids moves the points of a constellation, and "
                f"{type(layout.mapper).__name__} has none, so it works as receiver=model does"
            )
        super().check(*_on_centroids(arrival, layout))

    def footprint(self, arrival: Arrival, layout: Layout) -> int:
        arrival, layout = _on_centroids(arrival, layout)
        return max(super().footprint(arrival, layout), layout.prior.footprint)


def centroids(data: KnownData, mapper: Constellation) -> tuple[Tensor, Tensor]:
    """The mean of where each point arrives, and the share of the distortion that scatters."""
    labels = to_labels(data.bits.reshape(-1, mapper.bits_per_symbol))
    errors = data.errors.flatten()
    counts = errors.real.new_zeros(mapper.order).index_add(0, labels, torch.ones_like(errors.real))
    # One more count keeps a point that was seldom sent near its place.
    shifts = errors.new_zeros(mapper.order).index_add(0, labels, errors) / (counts + 1)
    total = abs2(errors).mean().clamp(min=torch.finfo(errors.dtype).tiny)
    return mapper.points + shifts, abs2(errors - lookup(shifts, labels)).mean() / total


class _Centroids(Constellation):
    """Points that keep their power and their gradient."""

    def __init__(self, points: Tensor, max_log: bool) -> None:
        super().__init__(torch.ones(len(points), device="cpu"), max_log=max_log)
        self.anchor = points.real.new_zeros(())
        self._points = points

    @property
    def points(self) -> Tensor:
        return self._points


@uncompiled
def _on_centroids(arrival: Arrival, layout: Layout) -> tuple[Arrival, Layout]:
    """The arrival and the layout of a link that has the centroids for its points."""
    point = arrival.amplifier
    if point is None or point.data is None or not isinstance(layout.mapper, Constellation):
        return arrival, layout
    if (found := point.fits.get("centroids")) is None:
        with torch.inference_mode(False), torch.set_grad_enabled(point.response.requires_grad):
            points, share = centroids(point.data, layout.mapper)
            rest = replace(point, distortion_var=share * point.distortion_var, data=None)
            found = _Centroids(points, layout.mapper.max_log), rest
        if is_plain(points):
            point.fits["centroids"] = found
    mapper, rest = found
    prior = SymbolPrior(mapper, layout.symbol_prior.positions, layout.symbol_prior.sections)
    return replace(arrival, amplifier=rest), layout.with_prior(prior)
