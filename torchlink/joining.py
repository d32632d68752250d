"""Putting a link together from its parts, at first and whenever one is replaced."""

import copy
import inspect
from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import nn

from torchlink._checks import require, require_choice
from torchlink._settings import Configured
from torchlink._tensors import Layer, evaluating
from torchlink.air import Draw, check_fit
from torchlink.channels import Channel
from torchlink.coding import Code
from torchlink.framing import Framing
from torchlink.frontend import SLM, FrontEnd
from torchlink.layout import Layout
from torchlink.mapping import Mapper
from torchlink.receivers import Arrival, ChannelEstimator, Detector, ModelReceiver, Receiver
from torchlink.receivers.estimation.auto import default_csi
from torchlink.transmitter import Transmitter
from torchlink.waveforms import PilotPattern, Waveform

MAX_FOOTPRINT = 2**26
"""The most working values that one frame may need."""
OF_LAYOUT = [name for name in inspect.signature(Layout).parameters if name != "interleave"]
# Stored weights are named by these, and stored optimisers count on their order.
CHILDREN = ("mapper", "waveform", "channel", "detector", "csi", "pilots", "slm", "frontend")
# Each interface, and a member to know it by: a compiled or wrapped part is no instance of it.
INTERFACES = {
    "mapper": (Mapper, "bits_per_group"),
    "waveform": (Waveform, "modulate"),
    "channel": (Channel, "lags"),
    "detector": (Detector, "footprint"),
    "csi": (ChannelEstimator, "needs_truth"),
    "pilots": (PilotPattern, "mask"),
    "code": (Code, "decode"),
}


class Joined(Layer, ABC):
    """The parts of a link. Assigning to one gives what the constructor would have given.

    Attributes:
        layout: what the two ends agree on.
        transmitter: the sending half, which also works alone.
        receiver: the receiving half, which also works alone.
        footprint: the working values that one frame needs.
        channel_footprint: the values that the channels of one frame hold.
    """

    mapper: Mapper
    waveform: Waveform
    channel: Channel
    detector: Detector | None
    csi: ChannelEstimator | None
    pilots: PilotPattern | None
    slm: SLM | None
    frontend: FrontEnd | None
    framing: Framing
    layout: Layout
    transmitter: Transmitter
    receiver: Receiver
    charge_prefix: bool
    bits_per_frame: int
    data_symbols: int
    channel_axes: tuple[int, ...]
    channel_power: float
    footprint: int
    channel_footprint: int
    _parts: dict[str, Any]

    def __init__(self, parts: dict[str, Any]) -> None:
        super().__init__()
        _require_interfaces(parts)
        self.to(parts["mapper"].anchor)
        self._join(parts)

    def compile_kernels(self) -> None:
        """Apply ``torch.compile`` in each layer where it pays. It needs a compiler."""
        for module in self.modules():
            if module is not self and hasattr(module, "compile_kernels"):
                module.compile_kernels()  # type: ignore[operator]

    def with_parts(self, **changes: Any) -> Self:
        """Another link, with these arguments changed. It shares its other parts with this one.

        Args:
            changes: new values for arguments of the constructor.
        """
        for name in changes:
            require_choice("part", name, self._parts)
        other = copy.copy(self)
        other._modules, other._buffers = dict(self._modules), dict(self._buffers)
        other._join(self._changed(changes))
        return other

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in vars(self).get("_parts", ()):
            return super().__setattr__(name, value)
        parts = self._changed({name: value})
        before = dict(vars(self), _modules=dict(self._modules))
        try:
            return self._join(parts)
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise

    def _changed(self, changes: dict[str, Any]) -> dict[str, Any]:
        """The parts after the changes, with those renewed that were built from a replaced one."""
        _require_interfaces(changes)
        parts = self._parts | changes
        replaced = {id(self._parts[name]): value for name, value in changes.items()}
        for key in ("pilots", "csi", "detector", "receiver"):
            if key not in changes and (renewed := _renewed(parts[key], replaced)) is not parts[key]:
                replaced[id(parts[key])], parts[key] = renewed, renewed
        if changes.get("receiver") is not None:
            parts |= {"detector": None, "csi": None, "turbo": 0} | changes
        return parts

    @abstractmethod
    def _first_frame(self) -> tuple[Draw, Arrival]:
        """One frame, for the receiver to judge the link by."""

    def _join(self, parts: dict[str, Any]) -> None:
        interleave = parts["interleave"]
        if interleave is None:
            interleave = parts["turbo"] > 0 and parts["code"] is not None
        layout = Layout(**{name: parts[name] for name in OF_LAYOUT}, interleave=interleave)
        channel, frontend, grid = parts["channel"], parts["frontend"], layout.waveform.grid
        channel.to(self.anchor).check_antennas(layout.antennas.rx, layout.antennas.tx)
        _require_room(4 * layout.antennas.pairs * layout.antennas.users, layout)  # before any draw
        receiver, csi = _receiver(parts, layout)
        check_fit(layout.waveform, channel)
        children = {name: parts[name] for name in CHILDREN} | {"csi": csi}
        children |= {"framing": layout.framing}
        own_pilots = layout.stream_pilots if layout.stream_pilots is not layout.pilots else None
        children |= {"stream_pilots": own_pilots, "receiver": parts["receiver"]}
        others = {k: v for k, v in self._modules.items() if k not in children}
        self._modules = {k: v for k, v in children.items() if v is not None} | others
        # The views are no children, or each part's weights would be stored twice.
        views = parts | children | {"layout": layout, "receiver": receiver, "_parts": parts}
        vars(self).update(
            views,
            transmitter=Transmitter(layout, frontend),
            bits_per_frame=layout.bits,
            data_symbols=layout.data_symbols,
            channel_axes=layout.channel_axes,
            channel_power=channel.nominal_power(grid),
        )
        for name in self._modules:
            vars(self).pop(name, None)
        self.to(self.anchor)
        self.footprint, self.channel_footprint = self._check_receiver()

    @torch.no_grad()
    def _check_receiver(self) -> tuple[int, int]:
        """Let the receiver refuse the link; return the two footprints."""
        with evaluating(self):
            draw, arrival = self._first_frame()
            self.receiver.check(arrival, self.layout)
            width = self.receiver.footprint(arrival, self.layout)
        antennas = self.layout.antennas
        widths = width * max(antennas.rx, antennas.tx), self.transmitter.footprint * antennas.tx
        of_channel = draw.channel.terms.numel() + draw.channel.gains.numel()
        return _require_room(max(*widths, antennas.pairs), self.layout), of_channel


