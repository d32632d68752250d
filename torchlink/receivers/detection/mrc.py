"""Maximal-ratio combining with decision feedback, for zero-padded Zak waveforms."""

import functools
import math

import torch
from torch import Tensor

from torchlink._checks import require, require_range
from torchlink._early_stopping import iterate
from torchlink._tensors import MIN_VARIANCE, abs2, as_tensor
from torchlink._tracing import uncompiled
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.receivers.detection.base import ScaleFreeEqualiser
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.detection.rake import PASSES, Rake, by_delay, rake_lags, rake_taps
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.scale import at_unit_scale
from torchlink.transforms.fourier import idft

DENSE_BITS, DENSE_DAMPING = 6, 0.25  # from 64QAM on, the authors' program trusts a decision less


class MRC(ScaleFreeEqualiser):
    r"""The rake detector of Thaj and Viterbo (2020), for OTFS and OTSM with ``prefix=zero``.

    It starts from the decisions of `OneTap`. Each pass takes the delays m in turn, over all blocks
    at once. From the residual Δ it combines

    $$ c = \tilde{x}_m + \frac{∑_l h^*(m + l, l) Δ[m + l]}{∑_l |h(m + l, l)|^2} $$

    and then decides on the symbols behind c, and updates Δ. It stops when ‖Δ‖ no longer falls. The
    LLRs take the decisions on all other symbols to be right. Priors, as of a turbo pass, enter the
    start and the LLRs, but not the passes.

    Args:
        iterations: the most passes that a frame gets.
        damping: the weight ω of the decisions against c; by default 1, and 0.25 from 64 points on.
    """

    iterates = True
    takes_antennas = False

    def __init__(self, iterations: int = 50, damping: float | None = None) -> None:
        super().__init__()
        require_range("iterations", iterations, 1, 10_000)
        require_range("damping", 1 if damping is None else damping, 1e-3, 1)
        self.iterations, self.damping = iterations, damping

    @uncompiled
    def equalise(
        self, received: Tensor, operator: Operator, noise_var: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        grid, batch = operator.waveform.grid, received.shape[:-2]
        lags = rake_lags(operator.channel, grid)
        taps = rake_taps(operator.channel.expand(batch), lags, grid)
        gains = sum(map(abs2, taps.split(1, 1)), as_tensor(MIN_VARIANCE, taps)).reciprocal()
        start = mapper(mapper.decide(*one_tap(received, operator, noise_var)))
        estimate = self._passes(received, operator, start, lags, taps, gains, mapper)
        estimate = estimate.reshape(start.shape)
        gains = gains.flatten(1).T.reshape(start.shape)
        variance = noise_var * gains.mean(-2, keepdim=True)
        if received.requires_grad or gains.requires_grad:
            # Decisions have no gradient, so that of one combination around them is all there is.
            decided = mapper(mapper.decide(estimate, variance))
            combined = _combined(received, operator, decided, gains)
            estimate = estimate + (combined - combined.detach())
        return estimate, variance

    def check(self, operator: Operator, mapper: Mapper) -> None:
        waveform = operator.waveform
        require(
            waveform.spans_blocks and waveform.grid.padding > 0 and operator.antennas.is_single,
            "detector=mrc needs waveform=otfs or otsm with waveform.prefix=zero, and one channel: "
            "use those, or detector=ep",
        )
        require(
            mapper.group_size == 1,
            "detector=mrc decides on single symbols, and this mapper has groups: "
            "use mapper=qam or psk, or detector=ep",
        )

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        # A step works on one delay alone, so many frames at once still fit the cache.
        return 1 + len(rake_lags(operator.channel, operator.waveform.grid)) // 8

    @torch.no_grad()
    def _passes(
        self,
        received: Tensor,
        operator: Operator,
        start: Tensor,
        lags: range,
        taps: Tensor,
        gains: Tensor,
        mapper: Mapper,
    ) -> Tensor:
        waveform, prior = operator.waveform, SymbolPrior.of(mapper)
        powers, mapper = prior.powers, prior.mapper
        rake = Rake(
            waveform,
            lags,
            taps,
            gains,
            by_delay(waveform.spread(start)),
            by_delay(idft(received)),
            None if powers is None else by_delay(powers.sqrt()),
            functools.partial(_nearest, mapper),
            self.damping or (DENSE_DAMPING if mapper.bits_per_group >= DENSE_BITS else 1.0),
            self.iterations,
        )
        return iterate(rake, math.ceil(self.iterations / PASSES), received)[0]


def _nearest(mapper: Mapper, estimate: Tensor, amplitudes: Tensor | None) -> Tensor:
    """Pilots leave amplitudes of 0 where they are, and change those of the data."""
    if amplitudes is None:
        return mapper.nearest(estimate)
    return amplitudes * mapper.nearest(estimate / (amplitudes + MIN_VARIANCE))


def _combined(received: Tensor, operator: Operator, decided: Tensor, gains: Tensor) -> Tensor:
    """The symbols behind c, for all delays at once."""
    matched = idft(operator.channel.adjoint_bins(received - operator.apply(decided)))
    return decided + operator.waveform.despread(matched[..., : operator.symbols] * gains)
