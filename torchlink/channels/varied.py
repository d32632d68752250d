"""A channel whose speed, delay spread and profile are drawn anew for each frame."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlink._checks import require
from torchlink._streams import drawn_from
from torchlink._tensors import complex_normal, lookup
from torchlink.channels.absolute import ABSOLUTE_PROFILES
from torchlink.channels.base import Channel, has_closed_forms
from torchlink.channels.batch import direct_ray_gains, scattered_gains, shared_by_antennas
from torchlink.channels.doppler import LOS_DOPPLER, Doppler, doppler_hz
from torchlink.channels.interpolation import drawn_pulse_taps, lag_window
from torchlink.channels.path_realisation import PathRealisation
from torchlink.channels.profile import DEFAULT_CARRIER_GHZ, DelayProfile
from torchlink.channels.realisation import TapRealisation
from torchlink.channels.tdl import DEFAULT_SPREAD_NS, TDL, plain_name
from torchlink.channels.tones import Tones, uniform_shifts
from torchlink.waveforms import Grid

Values = Sequence[float] | Mapping[str, float]


class Varied(Channel):
    """A delay profile with Jakes fading, some of whose settings each frame draws for itself.

    A list gives equally likely values, and ``{"low": a, "high": b}`` an even range. The users'
    channels of a frame draw apart; its pairs of antennas share their settings.

    Args:
        channel: a `TDL` or another `DelayProfile`, which gives all other settings.
        speed_kmh: the receiver's speeds in km/h, a list or a range.
        delay_spread_ns: the RMS delay spreads in nanoseconds, to which any profile is stretched; a
            list or a range.
        profile: a list of the names that `TDL` takes.

    >>> fast = Varied(TDL(), speed_kmh={"low": 0, "high": 500}, profile=["A", "C"])
    >>> round(fast.doppler_hz)
    12972
    """

    delays_ns: Tensor
    amplitudes: Tensor
    dopplers_hz: Tensor
    stretches: Tensor

    def __init__(
        self,
        channel: DelayProfile,
        *,
        speed_kmh: Values | None = None,
        delay_spread_ns: Values | None = None,
        profile: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        require(
            isinstance(channel, DelayProfile)
            and channel.fading == "jakes"
            and not channel.round_delays,
            "only channel=tdl or a delay profile, with Jakes fading and unrounded delays, can "
            "vary from frame to frame: for other channels use train.mix",
        )
        require(
            channel._has_closed_forms(),
            f"{type(channel).__name__} has a forward of its own, which varying its profile would "
            "leave out: use train.mix",
        )
        own = channel._arguments or {}
        profiles = [channel] if profile is None else [_named(name, own) for name in _names(profile)]
        carrier = own.get("carrier_ghz", DEFAULT_CARRIER_GHZ)
        speeds, self.any_speed = _stated("speed_kmh", speed_kmh)
        dopplers = [doppler_hz(speed, carrier) for speed in speeds] or [channel.doppler_hz]
        spreads, self.any_spread = _stated("delay_spread_ns", delay_spread_ns)
        # Column 0 is for a direct ray.
        delays, powers = np.zeros(
            (2, len(profiles), 1 + max(len(each.powers) for each in profiles))
        )
        for row, each in enumerate(profiles):
            columns = slice(1 - each.line_of_sight, 1 - each.line_of_sight + len(each.powers))
            delays[row, columns], powers[row, columns] = each.delays_ns, each.powers
        if spreads:
            rms = np.sqrt((powers * delays**2).sum(1) - (powers * delays).sum(1) ** 2)
            require(bool((rms > 0).all()), "delay_spread_ns cannot stretch a profile of one delay")
            delays /= rms[:, None]
        self.doppler_hz, self.longest_ns = max(dopplers), delays.max() * max(spreads, default=1)
        self.min_lag, self.max_lag, self.tolerance = (
            channel.min_lag,
            channel.max_lag,
            channel.tolerance,
        )
        for name, values in (
            ("delays_ns", delays),
            ("amplitudes", np.sqrt(powers)),
            ("dopplers_hz", dopplers),
            ("stretches", spreads or [1.0]),
        ):
            self.store_index(name, torch.tensor(values).to(self.anchor))
        self.to(channel.anchor)

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        like, lags = self.anchor, self.lags(grid)
        Doppler(grid, self.doppler_hz, self.tolerance)  # refuses a frame of too many periods
        shape = shared_by_antennas(batch)
        source = drawn_from(generator)
        shares = torch.rand(3, *shape, dtype=like.dtype, device=like.device, **source)
        rows = (shares[0] * len(self.delays_ns)).long()
        stretch = _pick(self.stretches, shares[1], self.any_spread) * (1e-9 * grid.sample_rate_hz)
        largest = _pick(self.dopplers_hz, shares[2], self.any_speed) / grid.sample_rate_hz
        delays = lookup(self.delays_ns, rows) * stretch.unsqueeze(-1)
        shapes = lookup(self.amplitudes, rows).unsqueeze(-1) * drawn_pulse_taps(delays, lags) + 0j
        # Gaussian gains on evenly spread angles of arrival give a Jakes process exactly.
        count = math.ceil(math.pi * self.doppler_hz * grid.samples / grid.sample_rate_hz) + 8
        angles = (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) * (
            math.pi / count
        )
        normal = complex_normal((*batch, count, shapes.shape[-2]), like, generator)
        ray = direct_ray_gains(normal[..., :1, :1], batch) * shapes[..., :1, :]
        scattered = scattered_gains(normal[..., 1:], batch)
        gains = torch.cat([scattered @ shapes[..., 1:, :] * count**-0.5, ray], -2)
        shifts = largest.unsqueeze(-1) * torch.cat([angles.cos(), like.new_full((1,), LOS_DOPPLER)])
        reach = uniform_shifts(self.doppler_hz / (1e3 * grid.spacing_khz))
        tones = Tones(grid.size, tuple(reach.tolist()), self.tolerance / 4)
        return PathRealisation(grid, gains, lags, like.new_zeros(1), shifts, tones)

    def lags(self, grid: Grid) -> range:
        return lag_window(self.longest_ns, grid, self.min_lag, self.max_lag)


def _names(profile: Any) -> list[str]:
    require(isinstance(profile, list | tuple) and bool(profile), f"profile={profile}: give a list")
    return [str(name) for name in profile]


def _named(name: str, own: Mapping[str, Any]) -> TDL:
    """With the channel's delay spread, if the profile takes one."""
    is_absolute = plain_name(name) in ABSOLUTE_PROFILES
    return TDL(
        name, DEFAULT_SPREAD_NS if is_absolute else own.get("delay_spread_ns", DEFAULT_SPREAD_NS)
    )


def _stated(name: str, values: Values | None) -> tuple[list[float], bool]:
    """The numbers, and whether they are the ends of a range."""
    if values is None:
        return [], False
    is_range = isinstance(values, Mapping) and set(values) == {"low", "high"}
    numbers = [values["low"], values["high"]] if is_range else values  # type: ignore[call-overload]
    require(
        isinstance(numbers, list | tuple)
        and bool(numbers)
        and all(isinstance(each, int | float) and 0 <= each < math.inf for each in numbers),
        f"{name}={values}: give a list of values from 0 up, or a range as {{low: 0, high: 500}}",
    )
    return [float(each) for each in numbers], is_range


def _pick(values: Tensor, share: Tensor, is_range: bool) -> Tensor:
    if is_range:
        return torch.lerp(values[0], values[1], share)
    return lookup(values, (share * len(values)).long())
