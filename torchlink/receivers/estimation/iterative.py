"""Channel estimation for any waveform, from the pilots and then from the data too."""

import functools
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from torchlink._core.checks import MAX_DENSE, require, require_choice, require_range
from torchlink._core.settings import fix_settings
from torchlink._core.tracing import has_values
from torchlink._released.estimators.csi import BuiltInCSIWithMapper
from torchlink.channels import Channel, Realisation
from torchlink.channels.distance import in_basis_of
from torchlink.layout import Layout
from torchlink.receivers.estimation.base import ChannelEstimate, by_receive_antenna
from torchlink.receivers.estimation.channel_prior import ChannelPrior, choose_prior
from torchlink.receivers.estimation.channel_step import ChannelStep, Fit
from torchlink.receivers.estimation.data_step import DataStep, OneTapStep, WholeOperatorStep
from torchlink.receivers.estimation.expansion import Expansion
from torchlink.receivers.estimation.oscillator_prior import with_phase_noise
from torchlink.receivers.estimation.pilot_places import band_power
from torchlink.receivers.estimation.prior_checks import (
    warn_of_a_narrow_prior,
    warn_of_too_few_pilots,
)
from torchlink.receivers.estimation.refinement import Refinement, Scales, Steps
from torchlink.receivers.estimation.sent_pilots import SentPilots, data_places
from torchlink.receivers.estimation.soft_symbols import Extrinsic
from torchlink.receivers.estimation.sources import source_count
from torchlink.receivers.receiver import Arrival
from torchlink.waveforms import PilotPattern, Waveform
from torchlink.waveforms.streams import Streams

MIN_NOISE = 1e-7  # against a channel power of 1; float32 resolves no less
MIN_TOLERANCE = 1e-7
FINE_NOISE = 9e-4  # frames with less noise, so above 30 dB, get the finer expansion
MAX_FINE_COEFFICIENTS = 768
MAX_ONE_TAP_LEAKAGE = 0.03  # beyond it, the data are found with the whole operator
CG_STEPS = 4  # of a channel's step whose Gram matrix is rough, or whose result must be precise
MAX_LOAD = 0.2  # coefficients a sample, beyond which the Gram matrix is rough


