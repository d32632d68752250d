"""Measuring a whole link at one SNR."""

from collections.abc import Callable, Iterable, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, suggest
from torchlink._core.seeds import global_seed
from torchlink._released.meters import has_own_draw, own_reception
from torchlink._released.moved import names_moved_from
from torchlink.link import Draw, Link
from torchlink.receivers import Detector, Findings
from torchlink.simulation.meter import Meter, Row, Stop
from torchlink.simulation.metrics import (
    ChannelError,
    Divergence,
    Emission,
    ErrorRates,
    Metric,
    Outcome,
    TransmitPower,
)
from torchlink.simulation.metrics.base import Sums
from torchlink.simulation.statistics import Counts

__getattr__ = names_moved_from(__name__)

Receiver = Callable[[Link, Draw, float], Tensor]

# A CPU makes so many Gaussians at a time, so whole blocks of them start any longer draw.
NORMAL_BLOCK = 16
FIRST_COLUMNS = (
    "snr_db", "ebn0_db", "frames", "frame_errors", "bits", "bit_errors",
    "ber", "ber_low", "ber_high", "seconds", "stopped_by",
)  # fmt: skip
# Runs and figures give these columns a meaning of their own.
RESERVED_COLUMNS = (
    "curve", "label", "reference", "figure", "folds", "interval", "split", "file",
    "method", "caution", "excluded_floor", "plain_frames", "runs", "effective_runs",
)  # fmt: skip
TRIAL_FRAMES = 3


class ErrorMeter(Meter):
    """Sends frames through the link at one SNR, and counts the errors and the other metrics.

    Args:
        snr_db: the SNR, in dB.
        receiver: decides in place of the link's own, as a bound does.
        metrics: further ones, beside those that every link gets.
        stop_metrics: the names of those that a point waits for; by default it waits for all.

    The other arguments are those of `Meter`.
    """

    def __init__(
        self,
        link: Link,
        snr_db: float,
        seed: int,
        receiver: Receiver | None = None,
        metrics: Sequence[Metric] = (),
        stop_metrics: Sequence[str] = (),
    ) -> None:
        super().__init__(link, seed)
        self.snr_db = snr_db
        self.noise_var = 10 ** (-snr_db / 10)
        self.receiver = receiver
        self.error_rates = ErrorRates(link)
        self.metrics = [self.error_rates, Divergence(link), ChannelError(link)]
        if link.frontend is not None:
            self.metrics.append(TransmitPower(link))
        if link.transmitter.has_aclr:
            self.metrics.append(Emission(link, snr_db))
        self.metrics += metrics
        self.further_metrics = metrics
        self.stop_metrics = stop_metrics
        self._own_reception = own_reception(link, Link)
        self._draws_in_order = (
            link.anchor.is_cpu  # A GPU's generator deals its numbers out by the size of the tensor.
            and link.channel.draws_in_order
            and not has_own_draw(link, Link)
            and not has_own_draw(self, ErrorMeter)
        )

    def footprint(self) -> int:
        if self.link.turbo:
            # Turbo passes drop the frames that are decoded, so most work on a part of a piece.
            return -(-self.link.footprint // 4)
        return self.link.footprint

    def whole_footprint(self) -> int:
        link = self.link
        of_bits = link.layout.channel_bits
        if link.framing.code is not None:
            of_bits *= link.framing.code.footprint
        return link.footprint + (link.channel_footprint + of_bits) // 2

    def kept_values(self) -> int:
        detector = self.link.detector
        if not isinstance(detector, Detector):
            return 0
        return detector.kept_values(self.link.layout) * self.link.layout.antennas.users

    def draw(self, batch: int) -> Draw:
        return self.link.draw(self.batch, self.seed, batch)

    def draw_first(self, batch: int, frames: int) -> Draw:
        frames += -frames % NORMAL_BLOCK
        if self._draws_in_order and frames < self.batch:
            return self.link.draw(frames, self.seed, batch)
        return self.draw(batch)

    def part(self, piece: Draw, frames: slice) -> Draw:
        return piece.part(frames)

    def count(self, drawn: Draw) -> Sums:
        return self.count_each([self], drawn)[0]

    def count_each(self, meters: Sequence[Self], drawn: Draw) -> list[Sums]:
        findings = self._findings(drawn, [meter.noise_var for meter in meters])
        return [
            meter.sums(Outcome(drawn.bits, drawn, meter.noise_var, found))
            for meter, found in zip(meters, findings, strict=True)
        ]

    def rows(self, counts: Counts, stop: Stop) -> list[Row]:
        [rates] = self.error_rates.rows(counts)
        common = {
            **dict.fromkeys(FIRST_COLUMNS),
            **signal_to_noise(self.link, self.snr_db),
            **rates,
            "frames": counts.frames,
            "seconds": counts.seconds,
            "stopped_by": self.stopped_by(counts, stop) or "unfinished",
            "spectral_efficiency": self.link.spectral_efficiency,
            "ms_per_frame": 1e3 * counts.seconds / counts.frames,
        }
        return [common | row for row in self.metric_rows(counts)]

    @torch.no_grad()
    def check(self) -> None:
        """Refuse further metrics whose columns are taken, or that fail on a few frames."""
        names = [metric.name for metric in self.metrics if metric.name]
        for name in self.stop_metrics:
            require(name in names, f"stop.metric={name} is not measured: {suggest(name, names)}")
        if not self.further_metrics:
            return
        taken = {*ErrorMeter(self.link, self.snr_db, self.seed).example_row(), *RESERVED_COLUMNS}
        for metric in self.further_metrics:
            columns = metric.rows(Counts(1, 0.0, metric.example_sums()))[0]
            require(
                taken.isdisjoint(columns),
                f"the column of the metric {metric.name} is taken: list it once, or rename it",
            )
            taken |= set(columns)
        with global_seed("check", device=self.link.anchor.device):
            self.count(self.link.draw(min(TRIAL_FRAMES, self.piece), "check"))

    def errors_by_frame(self, drawn: Draw, noise_var: float) -> Tensor:
        """`ErrorRates.per_frame` of these frames, at any noise variance."""
        [found] = self._findings(drawn, [noise_var])
        return self.error_rates.per_frame(drawn.bits, found.bits)

    def no_errors(self) -> dict[str, int]:
        """The sums of frames without an error."""
        return self.error_rates.example_sums()

    def _findings(self, drawn: Draw, noise_vars: list[float]) -> Iterable[Findings]:
        """One at a time, so that only one point's signal is in memory."""
        link = self.link
        if self.receiver is not None:
            return (Findings(self.receiver(link, drawn, each)) for each in noise_vars)
        if self._own_reception is not None:
            return (self._own_reception(drawn, each) for each in noise_vars)
        arrived = link.arrivals(drawn, noise_vars)
        return map(link.receiver.examine, arrived, [link.layout] * len(noise_vars))


def snr_of_ebn0(link: Link, ebn0_db: float) -> float:
    return ebn0_db - 10 * float(np.log10(link.energy_per_bit))


def signal_to_noise(link: Link, snr_db: float) -> Row:
    """The columns that state a point in both units. Adding 0.0 turns a −0.0 into 0.0."""
    ebn0_db = snr_db - snr_of_ebn0(link, 0.0)
    return {"snr_db": round(snr_db, 9) + 0.0, "ebn0_db": round(ebn0_db, 9) + 0.0}
