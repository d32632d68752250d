"""Channel estimation for any waveform, from the pilots and then from the data too."""

import copy
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice, require_range, warn
from torchlink._core.constants import cast
from torchlink._core.seeds import seeded_generator
from torchlink._core.settings import fix_settings
from torchlink._core.tensors import abs2, complex_normal
from torchlink._released.estimators.csi import BuiltInCSIWithMapper
from torchlink.channels import Channel, Realisation
from torchlink.channels.distance import squared_error
from torchlink.layout import Layout
from torchlink.operators.antennas import Antennas
from torchlink.receivers.estimation.base import ChannelEstimate, by_receive_antenna
from torchlink.receivers.estimation.channel_prior import choose_prior
from torchlink.receivers.estimation.expansion import Expansion, WeightedGram
from torchlink.receivers.estimation.from_pilots import PilotStage, solve, variances_of
from torchlink.receivers.estimation.sent_pilots import SentPilots, data_places
from torchlink.receivers.estimation.soft_symbols import (
    MAX_ONSAGER,
    SoftSymbols,
    equalise,
    onsager_coefficient,
    posterior,
    scrambled_placement,
)
from torchlink.receivers.estimation.sources import link_channel, propagate, source_count
from torchlink.receivers.operator import Operator
from torchlink.receivers.receiver import Arrival
from torchlink.waveforms import PilotPattern, Waveform
from torchlink.waveforms.streams import Streams, by_antenna, side_by_side

MIN_NOISE = 1e-7  # against a channel power of 1; float32 resolves no less
MAX_FRAME_LEAKAGE = 0.1  # beyond it, one tap on a frame's bins no longer finds the data
POOR_START = 0.4  # an NMSE from the pilots above which the iteration often fails to converge


@dataclass
class _State:
    """What one iteration hands to the next, for a channel scaled to a mean power of 1.

    Attributes:
        coefficients: of the channels, ``[..., rx, sources * count]``.
        error: the mean squared error of one channel, ``[..., 1, 1]``.
        data: the means and variances of the data.
        sent: the mean of the sources' bins, pilots included, ``[..., sources, blocks, size]``.
    """

    coefficients: Tensor
    error: Tensor
    data: SoftSymbols
    sent: Tensor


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


