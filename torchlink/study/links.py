"""From a resolved config to a link."""

import functools
from typing import Any

import torch

from torchlink._core.checks import require, require_choice
from torchlink._released.moved import names_moved_from
from torchlink.channels import Channel, Kronecker
from torchlink.frontend.scrambling import scrambled_symbols
from torchlink.layout import Layout
from torchlink.link import Link
from torchlink.mapping import Mapper
from torchlink.operators.antennas import Antennas
from torchlink.operators.overlap import Overlap
from torchlink.precoding import Precoder
from torchlink.precoding.prior import PrecodedChannel
from torchlink.receivers import Detector, Receiver
from torchlink.study.catalogue import ANTENNAS, FLAGS, UNCORRELATED, Config
from torchlink.study.instantiate import checked, construct, locate, parameters_of
from torchlink.study.wrappers import construct_part
from torchlink.waveforms import Waveform
from torchlink.weights import load_weights

INTERFACES = {
    "mapper": Mapper,
    "waveform": Waveform,
    "channel": Channel,
    "detector": Detector,
    "receiver": Receiver,
}
BUILDING_ORDER = (
    "waveform", "channel", "precoder", "mapper", "pilots", "sync", "csi", "detector", "code",
    "frontend", "tracker",
)  # fmt: skip
__getattr__ = names_moved_from(__name__)


def build_link(config: Config, device: torch.device) -> Link:
    """Each part may ask for the earlier ones, by an argument of the same name."""
    options = {flag: checked(flag, config[flag], bool) for flag in FLAGS}
    options |= {key: checked(key, config[key], int) for key in ("turbo", *ANTENNAS)}
    options["interleave"] = checked("interleave", config["interleave"], bool | None)
    users = checked("overlapping_users", config["overlapping_users"], int | None)
    powers_db = checked("user_powers_db", config["user_powers_db"], list[float] | None)
    options |= {"overlapping_users": users, "user_powers_db": powers_db}
    Antennas(options["rx_antennas"], options["tx_antennas"])  # Too many are refused at once.
    senders = {key: options[key] for key in (*ANTENNAS, "shared_channel")}
    seed = checked("seed", config["seed"], int)
    parts: dict[str, Any] = {}
    precoded: dict[str, Any] = {}

    def add(group: str, **context: Any) -> None:
        context |= precoded
        if parts.get("sync") is not None:  # Later parts meet the channel behind the synchroniser.
            context["channel"] = parts["sync"].prior
        parts[group] = _build_part(group, config.get(group, {}), seed, parts | context)

    for group in BUILDING_ORDER:
        add(group, **senders)
        if group == "waveform" and (pulse := construct("pulse", config.get("pulse", {}))):
            parts[group] = parts[group].with_pulse(pulse)
        if group == "channel" and any(config[key] != value for key, value in UNCORRELATED.items()):
            parts[group] = Kronecker(parts[group], **{key: config[key] for key in UNCORRELATED})
        if group == "precoder" and parts[group] is not None:
            if config["weights"] is not None and parts[group].state_dict():
                # Its weights decide the statistics from which the later parts are built.
                load_weights(parts[group], str(config["weights"]), group)
            # To later parts, a layer is an antenna, and the precoder a part of the channel.
            precoded["channel"] = _precoded_channel(parts, options)
            senders["tx_antennas"] = parts[group].layers
        if group == "mapper":  # Later parts serve the antennas of all users who overlap.
            overlap = Overlap.of(parts[group], users, powers_db)
            senders["tx_antennas"] = overlap.all_antennas(senders["tx_antennas"])
    add("slm", symbols=scrambled_symbols(parts["waveform"], parts["pilots"]))
    if config["receiver"]["_target_"] is None:
        require(
            config["receiver"].get("weights") is None, "receiver.weights needs receiver._target_"
        )
    else:
        add("receiver", **senders, layout=_layout(parts, options))
        parts["detector"] = None
        if takes(config, "csi"):
            parts["csi"] = None  # The receiver holds it.
    link = Link(**parts, **options)
    if config["weights"] is not None:
        load_weights(link, str(config["weights"]))
    require_choice("dtype", config["dtype"], ("float32", "float64"))
    link = link.to(device, getattr(torch, config["dtype"])).eval()
    if checked("compile", config["compile"], bool):
        link.compile_kernels()
    return link


def _precoded_channel(parts: dict[str, Any], options: dict[str, Any]) -> PrecodedChannel:
    waveform = parts["waveform"]
    precoder = parts["precoder"]
    require(
        isinstance(precoder, Precoder),
        "precoder._target_ must name a subclass of torchlink's Precoder",
    )
    users = 1 if options["shared_channel"] else waveform.users
    array = Antennas(options["rx_antennas"], options["tx_antennas"], users)
    return PrecodedChannel(parts["channel"], precoder, waveform, array)


def _build_part(
    group: str, config: Config, seed: int, context: dict[str, Any], /, **changes: Any
) -> Any:
    values = config | changes
    weights = values.pop("weights", None)
    # Users' layers draw their initial weights from the global generator.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**32)
        part = construct_part(group, values, **context)
    if group in INTERFACES and not isinstance(part, INTERFACES[group]):
        advice = (
            f"{group}._target_ must name a subclass of torchlink's {INTERFACES[group].__name__}"
        )
        if isinstance(part, Receiver):
            advice += ", or be given as receiver._target_"
        raise ValueError(advice)
    if weights is not None:
        load_weights(part, str(weights), group)
    if group == "channel":
        part._factory = functools.partial(_build_part, group, config, seed, context)
    return part


def takes(config: Config, part: str) -> bool:
    """Whether the config's receiver has a use for its ``detector`` or ``csi``."""
    target = config["receiver"]["_target_"]
    return target is None or part in parameters_of(locate("receiver", target))


def device_of(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, index = name.partition(":")
    known = kind in ("cpu", "cuda") and (index or "0").isdigit()
    require(known, f"device={name} is unknown: choose from auto, cpu, cuda, cuda:1, …")
    require(
        kind == "cpu" or int(index or 0) < torch.cuda.device_count(),
        f"device={name}: PyTorch finds {torch.cuda.device_count()} CUDA devices; use device=cpu",
    )
    return torch.device(name)


def _layout(parts: dict[str, Any], options: dict[str, Any]) -> Layout:
    arguments: dict[str, Any] = parts | options | {"interleave": bool(options["interleave"])}
    return Layout(**{name: arguments[name] for name in parameters_of(Layout)})
