"""Maximal-ratio combining with decision feedback, for zero-padded Zak waveforms."""

import math

import torch
from torch import Tensor

from torchlink._core.checks import require, require_range
from torchlink._core.early_stopping import iterate
from torchlink._core.tensors import MIN_VARIANCE
from torchlink._core.tracing import uncompiled
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.detection.rake import (
    PASSES_PER_STEP,
    Fingers,
    Rake,
    Slicer,
    by_delay,
    by_frame,
    rake_lags,
)
from torchlink.receivers.detection.soft_output import SoftOutputEqualiser
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.scale import at_unit_scale
from torchlink.transforms.fourier import idft

# From 64QAM on, the authors' program trusts a decision less.
DENSE_BITS = 6
DENSE_DAMPING = 0.25


class MRC(SoftOutputEqualiser):
    r"""The rake detector of Thaj and Viterbo (2020), for OTFS and OTSM with ``prefix=zero``.

    It starts from the decisions of `OneTap`. Each pass takes the delays m in turn, over all blocks
    at once. From the residual Δ at all lags l and receive antennas r it combines

    $$ c = \tilde{x}_m + \frac{∑_{r,l} h_r^*(m + l, l) Δ_r[m + l]}{∑_{r,l} |h_r(m + l, l)|^2} $$

    and then decides on the symbols behind c, and updates Δ. Several transmit antennas take turns
    at each delay. It stops when ‖Δ‖ no longer falls. A decoder's LLRs enter the start, but not
    the passes.

    That gives the decisions. The LLRs come from a few steps of soft interference cancellation that
    start from this estimate, since its own variance is too small: it takes all other decisions
    to be right. These steps take the solver of `EP`.

    Args:
        iterations: the most passes that a frame gets.
        damping: the weight ω of the decisions against c; by default 1, and 0.25 from 64 points on.
    """

    def __init__(self, iterations: int = 50, damping: float | None = None) -> None:
        super().__init__()
        require_range("iterations", iterations, 1, 10_000)
        if damping is not None:
            require_range("damping", damping, 1e-3, 1)
        self.iterations = iterations
        self.damping = damping

    @uncompiled
    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        fingers = Fingers.of(operator.expand(received.shape[:-2]))
        start = mapper(mapper.decide(*one_tap(received, operator, noise_var)))
        estimate = self._passes(received, operator, fingers, start, SymbolPrior.of(mapper))
        estimate = estimate.reshape(start.shape)
        inverse_gains = by_frame(fingers.inverse_gains.squeeze(2).transpose(0, 1))
        inverse_gains = inverse_gains.reshape(start.shape)
        variance = noise_var * inverse_gains.mean(-2, keepdim=True)
        if received.requires_grad or inverse_gains.requires_grad:
            # Decisions have no gradient, so that of one combination around them is all there is.
            decided = mapper(mapper.decide(estimate, variance))
            combined = _combined(received, operator, decided, inverse_gains)
            estimate = estimate + (combined - combined.detach())
        return estimate, variance

    def check(self, operator: Operator, mapper: Mapper) -> None:
        waveform = operator.waveform
        require(
            waveform.spans_blocks and waveform.grid.padding > 0,
            "detector=mrc needs waveform=otfs or otsm with waveform.prefix=zero, where a symbol "
            "stays at one delay and no echo leaves its block: use those, or detector=ep",
        )
        require(
            operator.antennas.users == 1,
            "detector=mrc combines the paths of one channel for each delay, and these users have "
            "channels of their own: use shared_channel=true, or detector=ep",
        )
        require(
            mapper.group_size == 1,
            "detector=mrc decides on one delay at a time, and this mapper has groups that span "
            "several: use mapper=qam or psk, or detector=ep",
        )

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        lags = len(rake_lags(operator.channel, operator.waveform.grid))
        # A step works on one delay alone, so many frames at once still fit the cache.
        return 1 + lags * min(operator.antennas.rx, operator.antennas.tx) // 8

    @torch.no_grad()
    def _passes(
        self,
        received: Tensor,
        operator: Operator,
        fingers: Fingers,
        start: Tensor,
        prior: SymbolPrior,
    ) -> Tensor:
        rx, tx = operator.antennas.rx, operator.antennas.tx
        samples = idft(received.unflatten(-1, (rx, -1))).flatten(-2)
        rake = Rake(
            operator.single,
            fingers,
            sent=by_delay(operator.waveform.spread(start), tx),
            received=by_delay(samples, rx),
            slicer=_slicer(prior, tx),
            damping=self._damping(prior),
            passes=self.iterations,
        )
        [estimate] = iterate(rake, math.ceil(self.iterations / PASSES_PER_STEP), received)
        return estimate

    def _damping(self, mapper: Mapper) -> float:
        if self.damping is not None:
            return self.damping
        return DENSE_DAMPING if mapper.bits_per_group >= DENSE_BITS else 1.0


def _slicer(prior: SymbolPrior, tx: int) -> Slicer:
    nearest = prior.mapper.nearest
    powers = prior.powers
    if powers is None:
        return lambda estimate, delays, antenna: nearest(estimate)
    # Pilots leave amplitudes of 0 where they are, and change those of the data.
    amplitudes = by_delay(powers.sqrt(), tx).split(1, 1)

    def nearest_scaled(estimate: Tensor, delays: slice, antenna: int) -> Tensor:
        amplitude = amplitudes[antenna][delays]
        return amplitude * nearest(estimate / (amplitude + MIN_VARIANCE))

    return nearest_scaled


def _combined(
    received: Tensor, operator: Operator, decided: Tensor, inverse_gains: Tensor
) -> Tensor:
    """The symbols behind c, for all delays at once."""
    waveform = operator.waveform
    matched = waveform.spread(operator.adjoint(received - operator.apply(decided)))
    return decided + waveform.despread(matched * inverse_gains)