def _require_interfaces(parts: dict[str, Any]) -> None:
    for name, (kind, member) in INTERFACES.items():
        part = parts.get(name)
        if isinstance(part, type):
            raise ValueError(f"{name} is the class {part.__name__}: pass {part.__name__}(...)")
        others = [k for k, (other, _) in INTERFACES.items() if isinstance(part, other)]
        require(
            not others or name in others,
            f"{name} is a {type(part).__name__}, which is a {' and a '.join(others)}: the order is "
            "Link(mapper, waveform, channel, detector)",
        )
        require(
            part is None or isinstance(part, kind) or hasattr(part, member),
            f"{name} is a {type(part).__name__}: make it a subclass of "
            f"{'.'.join(kind.__module__.split('.')[:2])}.{kind.__name__}",
        )


def _require_room(width: int, layout: Layout) -> int:
    """The working values of a frame that has ``width`` of them for each sample."""
    footprint = width * layout.waveform.blocks * layout.waveform.size
    fewer = "waveform.blocks" + " or antennas" * (layout.antennas.pairs > 1)
    require(
        footprint <= MAX_FOOTPRINT,
        f"one frame would need {footprint:.2g} working values (limit {MAX_FOOTPRINT:.2g}): "
        f"use fewer {fewer}, or a matrix-free detector (one_tap, cd_mamp, mamp)",
    )
    return footprint


def _receiver(parts: dict[str, Any], layout: Layout) -> tuple[Receiver, ChannelEstimator | None]:
    receiver, detector, csi, turbo = (parts[k] for k in ("receiver", "detector", "csi", "turbo"))
    if receiver is None:
        require(detector is not None, "a link needs a detector, or a receiver of your own")
        require(not isinstance(detector, Receiver), "pass a Receiver as receiver=, not as detector")
        csi = default_csi(layout, parts["channel"]) if csi is None else csi
        return ModelReceiver(detector, csi, turbo), csi
    require(isinstance(receiver, Receiver), "receiver must be a subclass of torchlink's Receiver")
    require(
        detector is None and csi is None and not turbo,
        "detector, csi and turbo have no effect beside a receiver of your own: leave them out",
    )
    return receiver, None


def _renewed(part: Any, replaced: dict[int, Any]) -> Any:
    """The part, or a new one if it was built from something that has been replaced."""
    arguments = part._arguments if isinstance(part, Configured) else None
    if not arguments or [*part.parameters()]:  # what has been trained must not be lost
        return part
    layers = {name: value for name, value in arguments.items() if isinstance(value, nn.Module)}
    new = {name: replaced.get(id(old), _renewed(old, replaced)) for name, old in layers.items()}
    return part if all(new[k] is v for k, v in layers.items()) else type(part)(**arguments | new)
