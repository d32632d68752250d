"""A link as a ``torch.utils.data`` data set."""

import copy
import operator
from collections.abc import Iterable, Sequence

from torch import Tensor
from torch.utils.data import Dataset

from torchlink._core.checks import require, require_range
from torchlink.datasets.recorder import Arrays, Recorder
from torchlink.datasets.splits import SplitMeter, warn_of_shared_responses
from torchlink.link import Link
from torchlink.link.power import check_power
from torchlink.simulation.api import link_of_bits, snr_points


class LinkDataset(Dataset[Arrays]):
    """The frames of a link, each a dict of tensors, made when they are asked for.

    A frame depends only on its number, so any order and any number of workers give the same
    frames. They are those that ``task=export`` writes, for one point after the other.

    Args:
        link: it is copied, so later changes to it do not reach the data.
        frames: for each point.
        snr_db: the point or the points, as SNRs in dB.
        ebn0_db: in their place, as Eb/N0 in dB.
        split: ``train``, ``validation`` or ``test``. No two share a frame. The test frames are
            those on which `simulate_ber` measures with the same seed.
        seed: of the bits, the channels and the noise.
        fields: the names of the tensors that a frame has; by default those of an exported file.

    >>> from torch.utils.data import DataLoader
    >>> from torchlink import OFDM, QAM, TDL, OneTap
    >>> data = LinkDataset(Link(QAM(4), OFDM(), TDL(), OneTap()), 1000, snr_db=[10, 20])
    >>> batch = next(iter(DataLoader(data, batch_size=4, shuffle=True)))
    >>> len(data), batch["bits"].shape, batch["received_bins"].shape
    (2000, torch.Size([4, 2048]), torch.Size([4, 1, 16, 64]))
    """

    def __init__(
        self,
        link: Link,
        frames: int,
        *,
        snr_db: float | Iterable[float] = (),
        ebn0_db: float | Iterable[float] = (),
        split: str = "train",
        seed: int = 0,
        fields: Sequence[str] | None = None,
    ) -> None:
        link = link_of_bits(link)
        require(
            isinstance(link, Link),
            f"a data set holds the bits of a Link, which a {type(link).__name__} is not",
        )
        require_range("frames", frames, 1, 10**15)
        require(frames == int(frames), f"frames={frames}: give a whole number")
        link = copy.deepcopy(link).eval()
        points = snr_points(link, snr_db, ebn0_db)
        require(len(set(points)) == len(points), "a point is listed twice: raise frames instead")
        self._frames = int(frames)
        self._meters = [SplitMeter(link, round(point, 9), seed, split) for point in points]
        check_power(link)
        warn_of_shared_responses(link)
        self._recorder = Recorder(link, fields)
        self._latest: tuple[tuple[int, int], Arrays] | None = None

    def __len__(self) -> int:
        return self._frames * len(self._meters)

    def __getitem__(self, index: int) -> Arrays:
        point, frame = divmod(range(len(self))[operator.index(index)], self._frames)
        meter = self._meters[point]
        piece, place = divmod(frame, meter.piece)
        latest = self._latest
        if latest is None or latest[0] != (point, piece):
            latest = self._latest = (point, piece), self._recorder.piece(meter, piece)
        return {name: values[place].clone() for name, values in latest[1].items()}

    @property
    def constants(self) -> dict[str, Tensor]:
        """What all frames share, such as ``lags``, ``time_basis`` and ``codebook``."""
        return self._recorder.constants
