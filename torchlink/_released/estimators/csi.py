"""`CSI`, the released interface of estimators, on top of `ChannelEstimator`.

A released subclass writes ``forward(received, truth, noise_var, index_bits)``. A link calls that
wherever a user has written it, and the built-in estimators can still be called that way.
"""

import functools
from abc import abstractmethod
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._released.introspection import signature_of
from torchlink.channels import Realisation
from torchlink.layout import Layout
from torchlink.operators.antennas import Antennas
from torchlink.operators.overlap import Overlap
from torchlink.receivers.estimation.base import (
    ChannelEstimate,
    ChannelEstimator,
    by_receive_antenna,
)
from torchlink.receivers.receiver import Arrival, Truth
from torchlink.waveforms.streams import by_antenna, side_by_side


class CSI(ChannelEstimator):
    """The earlier interface of estimators, whose subclasses write `forward`.

    It sees no layout, and gets the truth unless it sets ``needs_truth = False``. For a new class,
    `ChannelEstimator` is the simpler base.

    Attributes:
        needs_truth: if False, ``truth`` is None and ``index_bits`` are 0, as on a recording.
    """

    needs_truth = True

    @abstractmethod
    def forward(
        self, received: Tensor, truth: Realisation, noise_var: Tensor, index_bits: Tensor
    ) -> ChannelEstimate:
        """The channel that the detector is to assume.

        With a further argument ``generator``, it gets the batch's own stream of random numbers;
        with ``mapper``, the prior of the symbols.

        Args:
            received: the DFT of each received block, complex ``[..., blocks, rx * size]``.
            truth: the true channel, for sources that model perfect knowledge.
            noise_var: linear, real ``[..., 1, 1]``.
            index_bits: the true bits of the pilots, ``[..., blocks, bits]``, for such sources too.
        """

    def estimate(self, arrival: Arrival, layout: Layout) -> ChannelEstimate:
        return _call_forward(self, arrival, layout)

    def wanted(self, **offers: Any) -> dict[str, Any]:
        """The offers that `forward` has arguments for.

        Args:
            offers: further arguments, by name.
        """
        names = signature_of(type(self).forward).parameters
        return {name: value for name, value in offers.items() if name in names}


class BuiltInCSI(CSI):
    """An estimator that writes `estimate`, and was released with a `forward`.

    That call has no layout, so `estimate` may use only the layout's antennas, prior and scrambler.
    """

    needs_truth = False

    def forward(
        self, received: Tensor, truth: Realisation, noise_var: Tensor, index_bits: Tensor
    ) -> ChannelEstimate:
        return _call_estimate(self, received, truth, noise_var, index_bits)


class BuiltInCSIWithGenerator(BuiltInCSI):
    """One whose `forward` was released with a ``generator``."""

    def forward(
        self,
        received: Tensor,
        truth: Realisation,
        noise_var: Tensor,
        index_bits: Tensor,
        generator: torch.Generator | None = None,
    ) -> ChannelEstimate:
        """`estimate`, with the arguments of `CSI`.

        Args:
            generator: the source of its random numbers.
        """
        return _call_estimate(self, received, truth, noise_var, index_bits, generator=generator)


class BuiltInCSIWithMapper(BuiltInCSI):
    """One whose `forward` was released with a ``mapper``."""

    def forward(
        self,
        received: Tensor,
        truth: Realisation | None,
        noise_var: Tensor,
        index_bits: Tensor | None,
        mapper: Any = None,
    ) -> ChannelEstimate:
        """`estimate`, with the arguments of `CSI`.

        Args:
            mapper: the layout's prior; needed unless ``iterations`` is 0.
        """
        require(
            mapper is not None or not self.uses_data,
            "iterations need the symbols' prior: pass mapper=layout.prior",
        )
        return _call_estimate(self, received, truth, noise_var, index_bits, mapper=mapper)

    def check(self, layout: Layout) -> None:
        require(
            layout.slm is None or not self.uses_data or not is_users(self, "forward"),
            f"{type(self).__name__}.forward is not told how SLM has scrambled the data: override "
            "estimate in its place, or use csi.iterations=0",
        )


