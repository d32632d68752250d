"""A channel whose settings are drawn anew for each frame."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch.nn.functional import pad

from torchlink._core.checks import require, suggest
from torchlink._core.seeds import drawn_from, global_seed
from torchlink._released.configs import built_again, settings_of
from torchlink.channels.base import Channel, ChannelWrapper, draw, has_closed_forms
from torchlink.channels.batch import ArrayBatch, array_batch
from torchlink.channels.profile import DelayProfile
from torchlink.channels.realisation import TapRealisation, covers
from torchlink.channels.sampled import from_taps
from torchlink.channels.varied_profile import Choices, VariedProfile
from torchlink.waveforms import Grid

Values = Sequence[Any] | Mapping[str, float]

# Each combination of settings is a channel that every batch calls, so ranges get few levels.
USUAL_COMBINATIONS = 32
MAX_COMBINATIONS = 256
FEWEST_LEVELS = 4
MOST_LEVELS = 16
OTHER_CHANNELS = "; to train on other kinds of channel, use train.mix"


class Varied(ChannelWrapper):
    """A channel, some of whose settings each frame draws for itself.

    A list gives equally likely values, and ``{"low": a, "high": b}`` an even range. Each user's
    channel has its own draw, which all of its antennas share.

    The speed, delay spread and profile of a delay profile with Jakes fading vary continuously and
    independently. Any other channel is built once for each combination of values, with 4 to 16
    levels for a range, and a batch takes about equally many frames from each. A range of integers
    stays whole if the channel's own value is an integer.

    Args:
        channel: gives all other settings.
        speed_kmh: the receiver's speeds in km/h, a list or a range.
        delay_spread_ns: the RMS delay spreads in nanoseconds, to which any profile is stretched; a
            list or a range.
        profile: a list of the names that `TDL` takes.
        **settings: a list or a range for any other argument of the channel or of one inside it.

    >>> from torchlink import TDL, Rayleigh
    >>> fast = Varied(TDL(), speed_kmh={"low": 0, "high": 500}, profile=["A", "C"])
    >>> round(fast.doppler_hz)
    12972
    >>> Varied(Rayleigh(), taps=[1, 4]).lags(Grid())
    range(0, 4)
    """

    def __init__(
        self,
        channel: Channel,
        *,
        speed_kmh: Values | None = None,
        delay_spread_ns: Values | None = None,
        profile: Sequence[str] | None = None,
        **settings: Values,
    ) -> None:
        named = {"speed_kmh": speed_kmh, "delay_spread_ns": delay_spread_ns, "profile": profile}
        given = {**named, **settings}
        choices = {name: _choices(name, each) for name, each in given.items() if each is not None}
        if VariedProfile.suits(channel, choices):
            model = VariedProfile(cast(DelayProfile, channel), choices)
            super().__init__(model)
            self.doppler_hz = model.doppler_hz
        else:
            combinations = _combinations(channel, choices)
            super().__init__(_Mixture([_with_settings(channel, each) for each in combinations]))
        self.to(channel.anchor)

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        return draw(self.channel, grid, batch, generator)


class _Mixture(Channel):
    """Gives each frame the taps of one of several equally likely channels."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        super().__init__()
        self._channels = channels
        self.members = torch.nn.ModuleList(channels)
        self.antennas = channels[0].antennas

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        frames = math.prod(batch.frames if isinstance(batch, ArrayBatch) else batch)
        # All members draw equally many frames, so no size has to be read back from a GPU.
        share: tuple[int, ...] = (math.ceil(frames / len(self._channels)),)
        if isinstance(batch, ArrayBatch):
            share = array_batch(share, batch.antennas, batch.correlation)
        drawn = [draw(channel, grid, share, generator) for channel in self._channels]
        lags = _union([each.lags for each in drawn])
        taps = [pad(each.taps(), _margins(each.lags, lags)) for each in drawn]
        instants = max(each.shape[-2] for each in taps)
        pool = torch.cat([each.expand(*share, instants, len(lags)) for each in taps])
        order = torch.rand(len(pool), device=pool.device, **drawn_from(generator)).argsort()
        return from_taps(grid, pool[order[:frames]].view(*batch, instants, len(lags)), lags)

    def check_antennas(self, rx: int, tx: int) -> None:
        for channel in self._channels:
            channel.check_antennas(rx, tx)

    def lags(self, grid: Grid) -> range:
        own = [channel.lags(grid) for channel in self._channels]
        for channel, lags in zip(self._channels, own, strict=True):
            require(
                covers(grid, lags) or not channel.keeps_blocks_apart(grid),
                "this channel fades each carrier by itself, so it has no echoes that fit the "
                "prefix and cannot vary from frame to frame: use train.mix",
            )
        return _union(own)

    def covariance(self, grid: Grid) -> np.ndarray:
        if not all(channel._has_closed_forms() for channel in self._channels):
            return super().covariance(grid)
        lags = self.lags(grid)
        padded = [
            np.pad(channel.covariance(grid), _margins(channel.lags(grid), lags))
            for channel in self._channels
        ]
        return np.mean(padded, 0)

    def max_doppler_hz(self, grid: Grid) -> float:
        return max(channel.max_doppler_hz(grid) for channel in self._channels)

    def nominal_power(self, grid: Grid) -> float:
        return float(np.mean([channel.nominal_power(grid) for channel in self._channels]))


