"""The record of what a link is made of."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from torch import nn

from torchlink._core.checks import require, require_choice, warn
from torchlink._core.settings import Configured
from torchlink._released.configs import built_again
from torchlink.channels import Channel
from torchlink.coding import Code
from torchlink.frontend import SLM
from torchlink.layout import Layout
from torchlink.mapping import Mapper
from torchlink.operators.antennas import Antennas
from torchlink.precoding import Precoder
from torchlink.precoding.prior import PrecodedChannel
from torchlink.receivers import ChannelEstimator, Detector, PhaseTracker, Receiver
from torchlink.sync import Preamble
from torchlink.sync.residual import SynchronisedChannel
from torchlink.waveforms import PilotPattern, Waveform

# A compiled or wrapped part is no instance of its interface, so each is also known by a member.
INTERFACES = {
    "mapper": (Mapper, "bits_per_group", "mapping"),
    "waveform": (Waveform, "modulate", "waveforms"),
    "channel": (Channel, "lags", "channels"),
    "detector": (Detector, "footprint", "receivers"),
    "csi": (ChannelEstimator, "needs_truth", "receivers"),
    "pilots": (PilotPattern, "mask", "waveforms"),
    "code": (Code, "decode", "coding"),
    "sync": (Preamble, "align", "sync"),
    "precoder": (Precoder, "needs_channel", "precoding"),
    "tracker": (PhaseTracker, "passes", "receivers"),
}
# Each of these may have been built from a part before it.
DEPENDENT_PARTS = ("pilots", "sync", "csi", "detector", "receiver")


@dataclass(frozen=True)
class Parts:
    """The arguments of `Link`, as they were given."""

    mapper: Mapper
    waveform: Waveform
    channel: Channel
    detector: Detector | None
    csi: ChannelEstimator | None
    pilots: PilotPattern | None
    slm: SLM | None
    code: Code | None
    frontend: nn.Module | None
    code_index_bits: bool
    shared_channel: bool
    charge_prefix: bool
    receiver: Receiver | None
    turbo: int
    interleave: bool | None
    tx_antennas: int
    rx_antennas: int
    sync: Preamble | None
    tracker: PhaseTracker | None
    overlapping_users: int | None
    user_powers_db: Sequence[float] | None
    precoder: Precoder | None

    def __post_init__(self) -> None:
        for name in INTERFACES:
            _require_interface(name, getattr(self, name))
        require(
            self.frontend is None or isinstance(self.frontend, nn.Module),
            f"frontend={self.frontend!r} is no layer: pass a FrontEnd(...), a Chain(...), "
            "a stage or an nn.Module",
        )

    def layout(self) -> Layout:
        """What the two ends agree on."""
        interleave = self.interleave
        if interleave is None:
            interleave = self.turbo > 0 and self.code is not None
        return Layout(
            self.mapper,
            self.waveform,
            pilots=self.pilots,
            slm=self.slm,
            code=self.code,
            code_index_bits=self.code_index_bits,
            interleave=interleave,
            shared_channel=self.shared_channel,
            tx_antennas=self.tx_antennas,
            rx_antennas=self.rx_antennas,
            sync=self.sync,
            overlapping_users=self.overlapping_users,
            user_powers_db=self.user_powers_db,
            precoder=self.precoder,
        )

    def changed(self, changes: dict[str, Any]) -> "Parts":
        """The record after the changes. A part that was built from a replaced one is built anew."""
        for name in changes:
            require_choice("part", name, PART_NAMES)
        if changes.get("receiver") is not None:
            changes = {"detector": None, "csi": None, "turbo": 0} | changes
        successors = {id(getattr(self, name)): new for name, new in changes.items()}
        if "precoder" in changes:  # `behind_precoder` puts the new one in front of the channel.
            for key, model in self._unprecoded_channels().items():
                successors[key] = successors.get(id(model), model)
        return self._with_successors(changes, successors)

    def behind_precoder(self) -> "Parts":
        """The record for the receiver, in which each channel model stands behind the precoder."""
        if self.precoder is None:
            models = self._unprecoded_channels()
            return self._with_successors({}, models) if models else self
        users = 1 if self.shared_channel else self.waveform.users
        array = Antennas(self.rx_antennas, self.tx_antennas, users)
        successors: dict[int, Any] = {}
        for assumed in (*self._assumed_channels(), self.channel):
            prior = PrecodedChannel.of(assumed, self.precoder, self.waveform, array)
            successors[id(assumed)] = successors.setdefault(id(prior.channel), prior)
        seen = self._with_successors({"channel": successors[id(self.channel)]}, successors)
        if not all(isinstance(each, PrecodedChannel) for each in seen._assumed_channels()):
            warn(
                "a part with parameters was built from the channel without the precoder, so its "
                "prior lacks the array gain: build the link from config keys, as study.run does"
            )
        return seen

    def _assumed_channels(self) -> list[Channel]:
        return [each for name in DEPENDENT_PARTS for each in _models_in(getattr(self, name))]

    def _unprecoded_channels(self) -> dict[int, Any]:
        """The model inside each prior that stands behind a precoder, by the ``id`` of that."""
        priors = [each for each in self._assumed_channels() if isinstance(each, PrecodedChannel)]
        return {id(prior): prior.channel for prior in priors}

    def _with_successors(self, changes: dict[str, Any], successors: dict[int, Any]) -> "Parts":
        parts = replace(self, **changes)
        for name in DEPENDENT_PARTS:
            if name not in changes:
                old = getattr(self, name)
                successors[id(old)] = _rebuilt(old, successors)
                parts = replace(parts, **{name: successors[id(old)]})
            if name == "sync" and self.sync is not None:
                successors[id(self.sync.prior)] = parts.prior
        return parts

    @property
    def prior(self) -> Channel:
        """The channel as the receiver's estimator meets it."""
        return self.channel if self.sync is None else self.sync.prior

    def behind_sync(self, part: Any) -> Any:
        """An estimator or a receiver, built anew with `prior` in place of the channel."""
        if not isinstance(part, Configured):
            return part
        if self.sync is None:
            require(
                not any(isinstance(each, SynchronisedChannel) for each in _channels_of(part)),
                f"{type(part).__name__} was built from sync.prior, and expects the delay that a "
                "synchroniser leaves: keep the sync, or build it from the channel",
            )
            return part
        prior = self.sync.prior
        kept = {id(each): each for each in (self.sync, prior, *_priors_in(part))}
        rebuilt = _rebuilt(part, kept | {id(prior.channel): prior})
        if not all(isinstance(each, SynchronisedChannel) for each in _channels_of(rebuilt)):
            warn(
                f"the prior of {type(part).__name__} has no room for the errors of "
                "synchronisation, which can cause an error floor: build it with sync.prior as "
                "its channel"
            )
        return rebuilt


