"""A delay profile whose speed, delay spread and shape are drawn for each frame."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.seeds import drawn_from
from torchlink._core.tensors import complex_normal, lookup
from torchlink.channels.absolute import ABSOLUTE_PROFILES
from torchlink.channels.base import Channel, Redraw, has_closed_forms
from torchlink.channels.batch import direct_ray_gains, scattered_gains, shared_by_antennas
from torchlink.channels.doppler import LOS_DOPPLER, Doppler, doppler_hz
from torchlink.channels.interpolation import drawn_pulse_taps, lag_window
from torchlink.channels.path_realisation import PathRealisation
from torchlink.channels.profile import DEFAULT_CARRIER_GHZ, DelayProfile
from torchlink.channels.realisation import TapRealisation
from torchlink.channels.tdl import DEFAULT_SPREAD_NS, TDL, plain_name
from torchlink.channels.tones import Tones, uniform_shifts
from torchlink.waveforms import Grid

MAX_CORRELATION_ERROR = 0.01


class Choices(NamedTuple):
    """The values of one setting: equally likely ones, or the two ends of an even range."""

    values: Sequence[Any] = ()
    is_range: bool = False


class VariedProfile(Channel):
    """Draws all frames at once as sums of paths, so a range is continuous and costs no more."""

    delays_ns: Tensor
    amplitudes: Tensor
    dopplers_hz: Tensor
    stretches: Tensor

    @staticmethod
    def suits(channel: Channel, settings: Mapping[str, Choices]) -> bool:
        """Whether this class draws what the channel would draw with these settings."""
        return (
            isinstance(channel, DelayProfile)
            and channel._has_closed_forms()
            and channel.fading == "jakes"
            and not channel.round_delays
            and set(settings) <= {"speed_kmh", "delay_spread_ns", "profile"}
        )

    def __init__(self, channel: DelayProfile, settings: Mapping[str, Choices]) -> None:
        super().__init__()
        own = channel._arguments or {}
        speeds = _numbers("speed_kmh", settings)
        delay_spreads = _numbers("delay_spread_ns", settings)
        names = settings.get("profile", Choices())
        require(not names.is_range, "profile takes a list of names, not a range")
        carrier = own.get("carrier_ghz", DEFAULT_CARRIER_GHZ)
        dopplers = [doppler_hz(speed, carrier) for speed in speeds.values] or [channel.doppler_hz]
        delays, powers = _tables([_named(str(name), own) for name in names.values] or [channel])
        if delay_spreads.values:
            rms = np.sqrt((powers * delays**2).sum(1) - (powers * delays).sum(1) ** 2)
            require(bool((rms > 0).all()), "delay_spread_ns cannot stretch a profile of one delay")
            delays /= rms[:, None]
        stretches = delay_spreads.values or [1.0]
        self.speed_is_range = speeds.is_range
        self.stretch_is_range = delay_spreads.is_range
        self.doppler_hz = max(dopplers)
        self.longest_ns = delays.max() * max(stretches)
        self.min_lag = channel.min_lag
        self.max_lag = channel.max_lag
        self.tolerance = channel.tolerance
        tables = {
            "delays_ns": delays,
            "amplitudes": np.sqrt(powers),
            "dopplers_hz": dopplers,
            "stretches": stretches,
        }
        for name, values in tables.items():
            self.store_index(name, torch.tensor(values).to(self.anchor))

    @has_closed_forms
    def forward(
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> TapRealisation:
        like = self.anchor
        lags = self.lags(grid)
        rate = grid.sample_rate_hz
        Doppler(grid, self.doppler_hz, self.tolerance)  # This refuses a frame of too many periods.
        shape = shared_by_antennas(batch)
        source = drawn_from(generator)
        uniform = torch.rand(3, *shape, dtype=like.dtype, device=like.device, **source)
        rows = (uniform[0] * len(self.delays_ns)).long()
        stretch = _pick(self.stretches, uniform[1], self.stretch_is_range) * (1e-9 * rate)
        largest_shift = _pick(self.dopplers_hz, uniform[2], self.speed_is_range) / rate
        delays = lookup(self.delays_ns, rows) * stretch.unsqueeze(-1)
        shapes = (
            lookup(self.amplitudes, rows).unsqueeze(-1) * drawn_pulse_taps(delays, lags, grid) + 0j
        )
        # Gaussian gains on evenly spaced angles of arrival give a Jakes process exactly.
        count = self._angles(grid)
        centres = torch.arange(count, dtype=like.dtype, device=like.device) + 0.5
        angles = centres * (math.pi / count)
        normal = complex_normal((*batch, count, shapes.shape[-2]), like, generator)
        ray = direct_ray_gains(normal[..., :1, :1], batch) * shapes[..., :1, :]
        scattered = scattered_gains(normal[..., 1:], batch)
        gains = torch.cat([scattered @ shapes[..., 1:, :] * count**-0.5, ray], -2)
        cosines = torch.cat([angles.cos(), like.new_full((1,), LOS_DOPPLER)])
        shifts = largest_shift.unsqueeze(-1) * cosines
        possible_shifts = uniform_shifts(self.doppler_hz / (1e3 * grid.spacing_khz))
        tones = Tones(grid.size, tuple(possible_shifts.tolist()), self.tolerance / 4)
        return PathRealisation(grid, gains, lags, like.new_zeros(1), shifts, tones)

    def lags(self, grid: Grid) -> range:
        return lag_window(self.longest_ns, grid, self.min_lag, self.max_lag)

    def taps_before(self, drawn: TapRealisation, delay_s: float, redraw: Redraw) -> Tensor:
        from scipy.special import jv  # slow to import

        assert isinstance(drawn, PathRealisation)
        grid = drawn.grid
        order = 2 * self._angles(grid)
        turn = 2 * math.pi * self.doppler_hz * (delay_s + grid.samples / grid.sample_rate_hz)
        # A sum over evenly spaced angles has the correlation J₀, plus twice the J of this order.
        require(
            turn < order and 2 * jv(order, turn) < MAX_CORRELATION_ERROR,
            f"precoder.delay_s={delay_s:g} reaches further back than a varied channel follows its "
            "Jakes spectrum: use a shorter delay, or train.mix with fixed speeds",
        )
        return drawn.taps_before(delay_s)

    def _angles(self, grid: Grid) -> int:
        """How many angles of arrival give a Jakes process over a frame."""
        return math.ceil(math.pi * self.doppler_hz * grid.samples / grid.sample_rate_hz) + 8


def _tables(profiles: Sequence[DelayProfile]) -> tuple[np.ndarray, np.ndarray]:
    """Delays and powers, each ``[profiles, paths]``. Column 0 is for a direct ray."""
    shape = len(profiles), 1 + max(len(each.powers) for each in profiles)
    delays = np.zeros(shape)
    powers = np.zeros(shape)
    for row, each in enumerate(profiles):
        first = 0 if each.line_of_sight else 1
        columns = slice(first, first + len(each.powers))
        delays[row, columns] = each.delays_ns
        powers[row, columns] = each.powers
    return delays, powers


def _named(name: str, own: Mapping[str, Any]) -> TDL:
    """With the channel's delay spread, if the profile takes one."""
    if plain_name(name) in ABSOLUTE_PROFILES:
        return TDL(name)
    return TDL(name, own.get("delay_spread_ns", DEFAULT_SPREAD_NS))


def _numbers(name: str, settings: Mapping[str, Choices]) -> Choices:
    values, is_range = settings.get(name, Choices())
    require(
        all(isinstance(each, int | float) and 0 <= each < math.inf for each in values),
        f"{name}={list(values)}: give a list of values from 0 up, or a range of such",
    )
    return Choices([float(each) for each in values], is_range)


def _pick(values: Tensor, uniform: Tensor, is_range: bool) -> Tensor:
    if is_range:
        return torch.lerp(values[0], values[1], uniform)
    return lookup(values, (uniform * len(values)).long())