def _union(ranges: Sequence[range]) -> range:
    return range(min(each.start for each in ranges), max(each.stop for each in ranges))


def _margins(own: range, every: range) -> tuple[int, int]:
    return own.start - every.start, every.stop - own.stop


def _choices(name: str, values: Any) -> Choices:
    if isinstance(values, Mapping) and set(values) == {"low", "high"}:
        ends = values["low"], values["high"]
        if all(isinstance(end, int | float) and math.isfinite(end) for end in ends):
            return Choices(ends, is_range=True)
    elif isinstance(values, list | tuple) and values:
        return Choices(values)
    raise ValueError(f"{name}={values}: give a list of values, or a range as {{low: 0, high: 500}}")


def _combinations(channel: Channel, choices: Mapping[str, Choices]) -> list[dict[str, Any]]:
    listed = math.prod(len(each.values) for each in choices.values() if not each.is_range)
    ranges = sum(each.is_range for each in choices.values())
    levels = round((USUAL_COMBINATIONS / listed) ** (1 / max(ranges, 1)))
    levels = min(max(levels, FEWEST_LEVELS), MOST_LEVELS)
    own = _all_settings(channel)
    values = [_levels(each, levels, own.get(name)) for name, each in choices.items()]
    count = math.prod(map(len, values))
    require(
        count <= MAX_COMBINATIONS,
        f"{' and '.join(choices)} give {count} channels (limit {MAX_COMBINATIONS}): vary fewer",
    )
    return [dict(zip(choices, each, strict=True)) for each in itertools.product(*values)]


def _levels(choices: Choices, count: int, own_value: Any) -> Sequence[Any]:
    """A range as the centres of ``count`` equal parts, or as its integers if it has no more."""
    if not choices.is_range:
        return choices.values
    low, high = sorted(choices.values)
    centres = (np.arange(count) + 0.5) / count
    if not all(isinstance(each, int) for each in (low, high, own_value)):
        return (low + (high - low) * centres).tolist()
    if high - low < count:
        return range(low, high + 1)
    return (low + ((high + 1 - low) * centres).astype(int)).tolist()


def _all_settings(channel: Channel) -> dict[str, Any]:
    """Its arguments, and those of the channels that it wraps."""
    settings = settings_of(channel)
    for inner in [each for each in settings.values() if isinstance(each, Channel)]:
        settings = _all_settings(inner) | settings
    return settings


def _with_settings(channel: Channel, changes: Mapping[str, Any]) -> Channel:
    """A channel like this one, with its weights, but with these arguments changed."""
    # A user's channel may draw its tables from the global generator.
    with global_seed("varied"):
        try:
            if channel._factory is not None:
                other = channel._factory(**changes)
            else:
                other = built_again(channel, _own_arguments(channel, changes))
        except ValueError as error:
            reason = str(error).removesuffix(OTHER_CHANNELS)
            raise ValueError(reason + OTHER_CHANNELS) from error
    layers = dict(channel.named_modules())
    for name, layer in other.named_modules():
        for key, parameter in layer.named_parameters(recurse=False):
            own = getattr(layers.get(name), key, None)
            require(
                own is not None and own.shape == parameter.shape,
                f"{' or '.join(changes)} changes the shape of the channel's weights {key}, of "
                "which a training has only one set: leave it fixed",
            )
            layer._parameters[key] = own
    return other


def _own_arguments(channel: Channel, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The changes to its constructor's call. A wrapper passes on those that are not its own."""
    own = settings_of(channel)
    wrapped = [name for name, each in own.items() if isinstance(each, Channel)]
    arguments = {name: value for name, value in changes.items() if name in own}
    others = {name: value for name, value in changes.items() if name not in own}
    if others and wrapped:
        return arguments | {name: _with_settings(own[name], others) for name in wrapped}
    for name in others:
        raise ValueError(f"{name} is no setting of {type(channel).__name__}: {suggest(name, own)}")
    return arguments
