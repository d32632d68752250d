"""Turbo detection: the detector and the decoder take turns, and exchange extrinsic LLRs."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchlink._core.early_stopping import Iteration, hold, iterate
from torchlink._core.frames import own_axes
from torchlink._core.tensors import widened
from torchlink._core.tracing import has_values, uncompiled
from torchlink.layout import Layout
from torchlink.mapping import SymbolPrior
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
    """

    llr: Tensor
    bits: Tensor
    unfinished: Tensor
    _per_frame = own_axes(
        received=2, operator=0, noise_var=0, index_llr=2, extrinsic=2, llr=1, bits=1, unfinished=0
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
        self.estimate_again = estimate_again
        self.frames: Tensor | None = None
        self.detector_state: Any = None
        self.extrinsic: Tensor | None = None
        # A pass costs far more than a copy. Estimators and detectors select along one batch axis.
        can_drop = self.received.ndim == 3 and has_values(self.received)
        self.worth_dropping = 0 if can_drop else math.inf

    def step(self) -> None:
        framing = self.layout.framing
        assert framing.code is not None
        llr = self._detect()
        refined = framing.code.refine(framing.words(llr))
        bits = framing.information(llr, refined.bits) + nan_flag(llr, 1)
        unfinished = ~refined.done.all(-1)
        if self.extrinsic is not None:
            llr = hold(self.unfinished, llr, self.llr)
            bits = hold(self.unfinished, bits, self.bits)
            unfinished = unfinished & self.unfinished
        self.llr = llr
        self.bits = bits
        self.unfinished = unfinished
        self.extrinsic = refined.extrinsic

    def running(self) -> Tensor:
        return self.unfinished

    def results(self) -> tuple[Tensor, Tensor]:
        return self.llr, self.bits

    def keep(self, batch: torch.Size, frames: tuple[Tensor, ...]) -> Self:
        (kept,) = frames
        rest = self.expand(batch)[kept]
        rest.frames = kept if self.frames is None else self.frames[kept]
        if self.detector_state is not None:
            rest.detector_state = self.detector_state[kept]
        return rest

    def _detect(self) -> Tensor:
        """The LLRs ``[..., channel_bits]``, under all that the decoder has found so far."""
        prior = self.layout.prior
        if self.extrinsic is not None:
            prior = self.layout.symbol_prior.given(self.layout.framing.data_llr(self.extrinsic))
            if self.estimate_again is not None:
                system = self.estimate_again(self.frames, prior)
                self.received, self.operator, self.noise_var = system
                self.detector_state = None
        llr, self.detector_state = self.detector.turbo_pass(
            self.received, self.operator, self.noise_var, prior, self.detector_state, self.passes
        )
        llr = widened(llr)
        if self.index_llr is not None:
            llr = torch.cat([self.index_llr, llr], -1)
        return llr.flatten(-2)
