"""Pulses: how the samples of a frame become a continuous signal, and are taken from it again."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_range, warn
from torchlink._core.constants import constant

Array = TypeVar("Array", np.ndarray, Tensor)

MAX_INTERFERENCE_DB = -35.0  # between the samples, from cutting a pulse


class Timing(Protocol):
    """What a pulse reads of the `Grid` that holds it."""

    @property
    def size(self) -> int: ...

    @property
    def cp(self) -> int: ...

    @property
    def padding(self) -> int: ...

    @property
    def shift(self) -> float: ...

    def add_prefix(self, blocks: Tensor, /) -> Tensor: ...

    def remove_prefix(self, stream: Tensor, /) -> Tensor: ...


class Pulse(ABC):
    """A transmit filter and its receive filter, which together leave the samples as they are.

    `Waveform.with_pulse` gives a waveform one. A subclass is a frozen dataclass, since tables are
    kept for each pulse.

    Method args:
        grid: the `Grid` of the frame.
        oversampling: the high rate over the grid's sample rate.

    Attributes:
        overlap: the samples of each prefix that it takes up.
        is_periodic: whether it interpolates each block by itself. A delay then acts on the block
            as a circular shift.
    """

    is_periodic = False

    @property
    def overlap(self) -> int:
        return 0

    @abstractmethod
    def taps(self, offsets: Array, grid: Timing) -> Array:
        """The response of both filters, which is 1 at 0, and 0 at other whole offsets in a block.

        Args:
            offsets: from a path's delay to the taps, in samples; a NumPy array or a tensor.
        """

    @abstractmethod
    def shape(self, stream: Tensor, grid: Timing, oversampling: int) -> Tensor:
        """The signal at the high rate, ``[..., oversampling * samples]``, at the same power.

        The frame is taken to repeat, so that its ends meet neighbours as its blocks do.

        Args:
            stream: complex ``[..., samples]``, prefixes included.
        """

    @abstractmethod
    def match(self, shaped: Tensor, grid: Timing, oversampling: int) -> Tensor:
        """The receive filter's output at the sample rate, which undoes `shape`.

        Args:
            shaped: complex ``[..., oversampling * samples]``.
        """

    def check(self, grid: Timing) -> None:  # noqa: B027
        """Raise ``ValueError`` if the pulse does not fit this timing."""


class Filter(Pulse):
    """A pulse that filters the whole stream. A subclass writes its frequency response.

    Method args:
        samples: how many a frame has, prefixes included.
    """

    @abstractmethod
    def response(self, samples: int, oversampling: int) -> np.ndarray:
        """The real gain of each DFT bin of ``oversampling * samples``; 1 in the pass band."""

    def shape(self, stream: Tensor, grid: Timing, oversampling: int) -> Tensor:
        gains = _response(self, stream.shape[-1], oversampling, like=stream)
        images = torch.fft.fft(stream, norm="forward").unsqueeze(-2) * gains
        return torch.fft.ifft(images.flatten(-2), norm="forward")

    def match(self, shaped: Tensor, grid: Timing, oversampling: int) -> Tensor:
        gains = _response(self, shaped.shape[-1] // oversampling, oversampling, like=shaped)
        images = torch.fft.fft(shaped).unflatten(-1, (oversampling, -1)) * gains
        return torch.fft.ifft(images.sum(-2) / oversampling)


@dataclass(frozen=True)
class Sinc(Filter):
    """The ideal low-pass filter, which a waveform has unless it is given another pulse."""

    def taps(self, offsets: Array, grid: Timing) -> Array:
        return _library_of(offsets).sinc(offsets)

    def response(self, samples: int, oversampling: int) -> np.ndarray:
        gains = np.zeros(oversampling * samples)
        gains[np.arange(samples) - samples // 2] = 1
        return gains


@dataclass(frozen=True)
class RRC(Filter):
    r"""A root raised cosine at each end. A path then makes the taps of a raised cosine.

    $$ p(t) = \operatorname{sinc}(t) \frac{\cos(π β t)}{1 − (2βt)^2} $$

    Args:
        roll_off: β, the bandwidth beyond the sample rate, as a share of it.
        span: the samples on each side at which the pulse is cut. The channel's taps are those of
            the whole pulse, so the cut acts only on the spectrum and through an amplifier.

    >>> from torchlink import OFDM
    >>> OFDM().with_pulse(RRC(roll_off=0.35)).grid.pulse
    RRC(roll_off=0.35, span=16)
    """

    roll_off: float = 0.22
    span: int = 16

    def __post_init__(self) -> None:
        require_range("roll_off", self.roll_off, 0, 1)
        require_range("span", self.span, 1, 1024)

    def taps(self, offsets: Array, grid: Timing) -> Array:
        # This form of the raised cosine has no singular point.
        sinc = _library_of(offsets).sinc
        slow = self.roll_off * offsets
        return math.pi / 4 * sinc(offsets) * (sinc(slow + 0.5) + sinc(slow - 0.5))

    def response(self, samples: int, oversampling: int) -> np.ndarray:
        impulse = self._impulse(oversampling)
        wrapped = np.zeros(oversampling * samples)
        np.add.at(wrapped, (np.arange(len(impulse)) - len(impulse) // 2) % len(wrapped), impulse)
        return np.fft.fft(wrapped).real / math.sqrt(oversampling)

    def check(self, grid: Timing) -> None:
        impulse = self._impulse(4)
        echoes = np.correlate(impulse, impulse, "full")[len(impulse) + 3 :: 4]
        level_db = 10 * math.log10(2 * np.sum(echoes**2))
        if level_db > MAX_INTERFERENCE_DB:
            warn(
                f"a pulse of roll_off={self.roll_off:g} that is cut at span={self.span} lets the "
                f"samples interfere at {level_db:.0f} dB, which only a link with an amplifier "
                "models: raise pulse.span"
            )

    def _impulse(self, oversampling: int) -> np.ndarray:
        """The cut pulse at the high rate, with an energy of 1."""
        beta = self.roll_off
        t = np.arange(-self.span * oversampling, self.span * oversampling + 1) / oversampling
        flanks = sum(
            np.cos(np.pi * (t + quarter)) * np.sinc(beta * t + quarter) for quarter in (-0.25, 0.25)
        )
        impulse = (1 - beta) * np.sinc((1 - beta) * t) + beta * flanks
        return impulse / np.linalg.norm(impulse)


@dataclass(frozen=True)
class WOLA(Pulse):
    """Weighted overlap and add: each block is interpolated periodically, and fades into the next.

    A path of delay τ turns bin k by exp(−j2πkτ/N), with k counted from the carrier. So the prefix
    needs no margin, only room for the ramp and the longest delay.

    Args:
        ramp: the samples at the start of each prefix over which a sin² window rises.
    """

    ramp: int = 8

    is_periodic = True

    def __post_init__(self) -> None:
        require_range("ramp", self.ramp, 0, 2**16)

    @property
    def overlap(self) -> int:
        return self.ramp

    def taps(self, offsets: Array, grid: Timing) -> Array:
        library = _library_of(offsets)
        periods = library.round(offsets / grid.size)
        within = offsets - periods * grid.size
        centre = grid.shift - (1 - grid.size % 2) / 2
        turns = centre * within / grid.size + grid.shift * periods
        periodic_sinc = library.sinc(within) / library.sinc(within / grid.size)
        return periodic_sinc * library.exp(2j * math.pi * turns)

    def shape(self, stream: Tensor, grid: Timing, oversampling: int) -> Tensor:
        blocks = Sinc().shape(grid.remove_prefix(stream), grid, oversampling)
        places = _places(grid, self.ramp, oversampling, like=stream)
        window = _window(grid, self.ramp, oversampling, like=stream)
        length = oversampling * (grid.cp + grid.size)
        extended = blocks.index_select(-1, places) * window
        own, tails = extended.tensor_split([length], -1)
        tails = torch.nn.functional.pad(tails.roll(1, -2), (0, length - tails.shape[-1]))
        return (own + tails).flatten(-2)

    def match(self, shaped: Tensor, grid: Timing, oversampling: int) -> Tensor:
        length = oversampling * (grid.cp + grid.size)
        inside = slice(oversampling * grid.cp, length)
        blocks = shaped.unflatten(-1, (-1, length))[..., inside]
        if grid.shift:
            blocks = blocks * _window(grid, self.ramp, oversampling, like=shaped)[inside].conj()
        return grid.add_prefix(Sinc().match(blocks, grid, oversampling))

    def check(self, grid: Timing) -> None:
        require(
            not grid.padding,
            "pulse=wola needs a cyclic prefix to fade in: use waveform.prefix=cyclic, or pulse=rrc",
        )
        require(
            self.ramp <= grid.cp,
            f"pulse.ramp={self.ramp} is longer than the prefix: raise waveform.cp={grid.cp}",
        )


def _library_of(values: np.ndarray | Tensor) -> ModuleType:
    return torch if isinstance(values, Tensor) else np


@constant
def _response(pulse: Filter, samples: int, oversampling: int) -> np.ndarray:
    """``[oversampling, samples]``: a row for each image of the spectrum."""
    return pulse.response(samples, oversampling).reshape(oversampling, samples) + 0j


def _instants(grid: Timing, ramp: int, oversampling: int) -> np.ndarray:
    """Those of a block with its prefix and its falling ramp, counted at the high rate."""
    return np.arange(-oversampling * grid.cp, oversampling * (grid.size + ramp))


@constant
def _places(grid: Timing, ramp: int, oversampling: int) -> np.ndarray:
    return _instants(grid, ramp, oversampling) % (oversampling * grid.size)


@constant
def _window(grid: Timing, ramp: int, oversampling: int) -> np.ndarray:
    """The two ramps, times the carrier of a grid that has a ``shift``."""
    instants = _instants(grid, ramp, oversampling)
    window = np.exp(2j * np.pi * grid.shift * instants / (oversampling * grid.size))
    if steps := oversampling * ramp:
        rise = np.sin(np.pi / 2 * (np.arange(steps) + 0.5) / steps) ** 2
        window[:steps] *= rise
        window[-steps:] *= 1 - rise
    return window