PART_NAMES = tuple(field.name for field in fields(Parts))


def _require_interface(name: str, part: Any) -> None:
    interface, member, package = INTERFACES[name]
    if isinstance(part, type):
        raise ValueError(f"{name} is the class {part.__name__}: pass {part.__name__}(...)")
    roles = [role for role, (other, *_) in INTERFACES.items() if isinstance(part, other)]
    require(
        not roles or name in roles,
        f"{name} is a {type(part).__name__}, which is a {' and a '.join(roles)}: the order is "
        "Link(mapper, waveform, channel, detector)",
    )
    require(
        part is None or isinstance(part, interface) or hasattr(part, member),
        f"{name} is a {type(part).__name__}: make it a subclass of "
        f"torchlink.{package}.{interface.__name__}",
    )


def _channels_of(part: Configured) -> list[Channel]:
    return [each for each in (part._arguments or {}).values() if isinstance(each, Channel)]


def _models_in(part: Any) -> list[Channel]:
    """The channels that it or its own parts were built from, less those behind a synchroniser."""
    if isinstance(part, SynchronisedChannel) or not isinstance(part, Configured):
        return []
    if isinstance(part, Channel):
        return [part]
    return [model for each in (part._arguments or {}).values() for model in _models_in(each)]


def _priors_in(part: Any) -> list[SynchronisedChannel]:
    """Those that it or its own parts were built from. They allow for a synchroniser already."""
    if isinstance(part, SynchronisedChannel):
        return [part]
    if not isinstance(part, Configured):
        return []
    return [prior for each in (part._arguments or {}).values() for prior in _priors_in(each)]


def _rebuilt(part: Any, successors: dict[int, Any]) -> Any:
    """The part, or a new one if one of its arguments has a successor, given by its ``id``."""
    if not isinstance(part, Configured) or not part._arguments:
        return part
    if list(part.parameters()):  # What has been trained must not be lost.
        return part
    changes = {}
    for name, old in part._arguments.items():
        if isinstance(old, nn.Module):
            new = successors[id(old)] if id(old) in successors else _rebuilt(old, successors)
            if new is not old:
                changes[name] = new
    if not changes:
        return part
    return built_again(part, changes)
