"""From a resolved config to a link, and to the identity of its counts."""

import hashlib
import json
from typing import Any

import torch

from torchlink._checks import require, require_choice
from torchlink._files import existing_file
from torchlink.channels import Channel
from torchlink.link import Link
from torchlink.mapping import Mapper
from torchlink.receivers import Detector
from torchlink.study.catalogue import GROUPS, Config
from torchlink.study.instantiate import checked, construct
from torchlink.study.overrides import flattened
from torchlink.waveforms import Waveform
from torchlink.weights import load_weights

FLAGS = ("code_index_bits", "shared_channel", "charge_prefix")
INTERFACES = {"mapper": Mapper, "waveform": Waveform, "channel": Channel, "detector": Detector}


def build_link(config: Config, device: torch.device) -> Link:
    parts: dict[str, Any] = {}

    def add(group: str, **context: Any) -> None:
        values = dict(config[group])
        weights = values.pop("weights", None)
        # Users' layers draw their initial weights from the global generator.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(checked("seed", config["seed"], int) % 2**32)
            parts[group] = construct(group, values, **parts, **context)
        if interface := INTERFACES.get(group):
            require(
                isinstance(parts[group], interface),
                f"{group}._target_ must name a subclass of torchlink's {interface.__name__}",
            )
        if weights is not None:
            load_weights(parts[group], str(weights), group)

    for group in ("waveform", "channel", "mapper", "pilots", "csi", "detector", "code", "frontend"):
        add(group)
    add(
        "slm", symbols=parts["waveform"].symbols - (parts["pilots"].count if parts["pilots"] else 0)
    )
    link = Link(**parts, **{flag: checked(flag, config[flag], bool) for flag in FLAGS})
    if config["weights"] is not None:
        load_weights(link, str(config["weights"]))
    require_choice("dtype", config["dtype"], ("float32", "float64"))
    link = link.to(device, getattr(torch, config["dtype"])).eval()
    if checked("compile", config["compile"], bool):
        link.compile_kernels()
    return link


def identity_of(config: Config, device: torch.device) -> dict[str, Any]:
    """Everything that decides the counts of a frame. Files count by content, wherever they lie."""
    keys = [*GROUPS, *FLAGS, "weights", "theory", "seed", "dtype", "oversampling", "include_prefix"]
    keys.remove("spreading")  # it counts through the mapper that uses it
    if config["pick"]["rank"] is not None:
        keys.append("pick")
    identity = dict(flattened({key: config[key] for key in keys}))
    for key, value in identity.items():
        if key.rpartition(".")[2] in ("path", "weights") and value is not None:
            digest = hashlib.sha256(existing_file(str(value)).read_bytes()).hexdigest()
            identity[key] = f"<file {digest[:16]}>"
    return json.loads(json.dumps(identity | {"device": device.type}))
