"""What each axis of an array of responses counts."""

import math
from collections.abc import Sequence

import numpy as np

from torchlink._core.checks import require_choice
from torchlink.io.arrays.variables import Variable, joined_parts
from torchlink.io.channels.options import ChannelOptions

STANDARD_ORDER = ("responses", "rx", "tx", "time", "taps")
DELAY_AXES = ("taps", "paths", "frequency")  # any one of these takes the place of the taps
NAMES = (*STANDARD_ORDER, "paths", "frequency", "re_im")
UNNAMED = "-"  # an axis of length 1
DEFAULT_AXES = {
    0: [],
    1: ["taps"],
    2: ["responses", "taps"],
    4: ["responses", "rx", "tx", "taps"],
}
# Receivers, their antennas, transmitters, their antennas. A batch may come before those.
SIONNA_AXES = ("responses", "rx", "responses", "tx", "paths", "time")
SAMPLED_AXES = "responses,rx,responses,tx,time"  # of Sionna RT's cfr and taps, before the last


def name_axes(gains: Variable, delays: Variable | None, options: ChannelOptions) -> list[str]:
    """One name for each axis: the user's, or else the default if no other is as likely."""
    if options.axes is not None:
        return _given_axes(options.axes, gains, options)
    ndim = gains.array.ndim
    if delays is not None and ndim in (6, 7) and gains.is_complex:
        return ["responses"] * (ndim - 6) + list(SIONNA_AXES)
    # With at most two axes longer than 1, such an array is read as (responses, taps).
    if looks_ray_traced(gains) and len(_long_sizes(gains.array.shape)) > 2:
        raise ValueError(f"{options.path}: {ray_tracer_advice(gains, options)}")
    if names := _axes_with_re_im(gains, options):
        return names
    names = _default_axes(gains, options)
    if delays is not None:
        return renamed(names, "taps", "paths")
    return names


def renamed(names: list[str], old: str, new: str) -> list[str]:
    return [new if name == old else name for name in names]


def example_axes(gains: Variable) -> str:
    """A value for ``axes`` with as many names as the array needs, and with time last."""
    count = gains.array.squeeze().ndim
    if gains.array.ndim == 4:
        count = 4
    if count < 4:
        names = ["responses", "taps", "time"][-max(count, 1) :]
    else:
        names = ["responses"] * (count - 4) + ["rx", "tx", "taps", "time"]
    return f"[{','.join(names)}]"


def looks_ray_traced(gains: Variable) -> bool:
    return gains.array.ndim == 6 and gains.is_complex


def ray_tracer_advice(gains: Variable, options: ChannelOptions) -> str:
    """The keys for each of Sionna RT's two sampled arrays, whose shapes do not tell them apart."""
    link_rate = "the link's"
    if options.link_rate_hz is not None:
        link_rate += f" {options.link_rate_hz:.0f} Hz"
    advice = (
        f"{gains} has six axes, as Sionna RT's arrays have. For cfr, set "
        f"channel.axes=[{SAMPLED_AXES},frequency] channel.domain=frequency_centred ; for taps, "
        f"set channel.axes=[{SAMPLED_AXES},taps] channel.domain=time ; for cir, save its tau too. "
        "Set sample_rate_hz to the bins times their spacing, or to the bandwidth of the taps, "
        f"unless that is {link_rate}"
    )
    if gains.array.shape[4] > 1:
        advice += ", and time_step_s to 1 / sampling_frequency"
    return advice


