"""A power amplifier on the oversampled stream, and the search for its back-off."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchlink._core.checks import require, require_range
from torchlink._core.constants import cast
from torchlink._core.seeds import fixed_rng
from torchlink._core.tensors import abs2, as_tensor
from torchlink._core.tracing import has_values, uncompiled
from torchlink.frontend.emission import MIN_SAMPLES, Bands, aclr_db
from torchlink.frontend.filters import InBandFilter
from torchlink.frontend.measures import MAX_OVERSAMPLING
from torchlink.frontend.shaping import Shaping, shape
from torchlink.frontend.stages import Signal, TransmitStage, require_samples_like

MIN_BACKOFF_DB = -20.0
MAX_BACKOFF_DB = 60.0
FIRST_BACKOFF_DB = 4.0
SEARCH_STEP_DB = 4.0
SEARCH_TOLERANCE_DB = 0.002
SLOPE_STEP_DB = 0.1
NOISE_SAMPLES = 2**15
FIRST_MARGIN_DB = 0.2  # of a trained back-off, over that which meets the limit
BACKOFF_UNIT_DB = 10.0  # of a trained back-off, so that it moves as fast as other weights


class PowerAmplifier(TransmitStage):
    """The waveform's pulse, an amplifier at the high rate, and the matched filter.

    Each antenna of each user has one, all at the same back-off. The output is scaled back to the
    mean power of the stage's input, so the SNR refers to the amplifier's output, whatever the
    predistorter and the filters do. A link measures the levels on fixed frames of its own signal,
    and tells its receiver the gain and the distortion power. Outside a link the stage takes its
    input to be white and Gaussian.

    Args:
        model: maps complex ``[..., samples]`` at the high rate to as many, with a gain of about 1
            for weak signals. Its attribute ``saturation`` is its largest output power; without one
            that is 1. A predistorter at the high rate goes with it into an ``nn.Sequential``.
        backoff_db: the input back-off: the saturation power over the mean input power, in dB.
        aclr_db: in its place, the adjacent channel leakage ratio for which it is found, in dB.
        trainable_backoff: learn the back-off, from ``backoff_db`` on. With ``aclr_db`` it learns
            how much to add to the back-off that meets this limit, so the limit always holds.
        predistorter: a stage at the sample rate, before the pulse.
        transmit_filter: between the pulse and the amplifier.
        receive_filter: before the matched filter. It matters only for a pulse with a roll-off.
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
        trainable_backoff: bool = False,
        predistorter: TransmitStage | None = None,
        transmit_filter: InBandFilter | None = None,
        receive_filter: InBandFilter | None = None,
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
        require(
            predistorter is None or isinstance(predistorter, TransmitStage),
            f"the predistorter {type(predistorter).__name__} is no TransmitStage: subclass that",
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
        self.predistorter = predistorter
        self.transmit_filter = transmit_filter
        self.receive_filter = receive_filter
        self.footprint = max(2 * oversampling, getattr(predistorter, "footprint", 1))
        if trainable_backoff:
            first_db = 0.0 if aclr_db is None else FIRST_MARGIN_DB
            self.store("added_backoff", torch.tensor(first_db / BACKOFF_UNIT_DB), trainable=True)

    def forward(self, signal: Signal) -> Signal:
        return self.calibrate(_white_noise(signal)).drive(signal)

    @uncompiled
    def calibrate(self, signal: Signal) -> "Calibration":
        """The amplifier as it is driven by signals like this one, and what that gives.

        All is differentiable in the signal and in the model, through the back-off as well.

        Args:
            signal: many frames of what reaches the stage.
        """
        grid = signal.grid
        require(
            grid.samples >= MIN_SAMPLES,
            f"an amplifier needs frames of {MIN_SAMPLES} samples to resolve its spectrum, and "
            f"these have {grid.samples}: raise waveform.blocks",
        )
        shaping = Shaping(
            self.oversampling, self.predistorter, self.transmit_filter, self.receive_filter
        )
        shaped = shaping.shape(signal)
        saturation = saturation_of(self.model)
        input_power = _relative_power(shaped)
        nominal_power = input_power
        if not shaping.keeps_power:
            nominal_power = _relative_power(shape(signal, self.oversampling))
        one = torch.ones_like(input_power)

        def driven(backoff_db: Tensor | float) -> Drive:
            gain = (saturation * 10 ** (-backoff_db / 10) / input_power).sqrt()
            return Drive(self.model, shaping, gain, one)

        def aclr_at(backoff_db: Tensor | float) -> Tensor:
            return aclr_db(driven(backoff_db).amplify(shaped), self.bands)

        backoff_db = self._backoff(aclr_at, one)
        drive = driven(backoff_db)
        output = drive.amplify(shaped)
        output_power = _relative_power(output)
        require(
            not has_values(output_power) or 0 < output_power.item() < math.inf,
            f"the amplifier {type(self.model).__name__} gives zeros, NaN or Inf: check it, or "
            "raise frontend.backoff_db",
        )
        scale = (nominal_power / output_power).sqrt()
        levels = Levels(
            backoff_db,
            output_backoff_db=10 * (saturation / output_power).log10(),
            saturation_db=10 * (saturation * scale**2).log10(),
            aclr_db=aclr_db(output, self.bands),
        )
        emitted = output.with_samples(output.samples * scale)
        return Calibration(replace(drive, output_gain=scale), levels, emitted)

    def _backoff(self, aclr_at: Callable[[Tensor | float], Tensor], like: Tensor) -> Tensor:
        added_db = BACKOFF_UNIT_DB * getattr(self, "added_backoff", 0.0)
        if self.aclr_db is None:
            return as_tensor(self.backoff_db or 0.0, like) + added_db
        return _backoff_for(self.aclr_db, aclr_at, like) + abs(added_db)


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


class Calibration(NamedTuple):
    """A driven amplifier, its levels, and what it emits for the frames that gave those."""

    drive: "Drive"
    levels: Levels
    emitted: Signal


@dataclass(frozen=True, eq=False)
class Drive:
    """An amplifier between two gains, as a step from a signal to a signal.

    Attributes:
        input_gain: from a signal of a nominal power of 1 to the model's input.
        output_gain: from the model's output back to such a signal.
    """

    model: Callable[[Tensor], Tensor]
    shaping: Shaping
    input_gain: Tensor
    output_gain: Tensor

    def __call__(self, signal: Signal) -> Signal:
        return self.shaping.match(self.emit(signal))

    def emit(self, signal: Signal) -> Signal:
        """What leaves the antennas, at the high rate."""
        return self.amplify(self.shaping.shape(signal))

    def amplify(self, shaped: Signal) -> Signal:
        """`emit`, for a signal that has passed the pulse."""
        amplitude = shaped.power**0.5
        output = self.model(shaped.samples * (self.input_gain / amplitude))
        require_samples_like(shaped.samples, output, type(self.model).__name__)
        return shaped.with_samples(output * (self.output_gain * amplitude))


def saturation_of(model: nn.Module) -> float:
    """The largest output power of an amplifier."""
    if isinstance(model, nn.Sequential) and len(model) and not hasattr(model, "saturation"):
        return saturation_of(model[-1])
    return getattr(model, "saturation", 1.0)


def _relative_power(signal: Signal) -> Tensor:
    """The mean power over the nominal one. Zero padding does not count."""
    filled_share = 1 - signal.grid.padding / signal.grid.size
    return (abs2(signal.samples) / signal.power).mean() / filled_share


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
