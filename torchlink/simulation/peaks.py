"""Measuring the transmitter alone, for the distribution of its PAPR."""

from collections.abc import Sequence

from torch import Tensor

from torchlink._core.checks import warn
from torchlink._core.seeds import seeded_generator
from torchlink._released.meters import has_own_draw
from torchlink._released.moved import names_moved_from
from torchlink.link import Link
from torchlink.simulation.meter import Meter, Row, Stop
from torchlink.simulation.metrics import Emission, Metric, Outcome, PeakPower
from torchlink.simulation.metrics.base import Sums
from torchlink.simulation.statistics import Counts
from torchlink.transmitter import PEAKY_PILOTS

__getattr__ = names_moved_from(__name__)


class PeakMeter(Meter):
    """Draws bits alone, and counts the PAPR of their blocks.

    Args:
        metrics: further ones, which need no more than the bits.

    The other arguments are those of `PeakPower` and `Meter`.
    """

    def __init__(
        self,
        link: Link,
        oversampling: int,
        include_prefix: bool,
        seed: int,
        metrics: Sequence[Metric] = (),
    ) -> None:
        self.peaks = PeakPower(link, oversampling, include_prefix)
        super().__init__(link, seed)
        self.metrics = [self.peaks, *metrics]
        if link.transmitter.has_aclr:
            self.metrics.append(Emission(link))
        # A GPU's generator deals its numbers out by the size of the tensor.
        self._draws_in_order = link.anchor.is_cpu and not has_own_draw(self, PeakMeter)
        if link.pilots is not None and link.pilots.peaky:
            warn(PEAKY_PILOTS)

    def footprint(self) -> int:
        waveform = self.link.waveform
        width = self.peaks.oversampling * self.peaks.senders
        if self.link.transmitter.is_shaped:
            width = max(width, self.link.transmitter.footprint * self.peaks.senders)
        if self.link.slm is not None:
            width = max(width, self.link.slm.candidates * self.peaks.senders)
        return 2 * width * waveform.blocks * waveform.size

    def draw(self, batch: int) -> Tensor:
        return self._bits(batch, self.batch)

    def draw_first(self, batch: int, frames: int) -> Tensor:
        if self._draws_in_order and frames < self.batch:
            return self._bits(batch, frames)
        return self.draw(batch)

    def count(self, drawn: Tensor) -> Sums:
        return self.sums(Outcome(drawn))

    def rows(self, counts: Counts, stop: Stop) -> list[Row]:
        return self.metric_rows(counts)

    def _bits(self, batch: int, frames: int) -> Tensor:
        generator = seeded_generator(self.seed, batch, "bits", device=self.link.anchor.device)
        return self.link.random_bits(frames, generator)
