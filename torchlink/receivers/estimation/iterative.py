"""Channel estimation for any waveform, from the pilots and then from the data too."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchlink._checks import require, require_choice, require_range, warn
from torchlink._constants import cast
from torchlink._settings import fix_settings
from torchlink._streams import stream
from torchlink._tensors import abs2, complex_normal, mean_power
from torchlink.antennas import Antennas
from torchlink.channels import Channel, Realisation
from torchlink.channels.distance import squared_error
from torchlink.layout import Layout
from torchlink.mapping import Mapper
from torchlink.receivers.bins import Bins
from torchlink.receivers.estimation.base import CSI, ChannelEstimate
from torchlink.receivers.estimation.expansion import Expansion, WeightedGram
from torchlink.receivers.estimation.from_pilots import PilotStage, data_places, solve
from torchlink.receivers.estimation.prior import flat_prior, longest_delay_ns, own_prior
from torchlink.receivers.operator import Operator
from torchlink.waveforms import PilotPattern, Waveform
from torchlink.waveforms.streams import Streams, by_antenna, side_by_side

MIN_NOISE = 1e-7  # against a channel power of 1; float32 resolves no less
MAX_DIVERGENCE = 0.5
MAX_FRAME_LEAKAGE = 0.1  # beyond it, one tap on a frame's bins no longer finds the data
POOR_START = 0.4  # an NMSE from the pilots above which the iteration often fails to set in


@dataclass
class _Belief:
    """The channel's coefficients with their mean squared error, and what was sent.

    Attributes:
        coefficients: ``[..., rx, sources * count]``.
        data: the mean of the data symbols.
        sent: the mean of the sources' bins, pilots included, ``[..., sources, blocks, size]``.
        doubt: the variance of each antenna's bins, ``[..., blocks, tx * size]``.
    """

    coefficients: Tensor
    error: Tensor
    data: Tensor
    sent: Tensor
    doubt: Tensor


class Scales(NamedTuple):
    """Factors on what the model says in one iteration.

    Attributes:
        variance: of the equalised symbols.
        divergence: the part of a posterior mean that is taken for an echo of its input.
        doubt: the variance of the soft symbols.
        noise: against which the soft symbols are weighed in the channel's step.
    """

    variance: Tensor | float = 1.0
    divergence: Tensor | float = 1.0
    doubt: Tensor | float = 1.0
    noise: Tensor | float = 1.0


class IterativeEstimator(CSI):
    """Estimates the few Gaussian coefficients of the channel over a whole frame.

    It starts with the Bayesian estimate from the pilots. Each iteration equalises with one tap,
    takes the mapper's posterior less its dependence on the estimate, and estimates again with
    these soft symbols as further pilots. The remaining error is added to the detector's noise.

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

    needs_truth = False
    waveform: Waveform
    pilots: PilotPattern
    streams: Waveform
    powers: Tensor
    is_data: Tensor
    _given_pilots: PilotPattern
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
        if prior == "channel":
            limits = max_delay_ns, max_doppler_hz
            require(limits == (None, None), "max_delay_ns and max_doppler_hz need prior=flat")
            belief = own_prior(channel, grid, tolerance)
        else:
            delay = longest_delay_ns(channel, grid) if max_delay_ns is None else max_delay_ns
            doppler = channel.max_doppler_hz(grid) if max_doppler_hz is None else max_doppler_hz
            require_range("max_delay_ns", delay, 0, 1e9)
            require_range("max_doppler_hz", doppler, 0, 1e9)
            belief = flat_prior(grid, delay, doppler, min(0, channel.lags(grid).start), tolerance)
        self.assume(channel, grid)
        fix_settings(channel, "doppler_hz")
        like, self.power = waveform.anchor, waveform.symbols / waveform.size
        self.iterations, self.prior = iterations, prior
        self.senders = Antennas(1, tx_antennas, 1 if shared_channel else waveform.users)
        streams = waveform if tx_antennas == 1 else Streams(waveform, tx_antennas)
        stream_pilots = pilots.to(like).for_antennas(tx_antennas)
        # The link moves, trains and stores what it owns.
        vars(self).update(
            waveform=waveform, streams=streams, pilots=stream_pilots, _given_pilots=pilots
        )
        self.own_pilots = None if stream_pilots is pilots else stream_pilots
        self.expansion = Expansion(belief, grid, self.advance, tolerance)
        require(
            grid.parts == 1 or not iterations or self.expansion.leakage <= MAX_FRAME_LEAKAGE,
            "the channel moves too far in the one block of waveform.prefix=frame to iterate: use "
            "csi=iterative csi.iterations=0 with pilots=impulse, or another prefix",
        )
        self.gram = WeightedGram(belief, self.expansion, grid.size)
        self.to(like)
        self.start = PilotStage(self.expansion, waveform, pilots, self._sent(0.0).detach())
        used = waveform.bin_average(like.new_ones(1, waveform.symbols)).expand(1, grid.size)[0]
        by_bin = cast(self.expansion.powers, like.device, like.dtype)
        self.store_index("powers", ((by_bin * used).sum(-1) / used.sum()).detach())
        self.store_index("is_data", data_places(streams, stream_pilots))
        table = self.gram.shape_products.shape[1] * (len(belief.modes) * self.senders.sources) ** 2
        self.footprint = 2 + table // (4 * grid.blocks * grid.size)
        self.to(like)
        self._judge_pilots()
        if grid.parts == 1 or prior == "flat":  # its fit is too rough for one long block
            self._judge_prior(channel)
        self._add_parameters()

    def forward(
        self,
        received: Tensor,
        truth: Realisation | None,
        noise_var: Tensor,
        index_bits: Tensor | None,
        mapper: Mapper | None = None,
    ) -> ChannelEstimate:
        """The estimate, from the pilots and then from the data too.

        Args:
            mapper: the layout's prior; needed unless ``iterations`` is 0.
        """
        antennas = replace(self.senders, rx=received.shape[-1] // self.waveform.size)
        scale, pilots = self.channel_power**0.5, self._sent(0.0)
        received = by_antenna(received / scale, antennas.rx)
        noise_var = (noise_var / scale**2).clamp(min=MIN_NOISE)
        start, data_power = self.start, self.pilots.live_data_power()
        if self.pilots.trainable:
            start = start.for_pilots(self.expansion, self.waveform, pilots, data_power)
        weighted = start.weigh(self.waveform, received, noise_var.unsqueeze(-3))
        precision, matched = self._prior_precision(), self._match(pilots, weighted)
        coefficients, variances = solve(start.gram(noise_var), matched, precision)
        doubt = self.streams.bin_average(self.is_data * data_power)
        belief = _Belief(coefficients, self._error(variances), pilots.new_zeros(()), pilots, doubt)
        for scales in map(self._scales, range(self.iterations)):
            if mapper is None:
                raise ValueError("iterations need the symbols' prior: pass mapper=layout.prior")
            channel = self._channel(belief.coefficients, antennas)
            operator = Operator(channel, self.streams, antennas=antennas)
            bins, leakage = operator.merged().bins(), operator.leakage()
            residual = side_by_side(received - antennas.propagate(channel, belief.sent))
            noise = noise_var + leakage * belief.doubt.mean(-1, keepdim=True)
            self._update_data(belief, residual, bins, noise, mapper, scales)
            doubt = by_antenna(belief.doubt, antennas.tx).mean(-3)
            noise = noise_var + leakage * doubt.mean(-1, keepdim=True) + self.expansion.dropped
            noise = noise + bins.arriving(belief.doubt) + doubt * belief.error
            residual = received - antennas.propagate(channel, belief.sent)
            self._update_channel(belief, residual, noise * scales.noise, precision)
        error_var = self._admitted(belief.error[..., 0, 0]) * (self.power * scale**2)
        return ChannelEstimate(self._channel(belief.coefficients * scale, antennas), error_var)

    @property
    def uses_data(self) -> bool:  # type: ignore[override]
        return self.iterations > 0

    def check(self, layout: Layout) -> None:
        antennas = layout.antennas
        require(
            replace(antennas, rx=1) == self.senders,
            f"the estimator was built for other senders: pass it tx_antennas={antennas.tx} and "
            f"shared_channel={antennas.users == 1}",
        )
        given = layout.pilots, self._given_pilots
        require(
            given[0] is given[1] or not any(each and each.trainable for each in given),
            "the estimator must follow trainable pilots: build it from those of the link",
        )
        require(
            layout.slm is None or not self.iterations,
            "csi=iterative cannot use data that SLM has scrambled: use csi.iterations=0",
        )
        require(
            antennas.users == 1 or not self.waveform.users_share_bins or not self.iterations,
            "csi=iterative cannot part the data of users that share bins and have channels of "
            "their own: use csi=iterative csi.iterations=0, or waveform.transform=dft",
        )

    def _add_parameters(self) -> None:
        """For a subclass that learns."""

    def _scales(self, iteration: int) -> Scales:
        return Scales()

    def _prior_precision(self) -> Tensor | float:
        """Of each coefficient."""
        return 1.0

    def _admitted(self, error: Tensor) -> Tensor:
        """The mean squared error that the detector is told of."""
        return error

    def _sent(self, data: Tensor | float) -> Tensor:
        """The bins of each source."""
        pilots = self.pilots(self.waveform.anchor.new_zeros(self.waveform.blocks, self.pilots.bits))
        return self.waveform.to_bins(self.senders.split(pilots + data, self.waveform))

    def _channel(self, coefficients: Tensor, antennas: Antennas) -> Realisation:
        return antennas.channel(self.expansion(coefficients.unflatten(-1, (antennas.sources, -1))))

    def _match(self, sent: Tensor, weighted: Tensor) -> Tensor:
        """Φᴴ times the bins of each receive antenna."""
        return self.expansion.correlate(sent.unsqueeze(-4), weighted.unsqueeze(-3)).flatten(-2)

    def _update_data(
        self,
        belief: _Belief,
        residual: Tensor,
        bins: Bins,
        noise: Tensor,
        mapper: Mapper,
        scales: Scales,
    ) -> None:
        streams, average = self.streams, self.streams.symbol_average
        # Where the residual is larger than the model says, the residual is right.
        seen = mean_power(residual) - bins.arriving(belief.doubt).mean(-1, keepdim=True)
        equalisation = bins.equalisation(
            belief.doubt, torch.maximum(noise + belief.error * self.power, seen)
        )
        unbias = (average(equalisation.gain) + 1e-12).reciprocal()
        estimate = belief.data + streams.from_bins(equalisation.match(residual)) * unbias
        variance = average(equalisation.missed) * unbias * scales.variance
        mean, spread = self._posterior(estimate, variance, mapper)
        # Posterior means would feed the estimate its own error; only their new part goes back.
        share = average(streams.bin_average(self.is_data)).clamp(min=1e-6)
        divergence = average(streams.bin_average(spread / variance)) / share
        divergence = (divergence * scales.divergence).clamp(max=MAX_DIVERGENCE)
        boost = self.is_data / (1 - divergence)
        belief.data = (mean - divergence * estimate) * boost
        belief.sent = self._sent(belief.data)
        belief.doubt = streams.bin_average(spread * boost) * scales.doubt

    def _posterior(
        self, estimate: Tensor, variance: Tensor, mapper: Mapper
    ) -> tuple[Tensor, Tensor]:
        placement = self.pilots.placement
        if placement is None:
            return mapper.posterior(estimate, variance)
        data = (placement.adjoint(each) for each in (estimate, variance.expand(estimate.shape)))
        mean, spread = mapper.posterior(*data)
        return placement.apply(mean), placement.apply(spread)

    def _update_channel(
        self, belief: _Belief, residual: Tensor, noise: Tensor, precision: Tensor | float = 1.0
    ) -> None:
        """The receive antennas share their weights, and so one factorisation."""
        weights = noise.reciprocal().expand(*residual.shape[:-3], *residual.shape[-2:])
        gradient = self._match(belief.sent, residual * weights.unsqueeze(-3))
        gradient = gradient - precision * belief.coefficients
        step, variances = solve(self.gram(belief.sent, weights), gradient, precision)
        belief.coefficients, belief.error = belief.coefficients + step, self._error(variances)

    def _error(self, variances: Tensor) -> Tensor:
        """Of one channel, on average: ``[..., 1, 1]``."""
        by_source = (variances.unflatten(-1, (-1, len(self.powers))) * self.powers).sum(-1)
        return by_source.mean(-1)[..., None, None] + self.expansion.dropped

    @torch.no_grad()
    def _judge_pilots(self) -> None:
        gram = self.start.gram(self.anchor.new_full((1, 1), 1e-3))
        error = float(self._error(solve(gram, gram[:1])[1]) / self.powers.sum())
        if error > POOR_START:
            pilots = int(self.pilots.mask.mean() * self.waveform.blocks * self.waveform.symbols)
            warn(
                f"too few pilots for the prior: it has {len(gram)} coefficients, and at "
                f"30 dB the {pilots} pilots of a frame leave {error:.0%} of its power unknown. "
                "Expect an error floor; use more pilots, more pilots.energy or a narrower prior"
            )

    @torch.no_grad()
    def _judge_prior(self, channel: Channel) -> None:
        """Fit draws of the model, with every symbol known and almost no noise."""
        grid, like = self.waveform.grid, self.anchor
        generator, frames = stream("prior", device=like.device), max(2, 2**14 // grid.samples)
        drawn = copy.deepcopy(channel).to(like)(grid, (frames,), generator)
        truth = Realisation(drawn.terms[:, None] * self.channel_power**-0.5, drawn.basis)
        sent = complex_normal((frames, 1, grid.blocks, grid.size), like, generator).sgn()
        belief = _Belief(sent.new_zeros(frames, 1, self.expansion.count), like, like, sent, like)
        power = abs2(truth.terms).sum(-3).mean()
        for _ in range(12):
            residual = truth.apply_bins(sent) - self.expansion(belief.coefficients).apply_bins(sent)
            self._update_channel(belief, residual, like.new_full((), 1e-6))
            left = float(squared_error(truth, self.expansion(belief.coefficients)).mean() / power)
            if left <= 5 * self.expansion.dropped + 5e-4:
                return
        warn(
            f"the prior is too narrow for the channel: the NMSE will stay near "
            f"{10 * math.log10(left):.0f} dB or above. Use csi.prior=flat with a larger "
            "csi.max_delay_ns or csi.max_doppler_hz"
        )