class IterativeEstimator(BuiltInCSIWithMapper):
    """Estimates the few Gaussian coefficients of the channel over a whole frame.

    It starts with the LMMSE estimate from the pilots. Each iteration equalises, takes the symbols'
    posterior means less their Onsager term, and estimates again with these soft symbols as further
    pilots. It equalises with one tap where that describes the channel, and else with the whole
    operator. Each iteration checks its model against the residual, and a frame in which it
    gains nothing falls back on the start. The remaining error is added to the detector's noise.

    Args:
        waveform: that of the link.
        channel: the model that serves as the prior. Its draws are never seen.
        pilots: those of the link.
        iterations: how many follow the estimate from the pilots.
        prior: ``channel`` knows the covariance of the taps and the width of a Jakes spectrum,
            which a real receiver does not. ``flat`` knows only the next two.
        max_delay_ns: the flat prior's longest delay, in nanoseconds; by default that of
            ``channel``.
        max_doppler_hz: its largest Doppler shift, in hertz; by default that of ``channel``.
        tolerance: the share of the prior's power that gets no coefficient, at SNRs up to 30 dB.
            Above, a thousandth of that share is left out, as far as 768 coefficients allow.
        tx_antennas: those of the link. All channels to one receive antenna are estimated together,
            and taken to be independent beforehand.
        shared_channel: whether all users of the link see one channel.
        extra_iterations: up to so many more for a frame that has not settled after ``iterations``,
            unless those are 0. Set it to 0 to study the convergence.
        phase_noise_hz: the linewidth of an oscillator whose phase noise it estimates as a part of
            the channel, in hertz.
        timing_slack: the samples by which all paths may lie earlier or later than the prior says.
            By default 1 if the waveform has a `Pulse`, and 0 without one.
    """

    waveform: Waveform
    pilots: PilotPattern
    streams: Waveform
    _fixed: tuple[str, ...] = ("waveform", "pilots", "prior")

    def __init__(
        self,
        waveform: Waveform,
        channel: Channel,
        pilots: PilotPattern,
        iterations: int = 4,
        *,
        prior: Literal["channel", "flat"] = "channel",
        max_delay_ns: float | None = None,
        max_doppler_hz: float | None = None,
        tolerance: float = 1e-4,
        tx_antennas: int = 1,
        shared_channel: bool = False,
        extra_iterations: int = 12,
        phase_noise_hz: float = 0.0,
        timing_slack: float | None = None,
    ) -> None:
        super().__init__()
        require_range("iterations", iterations, 0, 100)
        require_range("extra_iterations", extra_iterations, 0, 100)
        require_choice("prior", prior, ("channel", "flat"))
        require_range("tolerance", tolerance, MIN_TOLERANCE, 0.1)
        grid = waveform.grid
        prior_at = functools.partial(
            choose_prior, prior, channel, grid, max_delay_ns, max_doppler_hz, timing_slack
        )
        channel_prior = prior_at(tolerance)
        if phase_noise_hz:
            channel_prior = with_phase_noise(channel_prior, grid, phase_noise_hz)
            tolerance = max(tolerance, channel_prior.dropped)
        self.assume(channel, grid)
        fix_settings(channel, "doppler_hz")
        self.iterations = iterations
        self.extra_iterations = extra_iterations
        self.prior = prior
        has_slack = grid.has_pulse if timing_slack is None else timing_slack > 0
        self.widens_prior = has_slack or phase_noise_hz > 0
        self.band_power = band_power(waveform)
        self.sent_pilots = SentPilots(waveform, pilots, tx_antennas, shared_channel)
        streams = waveform if tx_antennas == 1 else Streams(waveform, tx_antennas)
        # The link moves, trains and stores what it owns.
        vars(self).update(waveform=waveform, streams=streams, pilots=pilots)
        self.coarse = ChannelStep(channel_prior, self.sent_pilots, self.advance, tolerance)
        # No finer expansion helps against the fast part of phase noise.
        self.fine = None if phase_noise_hz else self._finer_step(prior_at, tolerance)
        self.users_interfere = self.sent_pilots.antennas.users > 1 and waveform.users_share_bins
        is_data = data_places(self.sent_pilots.layers, grid.blocks)
        self.extrinsic = Extrinsic(streams, is_data, self.users_interfere)
        self.to(waveform.anchor)
        is_fast = self.expansion.leakage > MAX_ONE_TAP_LEAKAGE
        self.data_step: type[DataStep] = OneTapStep
        self.footprint = self.coarse.footprint
        if is_fast or self.users_interfere or not waveform.is_unitary:
            self.data_step = WholeOperatorStep
            self.footprint += min(streams.symbols, 64)
        warn_of_too_few_pilots(self.coarse)
        warn_of_a_narrow_prior(self.coarse, channel, self.channel_power)
        self._add_parameters()

    def estimate(self, arrival: Arrival, layout: Layout) -> ChannelEstimate:
        received, noise_var = by_receive_antenna(arrival, layout.antennas)
        scale = self.channel_power**0.5
        received = received / scale
        noise_var = (noise_var / scale**2).clamp(min=MIN_NOISE)

        def estimate_by(step: ChannelStep) -> tuple[Realisation, Tensor]:
            fit = self._iterate(step, received, noise_var, arrival, layout)
            error_var = self._reported_error(fit.error[..., 0, 0]) * (self.band_power * scale**2)
            return step.channel(fit.coefficients * scale, layout.antennas), error_var

        is_quiet = noise_var[..., 0, 0] < FINE_NOISE
        can_look = has_values(is_quiet)
        if self.fine is None or (can_look and not is_quiet.any()):
            return ChannelEstimate(*estimate_by(self.coarse))
        fine, fine_error = estimate_by(self.fine)
        if can_look and is_quiet.all():
            return ChannelEstimate(fine, fine_error)
        coarse, coarse_error = estimate_by(self.coarse)
        of_terms = is_quiet.view(*is_quiet.shape, *[1] * (len(layout.antennas.axes) + 3))
        terms = torch.where(of_terms, fine.terms, in_basis_of(fine, coarse))
        error_var = torch.where(is_quiet, fine_error, coarse_error)
        return ChannelEstimate(Realisation(terms, fine.basis), error_var)

    @property
    def uses_data(self) -> bool:  # type: ignore[override]
        return self.iterations > 0

    @property
    def iterates(self) -> bool:  # type: ignore[override]
        return self.iterations > 0

    @property
    def expansion(self) -> Expansion:
        return self.coarse.expansion

    def check(self, layout: Layout) -> None:
        super().check(layout)
        self.sent_pilots.check(layout)
        require(
            not (self.users_interfere and self.iterations) or self.streams.symbols <= MAX_DENSE,
            f"parting the data of users that share bins takes a matrix, up to {MAX_DENSE} symbols "
            "a block: use csi=iterative csi.iterations=0, or a smaller waveform.size",
        )

    def _add_parameters(self) -> None:
        """For a subclass that learns."""

    def _scales(self, iteration: int) -> Scales:
        return Scales()

    def _prior_precision(self, expansion: Expansion) -> Tensor | float:
        """The inverse of each coefficient's prior variance."""
        return 1.0

    def _reported_error(self, error: Tensor) -> Tensor:
        """The mean squared error that the detector is told of."""
        return error

    def _finer_step(
        self, prior_at: Callable[[float], ChannelPrior], tolerance: float
    ) -> ChannelStep | None:
        """The step for SNRs above 30 dB; None if there is no finer one, or none that fits."""
        if self.expansion.dropped <= 2 * MIN_TOLERANCE:
            return None
        sources = source_count(self.sent_pilots.antennas)
        for factor in (1e-3, 1e-2, 1e-1):
            finer = max(factor * tolerance, MIN_TOLERANCE)
            prior = prior_at(finer)
            if sources * prior.kept.sum() <= MAX_FINE_COEFFICIENTS:
                try:
                    return ChannelStep(prior, self.sent_pilots, self.advance, finer)
                except ValueError:  # Its tables exceed their limits.
                    continue
        return None

    def _iterate(
        self,
        step: ChannelStep,
        received: Tensor,
        noise_var: Tensor,
        arrival: Arrival,
        layout: Layout,
    ) -> Fit:
        precision = self._prior_precision(step.expansion)
        start = step.from_pilots(received, noise_var, precision)
        if not self.iterations:
            return start
        steps = Steps(step, self.data_step, self.extrinsic, precision, self._cg_steps(step))
        refinement = Refinement(steps, start, received, noise_var, arrival, layout)
        for iteration in range(self.iterations):
            refinement.advance(self._scales(iteration))
        if not self.extra_iterations:
            return refinement.fit()
        return refinement.settle(self.extra_iterations)

    def _cg_steps(self, step: ChannelStep) -> int:
        if len(step.expansion.basis) == 1:
            return 1  # Nothing leaks, so the Gram matrix is exact.
        is_crowded = step.count > MAX_LOAD * self.waveform.blocks * self.waveform.size
        is_rough = is_crowded or step.expansion.leakage > MAX_ONE_TAP_LEAKAGE
        return CG_STEPS if is_rough or step is self.fine else 1
