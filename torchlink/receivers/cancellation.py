"""A receiver that rebuilds an amplifier's distortion from soft symbols, and takes it off."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice, require_range
from torchlink._core.constants import constant
from torchlink._core.seeds import fixed_rng
from torchlink._core.tensors import abs2
from torchlink._core.tracing import is_plain, uncompiled
from torchlink.channels import Channel
from torchlink.frontend.operating_point import OperatingPoint
from torchlink.frontend.stages import Step
from torchlink.layout import Layout
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.operators.channel import ChannelMap
from torchlink.operators.layers import Unstack
from torchlink.operators.modulation import ToBins
from torchlink.operators.sending import sending_map
from torchlink.receivers.amplifier_fit import fit_amplifier
from torchlink.receivers.detection.base import Detector, Equaliser
from torchlink.receivers.distortion import distortion_at_symbols, faded, without
from torchlink.receivers.estimation.auto import default_csi
from torchlink.receivers.estimation.base import ChannelEstimator
from torchlink.receivers.estimation.perfect import FreshCSI
from torchlink.receivers.model import DetectorInput, ModelReceiver, Observation, pilot_bits
from torchlink.receivers.operator import Operator
from torchlink.receivers.receiver import Arrival
from torchlink.waveforms.streams import by_antenna, side_by_side

ESTIMATION_PERIOD = 3  # iterations from one new channel estimate to the next
# The share of the new soft symbols. Neighbours in one fade overshoot if each takes a whole step.
DAMPING = 0.7
PROBES = 2  # random vectors by which the precision of the adjoint's estimate is measured

Moments = tuple[Tensor, Tensor]
Pullback = Callable[[Tensor], tuple[Tensor]]


class _Cleaned(Observation):
    """An observation less the rebuilt distortion, and what that has shown of the symbols."""

    distortion_var: Tensor  # what is left of it
    prior: SymbolPrior


class CancellingReceiver(ModelReceiver):
    r"""Passes its soft symbols m through the amplifier, subtracts the distortion d, and detects.

    $$ y − H\,d(m) ≈ H U x + n $$

    The distortion also carries each symbol onto the other carriers. The adjoint of its Jacobian
    collects that from the residual, as a second estimate of the symbol. In fading this is diversity
    that a linear link lacks. An estimated channel is estimated anew in every third iteration.

    Args:
        detector: as for `Link`. With ``adjoint`` it must be an `Equaliser`.
        csi: as for `Link`. With pilots, its default needs ``layout`` and ``channel``.
        iterations: how often the distortion is rebuilt.
        adjoint: use the second estimate.
        amplifier: ``known`` uses the transmitter's own. ``fitted`` uses a memory polynomial with 3
            lags and the orders 1 to 7, fitted by least squares to 4,096 known symbols or more.
        fit_snr_db: the SNR at which those are received, in dB.
        layout: that of the link.
        channel: that of the link.
    """

    uses_autograd = True

    def __init__(
        self,
        detector: Detector,
        csi: ChannelEstimator | None = None,
        *,
        iterations: int = 8,
        adjoint: bool = True,
        amplifier: Literal["known", "fitted"] = "known",
        fit_snr_db: float = 25.0,
        layout: Layout | None = None,
        channel: Channel | None = None,
    ) -> None:
        if csi is None and layout is not None and channel is not None:
            csi = default_csi(layout, channel)
        super().__init__(detector, csi or FreshCSI())
        require_range("iterations", iterations, 0, 100)
        require_choice("amplifier", amplifier, ("known", "fitted"))
        require_range("fit_snr_db", fit_snr_db, -20, 200)
        self.iterations = iterations
        self.adjoint = adjoint
        self.amplifier = amplifier
        self.fit_snr_db = fit_snr_db
        self._has_csi = csi is not None

    @uncompiled
    def observe(self, arrival: Arrival, layout: Layout, prior: Mapper | None = None) -> Observation:
        observation = super().observe(arrival, layout, prior)
        point = arrival.amplifier
        if point is None:
            return observation
        advance = getattr(observation.operator.channel, "advance", self.advance)
        distort = partial(point.distortion, steps=self._model_of(point), advance=advance)
        distorted = observation
        noise_var = without(distorted.noise_var, faded(point.distortion_var, distorted.operator))
        soft: Moments | None = None
        for iteration in range(self.iterations):
            newest = self._soft_symbols(arrival, observation, layout)
            soft = newest if soft is None or not self.adjoint else _damped(soft, newest)
            mean, variance = soft
            left_var = torch.minimum(
                point.sensitivity * distorted.operator.mean(variance), point.distortion_var
            )
            if iteration % ESTIMATION_PERIOD == 1 and not self.csi.needs_truth:
                distortion = _rebuilder(distort, arrival, distorted, layout)(mean)
                left = faded(left_var, distorted.operator)
                fresh = super().observe(_less(arrival, distortion, left, layout), layout, prior)
                distorted = fresh._replace(received=fresh.received + distortion)
                noise_var = without(fresh.noise_var, left)
            rebuild = _rebuilder(distort, arrival, distorted, layout)
            operator = distorted.operator
            symbol_prior = layout.symbol_prior
            if self.adjoint:
                distortion, pullback = torch.func.vjp(rebuild, mean)[:2]
                residual = distorted.received - distortion - operator.apply(mean)
                residual_var = _residual_var(operator, noise_var, variance, left_var)
                precision = _precision(pullback, residual, residual_var, operator)
                [step] = pullback(residual / residual_var)
                symbol_prior = symbol_prior.observed(precision * mean + step, precision)
            else:
                distortion = rebuild(mean)
            total_var = noise_var + faded(left_var, operator)
            received = distorted.received - distortion
            observation = _Cleaned(received, operator, total_var, distorted.index_llr)
            observation.distortion_var = left_var
            observation.prior = symbol_prior
        return observation

    def check(self, arrival: Arrival, layout: Layout) -> None:
        require(
            self._has_csi or layout.pilots is None,
            "a CancellingReceiver needs its csi on a link with pilots: pass an estimator",
        )
        require(
            not self.adjoint or isinstance(self.detector, Equaliser),
            f"{type(self.detector).__name__} gives no estimates of the symbols for the adjoint to "
            "improve: set receiver.adjoint=false, or use detector=lmmse or ep",
        )
        require(
            layout.precoder is None or arrival.amplifier is None,
            "receiver=cancelling rebuilds what each antenna's amplifier adds, and behind a "
            "precoder it knows only the layers: use receiver=model, or precoder=none",
        )
        super().check(arrival, layout)

    def footprint(self, arrival: Arrival, layout: Layout) -> int:
        own = 1
        if arrival.amplifier is not None:
            own = 4 * arrival.amplifier.drive.shaping.oversampling * layout.waveform.users
        return max(super().footprint(arrival, layout), own)

    def _check_before_observing(self, arrival: Arrival, layout: Layout) -> None:
        # Here `observe` runs the detector, which could fail on a link that it would refuse.
        self.detector.check(super().observe(arrival, layout).operator, layout.prior)

    def _detector_input(
        self, arrival: Arrival, observation: Observation, layout: Layout
    ) -> DetectorInput:
        if not isinstance(observation, _Cleaned):
            return super()._detector_input(arrival, observation, layout)
        assert arrival.amplifier is not None
        received, operator, noise_var, _ = observation
        noise_var, prior = distortion_at_symbols(
            self.detector,
            operator,
            noise_var,
            observation.prior,
            observation.distortion_var,
            arrival.amplifier.own_share,
        )
        return received, operator, noise_var, prior.as_mapper()

    def _soft_symbols(self, arrival: Arrival, observation: Observation, layout: Layout) -> Moments:
        """The posterior mean and variance of each symbol."""
        received, operator, noise_var, prior = self._detector_input(arrival, observation, layout)
        if isinstance(self.detector, Equaliser):
            return prior.posterior(*self.detector.estimate(received, operator, noise_var, prior))
        llr = self.detector(received, operator, noise_var, prior)
        return layout.symbol_prior.given(llr).moments()

    def _model_of(self, point: OperatingPoint) -> Sequence[Step]:
        if self.amplifier == "known":
            return point.steps
        if self.fit_snr_db in point.fits:
            return [point.fits[self.fit_snr_db]]
        with torch.inference_mode(False):
            model = fit_amplifier(point, self.fit_snr_db)
        if is_plain(model.input_gain):
            point.fits[self.fit_snr_db] = model
        return [model]


def _damped(old: Moments, new: Moments) -> Moments:
    """The mean and the variance of a mixture of two estimates."""
    change = new[0] - old[0]
    variance = torch.lerp(old[1], new[1], DAMPING) + DAMPING * (1 - DAMPING) * abs2(change)
    return old[0] + DAMPING * change, variance


def _rebuilder(
    distort: Callable[[Tensor], Tensor],
    arrival: Arrival,
    observation: Observation,
    layout: Layout,
) -> Callable[[Tensor], Tensor]:
    """From the data symbols to their distortion, as it lies in ``observation.received``."""
    operator = observation.operator
    antennas = layout.antennas
    sending = sending_map(ToBins(layout.waveform), replace(antennas, users=layout.waveform.users))
    channel = ChannelMap(operator.channel, antennas)

    def rebuild(symbols: Tensor) -> Tensor:
        if operator.placement is not None:
            symbols = operator.placement.apply(symbols)
        if layout.stream_pilots is not None:
            bits = pilot_bits(observation.index_llr, arrival, layout)
            symbols = symbols + layout.stream_pilots(bits)
        distortion = distort(sending.apply(symbols))
        if antennas.users == 1:  # Users that share a channel add up before it.
            distortion = distortion.sum(-4, keepdim=True)
        return Unstack(antennas.rx).adjoint(channel.apply(distortion))

    return rebuild


def _less(arrival: Arrival, distortion: Tensor, left_var: Tensor, layout: Layout) -> Arrival:
    """The arrival of a linear link, with what is left of the distortion as noise."""
    antennas = layout.antennas
    bins = arrival.bins - antennas.without_antenna_axis(Unstack(antennas.rx).apply(distortion))
    noise_var = without(arrival.noise_var, arrival.distortion_var) + antennas.per_frame(left_var)
    return replace(arrival, bins=bins, noise_var=noise_var, amplifier=None, distortion_var=0.0)


def _residual_var(
    operator: Operator, noise_var: Tensor, variance: Tensor, left_var: Tensor
) -> Tensor:
    """That of each bin: the noise, and the errors of the soft symbols and of their distortion."""
    tx = operator.antennas.tx
    errors = operator.bin_average(variance) + left_var
    gains = abs2(operator.responses())
    by_receiver = (gains * by_antenna(errors, tx).unsqueeze(-4)).mean(-3)
    leaked = operator.leakage() * errors.mean(-1, keepdim=True)
    return side_by_side(by_receiver, operator.single.size) + leaked + noise_var[..., None, None]


def _precision(
    pullback: Pullback, residual: Tensor, residual_var: Tensor, operator: Operator
) -> Tensor:
    """The diagonal of JᵀS⁻¹J, averaged over each sender's symbols in a linear system."""
    probes = _probes(*residual.shape[-2:], like=residual)
    weights = residual_var.rsqrt().expand(residual.shape)
    powers = torch.stack([abs2(pullback(probe * weights)[0]) for probe in probes]).mean(0)
    by_sender = by_antenna(powers, operator.waveform.users)
    return side_by_side(operator.mean(by_sender).expand(by_sender.shape))


@constant
def _probes(blocks: int, rows: int) -> np.ndarray:
    return np.exp(2j * np.pi * fixed_rng("probes").rand(PROBES, blocks, rows))
