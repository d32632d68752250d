"""The keys that every waveform and every channel has, since each puts it inside another one."""

from typing import Any

from torchlink._core.checks import require, require_choice
from torchlink.channels import FrequencyOffset
from torchlink.study.catalogue import Config
from torchlink.study.instantiate import call, checked, construct, locate, parameters_of
from torchlink.waveforms import FramePrefixed, Waveform, ZeroPadded

PREFIXES = {"zero": ZeroPadded, "frame": FramePrefixed}
TIMING = ("size", "cp", "blocks", "spacing_khz")


def construct_part(group: str, config: Config, **context: Any) -> Any:
    """``construct``, with ``waveform.prefix`` and ``channel.cfo_hz`` applied."""
    if group == "waveform" and _is_ours(group, config, "prefix"):
        return _with_prefix(**config)
    if group == "channel" and _is_ours(group, config, "cfo_hz"):
        values = dict(config)
        offset = checked("channel.cfo_hz", values.pop("cfo_hz"), float | None)
        channel = construct(group, values, **context)
        if not offset:
            return channel
        return call(group, FrequencyOffset, {"cfo_hz": offset}, channel=channel)
    return construct(group, config, **context)


def _is_ours(group: str, config: Config, key: str) -> bool:
    """A user's class may have an argument of that name, with a meaning of its own."""
    target = config.get("_target_")
    return key in config and bool(target) and key not in parameters_of(locate(group, target))


def _with_prefix(prefix: Any, **values: Any) -> Any:
    prefix = checked("waveform.prefix", prefix, str).lower()
    require_choice("waveform.prefix", prefix, ("cyclic", *PREFIXES))
    if prefix == "cyclic":
        return construct("waveform", values)
    require(
        all(key in values for key in TIMING),
        f"waveform.prefix={prefix} needs a class that takes {', '.join(TIMING)}",
    )

    if values["size"] is None:  # it follows from the waveform's other keys, as from a file
        plain = construct("waveform", values)
        values["size"] = plain.size + (plain.cp if prefix == "zero" else 0)

    def kind(**timing: Any) -> Waveform:
        try:
            return construct("waveform", values | timing)
        except ValueError as error:  # the outer call names the group again
            raise ValueError(str(error).removeprefix("waveform").lstrip(".: ")) from error

    return call("waveform", PREFIXES[prefix], {key: values[key] for key in TIMING}, kind=kind)