def estimate_with(csi: ChannelEstimator, arrival: Arrival, layout: Layout) -> ChannelEstimate:
    """``csi.estimate(arrival, layout)``, or the `CSI.forward` that a user has written."""
    part = getattr(csi, "_orig_mod", csi)  # inside torch.compile
    if isinstance(part, CSI) and is_users(part, "forward"):
        return _call_forward(cast(CSI, csi), arrival, layout)
    return csi.estimate(arrival, layout)


def is_users(csi: ChannelEstimator, method: str) -> bool:
    """Whether the class of ``csi`` has that method from outside torchlink."""
    return not _is_ours(getattr(type(csi), method))


def predates_antennas(csi: ChannelEstimator) -> bool:
    """``torchlink.check`` used to try a user's `CSI.forward` with one antenna alone."""
    return isinstance(csi, CSI) and is_users(csi, "forward")


def may_read_truth(csi: CSI) -> bool:
    """A user's `forward` on top of an interpolating estimator was always given the truth."""
    return is_users(csi, "forward")


def require_unchanged_interpolation(csi: CSI) -> None:
    """Refuse to pass over a user's ``interpolate``."""
    require(
        not is_users(csi, "interpolate"),
        f"{type(csi).__name__}.interpolate would not be called, since LMMSE estimates a frame with "
        "these pilots as a whole: use pilots=comb, or subclass SplineEstimator",
    )


def _is_ours(definition: Any) -> bool:
    return str(getattr(definition, "__module__", "")).startswith("torchlink.")


def _call_forward(csi: CSI, arrival: Arrival, layout: Layout) -> ChannelEstimate:
    bins, noise_var = by_receive_antenna(arrival, layout.antennas)
    received = side_by_side(bins)
    framing = layout.framing
    unknown = bins.real.new_zeros(*received.shape[:-2], framing.blocks, framing.pilot_bits)
    truth, index_bits = arrival.truth if arrival.truth and csi.needs_truth else (None, unknown)
    extras = csi.wanted(generator=arrival.generator, mapper=layout.prior)
    return csi(received, truth, noise_var, index_bits, **extras)


def _call_estimate(
    csi: BuiltInCSI,
    received: Tensor,
    truth: Realisation | None,
    noise_var: Tensor,
    index_bits: Any,
    *,
    generator: torch.Generator | None = None,
    mapper: Any = None,
) -> ChannelEstimate:
    layout = _LayoutOfCall(csi, received, truth, mapper)
    if hasattr(csi, "sent_pilots") or isinstance(csi, BuiltInCSIWithGenerator):
        noise_var = torch.as_tensor(noise_var)
        noise_var = noise_var[(None,) * (2 - noise_var.ndim)]
        if layout.antennas.receive_axes:
            received = by_antenna(received, layout.antennas.rx)
            noise_var = noise_var.unsqueeze(-1)
    known = Truth(cast(Realisation, truth), index_bits)
    arrival = Arrival(received, noise_var, None, known, generator)
    # A released subclass may have a helper of its own that is called estimate.
    kind: Any = type(csi)
    if is_users(csi, "forward"):
        kind = next(base for base in kind.__mro__ if _is_ours(base) and "estimate" in vars(base))
    return kind.estimate(csi, arrival, layout)


class _LayoutOfCall:
    """What the arguments of a released call tell of the layout."""

    scrambler = None
    overlap = Overlap()

    def __init__(
        self, csi: BuiltInCSI, received: Tensor, truth: Realisation | None, prior: Any
    ) -> None:
        self.prior = prior
        self._csi = csi
        self._received = received
        self._truth = truth

    @functools.cached_property
    def antennas(self) -> Antennas:
        sent: Any = getattr(self._csi, "sent_pilots", None)
        if sent is not None:
            return replace(sent.antennas, rx=self._received.shape[-1] // sent.waveform.size)
        assert self._truth is not None
        axes = self._truth.terms.shape[self._received.ndim - 2 : -3]
        users = axes[0] if len(axes) % 2 else 1
        rx, tx = axes[-2:] if len(axes) > 1 else (1, 1)
        return Antennas(rx, tx, users)
