"""What a receiver reports beside its bits."""

import math

import torch

from torchlink.channels.distance import energies
from torchlink.link.radio_checks import estimate_is_comparable
from torchlink.receivers import FreshCSI, IterativeEstimator
from torchlink.receivers.estimation.sources import bins_of_each_channel
from torchlink.simulation.metrics.base import Metric, Outcome, Sums
from torchlink.simulation.statistics import Counts, Row


def may_misjudge(estimator: object) -> bool:
    """Whether the error that it states rests on decisions, or on an assumed Doppler spectrum."""
    return isinstance(estimator, IterativeEstimator) or getattr(estimator, "iterates", False)


class Divergence(Metric):
    """The frames in which an iterative detector diverged, and the bit errors in them."""

    def count(self, outcome: Outcome) -> Sums:
        found = outcome.found
        if found is None or found.diverged is None:
            return {}
        bit_errors = found.bits.sub(outcome.bits).abs_().sum(-1)
        by_frame = torch.stack([found.diverged, found.diverged * bit_errors])
        frames, errors = by_frame.sum(-1, dtype=torch.float64).tolist()
        if not math.isfinite(errors):
            return {"invalid": 1}
        return {"diverged.frames": int(frames), "diverged.errors": int(errors)}

    def rows(self, counts: Counts) -> list[Row]:
        if "diverged.frames" not in counts.values:
            return [{}]
        return [{"diverged_frames": counts.values["diverged.frames"]}]

    def example_sums(self) -> Sums:
        return {"diverged.frames": 0}


class ChannelError(Metric):
    """The NMSE of each channel on the bins where its user sends, and the estimator's prior.

    For an estimator that iterates, it also sums each frame's mean squared error as ``stated.true``,
    what was stated of it as ``stated.sum``, and the squares of that, over ``stated.frames`` frames.
    """

    def count(self, outcome: Outcome) -> Sums:
        found = outcome.found
        if found is None or found.channel is None or outcome.draw is None:
            return {}
        if not estimate_is_comparable(self.link):
            return {}
        used = bins_of_each_channel(self.link.layout)
        error, power = energies(self.link.effective_channel(outcome.draw), found.channel, used)
        sums = {"nmse.error": error, "nmse.power": power}
        counted = {}
        stated = found.channel.stated_error
        estimator = getattr(self.link.receiver, "csi", None)
        if stated is not None and may_misjudge(estimator):
            frames = len(outcome.bits)
            stated = stated.double().expand(frames) / getattr(estimator, "band_power", 1.0)
            channels = math.prod(found.channel.terms.shape[1:-3])
            bins = channels * used.sum((-2, -1), dtype=torch.float64).mean()
            sums["stated.true"] = error / bins
            sums["stated.sum"] = stated.sum()
            sums["stated.squares"] = stated.square().sum()
            counted["stated.frames"] = frames
        # One transfer for all, since each makes the host wait for the device.
        values = torch.stack(list(sums.values())).tolist()
        return dict(zip(sums, values, strict=True)) | counted

    def rows(self, counts: Counts) -> list[Row]:
        row: Row = {}
        if counts.values.get("nmse.power"):
            ratio = counts.values["nmse.error"] / counts.values["nmse.power"]
            row["nmse_db"] = 10 * math.log10(max(ratio, 1e-30))
        estimator = getattr(self.link.receiver, "csi", None)
        if prior := getattr(estimator, "prior", None):
            row["csi_prior"] = str(prior)
        return [row]

    def example_sums(self) -> Sums:
        if isinstance(self.link.csi, FreshCSI) or not estimate_is_comparable(self.link):
            return {}
        return {"nmse.error": 1.0, "nmse.power": 1.0}
