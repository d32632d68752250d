"""Building the two ends of a link from its parts, and refusing parts that do not fit."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchlink._core.checks import require, warn
from torchlink._core.seeds import seeded_generator
from torchlink._core.tensors import Layer, evaluating
from torchlink.channels import Channel
from torchlink.channels.base import ChannelWrapper
from torchlink.channels.interpolation import require_room
from torchlink.channels.realisation import prefix_needed
from torchlink.layout import Layout
from torchlink.link.capture import CapturePropagation
from torchlink.link.parts import Parts
from torchlink.link.prefix_energy import PrefixEnergy
from torchlink.link.propagation import Propagation
from torchlink.mapping.index import despreading_colours_noise
from torchlink.receivers import Arrival, Equaliser, ModelReceiver, Receiver
from torchlink.receivers.estimation.auto import default_csi
from torchlink.transmitter import Transmitter
from torchlink.waveforms import Waveform

MAX_FOOTPRINT = 2**26
"""The most working values that one frame may need."""

MAX_DOPPLER_CYCLES = 0.2  # in a frame; by then Jakes fading has halved what a beam adds

# Stored weights are named by these parts, and stored optimisers count on their order.
NAMED_PARTS = ("mapper", "waveform", "channel", "detector", "csi", "pilots", "slm", "frontend")


@dataclass(frozen=True)
class Assembly:
    """Everything that follows from a link's parts.

    Attributes:
        layers: the link's submodules. The two ends are not among them, since they hold the same
            parts, whose weights would then be stored twice.
        footprint: the working values that one frame needs.
        channel_footprint: the values that the channels of one frame hold.
    """

    parts: Parts
    transmitter: Transmitter
    propagation: Propagation
    receiver: Receiver
    prefix_energy: PrefixEnergy
    layers: dict[str, nn.Module]
    footprint: int
    channel_footprint: int

    def tracked(self, arrival: Arrival) -> Arrival:
        """The arrival behind the phase tracker, if there is one."""
        if self.parts.tracker is None:
            return arrival
        return self.parts.tracker(arrival, self.transmitter.layout, self.receiver)


def assemble(parts: Parts, like: Tensor) -> Assembly:
    """Build both ends on the device and at the precision of ``like``, and try them on a frame."""
    _group(vars(parts)).to(like)
    seen = parts.behind_precoder()
    layout = seen.layout()
    antennas = layout.physical_antennas
    parts.channel.check_antennas(parts.rx_antennas, parts.tx_antennas)
    parts.waveform.check_lags(parts.prior.lags(parts.waveform.grid))
    _frame_footprint(4 * antennas.pairs * antennas.users, layout)  # A draw would need this much.
    receiver = _receiver(seen, layout)
    _warn_of_misfit(parts.waveform, parts.prior)
    _warn_of_ageing_beam(parts)
    _warn_of_uncalibrated_llrs(parts)
    transmitter = Transmitter(layout, parts.frontend, parts.channel)
    propagation = _propagation(parts.channel, seen, transmitter, receiver)
    layers = _layers(parts, layout, receiver)

    with torch.no_grad(), evaluating(_group(layers).to(like)):
        bits = transmitter.random_bits(1, seeded_generator("check", "bits", device=like.device))
        draw = propagation.seeded_draw(bits, ("check",))
        [arrival] = propagation.arrivals(draw, [1.0])
        receiver.check(arrival, layout)
        if parts.tracker is not None:
            parts.tracker(arrival, layout, receiver)
        receiver_width = receiver.footprint(arrival, layout)
    width = max(
        receiver_width * max(antennas.rx, layout.antennas.tx),
        transmitter.footprint * antennas.tx,
        antennas.pairs,
        propagation.footprint,
    )
    return Assembly(
        parts,
        transmitter,
        propagation,
        receiver,
        PrefixEnergy(layout, parts.channel),
        layers,
        footprint=_frame_footprint(width, layout),
        channel_footprint=draw.channel.terms.numel() + draw.channel.gains.numel(),
    )


def _receiver(parts: Parts, layout: Layout) -> Receiver:
    if parts.receiver is not None:
        require(
            isinstance(parts.receiver, Receiver),
            "receiver must be a subclass of torchlink's Receiver",
        )
        kind = type(parts.receiver).__name__
        for name in ("detector", "csi"):
            require(
                getattr(parts, name) is None,
                f"{name}= has no effect beside receiver={kind}(...): leave it out of the link",
            )
        require(
            parts.turbo in (0, getattr(parts.receiver, "turbo", 0)),
            f"turbo={parts.turbo} has no effect beside a {kind}, to which the link adds no turbo "
            "passes: set turbo=0, or receiver=model",
        )
        return parts.behind_sync(parts.receiver)
    if parts.detector is None:
        raise ValueError("a link needs a detector, or a receiver of your own")
    require(
        not isinstance(parts.detector, Receiver), "pass a Receiver as receiver=, not as detector"
    )
    csi = parts.behind_sync(parts.csi)
    if csi is None:
        csi = default_csi(layout, parts.prior)
    return ModelReceiver(parts.detector, csi, parts.turbo)


def _propagation(
    channel: Channel, seen: Parts, transmitter: Transmitter, receiver: Receiver
) -> Propagation:
    if seen.sync is None:
        return Propagation(transmitter, channel, seen.channel, receiver)
    return CapturePropagation(transmitter, channel, seen.channel, receiver, seen.sync)


def _layers(parts: Parts, layout: Layout, receiver: Receiver) -> dict[str, nn.Module]:
    layers = {name: getattr(parts, name) for name in NAMED_PARTS}
    if parts.receiver is None:
        layers["csi"] = receiver.csi
    for name, layer in layout.named_children():
        layers.setdefault(name, layer)
    layers["receiver"] = None if parts.receiver is None else receiver
    layers["tracker"] = parts.tracker
    return {name: layer for name, layer in layers.items() if layer is not None}


def _group(values: Mapping[str, object]) -> nn.Module:
    """The modules among the values as one module, to be moved or switched to ``eval`` together."""
    group = Layer()
    for name, value in values.items():
        if isinstance(value, nn.Module):
            group.add_module(name, value)
    return group


def _frame_footprint(width: int, layout: Layout) -> int:
    """The working values of a frame that has ``width`` of them for each sample."""
    footprint = width * layout.waveform.blocks * layout.waveform.size
    fewer = "waveform.blocks or antennas" if layout.antennas.pairs > 1 else "waveform.blocks"
    require(
        footprint <= MAX_FOOTPRINT,
        f"one frame would need {footprint:.2g} working values (limit {MAX_FOOTPRINT:.2g}): "
        f"use fewer {fewer}, or a matrix-free detector (one_tap, cd_mamp, mamp)",
    )
    return footprint


def _warn_of_uncalibrated_llrs(parts: Parts) -> None:
    if parts.code is None:
        return
    if isinstance(parts.detector, Equaliser) and despreading_colours_noise(parts.mapper):
        warn(
            f"mapper.rule={parts.mapper.rule} despreads by matrices that are not unitary, so its "
            "LLRs are overconfident and the code does worse than it could: use mapper.rule=auto"
        )
    if not getattr(parts.detector, "calibrated", True):
        warn(
            f"the LLRs of {type(parts.detector).__name__} can be overconfident, so the code may "
            "do worse than it could: for a coded baseline use detector=ep or detector=lmmse"
        )


def _warn_of_ageing_beam(parts: Parts) -> None:
    """A precoder without a delay looks like ideal beamforming, but it is kept for a whole frame."""
    precoder = parts.precoder
    if precoder is None or not precoder.needs_channel or parts.tx_antennas == 1:
        return
    channel = parts.channel
    while isinstance(channel, ChannelWrapper):  # An offset turns all antennas alike.
        channel = channel.channel
    grid = parts.waveform.grid
    cycles = channel.max_doppler_hz(grid) * grid.samples / grid.sample_rate_hz
    if cycles > MAX_DOPPLER_CYCLES and not precoder.delay_s:
        warn(
            f"the precoder keeps its W for a frame, which lasts {cycles:.2g} cycles of the Doppler "
            "shift, so the beam is stale even at precoder.delay_s=0: for the full array gain, "
            "lower channel.speed_kmh or waveform.blocks"
        )


def _warn_of_misfit(waveform: Waveform, channel: Channel) -> None:
    """Warn where the waveform is not made for the channel."""
    lags = channel.lags(waveform.grid)
    if waveform.grid.pulse.is_periodic and not channel.keeps_blocks_apart(waveform.grid):
        require_room(waveform.grid, prefix_needed(lags))
    if channel.common_delay and not channel.keeps_blocks_apart(waveform.grid):
        warn(
            f"all paths share a delay of {channel.common_delay}, with which the channel needs a "
            f"prefix of {prefix_needed(lags)} samples, and the blocks interfere: set "
            "channel.remove_delay=true to take it out, as a synchronised receiver does"
        )
    elif not channel.keeps_blocks_apart(waveform.grid):
        warn(
            f"the prefix (waveform.cp={waveform.cp}) is shorter than the "
            f"{prefix_needed(lags)} samples that a channel of {len(lags)} taps needs: "
            "the blocks interfere, and the detector does not model it"
        )
    if waveform.max_doppler_hz < float("inf"):
        doppler = channel.max_doppler_hz(waveform.grid)
        if doppler > waveform.max_doppler_hz:
            spacings = doppler / (1e3 * waveform.native.grid.spacing_khz)
            warn(
                f"the Doppler shift reaches {spacings:.2g} carrier "
                f"spacings, more than {waveform.title} is tuned for: raise waveform.alpha"
            )
