"""What each axis of an array of responses counts."""

import math
from collections.abc import Sequence

import numpy as np

from torchlink._checks import require_choice
from torchlink._files import Variable, joined_parts
from torchlink.channels.files.request import Request
from torchlink.channels.static import SHAPES

ORDER = ("responses", "rx", "tx", "time", "taps")
LAST = ("taps", "paths", "frequency")  # three names for the last of them
NAMES = (*ORDER, *LAST[1:], "re_im")
USUAL = {0: (), 1: ("taps",), 2: ("responses", "taps"), 4: ("responses", "rx", "tx", "taps")}
# Receivers, their antennas, transmitters, their antennas; a batch may come before those.
SIONNA = ("responses", "rx", "responses", "tx", "paths", "time")
NONE = "-"  # an axis of length 1 that needs no name


def name_axes(found: Variable, delays: Variable | None, request: Request) -> list[str]:
    """One name for each axis: the user's, or else the usual ones if no others are as likely."""
    shape = found.array.shape
    if request.axes is not None:
        return _given(request.axes, found, request)
    if delays is not None and len(shape) in (6, 7) and found.is_complex:
        return ["responses"] * (len(shape) - 6) + list(SIONNA)
    long = [size for size in shape if size != 1]
    parts = [place for place, size in enumerate(long) if size == 2 and not found.is_complex]
    if len(long) in (3, 5) and (len(parts) == 1 or (len(long) == 5 and 4 in parts)):
        names = list(USUAL[len(long) - 1])
        names.insert(parts[-1], "re_im")
        return _spread(names, shape)
    if len(long) == 2 and parts:
        pair = "[taps,re_im]" if parts[-1] else "[re_im,taps]"
        raise ValueError(
            f"{request.path}: {found} can be read in several ways; set axes={pair} for real and "
            "imaginary parts, axes=[responses,taps] for real taps, or for a delay profile "
            "delay_unit=ns power_unit=db, in its own units"
        )
    is_array = len(shape) == 4 and len(long) > 2
    request.require(
        len(long) <= 2 or (is_array and (found.is_complex or shape[-1] != 2)),
        f"{found} is not {SHAPES}" + " beyond doubt" * is_array + "; name its axes, as in "
        f"axes={with_time_last(found)}, from {', '.join(NAMES)}",
    )
    names = list(USUAL[4]) if is_array else _spread(USUAL[len(long)], shape)
    return [("paths" if name == "taps" and delays else name) for name in names]


def with_time_last(found: Variable) -> str:
    """An example of ``axes`` with one name for each axis of the array."""
    count = found.array.ndim if found.array.ndim == 4 else found.array.squeeze().ndim
    if count < 4:
        names = ["responses", "taps", "time"][-max(count, 1) :]
    else:
        names = ["responses"] * (count - 4) + ["rx", "tx", "taps", "time"]
    return f"[{','.join(names)}]"


def in_order(array: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """As ``[responses, rx, tx, time, taps]``; axes of one name become one."""
    names = ["taps" if name in LAST else "responses" if name == NONE else name for name in names]
    if "re_im" in names:
        array = joined_parts(array, names.index("re_im"))
        names.remove("re_im")
    places = [[place for place, name in enumerate(names) if name == each] for each in ORDER]
    shape = [math.prod(array.shape[place] for place in own) for own in places]
    return array.transpose([place for own in places for place in own]).reshape(shape)


def delays_in_order(
    delays: Variable, found: Variable, names: list[str], request: Request
) -> np.ndarray:
    """As ``[responses, rx, tx, paths]``; antennas and responses may share their delays."""
    shape = found.array.shape
    for along in (("responses", "rx", "tx", *LAST), ("responses", *LAST), LAST):
        own = [size if name in along else 1 for size, name in zip(shape, names, strict=True)]
        if [size for size in own if size != 1] == list(delays.array.squeeze().shape):
            kept = [(size, name) for size, name in zip(own, names, strict=True) if name != "re_im"]
            array = delays.array.reshape([size for size, _ in kept]).astype(float)
            return in_order(array, [name for _, name in kept])[..., 0, :]
    raise ValueError(
        f"{request.path}: {delays} does not fit {found} as {described(shape, names)}; "
        f"name the axes, as in axes={with_time_last(found).replace('taps', 'paths')}, "
        "or for taps without delays set sample_rate_hz"
    )


def described(shape: Sequence[int], names: Sequence[str]) -> str:
    """
    >>> described((24, 1, 4), ["responses", "rx", "taps"])
    '(responses, taps)'
    """
    long = [name for size, name in zip(shape, names, strict=True) if size != 1]
    return f"({', '.join(long or ['taps'])})"


def _given(axes: Sequence[str], found: Variable, request: Request) -> list[str]:
    names, shape = [name.lower() for name in axes], found.array.shape
    for name in names:
        require_choice("axes", name, NAMES)
    long = sum(size != 1 for size in shape)
    request.require(
        len(names) in (len(shape), long),
        f"axes names {len(names)} axes, and {found} has {len(shape)}; give a name for each",
    )
    request.require(
        max(sum(name in LAST for name in names), names.count("time"), names.count("re_im")) <= 1,
        "axes may name time and re_im once, and one of taps, paths and frequency",
    )
    names = names if len(names) == len(shape) else _spread(names, shape)
    request.require(
        "re_im" not in names or (shape[names.index("re_im")] == 2 and not found.is_complex),
        f"re_im needs a real array with 2 entries on that axis, unlike {found}",
    )
    return names


def _spread(names: Sequence[str], shape: Sequence[int]) -> list[str]:
    """From the names of the axes that are longer than 1."""
    rest = iter(names)
    return [NONE if size == 1 else next(rest) for size in shape]
