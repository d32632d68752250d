"""Which frames belong to training, to validation and to testing."""

from collections.abc import Sequence

from torchlink._core.checks import floor_power_of_two, require_choice, warn
from torchlink._core.seeds import derived_seed
from torchlink.channels import MeasuredPaths, MeasuredTaps
from torchlink.link import Link
from torchlink.simulation.errors import ErrorMeter
from torchlink.simulation.metrics import Metric

SPLITS = ("train", "validation", "test")
# A shuffled data set draws a whole batch for each frame, so its batches are small.
BATCH_SAMPLES = 2**13


class SplitMeter(ErrorMeter):
    """Draws the frames of one split at one SNR, and counts the link's errors on them.

    The test frames are those of any measurement with this seed, and so the same at every SNR.
    The other splits have a random stream of their own for each SNR.

    Args:
        split: one of `SPLITS`.

    The other arguments are those of `ErrorMeter`.
    """

    def __init__(
        self,
        link: Link,
        snr_db: float,
        seed: int,
        split: str,
        metrics: Sequence[Metric] = (),
        stop_metrics: Sequence[str] = (),
    ) -> None:
        require_choice("split", split, SPLITS)
        super().__init__(link, snr_db, seed, None, metrics, stop_metrics)
        if split != "test":
            self.seed = derived_seed(seed, "data set", split, f"{round(snr_db, 9) + 0.0}")
            self.batch = min(self.batch, floor_power_of_two(BATCH_SAMPLES // self.frame_samples))
            self.piece = min(self.piece, self.batch)


def warn_of_shared_responses(link: Link) -> None:
    """Other bits and other noise do not make a recorded channel new to a model."""
    for layer in link.channel.modules():
        if isinstance(layer, MeasuredTaps | MeasuredPaths):
            warn(
                "every split draws its channels from all the responses of this set: to test on "
                "channels that training has not seen, give each split a file of its own"
            )
            return
