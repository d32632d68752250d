"""The receiver that follows the model: a channel estimate, a detector and the decoder."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._bits import hard_bits
from torchlink._checks import require, require_range
from torchlink._released.estimators import estimate_with
from torchlink._settings import is_built_in
from torchlink._streams import global_seed
from torchlink._tensors import widened
from torchlink.channels import Realisation
from torchlink.layout import Layout
from torchlink.mapping import Mapper
from torchlink.receivers.blind import blind_choice, check_blind
from torchlink.receivers.detection.base import Detector, nan_flag, per_frame
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.divergence import diverged
from torchlink.receivers.estimation.base import ChannelEstimate, ChannelEstimator
from torchlink.receivers.operator import Operator
from torchlink.receivers.receiver import Arrival, Findings, Receiver
from torchlink.receivers.turbo import System, turbo_passes
from torchlink.waveforms.placement import Placement
from torchlink.waveforms.streams import side_by_side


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
    """Learns the channel from ``csi``, takes the pilots off, detects and decodes.

    Args:
        detector: sees one linear system and the layout's prior.
        csi: the true channel, or an estimator.
        turbo: how often, at most, the decoder's soft output goes back to the detector, and to
            an estimator that uses the data.
    """

    def __init__(self, detector: Detector, csi: ChannelEstimator, turbo: int = 0) -> None:
        super().__init__()
        require_range("turbo", turbo, 0, 100)
        self.detector, self.csi, self.turbo = detector, csi, turbo

    @property
    def needs_truth(self) -> bool:  # type: ignore[override]
        return self.csi.needs_truth

    @property
    def advance(self) -> int:  # type: ignore[override]
        return self.csi.advance

    @property
    def channel_power(self) -> float:  # type: ignore[override]
        return self.csi.channel_power

    def forward(self, arrival: Arrival, layout: Layout) -> Tensor:
        seen = self.observe(arrival, layout)
        return self._turbo(arrival, seen, layout)[0] if self.turbo else self._llr(seen, layout)

    def decide(self, arrival: Arrival, layout: Layout) -> Tensor:
        return self._decide(arrival, self.observe(arrival, layout), layout)[0]

    def examine(self, arrival: Arrival, layout: Layout) -> Findings:
        seen = self.observe(arrival, layout)
        bits, on_air = self._decide(arrival, seen, layout)
        channel, lost = seen.operator.channel, None
        if getattr(self.detector, "iterates", False):
            decided = layout.prior(layout.framing.split(hard_bits(on_air))[1])
            lost = diverged(decided, *seen[:3], layout.prior)
        is_truth = arrival.truth is not None and channel is arrival.truth.channel
        return Findings(bits, None if is_truth else channel, lost)

    def observe(self, arrival: Arrival, layout: Layout, prior: Mapper | None = None) -> Observation:
        """Run everything up to the detector.

        Args:
            prior: of the symbols, for the estimator; by default the layout's.
        """
        received, noise_var = arrival.bins, arrival.noise_var[..., 0, 0]
        if layout.antennas.receive_axes:
            received, noise_var = side_by_side(received), noise_var[..., 0]
        pilots, slm = layout.stream_pilots, layout.slm
        known, index_bits = self._estimate(arrival, layout.with_prior(prior) if prior else layout)
        noise_var = noise_var + known.error_var
        if pilots is not None:
            received = received - operator_of(layout, known.channel).apply(pilots(index_bits))
        placement = layout.placement
        if slm is not None:
            choice = arrival.side
            if choice is None:
                require(slm.blind, "slm needs its side information: pass side=, or use blind=true")
                plain = operator_of(layout, known.channel, placement)
                equalised = one_tap(received, plain, per_frame(noise_var, received))
                choice = blind_choice(*equalised, slm, layout.mapper)
            placement = slm.placement(choice).inside(placement)
        operator = operator_of(layout, known.channel, placement)
        index_llr = known.index_llr if layout.framing.pilot_bits else None
        return Observation(received, operator, noise_var, index_llr)

    def check(self, arrival: Arrival, layout: Layout) -> None:
        require(
            not layout.framing.pilot_bits or self.csi.reads_pilots,
            "pilots that carry bits need csi=lmmse or csi=spline",
        )
        if layout.slm is not None and layout.slm.blind:
            check_blind(layout.slm, layout.mapper)
        code = layout.framing.code
        require(
            not self.turbo or (code is not None and code.soft_output),
            f"turbo={self.turbo} needs a code with soft output: use code=ldpc",
        )
        self.csi.check(layout)
        if layout.antennas.pairs > 1:
            self._check_antennas(arrival, layout)
        seen = self.observe(arrival, layout)
        self.detector.check(seen.operator, layout.prior)
        if not is_built_in(self.detector):
            self._check_output(seen, layout)
        if code is not None:
            layout.mapper.llr(arrival.bins.new_zeros(layout.mapper.group_size), 1.0)

    def footprint(self, arrival: Arrival, layout: Layout) -> int:
        detector = self.detector.footprint(self.observe(arrival, layout).operator, layout.prior)
        return max(detector * layout.antennas.users, self.csi.footprint)

    def _check_output(self, seen: Observation, layout: Layout) -> None:
        try:
            with global_seed("check"):
                llr = self.detector(*seen[:3], layout.prior)
        except Exception:  # it may need gradients or a larger batch; real use will tell
            return
        bits = layout.channel_bits - layout.framing.blocks * layout.framing.pilot_bits
        is_real = isinstance(llr, Tensor) and not llr.is_complex()
        found = f"{llr.dtype} {list(llr.shape)}" if isinstance(llr, Tensor) else type(llr).__name__
        require(
            is_real and llr.ndim == seen.received.ndim and llr.shape[-2:].numel() == bits,
            f"{type(self.detector).__name__} gave {found} for one frame: give real LLRs "
            f"[1, {layout.framing.blocks}, {bits // layout.framing.blocks}], one for each bit of "
            "each block",
        )

    def _check_antennas(self, arrival: Arrival, layout: Layout) -> None:
        """Users' parts may have been written for one antenna, so they are tried."""
        detector, axes = self.detector, layout.channel_axes
        require(
            detector.takes_antennas,
            f"{type(detector).__name__} takes one antenna at each end: use detector=lmmse or ep",
        )
        culprit: ChannelEstimator | Detector = self.csi
        try:
            seen = self.observe(arrival, layout)
            if seen.operator.channel.terms.shape[:-3] != (1, *axes):
                raise RuntimeError(f"its channel lacks the last batch axes {list(axes)}")
            culprit = detector
            if (
                not is_built_in(detector)
                and self._llr(seen, layout).shape[-1] != layout.channel_bits
            ):
                raise RuntimeError("it gives another number of LLRs")
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"{type(culprit).__name__} does not work with several antennas ({error}): "
                "use tx_antennas=1 and rx_antennas=1"
            ) from error

    def _estimate(self, arrival: Arrival, layout: Layout) -> tuple[ChannelEstimate, Tensor]:
        """The estimate, and the bits that the pilots are taken to carry."""
        known = estimate_with(self.csi, arrival, layout)
        truth = arrival.truth
        if known.channel.nominal_power is None:
            power = truth.channel.nominal_power if truth else self.channel_power
            known.channel.nominal_power = power
        if known.index_llr is not None:
            return known, hard_bits(known.index_llr)
        if truth:
            return known, truth.index_bits
        return known, layout.mapper.anchor.new_zeros(
            layout.framing.blocks, layout.framing.pilot_bits
        )

    def _llr(self, seen: Observation, layout: Layout) -> Tensor:
        return _join(seen.index_llr, self.detector(*seen[:3], layout.prior))

    def _turbo(self, arrival: Arrival, seen: Observation, layout: Layout) -> tuple[Tensor, Tensor]:
        def estimate_again(frames: Tensor | None, prior: Mapper) -> System:
            return self.observe(arrival if frames is None else arrival[frames], layout, prior)[:3]

        again = estimate_again if self.csi.uses_data else None
        return turbo_passes(self.detector, seen[:3], seen.index_llr, layout, self.turbo, again)

    def _decide(self, arrival: Arrival, seen: Observation, layout: Layout) -> tuple[Tensor, Tensor]:
        """The information bits, and values that are positive where a bit on the air is 1."""
        if self.turbo:
            return self._turbo(arrival, seen, layout)[::-1]
        if layout.framing.code is not None:
            llr = self._llr(seen, layout)
            return layout.framing.decode(llr) + nan_flag(llr, 1), llr
        index_bits = None if seen.index_llr is None else hard_bits(seen.index_llr)
        bits = _join(index_bits, self.detector.decide(*seen[:3], layout.prior))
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
    return Operator(channel, layout.streams, placement, layout.antennas)


def _join(of_pilots: Tensor | None, of_data: Tensor) -> Tensor:
    of_data = widened(of_data)
    return (of_data if of_pilots is None else torch.cat([of_pilots, of_data], -1)).flatten(-2)