def in_standard_order(array: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The array as ``[responses, rx, tx, time, taps]``. Axes of one name are merged."""
    standard_names = dict.fromkeys(DELAY_AXES, "taps") | {UNNAMED: "responses"}
    names = [standard_names.get(name, name) for name in names]
    if "re_im" in names:
        array = joined_parts(array, names.index("re_im"))
        names.remove("re_im")
    order = []
    shape = []
    for wanted in STANDARD_ORDER:
        axes = [axis for axis, name in enumerate(names) if name == wanted]
        order += axes
        shape.append(math.prod(array.shape[axis] for axis in axes))
    return array.transpose(order).reshape(shape)


def delays_in_standard_order(
    delays: Variable, gains: Variable, names: list[str], options: ChannelOptions
) -> np.ndarray:
    """The delays as ``[responses, rx, tx, paths]``. Antennas and responses may share theirs."""
    sizes = [size for size, name in zip(gains.array.shape, names, strict=True) if name != "re_im"]
    own_names = [name for name in names if name != "re_im"]
    for varying in (("responses", "rx", "tx"), ("responses",), ()):
        shape = [
            size if name in (*varying, *DELAY_AXES) else 1
            for size, name in zip(sizes, own_names, strict=True)
        ]
        if _long_sizes(shape) == _long_sizes(delays.array.shape):
            array = delays.array.reshape(shape).astype(float)
            return in_standard_order(array, own_names)[..., 0, :]
    raise ValueError(
        f"{options.path}: {delays} does not fit {gains} as {describe_axes(gains, names)}; "
        f"name the axes, as in axes={example_axes(gains).replace('taps', 'paths')}, "
        "or for taps without delays set sample_rate_hz"
    )


def describe_axes(gains: Variable, names: Sequence[str]) -> str:
    """The names of the axes that are longer than 1, as in ``(responses, taps)``."""
    shown = [name for size, name in zip(gains.array.shape, names, strict=True) if size != 1]
    return f"({', '.join(shown or ['taps'])})"


def _given_axes(axes: Sequence[str], gains: Variable, options: ChannelOptions) -> list[str]:
    names = [name.lower() for name in axes]
    shape = gains.array.shape
    for name in names:
        require_choice("axes", name, NAMES)
    options.require(
        len(names) in (len(shape), len(_long_sizes(shape))),
        f"axes names {len(names)} axes, and {gains} has {len(shape)}; give a name for each",
    )
    delay_axes = sum(name in DELAY_AXES for name in names)
    options.require(
        max(delay_axes, names.count("time"), names.count("re_im")) <= 1,
        "axes may name time and re_im once, and one of taps, paths and frequency",
    )
    if len(names) < len(shape):
        names = _with_unnamed_axes(names, shape)
    options.require(
        "re_im" not in names or (shape[names.index("re_im")] == 2 and not gains.is_complex),
        f"re_im needs a real array with 2 entries on that axis, unlike {gains}",
    )
    return names


def _axes_with_re_im(gains: Variable, options: ChannelOptions) -> list[str] | None:
    """For a real array that has a default shape and one more axis of length 2."""
    sizes = _long_sizes(gains.array.shape)
    if gains.is_complex or 2 not in sizes:
        return None
    if len(sizes) == 2:
        axes = "[taps,re_im]" if sizes[-1] == 2 else "[re_im,taps]"
        raise ValueError(
            f"{options.path}: {gains} can be read in several ways; set axes={axes} for real and "
            "imaginary parts, axes=[responses,taps] for real taps, or for a delay profile "
            "delay_unit=ns power_unit=db, in its own units"
        )
    if len(sizes) == 5 and sizes[-1] == 2:  # the other axes of length 2 are antennas
        position = 4
    elif len(sizes) in (3, 5) and sizes.count(2) == 1:
        position = sizes.index(2)
    else:
        return None
    names = list(DEFAULT_AXES[len(sizes) - 1])
    names.insert(position, "re_im")
    return _with_unnamed_axes(names, gains.array.shape)


def _default_axes(gains: Variable, options: ChannelOptions) -> list[str]:
    shape = gains.array.shape
    long_axes = len(_long_sizes(shape))
    if long_axes <= 2:
        return _with_unnamed_axes(DEFAULT_AXES[long_axes], shape)
    may_end_in_re_im = not gains.is_complex and shape[-1] == 2
    if len(shape) == 4 and not may_end_in_re_im:
        return list(DEFAULT_AXES[4])
    verdict = "is not clearly" if len(shape) == 4 else "is not"
    raise ValueError(
        f"{options.path}: {gains} {verdict} (responses, taps) or (responses, rx, tx, taps); "
        f"name its axes, as in axes={example_axes(gains)}, from {', '.join(NAMES)}"
    )


def _long_sizes(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _with_unnamed_axes(names: Sequence[str], shape: Sequence[int]) -> list[str]:
    """A name for every axis, from the names of those that are longer than 1."""
    remaining = iter(names)
    return [UNNAMED if size == 1 else next(remaining) for size in shape]
