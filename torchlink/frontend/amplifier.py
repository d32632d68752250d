"""A power amplifier on the oversampled stream, and the search for its back-off."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchlink._core.checks import require, require_range
from torchlink._core.constants import cast
from torchlink._core.seeds import fixed_rng
from torchlink._core.tensors import abs2, as_tensor
from torchlink._core.tracing import has_values, uncompiled
from torchlink.frontend.emission import MIN_SAMPLES, Bands, aclr_db
from torchlink.frontend.measures import MAX_OVERSAMPLING
from torchlink.frontend.stages import Signal, TransmitStage, require_samples_like

MIN_BACKOFF_DB = -20.0
MAX_BACKOFF_DB = 60.0
FIRST_BACKOFF_DB = 4.0
SEARCH_STEP_DB = 4.0
SEARCH_TOLERANCE_DB = 0.002
SLOPE_STEP_DB = 0.1
NOISE_SAMPLES = 2**15


class PowerAmplifier(TransmitStage):
    """The waveform's pulse, an amplifier at the high rate, and the matched filter.

    Each antenna of each user has one, all at the same back-off. The output is scaled back to the
    mean power of the input, so the SNR refers to the amplifier's output. A link measures the levels
    on fixed frames of its own signal, and tells its receiver the gain and the distortion power.
    Outside a link the stage takes its input to be white and Gaussian.

    Args:
        model: maps complex ``[..., samples]`` at the high rate to as many, with a gain of about 1
            for weak signals. Its attribute ``saturation`` is its largest output power; without one
            that is 1. A predistorter or a filter goes with it into an ``nn.Sequential``.
        backoff_db: the input back-off: the saturation power over the mean input power, in dB.
        aclr_db: in its place, the adjacent channel leakage ratio for which it is found, in dB.
        oversampling: the high rate over the sample rate.
        aclr_offset: the distance of the neighbouring channels, in units of the sample rate.
        aclr_width: the width of the bands in which the ACLR is measured, likewise.
    """

    _fixed = ("backoff_db", "aclr_db", "oversampling", "aclr_offset", "aclr_width")

    def __init__(
        self,
        model: nn.Module,
        *,
        backoff_db: float | None = None,
        aclr_db: float | None = None,
        oversampling: int = 4,
        aclr_offset: float = Bands.offset,
        aclr_width: float = Bands.width,
    ) -> None:
        super().__init__()
        require(isinstance(model, nn.Module), f"the amplifier {model!r} is no nn.Module")
        require(
            (backoff_db is None) != (aclr_db is None),
            "the amplifier needs one level: give either backoff_db or aclr_db, and the other null",
        )
        require_range("backoff_db", backoff_db or 0, MIN_BACKOFF_DB, 120)
        require_range("aclr_db", aclr_db or 0, 0, 100)
        self.bands = Bands(aclr_offset, aclr_width)
        require_range("oversampling", oversampling, 1, MAX_OVERSAMPLING)
        require(
            oversampling >= self.bands.oversampling,
            f"oversampling={oversampling} does not reach the neighbouring channels: use "
            f"{self.bands.oversampling} or more",
        )
        self.model = model
        self.backoff_db = backoff_db
        self.aclr_db = aclr_db
        self.oversampling = oversampling
        self.footprint = 2 * oversampling

    def forward(self, signal: Signal) -> Signal:
        drive, _ = self.calibrate(_white_noise(signal))
        return drive(signal)

    @uncompiled
    def calibrate(self, signal: Signal) -> tuple["Drive", "Levels"]:
        """The amplifier as it is driven by signals like this one, and what that gives.

        Both are differentiable in the signal and in the model, through the back-off as well.

        Args:
            signal: many frames of what reaches the stage.
        """
        grid = signal.grid
        require(
            grid.samples >= MIN_SAMPLES,
            f"an amplifier needs frames of {MIN_SAMPLES} samples to resolve its spectrum, and "
            f"these have {grid.samples}: raise waveform.blocks",
        )
        shaped = shape(signal, self.oversampling)
        saturation = _saturation_of(self.model)
        filled_share = 1 - grid.padding / grid.size
        input_power = (abs2(shaped.samples) / signal.power).mean() / filled_share
        one = torch.ones_like(input_power)

        def driven(backoff_db: Tensor | float) -> Drive:
            gain = (saturation * 10 ** (-backoff_db / 10) / input_power).sqrt()
            return Drive(self.model, self.oversampling, gain, one)

        def aclr_at(backoff_db: Tensor | float) -> Tensor:
            return aclr_db(driven(backoff_db).amplify(shaped), self.bands)

        if self.aclr_db is None:
            backoff_db = as_tensor(self.backoff_db or 0.0, one)
        else:
            backoff_db = _backoff_for(self.aclr_db, aclr_at, one)
        drive = driven(backoff_db)
        output = drive.amplify(shaped)
        output_power = (abs2(output.samples) / signal.power).mean() / filled_share
        require(
            not has_values(output_power) or 0 < output_power.item() < math.inf,
            f"the amplifier {type(self.model).__name__} gives zeros, NaN or Inf: check it, or "
            "raise frontend.backoff_db",
        )
        scale = (input_power / output_power).sqrt()
        levels = Levels(
            backoff_db,
            output_backoff_db=10 * (saturation / output_power).log10(),
            saturation_db=10 * (saturation * scale**2).log10(),
            aclr_db=aclr_db(output, self.bands),
        )
        return Drive(self.model, self.oversampling, drive.input_gain, scale), levels


class Levels(NamedTuple):
    """The levels of a driven amplifier, each a scalar in dB.

    Attributes:
        input_backoff_db: the saturation power over the mean input power.
        output_backoff_db: the saturation power over the mean output power.
        saturation_db: the saturation power over the nominal power of the signal.
        aclr_db: the adjacent channel leakage ratio of the worst sender.
    """

    input_backoff_db: Tensor
    output_backoff_db: Tensor
    saturation_db: Tensor
    aclr_db: Tensor


@dataclass(frozen=True, eq=False)
class Drive:
    """An amplifier between two gains, as a step from a signal to a signal.

    Attributes:
        input_gain: from a signal of a nominal power of 1 to the model's input.
        output_gain: from the model's output back to such a signal.
    """

    model: Callable[[Tensor], Tensor]
    oversampling: int
    input_gain: Tensor
    output_gain: Tensor

    def __call__(self, signal: Signal) -> Signal:
        return match(self.emit(signal))

    def emit(self, signal: Signal) -> Signal:
        """What leaves the antennas, at the high rate."""
        return self.amplify(shape(signal, self.oversampling))

    def amplify(self, shaped: Signal) -> Signal:
        """`emit`, for a signal that has passed the pulse."""
        amplitude = shaped.power**0.5
        output = self.model(shaped.samples * (self.input_gain / amplitude))
        require_samples_like(shaped.samples, output, type(self.model).__name__)
        return shaped.with_samples(output * (self.output_gain * amplitude))


def shape(signal: Signal, oversampling: int) -> Signal:
    """The signal behind the pulse of its grid."""
    require(signal.oversampling == 1, "the pulse needs a signal at the sample rate: decimate first")
    grid = signal.grid
    return signal.with_samples(grid.pulse.shape(signal.samples, grid, oversampling), oversampling)


def match(shaped: Signal) -> Signal:
    """The signal behind the receive filter of its grid's pulse."""
    grid = shaped.grid
    return shaped.with_samples(grid.pulse.match(shaped.samples, grid, shaped.oversampling), 1)


