"""Between the sample rate and the high rate of an amplifier."""

from dataclasses import dataclass

from torchlink._core.checks import require
from torchlink.frontend.filters import InBandFilter
from torchlink.frontend.stages import Signal, Step, run_stages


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


def shape(signal: Signal, oversampling: int) -> Signal:
    """The signal behind the pulse of its grid."""
    require(signal.oversampling == 1, "the pulse needs a signal at the sample rate: decimate first")
    grid = signal.grid
    return signal.with_samples(grid.pulse.shape(signal.samples, grid, oversampling), oversampling)


def match(shaped: Signal) -> Signal:
    """The signal behind the receive filter of its grid's pulse."""
    grid = shaped.grid
    return shaped.with_samples(grid.pulse.match(shaped.samples, grid, shaped.oversampling), 1)
