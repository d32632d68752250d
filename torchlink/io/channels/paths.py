"""Responses that are sums of paths, each with a complex gain and a delay."""

import numpy as np

from torchlink.io.arrays.variables import Contents, Variable, require_finite
from torchlink.io.channels.axes import delays_in_standard_order
from torchlink.io.channels.options import ChannelOptions
from torchlink.io.channels.quantities import DelayUnit, delay_unit_of, names_link
from torchlink.io.channels.response_set import ResponseSet
from torchlink.io.wording import field_words, listed


def read_paths(
    contents: Contents,
    found: Variable,
    gains: np.ndarray,
    names: list[str],
    delay_variable: Variable,
    options: ChannelOptions,
) -> ResponseSet:
    """
    Args:
        found: the file's variable of gains.
        gains: its array in the standard order.
        names: of its axes.
    """
    delays = delays_in_standard_order(delay_variable, found, names, options)
    link_ids = _link_ids(contents, gains)
    if link_ids:
        gains, delays = _split_by_link(link_ids, gains.ravel(), delays.ravel())
    gains, delays = _clear_padding(gains, delays)
    options.require(bool(gains.any()), "all taps are zero")
    require_finite(options.path, gains)
    require_finite(options.path, delays)
    options.require(
        delays.min() >= 0 or options.remove_delay,
        f"{delay_variable.name} holds {delays.min():g}; start delays at 0, "
        "or set remove_delay=true",
    )
    unit = _unit(delay_variable, delays, options)
    responses = ResponseSet(gains, delays, unit.nanoseconds, are_taps=False)
    responses.facts.append(f"delays from {delay_variable} in {unit.name}")
    if link_ids:
        responses.is_split_by_link = True
        responses.facts.append(f"one response for each {listed(link_ids)}")
    return responses


def _unit(variable: Variable, delays: np.ndarray, options: ChannelOptions) -> DelayUnit:
    if not delays.any():  # any unit will do
        return DelayUnit(1.0, "ns")
    unit = delay_unit_of(variable.words, delays.max(), options)
    if unit is None:
        raise ValueError(f"{options.path}: {variable} has no unit; set delay_unit=ns (us, s)")
    return unit


def _clear_padding(gains: np.ndarray, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ray tracers pad their arrays with paths of no gain, at a delay of -1 or NaN."""
    is_nan = np.isnan(gains).all(3) & np.isnan(delays)
    gains = np.where(is_nan[..., None, :], 0, gains)
    shared_axes = tuple(axis for axis in range(4) if delays.shape[axis] == 1)
    has_gain = np.any(gains.any(3), shared_axes, keepdims=True)
    return gains, np.where(has_gain, delays, 0)


def _link_ids(contents: Contents, gains: np.ndarray) -> dict[str, np.ndarray]:
    """Beside one long list of paths, the vectors that say to which link each path belongs."""
    paths = gains.shape[-1]
    if gains.size != paths:
        return {}
    return {
        name: array.ravel()
        for name, array in contents.numbers_and_labels().items()
        if names_link(field_words(name)) and array.size == paths and len(np.unique(array)) > 1
    }


def _split_by_link(
    link_ids: dict[str, np.ndarray], gains: np.ndarray, delays: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A response for each link. The shorter ones are padded with paths of no gain."""
    paths_by_link: dict[tuple[object, ...], list[int]] = {}
    for path, link in enumerate(zip(*link_ids.values(), strict=True)):
        paths_by_link.setdefault(link, []).append(path)
    shape = len(paths_by_link), max(map(len, paths_by_link.values()))
    link_gains = np.zeros(shape, complex)
    link_delays = np.zeros(shape)
    for row, paths in enumerate(paths_by_link.values()):
        link_gains[row, : len(paths)] = gains[paths]
        link_delays[row, : len(paths)] = delays[paths]
    return link_gains[:, None, None, None], link_delays[:, None, None]
