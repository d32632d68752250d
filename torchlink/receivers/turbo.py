"""Turbo detection: the detector and the decoder take turns, and exchange extrinsic LLRs."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchlink._core.early_stopping import Iteration, hold, iterate
from torchlink._core.frames import own_axes
from torchlink._core.tensors import take, widened
from torchlink._core.tracing import has_values, uncompiled
from torchlink.layout import Layout
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.receivers.detection.base import Detector, nan_flag
from torchlink.receivers.operator import Operator

# The received bins, the operator and the noise variance.
System = tuple[Tensor, Operator, Tensor]
# The system of the frames with these indices, or of all, with the channel estimated under a prior.
Estimation = Callable[[Tensor | None, SymbolPrior], System]


@uncompiled
def turbo_passes(
    detector: Detector,
    system: System,
    index_llr: Tensor | None,
    layout: Layout,
    passes: int,
    estimate_again: Estimation | None = None,
) -> tuple[Tensor, Tensor]:
    """The detector's last LLRs ``[..., channel_bits]``, and the information bits.

    After each decoding, the frames whose parity checks all hold are finished. The others are
    detected again under the decoder's extrinsic LLRs, up to ``passes`` times.

    A detector that keeps a state may have done only a share of its work by a frame's last pass. The
    parity checks say nothing of unprotected bits, so those then come from a whole detection.

    Args:
        index_llr: of the bits that the pilots carry, if any.
        estimate_again: called before each further detection, if the estimator uses the data.
    """
    turbo = _Turbo(detector, system, index_llr, layout, passes, estimate_again)
    llr, bits = iterate(turbo, 1 + passes, like=system[0], period=1)
    return llr, bits


class _Turbo(Iteration):
    """One step is a detection and a decoding.

    Attributes:
        frames: the indices of these frames in the first batch; None until some are dropped.
        detector_state: what `Detector.turbo_pass` keeps from one pass to the next.
        extrinsic: the decoder's latest LLRs, ``[..., codewords, n]``; None at first.
        messages: as decoded, ``[..., codewords, k]``.
    """

    llr: Tensor
    messages: Tensor
    unfinished: Tensor
    _per_frame = own_axes(
        received=2,
        operator=0,
        noise_var=0,
        index_llr=2,
        extrinsic=2,
        llr=1,
        messages=2,
        unfinished=0,
    )

    def __init__(
        self,
        detector: Detector,
        system: System,
        index_llr: Tensor | None,
        layout: Layout,
        passes: int,
        estimate_again: Estimation | None,
    ) -> None:
        self.detector = detector
        self.received, self.operator, self.noise_var = system
        self.index_llr = index_llr
        self.layout = layout
        self.passes = passes
        self.steps_left = 1 + passes
        self.estimate_again = estimate_again
        self.frames: Tensor | None = None
        self.detector_state: Any = None
        self.extrinsic: Tensor | None = None
        # A pass costs far more than a copy. Estimators and detectors select along one batch axis.
        self.can_drop = self.received.ndim == 3 and has_values(self.received)
        self.worth_dropping = 0 if self.can_drop else math.inf

    def step(self) -> None:
        framing = self.layout.framing
        assert framing.code is not None
        llr = self._detect()
        refined = framing.code.refine(framing.words(llr))
        messages = refined.bits
        unfinished = ~refined.done.all(-1)
        self.steps_left -= 1
        ending = ~unfinished | (self.steps_left == 0)
        if self.extrinsic is not None:
            llr = hold(self.unfinished, llr, self.llr)
            messages = hold(self.unfinished, messages, self.messages)
            ending = ending & self.unfinished
            unfinished = unfinished & self.unfinished
        self.llr = llr
        self.messages = messages
        self.unfinished = unfinished
        if self.detector_state is not None and framing.has_unprotected_data:
            self._finish_unprotected_bits(ending)
        self.extrinsic = refined.extrinsic

    def running(self) -> Tensor:
        return self.unfinished

    def results(self) -> tuple[Tensor, Tensor]:
        bits = self.layout.framing.information(self.llr, self.messages)
        return self.llr, bits + nan_flag(self.llr, 1)

    def keep(self, batch: torch.Size, frames: tuple[Tensor, ...]) -> Self:
        (kept,) = frames
        rest = self.expand(batch)[kept]
        rest.frames = kept if self.frames is None else self.frames[kept]
        if self.detector_state is not None:
            rest.detector_state = self.detector_state[kept]
        return rest

    def _detect(self) -> Tensor:
        """The LLRs ``[..., channel_bits]``, under all that the decoder has found so far."""
        prior = self._prior()
        if self.extrinsic is not None and self.estimate_again is not None:
            system = self.estimate_again(self.frames, SymbolPrior.of(prior))
            self.received, self.operator, self.noise_var = system
            self.detector_state = None
        llr, self.detector_state = self.detector.turbo_pass(
            self.received, self.operator, self.noise_var, prior, self.detector_state, self.passes
        )
        return self._with_pilot_bits(llr)

    def _finish_unprotected_bits(self, ending: Tensor) -> None:
        """In the frames whose last pass this is, take their LLRs from a whole detection."""
        if self.can_drop:
            (frames,) = ending.nonzero(as_tuple=True)
            if len(frames) == 0:
                return
            whole = self.llr.index_put((frames,), self.expand(ending.shape)[frames]._detect_whole())
        else:
            whole = hold(ending, self._detect_whole(), self.llr)
        framing = self.layout.framing
        self.llr = framing.merge(take(whole, framing.plain), framing.words(self.llr))

    def _detect_whole(self) -> Tensor:
        llr = self.detector(self.received, self.operator, self.noise_var, self._prior())
        return self._with_pilot_bits(llr)

    def _prior(self) -> Mapper:
        if self.extrinsic is None:
            return self.layout.prior
        return self.layout.symbol_prior.given(self.layout.framing.data_llr(self.extrinsic))

    def _with_pilot_bits(self, data_llr: Tensor) -> Tensor:
        llr = widened(data_llr)
        if self.index_llr is not None:
            llr = torch.cat([self.index_llr, llr], -1)
        return llr.flatten(-2)
