"""Between the sample rate and the high rate of an amplifier."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import abs2, complex_dtype
from torchlink.frontend.filters import InBandFilter
from torchlink.frontend.stages import Signal, Step, run_stages
from torchlink.waveforms import Grid


@dataclass(frozen=True, eq=False)
class Shaping:
    """All that lies around an amplifier: a predistorter, the pulse at both ends, and filters."""

    oversampling: int
    predistorter: Step | None = None
    transmit_filter: InBandFilter | None = None
    receive_filter: InBandFilter | None = None

    @property
    def keeps_power(self) -> bool:
        """Whether the pulse alone comes before the amplifier."""
        return self.predistorter is None and self.transmit_filter is None

    def shape(self, signal: Signal) -> Signal:
        """What reaches the amplifier."""
        if self.predistorter is not None:
            signal = run_stages([self.predistorter], signal)
        shaped = shape(signal, self.oversampling)
        if self.transmit_filter is None:
            return shaped
        return self.transmit_filter(shaped)

    def match(self, shaped: Signal) -> Signal:
        """What the receiver's filters make of the amplifier's output."""
        if self.receive_filter is not None:
            shaped = self.receive_filter.at_receiver(shaped)
        return match(shaped)

    def delay_error(self, grid: Grid, like: Tensor) -> Tensor:
        """The NMSE of a path half a sample late, if it acts after the filters and not between them.

        The filters change the shares in which the two edges of the band fold onto each other.
        """
        impulse = like.new_ones(1, dtype=complex_dtype(like))
        signal = Signal(torch.nn.functional.pad(impulse, (0, grid.samples - 1)), grid)
        # At twice the rate, half a sample is a whole one.
        linear = replace(self, oversampling=2, predistorter=None)

        def late_over_prompt(shaping: Shaping) -> Tensor:
            shaped = shaping.shape(signal)
            late = shaped.with_samples(shaped.samples.roll(1, -1))
            gains = [torch.fft.fft(shaping.match(each).samples) for each in (late, shaped)]
            return gains[0] / gains[1]

        modelled = late_over_prompt(Shaping(2))
        return abs2(late_over_prompt(linear) - modelled).mean() / abs2(modelled).mean()


def shape(signal: Signal, oversampling: int) -> Signal:
    """The signal behind the pulse of its grid."""
    require(signal.oversampling == 1, "the pulse needs a signal at the sample rate: decimate first")
    grid = signal.grid
    return signal.with_samples(grid.pulse.shape(signal.samples, grid, oversampling), oversampling)


def match(shaped: Signal) -> Signal:
    """The signal behind the receive filter of its grid's pulse."""
    grid = shaped.grid
    return shaped.with_samples(grid.pulse.match(shaped.samples, grid, shaped.oversampling), 1)
