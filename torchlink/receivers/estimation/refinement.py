"""The loop of the iterative estimator, which checks each step against the received frame."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchlink._core.early_stopping import Iteration, hold, iterate
from torchlink._core.frames import own_axes
from torchlink._core.tensors import abs2
from torchlink._core.tracing import has_values, uncompiled
from torchlink.layout import Layout
from torchlink.mapping import SymbolPrior
from torchlink.receivers.estimation.channel_step import TINY, ChannelStep, Fit
from torchlink.receivers.estimation.data_step import DataStep
from torchlink.receivers.estimation.soft_symbols import (
    Extrinsic,
    SoftSymbols,
    posterior,
    scrambled_placement,
)
from torchlink.receivers.estimation.sources import propagate
from torchlink.receivers.operator import Operator
from torchlink.receivers.receiver import Arrival
from torchlink.waveforms.streams import by_antenna, side_by_side

CHANCE = 1.5  # standard errors by which a measured power may exceed the model's
OUTLIER = 4.0  # times its variance: a bin with a larger residual loses weight
MIN_SOFT_VARIANCE = 0.02  # times the noise
UNSETTLED = 2.0  # times the model's error: a frame whose checks find more goes on
LOST = 6.0  # times the error of the start: a frame with more gets that start back
STALLED = 0.3  # the share of its error that a frame hands on, from which it goes on too
LATE_ONSAGER = 0.9  # a stalled frame needs a push: with the whole term, it stays where it is
LATE_DAMPING = 0.6  # times the slope: the share of the former soft symbols that stays

# These were fitted to the true errors on small random links, where most frames go astray.
MAX_ASSUMED = 1.5  # times the error of the start
MAX_STATED = 1.25  # likewise
MAX_OVER_MODEL = 1.5  # times the model's error, if that is the larger limit
SHORT_FRAME = 128  # samples
BAD_START = 3.0  # standard deviations over its mean: the start's error in a frame that fails
ABSORBED = 1.5  # of the unexplained power in a short frame, for each unit that is left
MAX_BLAME = 2.0  # the channel's error for each unit of unexplained power
UNSURE_SLOPE = 0.05  # from which the decisions are too unsure to rule out a wrong channel
HIGH_LOAD = 0.35  # coefficients a sample, from which the channel can follow wrong decisions


class Scales(NamedTuple):
    """Factors on what the model says in one iteration.

    Attributes:
        equalised_variance: the error variance of the equalised symbols.
        onsager: the Onsager term.
        soft_variance: the variance of the soft symbols.
        noise: the noise against which the soft symbols are weighed in the channel's step.
    """

    equalised_variance: Tensor | float = 1.0
    onsager: Tensor | float = 1.0
    soft_variance: Tensor | float = 1.0
    noise: Tensor | float = 1.0


class Steps(NamedTuple):
    """The parts of an iteration, which all frames share.

    Attributes:
        precision: the inverse of each coefficient's prior variance.
        cg_steps: of each step of the channel.
    """

    channel: ChannelStep
    data: type[DataStep]
    extrinsic: Extrinsic
    precision: Tensor | float
    cg_steps: int


class Decisions(NamedTuple):
    """Soft symbols, and two means ``[..., 1, 1]`` over the frame that show how far to trust them.

    Attributes:
        slope: the posterior variance over that of the estimates. It is 0 for sure decisions, and 1
            where they only repeat the estimates.
        excess: by what factor the estimates lie further from the constellation than predicted.
    """

    soft: SoftSymbols
    slope: Tensor
    excess: Tensor


class Refinement(Iteration):
    """Alternates between the data and the channel, from the pilots' estimate on.

    The Gaussian model of the errors fails in a frame whose decisions go astray. The residual and
    the equalised symbols then hold more power than it predicts. That power counts in the stated
    error, and the frame goes on with cautious iterations, which take it for noise. A distorting
    front end leaves such power too, so their result is kept only where they have helped.

    Args:
        start: the estimate from the pilots.
        received: the bins ``[..., rx, blocks, size]``, for a channel of power 1.
        noise_var: theirs, ``[..., 1, 1]``.

    Attributes:
        unexplained: the power in the residual that the model does not account for.
        checked_error: that of the ``coefficients`` by the model, and by the unexplained power.
        error: what is stated of them. It is cautious while the decisions are unsure.
        assumed_error: that of the model, which the next equaliser adds to the noise.
        residual: what the coefficients, the pilots and the soft symbols leave of ``received``.
        unsettled: the frames in which the last iteration left something to gain.
    """

    unexplained: Tensor
    unsettled: Tensor
    worth_dropping = 0
    _per_frame = own_axes(
        received=3,
        noise_var=2,
        prior=0,
        start_coefficients=2,
        start_error=2,
        coefficients=2,
        unexplained=2,
        checked_error=2,
        error=2,
        assumed_error=2,
        soft_mean=2,
        soft_variance=2,
        residual=3,
        unsettled=0,
    )

    def __init__(
        self,
        steps: Steps,
        start: Fit,
        received: Tensor,
        noise_var: Tensor,
        arrival: Arrival,
        layout: Layout,
    ) -> None:
        self.steps = steps
        self.received = received
        self.noise_var = noise_var
        self.arrival = arrival
        self.layout = layout
        self.prior = SymbolPrior.of(layout.prior)
        self.start_coefficients = self.coefficients = start.coefficients
        self.start_error = self.checked_error = self.error = self.assumed_error = start.error
        pilots = steps.channel.sent
        self.soft_mean = received.new_zeros(())
        self.soft_variance = steps.extrinsic.is_data * pilots.pattern.live_data_power()
        channel = steps.channel.channel(start.coefficients, layout.antennas)
        self.residual = received - propagate(channel, pilots(), layout.antennas)

    def advance(self, scales: Scales, cautious: bool = False) -> None:
        """One iteration of all frames. A ``cautious`` one acts on what the checks have found."""
        if cautious:
            limit = torch.maximum(self.assumed_error, MAX_ASSUMED * self.start_error)
            self.assumed_error = torch.minimum(self.assumed_error + self.unexplained, limit)
        step = self.steps.channel
        antennas = self.layout.antennas
        channel = step.channel(self.coefficients, antennas)
        operator = Operator(channel, self.steps.extrinsic.streams, antennas=antennas)
        data_step = self.steps.data(operator)
        decisions = self._decide(data_step, scales, cautious)
        soft = decisions.soft

        sent = step.sent(soft.mean)
        unknown_power = by_antenna(soft.bin_variance, antennas.tx).mean(-3)
        noise = self._noise_floor + data_step.interference(soft)
        noise = noise + unknown_power * self.assumed_error
        residual = self.received - propagate(channel, sent, antennas)
        robust = noise
        if cautious:
            robust = torch.maximum(noise, abs2(residual).mean(-3) / OUTLIER - self.assumed_error)
        coefficients, self.residual, factor = step.refine(
            self.coefficients,
            sent,
            residual,
            robust * scales.noise,
            self.steps.precision,
            self.steps.cg_steps,
        )

        model_error = step.error(factor)
        unexplained = self._unexplained(noise, decisions)
        checked_error = model_error + self._blame(decisions.slope) * unexplained
        handed_on = self._handed_on(decisions.slope)
        error = torch.minimum(checked_error + handed_on * self.error, self._max_error(model_error))
        has_moved = step.power(coefficients - self.coefficients) > model_error
        misfits = checked_error + unexplained > UNSETTLED * model_error
        self.unsettled = (has_moved | misfits | (handed_on > STALLED))[..., 0, 0]
        self.assumed_error = model_error
        self.coefficients = coefficients
        self.unexplained = unexplained
        self.checked_error = checked_error
        self.error = error
        self.soft_mean = soft.mean
        # To a solver, a variance of 0 marks a place that needs no estimate.
        least = MIN_SOFT_VARIANCE * self._noise_floor * self.steps.extrinsic.is_data
        self.soft_variance = soft.variance + least

    @uncompiled
    def settle(self, max_steps: int) -> Fit:
        """The estimate after up to so many further iterations of the unsettled frames.

        One that neither settles nor halves its error keeps its earlier coefficients.
        """
        earlier = self.fit()
        if self.unsettled.ndim == 1 and has_values(self.unsettled):
            frames = self.unsettled.nonzero(as_tuple=True)
            if len(frames[0]) == 0:
                return earlier
            state = self.keep(self.unsettled.shape, frames)
            later = iterate(state, max_steps, self.received, period=1)
            pairs = zip((*earlier, self.unsettled), later, strict=True)
            coefficients, error, unsettled = (old.index_put(frames, new) for old, new in pairs)
        else:
            coefficients, error, unsettled = iterate(self, max_steps, self.received, max_steps)
        in_vain = unsettled[..., None, None] & (error > earlier.error / 2)
        if self._can_fail:
            error = torch.where(in_vain, earlier.error, error)
        return Fit(torch.where(in_vain, earlier.coefficients, coefficients), error)

    def step(self) -> None:
        running = self.unsettled
        coefficients = self.coefficients
        checked_error = self.checked_error
        assumed_error = self.assumed_error
        error = self.error
        self.advance(Scales(onsager=LATE_ONSAGER), cautious=True)
        self.coefficients = hold(running, self.coefficients, coefficients)
        self.checked_error = hold(running, self.checked_error, checked_error)
        self.assumed_error = hold(running, self.assumed_error, assumed_error)
        self.error = hold(running, self.error, error)
        self.unsettled = running & self.unsettled

    def running(self) -> Tensor:
        return self.unsettled

    def results(self) -> tuple[Tensor, Tensor, Tensor]:
        return *self.fit(), self.unsettled & ~self._is_lost[..., 0, 0]

    def fit(self) -> Fit:
        """The estimate, which falls back on the start as far as it has moved without gain.

        A conditional mean moves by as much power as its error falls. Twice that is allowed.
        """
        change = self.coefficients - self.start_coefficients
        # What the checks find in a long frame is a distortion, which has spoiled the start too.
        found = self.checked_error - self.assumed_error
        start_error = self.start_error + (1 - self._shortness) * found
        error = self.checked_error
        if self._can_fail:
            # A gain that rests on unsure decisions does not count.
            error = torch.maximum(error, self.error)
        gain = (start_error - error).relu()
        unearned = (1 - 2 * gain / (self.steps.channel.power(change) + TINY)).relu()
        error_left = (error / start_error).clamp(max=1)
        coefficients = self.coefficients - error_left * unearned * change
        is_lost = self._is_lost
        return Fit(
            torch.where(is_lost, self.start_coefficients, coefficients),
            torch.where(is_lost, self._failed_error, self.error),
        )

    def keep(self, batch: torch.Size, frames: tuple[Tensor, ...]) -> Self:
        state = super().keep(batch, frames)
        state.arrival = self.arrival[frames[0]]
        return state

    @property
    def _is_lost(self) -> Tensor:
        return self.checked_error > LOST * self.start_error

    @property
    def _can_fail(self) -> bool:
        """Whether the frames are so short that some settle on a wrong channel."""
        return self.received.shape[-2:].numel() <= SHORT_FRAME

    @property
    def _failed_error(self) -> Tensor:
        """The error of the start in a frame whose iterations fail.

        The frames that fail are those with a bad start. Its error is a sum over the coefficients,
        so it scatters the more, the fewer they are.
        """
        if not self._can_fail:
            return self.start_error
        return self.start_error * (1 + BAD_START / self.coefficients.shape[-2:].numel() ** 0.5)

    def _max_error(self, model_error: Tensor) -> Tensor:
        """The most that is stated, since a worse estimate falls back on the start."""
        if self._can_fail:
            return self._failed_error
        return torch.maximum(MAX_OVER_MODEL * model_error, MAX_STATED * self.start_error)

    @property
    def _noise_floor(self) -> Tensor:
        return self.noise_var + self.steps.channel.expansion.dropped

    @property
    def _shortness(self) -> float:
        """1 for frames whose few symbols can confirm a wrong channel, and near 0 for long ones."""
        return min(1.0, SHORT_FRAME / self.received.shape[-2:].numel()) ** 2

    def _decide(self, data_step: DataStep, scales: Scales, cautious: bool) -> Decisions:
        extrinsic = self.steps.extrinsic
        streams = extrinsic.streams
        pilots = self.steps.channel.sent
        bin_variance = streams.bin_average(self.soft_variance)
        known = SoftSymbols(self.soft_mean, self.soft_variance, bin_variance)
        sent_power = streams.symbols * streams.symbol_energy / streams.size
        noise = self.noise_var + self.assumed_error * sent_power
        estimate, error_var = data_step.equalise(known, side_by_side(self.residual), noise)
        error_var = error_var * scales.equalised_variance

        placement = pilots.layers.placement
        if self.layout.scrambler is not None:
            placement = scrambled_placement(
                estimate, error_var, placement, self.arrival, self.layout
            )
        prior = self.prior.as_mapper()
        count = extrinsic.is_data.sum()

        def data_mean(values: Tensor) -> Tensor:
            return (values * extrinsic.is_data).sum((-2, -1), keepdim=True) / count

        mean, variance = posterior(estimate, error_var, prior, placement)
        excess = data_mean((abs2(estimate - mean) + variance) / error_var)
        excess = (excess / (1 + CHANCE * count.rsqrt())).clamp(min=1)
        if cautious:
            # One step of expectation maximisation corrects a variance that is too small.
            error_var = error_var * excess
            mean, variance = posterior(estimate, error_var, prior, placement)
        slope = data_mean(variance / error_var).clamp(max=1)

        data_power = pilots.pattern.live_data_power()
        moments = mean, variance
        mean, variance = extrinsic((estimate, error_var), moments, data_power, scales.onsager)
        variance = variance * scales.soft_variance
        if cautious:
            # Unsure decisions and the channel would else swing back and forth.
            kept = LATE_DAMPING * slope
            mean = mean + kept * (self.soft_mean - mean)
            variance = variance + kept * (self.soft_variance - variance)
        return Decisions(SoftSymbols(mean, variance, streams.bin_average(variance)), slope, excess)

    def _unexplained(self, noise: Tensor, decisions: Decisions) -> Tensor:
        """The power in the residual that the variances ``noise`` of its bins do not account for."""
        powers = abs2(self.residual)
        by_chance = 1 + CHANCE / powers.shape[-3:].numel() ** 0.5
        excess = (_frame_mean(powers / noise.unsqueeze(-3)) / by_chance).clamp(min=1)
        share = 1 - 1 / torch.maximum(excess, decisions.excess)
        # A short frame's fit has absorbed a part of that power.
        return _frame_mean(powers) * share * (1 + ABSORBED * self._shortness)

    def _blame(self, slope: Tensor) -> Tensor:
        """The channel's error for each unit of unexplained power.

        With sure decisions, or many samples for each coefficient, it is a distortion of the signal.
        """
        load = self.steps.channel.count / self.received.shape[-2:].numel()
        unsure = self._shortness * slope / UNSURE_SLOPE
        return MAX_BLAME * (unsure + (load / HIGH_LOAD) ** 4).clamp(max=1)

    def _handed_on(self, slope: Tensor) -> Tensor:
        """The share of the channel's error that survives in the decisions that it left unsure."""
        own_error = torch.minimum(self.checked_error, self.assumed_error)
        return slope * own_error / (self.assumed_error + self._noise_floor)


def _frame_mean(values: Tensor) -> Tensor:
    """``[..., rx, blocks, size]`` to ``[..., 1, 1]``."""
    return values.mean((-3, -2, -1))[..., None, None]