def _saturation_of(model: nn.Module) -> float:
    if isinstance(model, nn.Sequential) and len(model) and not hasattr(model, "saturation"):
        return _saturation_of(model[-1])
    return getattr(model, "saturation", 1.0)


def _backoff_for(
    target_db: float, aclr_at: Callable[[Tensor | float], Tensor], like: Tensor
) -> Tensor:
    """The back-off at which the ACLR reaches the target, with the gradient of that root."""
    from scipy.optimize import brentq  # slow to import

    if not has_values(like):
        return as_tensor(FIRST_BACKOFF_DB, like)

    @functools.cache
    @torch.no_grad()
    def excess(backoff_db: float) -> float:
        return float(aclr_at(backoff_db)) - target_db

    high = FIRST_BACKOFF_DB
    while not excess(high) >= 0:
        high += SEARCH_STEP_DB
        if high > MAX_BACKOFF_DB:
            raise ValueError(
                f"frontend.aclr_db={target_db:g} is out of reach, since this signal has "
                f"{excess(high) + target_db:.1f} dB at any back-off: lower it, or raise pulse.span "
                "or pulse.ramp, or lower pulse.roll_off"
            )
    low = high - SEARCH_STEP_DB
    while excess(low) > 0:
        if low <= MIN_BACKOFF_DB:  # Even a hard limiter would leak less than is allowed.
            return as_tensor(MIN_BACKOFF_DB, like)
        high = low
        low -= SEARCH_STEP_DB
    root = brentq(excess, low, high, xtol=SEARCH_TOLERANCE_DB)
    if not torch.is_grad_enabled():
        return as_tensor(root, like)
    # A Newton step of length 0 has the gradient that the implicit function theorem gives.
    reached = aclr_at(root)
    slope = (excess(root + SLOPE_STEP_DB) - excess(root)) / SLOPE_STEP_DB
    return root - (reached - reached.detach()) / max(slope, 1e-3)


def _white_noise(like: Signal) -> Signal:
    length = like.samples.shape[-1]
    parts = fixed_rng("amplifier").randn(2, math.ceil(NOISE_SAMPLES / length), 1, 1, length)
    noise = (parts[0] + 1j * parts[1]) / math.sqrt(2)
    return Signal(cast(noise, like.samples.device, like.samples.dtype), like.grid)
