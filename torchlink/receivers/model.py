"""The receiver that follows the model: a channel estimate, a detector and the decoder."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._core.bits import hard_bits
from torchlink._core.checks import require, require_range
from torchlink._core.tensors import widened
from torchlink._released.operators import operator_for_detectors
from torchlink.channels import Realisation
from torchlink.layout import Layout
from torchlink.mapping import Mapper
from torchlink.operators.layers import Unstack
from torchlink.receivers.blind import blind_choice, check_blind, check_separable
from torchlink.receivers.detection.base import Detector, nan_flag, per_frame
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.distortion import distortion_at_symbols, faded, without
from torchlink.receivers.divergence import diverged
from torchlink.receivers.estimation.base import ChannelEstimate, ChannelEstimator
from torchlink.receivers.estimation.calling import estimate_with
from torchlink.receivers.operator import Operator
from torchlink.receivers.receiver import Arrival, Findings, Receiver
from torchlink.receivers.trials import try_detector, try_estimator
from torchlink.receivers.turbo import System, turbo_passes
from torchlink.waveforms.placement import Placement

DetectorInput = tuple[Tensor, Operator, Tensor, Mapper]


class Observation(NamedTuple):
    """The arguments of a detector, and the LLRs of the pilots' bits if they carry any.

    Attributes:
        received: the bins less the pilots, complex ``[..., blocks, rx * size]``.
        operator: G, from the true or the estimated channel.
        noise_var: the noise's variance plus that of the estimate's error; a scalar, or ``[...]``.
        index_llr: of the pilots' bits, ``[..., blocks, bits]``; None if they carry none.
    """

    received: Tensor
    operator: Operator
    noise_var: Tensor
    index_llr: Tensor | None


class ModelReceiver(Receiver):
    """Takes the channel from ``csi``, takes the pilots off, detects and decodes.

    Args:
        detector: sees one linear system and the layout's prior.
        csi: the true channel, or an estimator.
        turbo: how often, at most, the decoder's soft output goes back to the detector, and to
            an estimator that uses the data.
    """

    def __init__(self, detector: Detector, csi: ChannelEstimator, turbo: int = 0) -> None:
        super().__init__()
        require_range("turbo", turbo, 0, 100)
        self.detector = detector
        self.csi = csi
        self.turbo = turbo

    @property
    def needs_truth(self) -> bool:  # type: ignore[override]
        return self.csi.needs_truth

    @property
    def needs_samples(self) -> bool:  # type: ignore[override]
        return getattr(self.csi, "needs_samples", False)  # a wrapped estimator may lack it

    @property
    def advance(self) -> int:  # type: ignore[override]
        return self.csi.advance

    @property
    def channel_power(self) -> float:  # type: ignore[override]
        return self.csi.channel_power

    def forward(self, arrival: Arrival, layout: Layout) -> Tensor:
        observation = self.observe(arrival, layout)
        if not self.turbo:
            return self._llr(arrival, observation, layout)
        llr, _ = self._turbo(arrival, observation, layout)
        return llr

    def decide(self, arrival: Arrival, layout: Layout) -> Tensor:
        bits, _ = self._decide(arrival, self.observe(arrival, layout), layout)
        return bits

    def examine(self, arrival: Arrival, layout: Layout) -> Findings:
        observation = self.observe(arrival, layout)
        bits, on_air = self._decide(arrival, observation, layout)
        ran_away = None
        if getattr(self.detector, "iterates", False):
            _, data_bits = layout.framing.split(hard_bits(on_air))
            ran_away = diverged(layout.prior(data_bits), *_system(observation), layout.prior)
        channel = observation.operator.channel
        if arrival.truth is not None and channel is arrival.truth.channel:
            return Findings(bits, None, ran_away)
        channel.stated_error = observation.noise_var - _noise_of_frames(arrival, layout)
        return Findings(bits, channel, ran_away)

    def observe(self, arrival: Arrival, layout: Layout, prior: Mapper | None = None) -> Observation:
        """Run everything up to the detector.

        Args:
            prior: of the symbols, for the estimator; by default the layout's.
        """
        estimate = self._estimate(arrival, layout if prior is None else layout.with_prior(prior))
        antennas = layout.antennas
        received = Unstack(antennas.rx).adjoint(antennas.with_antenna_axis(arrival.bins))
        noise_var = _noise_of_frames(arrival, layout) + estimate.error_var
        if layout.stream_pilots is not None:
            pilots = layout.stream_pilots(pilot_bits(estimate.index_llr, arrival, layout))
            received = received - operator_of(layout, estimate.channel).apply(pilots)
        operator = operator_of(layout, estimate.channel, layout.placement)
        if layout.scrambler is not None:
            choice = arrival.side
            if choice is None:
                equalised = one_tap(received, operator, per_frame(noise_var, received))
                choice = blind_choice(*equalised, layout.scrambler, layout.prior)
            placement = layout.scrambler.placement(choice).inside(layout.placement)
            operator = operator_of(layout, estimate.channel, placement)
        if arrival.amplifier is not None:  # Its distortion fades with the frame's channel.
            distortion_var = faded(arrival.amplifier.distortion_var, operator)
            noise_var = without(noise_var, arrival.distortion_var) + distortion_var
        index_llr = estimate.index_llr if layout.framing.pilot_bits else None
        return Observation(received, operator, noise_var, index_llr)

    def check(self, arrival: Arrival, layout: Layout) -> None:
        require(
            not layout.framing.pilot_bits or self.csi.reads_pilots,
            "pilots that carry bits need csi=lmmse or csi=spline, which find their code first",
        )
        if layout.scrambler is not None and layout.scrambler.slm.blind:
            check_separable(layout)
            check_blind(layout.scrambler, layout.prior)
        code = layout.framing.code
        require(
            not self.turbo or (code is not None and code.soft_output),
            f"turbo={self.turbo} needs a code with soft output: use code=ldpc",
        )
        self.csi.check(layout)
        require(
            layout.antennas.pairs == 1 or self.detector.takes_antennas,
            f"{type(self.detector).__name__} takes one antenna at each end: use detector=lmmse "
            "or ep",
        )
        try_estimator(self.csi, arrival, layout)
        self._check_before_observing(arrival, layout)
        observation = self.observe(arrival, layout)
        self.detector.check(observation.operator, layout.prior)
        try_detector(self.detector, *_system(observation), layout)
        if code is not None:  # a mapper that has no LLRs refuses here
            layout.mapper.llr(arrival.bins.new_zeros(layout.mapper.shortest_row), 1.0)

    def footprint(self, arrival: Arrival, layout: Layout) -> int:
        detector = self.detector.footprint(self.observe(arrival, layout).operator, layout.prior)
        return max(detector * layout.antennas.users, self.csi.footprint)

    def _estimate(self, arrival: Arrival, layout: Layout) -> ChannelEstimate:
        require(
            layout.slm is None or layout.slm.blind or arrival.side is not None,
            "slm needs its side information: pass side=, or use blind=true",
        )
        estimate = estimate_with(self.csi, arrival, layout)
        if estimate.channel.nominal_power is None:
            truth = arrival.truth
            power = truth.channel.nominal_power if truth else self.channel_power
            estimate.channel.nominal_power = power
        return estimate

    def _llr(self, arrival: Arrival, observation: Observation, layout: Layout) -> Tensor:
        llr = self.detector(*self._detector_input(arrival, observation, layout))
        return _join(observation.index_llr, llr)

    def _check_before_observing(self, arrival: Arrival, layout: Layout) -> None:
        """For a subclass whose `observe` needs more than a working estimator."""

    def _detector_input(
        self, arrival: Arrival, observation: Observation, layout: Layout
    ) -> DetectorInput:
        received, operator, noise_var = _system(observation)
        if arrival.amplifier is None:
            return received, operator, noise_var, layout.prior
        point = arrival.amplifier
        noise_var, prior = distortion_at_symbols(
            self.detector,
            operator,
            noise_var,
            layout.symbol_prior,
            point.distortion_var,
            point.own_share,
        )
        return received, operator, noise_var, prior.as_mapper()

    def _turbo(
        self, arrival: Arrival, observation: Observation, layout: Layout
    ) -> tuple[Tensor, Tensor]:
        """The LLRs of the bits on the air, and the information bits."""

        def estimate_again(frames: Tensor | None, prior: Mapper) -> System:
            unfinished = arrival if frames is None else arrival[frames]
            return _system(self.observe(unfinished, layout, prior))

        again = estimate_again if self.csi.uses_data else None
        system = _system(observation)
        return turbo_passes(self.detector, system, observation.index_llr, layout, self.turbo, again)

    def _decide(
        self, arrival: Arrival, observation: Observation, layout: Layout
    ) -> tuple[Tensor, Tensor]:
        """The information bits, and values that are positive where a bit on the air is 1."""
        if self.turbo:
            llr, bits = self._turbo(arrival, observation, layout)
            return bits, llr
        if layout.framing.code is not None:
            llr = self._llr(arrival, observation, layout)
            return layout.framing.decode(llr) + nan_flag(llr, 1), llr
        index_bits = None if observation.index_llr is None else hard_bits(observation.index_llr)
        decided = self.detector.decide(*self._detector_input(arrival, observation, layout))
        bits = _join(index_bits, decided)
        return bits, bits


def as_model(receiver: Receiver) -> ModelReceiver:
    """For whatever looks at the input of a detector."""
    if not isinstance(receiver, ModelReceiver):
        raise ValueError(f"this needs receiver=model: {type(receiver).__name__} has no detector")
    return receiver


def operator_of(
    layout: Layout, channel: Realisation, placement: Placement | None = None
) -> Operator:
    """G for the layout's waveform, users and antennas."""
    return operator_for_detectors(channel, layout.streams, placement, layout.antennas)


def _noise_of_frames(arrival: Arrival, layout: Layout) -> Tensor:
    return layout.antennas.with_antenna_axis(arrival.noise_var)[..., 0, 0, 0]


def _system(observation: Observation) -> System:
    return observation.received, observation.operator, observation.noise_var


def pilot_bits(index_llr: Tensor | None, arrival: Arrival, layout: Layout) -> Tensor:
    """The bits that the pilots are taken to carry."""
    if index_llr is not None:
        return hard_bits(index_llr)
    if arrival.truth is not None:
        return arrival.truth.index_bits
    return layout.mapper.anchor.new_zeros(layout.framing.blocks, layout.framing.pilot_bits)


def _join(of_pilots: Tensor | None, of_data: Tensor) -> Tensor:
    """The values of the pilots' and the data's bits in each block, as one row for the frame."""
    values = widened(of_data)
    if of_pilots is not None:
        values = torch.cat([of_pilots, values], -1)
    return values.flatten(-2)