class IterativeEstimator(BuiltInCSIWithMapper):
    """Estimates the few Gaussian coefficients of the channel over a whole frame.

    It starts with the LMMSE estimate from the pilots. Each iteration equalises with one tap,
    takes the symbols' posterior means less their Onsager term, and estimates again with these
    soft symbols as further pilots. The remaining error is added to the detector's noise.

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
        tolerance: the share of the prior's power that gets no coefficient. It is the floor of
            the NMSE, so lower it for SNRs above 30 dB.
        tx_antennas: those of the link. All channels to one receive antenna are estimated together,
            and taken to be independent beforehand.
        shared_channel: whether all users of the link see one channel.
    """

    waveform: Waveform
    pilots: PilotPattern
    streams: Waveform
    coefficient_powers: Tensor
    is_data: Tensor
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
    ) -> None:
        super().__init__()
        require_range("iterations", iterations, 0, 100)
        require_choice("prior", prior, ("channel", "flat"))
        require_range("tolerance", tolerance, 1e-7, 0.1)
        grid = waveform.grid
        like = waveform.anchor
        channel_prior = choose_prior(prior, channel, grid, max_delay_ns, max_doppler_hz, tolerance)
        self.assume(channel, grid)
        fix_settings(channel, "doppler_hz")
        self.iterations = iterations
        self.prior = prior
        self.sent_power = waveform.symbols / waveform.size
        self.sent_pilots = SentPilots(waveform, pilots, tx_antennas, shared_channel)
        streams = waveform if tx_antennas == 1 else Streams(waveform, tx_antennas)
        # The link moves, trains and stores what it owns.
        vars(self).update(waveform=waveform, streams=streams, pilots=pilots)
        self.expansion = Expansion(channel_prior, grid, self.advance, tolerance)
        require(
            grid.parts == 1 or not iterations or self.expansion.leakage <= MAX_FRAME_LEAKAGE,
            "the channel moves too far in the one block of waveform.prefix=frame to iterate: use "
            "csi=iterative csi.iterations=0 with pilots=impulse, or another prefix",
        )
        self.gram = WeightedGram(channel_prior, self.expansion, grid.size)
        self.to(like)
        self.start = PilotStage(self.expansion, self.sent_pilots, self._weighs_symbols())
        self._prepare_error()
        self.store_index("is_data", data_places(self.sent_pilots.layers, grid.blocks).clone())
        modes = len(channel_prior.modes) * source_count(self.sent_pilots.antennas)
        gram_values = self.gram.shape_products.shape[1] * modes**2
        self.footprint = 2 + gram_values // (4 * grid.blocks * grid.size)
        self.to(like)
        self._warn_of_too_few_pilots()
        if grid.parts == 1 or prior == "flat":  # the fit is too rough for one long block
            self._warn_of_a_narrow_prior(channel)
        self._add_parameters()

    def estimate(self, arrival: Arrival, layout: Layout) -> ChannelEstimate:
        antennas = layout.antennas
        received, noise_var = by_receive_antenna(arrival, antennas)
        scale = self.channel_power**0.5
        received = received / scale
        noise_var = (noise_var / scale**2).clamp(min=MIN_NOISE)
        precision = self._prior_precision()
        state = self._from_pilots(received, noise_var, precision)
        for scales in map(self._scales, range(self.iterations)):
            channel = self._channel(state.coefficients, antennas)
            operator = Operator(channel, self.streams, antennas=antennas)
            response = operator.merged().bins()
            leakage = operator.leakage()

            residual = side_by_side(received - propagate(channel, state.sent, antennas))
            noise = noise_var + leakage * state.data.bin_variance.mean(-1, keepdim=True)
            noise = noise + state.error * self.sent_power
            equalised = equalise(state.data, residual, response, noise, self.streams)
            state.data = self._soft_symbols(*equalised, arrival, layout, scales)
            state.sent = self.sent_pilots(state.data.mean)

            unknown_power = by_antenna(state.data.bin_variance, antennas.tx).mean(-3)
            noise = noise_var + leakage * unknown_power.mean(-1, keepdim=True)
            noise = noise + self.expansion.dropped + response.arriving(state.data.bin_variance)
            noise = noise + unknown_power * state.error
            residual = received - propagate(channel, state.sent, antennas)
            state.coefficients, factor = self._refine(
                state.coefficients, state.sent, residual, noise * scales.noise, precision
            )
            state.error = self._error(factor)
        error_var = self._reported_error(state.error[..., 0, 0]) * (self.sent_power * scale**2)
        return ChannelEstimate(self._channel(state.coefficients * scale, antennas), error_var)

    @property
    def uses_data(self) -> bool:  # type: ignore[override]
        return self.iterations > 0

    def check(self, layout: Layout) -> None:
        super().check(layout)
        self.sent_pilots.check(layout)
        require(
            layout.antennas.users == 1 or not self.waveform.users_share_bins or not self.iterations,
            "one tap cannot part the data of users that share bins and have channels of their "
            "own: use csi=iterative csi.iterations=0, or waveform.transform=dft",
        )

    def _add_parameters(self) -> None:
        """For a subclass that learns."""

    def _scales(self, iteration: int) -> Scales:
        return Scales()

    def _prior_precision(self) -> Tensor | float:
        """The inverse of each coefficient's prior variance."""
        return 1.0

    def _reported_error(self, error: Tensor) -> Tensor:
        """The mean squared error that the detector is told of."""
        return error

    def _weighs_symbols(self) -> bool:
        """Whether the start models the data's interference on each symbol, and not on each bin.

        That is needed where empty symbols keep the data away from the pilots.
        """
        layers = self.sent_pilots.layers
        occupied = np.split(layers.mask | layers.data_mask, self.sent_pilots.antennas.tx, 1)
        return not self.waveform.per_bin and not np.any(occupied, 0).all()

    def _from_pilots(
        self, received: Tensor, noise_var: Tensor, precision: Tensor | float
    ) -> _State:
        """The LMMSE estimate, with the data as noise."""
        pilots = self.sent_pilots()
        data_power = self.pilots.live_data_power()
        start = self.start
        if self.pilots.trainable:
            start = start.for_pilots(self.expansion, self.waveform, pilots, data_power)
        weighted = start.weigh(self.waveform, received, noise_var.unsqueeze(-3))
        matched = self._match(pilots, weighted)
        coefficients, factor = solve(start.gram(noise_var), matched, precision)
        bin_variance = self.streams.bin_average(self.is_data * data_power)
        data = SoftSymbols(pilots.new_zeros(()), bin_variance)
        return _State(coefficients, self._error(factor), data, pilots)

    def _soft_symbols(
        self, estimate: Tensor, variance: Tensor, arrival: Arrival, layout: Layout, scales: Scales
    ) -> SoftSymbols:
        """Posterior means would feed the estimate its own error, so the Onsager term comes off."""
        variance = variance * scales.equalised_variance
        placement = self.sent_pilots.layers.placement
        if layout.scrambler is not None:
            placement = scrambled_placement(estimate, variance, placement, arrival, layout)
        mean, posterior_variance = posterior(estimate, variance, layout.prior, placement)
        onsager = onsager_coefficient(posterior_variance / variance, self.is_data, self.streams)
        onsager = (onsager * scales.onsager).clamp(max=MAX_ONSAGER)
        gain = self.is_data / (1 - onsager)
        bin_variance = self.streams.bin_average(posterior_variance * gain) * scales.soft_variance
        return SoftSymbols((mean - onsager * estimate) * gain, bin_variance)

    def _refine(
        self,
        coefficients: Tensor,
        sent: Tensor,
        residual: Tensor,
        noise_var: Tensor,
        precision: Tensor | float = 1.0,
    ) -> tuple[Tensor, Tensor]:
        """The coefficients after a Newton step, and the factor of their covariance.

        The receive antennas share their weights, and so one factorisation.
        """
        weights = noise_var.reciprocal().expand(*residual.shape[:-3], *residual.shape[-2:])
        gradient = self._match(sent, residual * weights.unsqueeze(-3)) - precision * coefficients
        step, factor = solve(self.gram(sent, weights), gradient, precision)
        return coefficients + step, factor

    def _channel(self, coefficients: Tensor, antennas: Antennas) -> Realisation:
        by_source = coefficients.unflatten(-1, (-1, self.expansion.count))
        return link_channel(self.expansion(by_source), antennas)

    def _match(self, sent: Tensor, weighted: Tensor) -> Tensor:
        """Φᴴ times the bins of each receive antenna."""
        return self.expansion.correlate(sent.unsqueeze(-4), weighted.unsqueeze(-3)).flatten(-2)

    def _error(self, factor: Tensor) -> Tensor:
        """The mean squared error of one channel, ``[..., 1, 1]``, from the factor of a solve."""
        variances = variances_of(factor).unflatten(-1, (-1, self.expansion.count))
        by_source = variances * self.coefficient_powers
        return by_source.sum(-1).mean(-1)[..., None, None] + self.expansion.dropped

    @torch.no_grad()
    def _prepare_error(self) -> None:
        """Store what each coefficient adds to the mean power of the bins that carry symbols."""
        waveform = self.waveform
        like = waveform.anchor
        used = waveform.bin_average(like.new_ones(1, waveform.symbols)).expand(1, waveform.size)
        by_bin = cast(self.expansion.powers, like.device, like.dtype)
        self.store_index("coefficient_powers", (by_bin * used).sum(-1) / used.sum())

    @torch.no_grad()
    def _warn_of_too_few_pilots(self) -> None:
        gram = self.start.gram(self.anchor.new_full((1, 1), 1e-3))
        _, factor = solve(gram, gram[:1])
        error = float(self._error(factor) / self.coefficient_powers.sum())
        if error > POOR_START:
            places = self.waveform.blocks * self.waveform.symbols
            count = round(self.sent_pilots.layers.mask.mean() * places)
            warn(
                f"too few pilots for the prior: it has {len(gram)} coefficients, and at "
                f"30 dB the {count} pilots of a frame leave {error:.0%} of its power unknown. "
                "Expect an error floor; use more pilots, more pilots.energy or a narrower prior"
            )

    @torch.no_grad()
    def _warn_of_a_narrow_prior(self, channel: Channel) -> None:
        """Fit draws of the model, with every symbol known and almost no noise."""
        grid = self.waveform.grid
        like = self.anchor
        generator = seeded_generator("prior", device=like.device)
        frames = max(2, 2**14 // grid.samples)
        drawn = copy.deepcopy(channel).to(like)(grid, (frames,), generator)
        truth = Realisation(drawn.terms[:, None] * self.channel_power**-0.5, drawn.basis)
        power = abs2(truth.terms).sum(-3).mean()
        sent = complex_normal((frames, 1, grid.blocks, grid.size), like, generator).sgn()
        coefficients = sent.new_zeros(frames, 1, self.expansion.count)
        for _ in range(12):
            residual = truth.apply_bins(sent) - self.expansion(coefficients).apply_bins(sent)
            coefficients, _ = self._refine(coefficients, sent, residual, like.new_full((), 1e-6))
            nmse = float(squared_error(truth, self.expansion(coefficients)).mean() / power)
            if nmse <= 5 * self.expansion.dropped + 5e-4:
                return
        warn(
            f"the prior is too narrow for the channel: the NMSE will stay near "
            f"{10 * math.log10(nmse):.0f} dB or above. Use csi=iterative csi.prior=flat with a "
            "larger csi.max_delay_ns or csi.max_doppler_hz"
        )
