"""Passes between the detector and the decoder."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchlink._tensors import widened
from torchlink._tracing import has_values, uncompiled
from torchlink.layout import Layout
from torchlink.mapping import Mapper
from torchlink.mapping.informed import InformedMapper
from torchlink.receivers.detection.base import Detector, alarm
from torchlink.receivers.detection.ep import EP, EPState
from torchlink.receivers.detection.linear import LMMSE
from torchlink.receivers.operator import Operator

System = tuple[Tensor, Operator, Tensor]

MIN_DOUBT = 1e-3  # a symbol of variance 0 would count as known, and get no estimate


@uncompiled
def turbo_passes(
    detector: Detector,
    system: System,
    index_llr: Tensor | None,
    layout: Layout,
    passes: int,
    estimate_again: Callable[[Tensor | None, Mapper], System] | None = None,
) -> tuple[Tensor, Tensor]:
    """The detector's last LLRs ``[..., channel_bits]``, and the information bits.

    After each decoding, the frames whose parity checks all hold are finished. The others are
    detected again under the decoder's extrinsic LLRs, up to ``passes`` times.

    Args:
        system: the received bins, the operator and the noise variance.
        index_llr: of the bits that the pilots carry, if any.
        estimate_again: the system of some frames, or of all, with the channel estimated under
            a mapper that knows the priors.
    """
    framing, batch = layout.framing, system[0].shape[:-2]
    assert framing.code is not None
    kind = next((k for base, k in KINDS.items() if isinstance(detector, base)), Rerun)
    detection = kind(detector, system, layout.prior, passes)
    of_data = widened(detection.first())
    of_pilots = of_data[..., :0] if index_llr is None else index_llr
    llr = torch.cat([of_pilots, of_data], -1).flatten(-2)
    refined = framing.code.refine(framing.words(llr))
    bits = framing.information(llr, refined.bits) + alarm(llr, 1)
    waiting = ~refined.done.all(-1)
    can_drop = len(batch) == 1 and has_values(waiting)
    frames = torch.arange(batch[0], device=llr.device) if can_drop else None
    for _ in range(passes):
        extrinsic = refined.extrinsic
        if frames is not None:
            kept = waiting.nonzero().squeeze(-1)
            if not len(kept):
                break
            if len(kept) < len(frames):
                detection, frames = detection[kept], frames[kept]
                extrinsic, of_pilots = extrinsic[kept], of_pilots[kept]
        unprotected = extrinsic.new_zeros(*extrinsic.shape[:-2], len(framing.plain))
        prior = framing.split(framing.merge(unprotected, extrinsic))[1]
        if estimate_again is not None:
            system = estimate_again(frames, InformedMapper(layout.prior, prior))
            detection = kind(detector, system, layout.prior, passes)
        new_llr = torch.cat([of_pilots, widened(detection.again(prior))], -1).flatten(-2)
        refined = framing.code.refine(framing.words(new_llr))
        new_bits = framing.information(new_llr, refined.bits) + alarm(new_llr, 1)
        if frames is None:
            llr, bits = (
                new_llr.where(waiting[..., None], llr),
                new_bits.where(waiting[..., None], bits),
            )
            waiting = waiting & ~refined.done.all(-1)
        else:
            llr, bits = llr.index_copy(0, frames, new_llr), bits.index_copy(0, frames, new_bits)
            waiting = ~refined.done.all(-1)
    return llr, bits


class Rerun:
    """Runs any detector again, with a mapper that knows the priors."""

    def __init__(self, detector: Detector, system: System, mapper: Mapper, passes: int) -> None:
        self.detector, self.system, self.mapper, self.passes = detector, system, mapper, passes

    def first(self) -> Tensor:
        """The LLRs without priors."""
        return self.detector(*self.system, self.mapper)

    def again(self, prior: Tensor) -> Tensor:
        """The extrinsic LLRs under these priors."""
        return self.detector(*self.system, InformedMapper(self.mapper, prior))

    def __getitem__(self, frames: Tensor) -> Self:
        part, (received, operator, noise_var) = copy.copy(self), self.system
        batch = received.shape[:-2]
        part.system = (
            received[frames],
            operator.expand(batch)[frames],
            noise_var.expand(batch)[frames],
        )
        return part


class Cancellation(Rerun):
    """Turbo equalisation: LMMSE around the symbols' prior means, with their prior variances."""

    detector: LMMSE

    def again(self, prior: Tensor) -> Tensor:
        informed, (received, operator, noise_var) = InformedMapper(self.mapper, prior), self.system
        mean, variance = informed.moments()
        power = 1.0 if informed.powers is None else informed.powers
        informed.powers = variance + MIN_DOUBT * power
        rest = received - operator.apply(mean)
        correction, error = self.detector.estimate(rest, operator, noise_var, informed)
        return informed.llr(mean + correction, error)


class Propagation(Rerun):
    """EP starts with its LMMSE step, which finishes most frames. Its other iterations are shared
    out among the passes, one at least to each, and go on from where the last pass left them."""

    detector: EP

    @functools.cached_property
    def state(self) -> EPState:
        return self.detector.start(*self.system, self.mapper)

    def first(self) -> Tensor:
        return self.mapper.llr(self.state.estimate, self.state.variance)

    def again(self, prior: Tensor) -> Tensor:
        state = self.state
        for _ in range(max(1, math.ceil((self.detector.iterations - 1) / self.passes))):
            state.step(*self.mapper.posterior_given(state.estimate, state.variance, prior))
        return self.mapper.llr_given(state.estimate, state.variance, prior)

    def __getitem__(self, frames: Tensor) -> Self:
        part = copy.copy(self)
        part.state = self.state[frames]
        return part


KINDS: dict[type[Detector], type[Rerun]] = {EP: Propagation, LMMSE: Cancellation}
