"""What a transmitter with a pulse or an amplifier sends into its band, and beside it."""

import functools
import math

import torch

from torchlink._core.seeds import global_seed
from torchlink._core.tensors import evaluating
from torchlink.link import Link
from torchlink.simulation.metrics.base import Metric, Outcome, Sums
from torchlink.simulation.statistics import Counts, Row

DIGITS = 3


class Emission(Metric):
    """The ACLR and, with an amplifier, its EVM and back-offs. It takes frames of its own.

    Args:
        snr_db: that of the point, from which the saturation power over the noise follows.
    """

    def __init__(self, link: Link, snr_db: float | None = None) -> None:
        super().__init__(link)
        self.snr_db = snr_db

    def count(self, outcome: Outcome) -> Sums:
        return {}

    def rows(self, counts: Counts) -> list[Row]:
        return [{name: round(level, DIGITS) + 0.0 for name, level in self._levels.items()}]

    @functools.cached_property
    @torch.no_grad()
    def _levels(self) -> dict[str, float]:
        transmitter = self.link.transmitter
        point = transmitter.operating_point()
        if point is None:
            with evaluating(self.link), global_seed("emission", device=self.link.anchor.device):
                return {"aclr_db": float(transmitter.aclr_db(transmitter.known_symbols()))}
        levels = {
            "aclr_db": point.levels.aclr_db,
            "evm_db": point.evm_db,
            "input_backoff_db": point.levels.input_backoff_db,
            "output_backoff_db": point.levels.output_backoff_db,
        }
        if self.snr_db is not None:
            power_db = 10 * math.log10(self.link.layout.sample_power)
            levels["saturation_snr_db"] = self.snr_db + power_db + point.levels.saturation_db
        return {name: float(level) for name, level in levels.items()}
