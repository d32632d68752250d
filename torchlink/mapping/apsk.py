"""Amplitude and phase-shift keying."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import abs2, as_complex, lookup
from torchlink.mapping.constellation import Constellation, bits_of
from torchlink.mapping.labelling import searched_labels

Rings = tuple[int, ...]

MAX_POINTS = 256
MAX_RATIO = 100.0
DEFAULT_RINGS: dict[int, Rings] = {
    2: (2,),
    4: (4,),
    8: (8,),
    16: (4, 12),
    32: (4, 12, 16),
    64: (4, 12, 20, 28),
}
# DVB-S2 (ETSI EN 302 307): the ratios of the rate 3/4, and each ring's labels, anticlockwise.
DVB_S2_RATIOS: dict[Rings, tuple[float, ...]] = {(4, 12): (2.85,), (4, 12, 16): (2.84, 5.27)}
DVB_S2_LABELS: dict[Rings, tuple[int, ...]] = {
    (4, 12): (
        *(12, 14, 15, 13),
        *(4, 0, 8, 10, 2, 6, 7, 3, 11, 9, 1, 5),
    ),
    (4, 12, 16): (
        *(17, 21, 23, 19),
        *(16, 0, 1, 5, 4, 20, 22, 6, 7, 3, 2, 18),
        *(24, 8, 25, 9, 13, 29, 12, 28, 30, 14, 31, 15, 11, 27, 10, 26),
    ),
}


class APSK(Constellation):
    """Points on concentric rings, which suffer less from an amplifier than those of `QAM`.

    16APSK and 32APSK have the rings and the labels of DVB-S2. Any other rings get labels from a
    search for the fewest bit errors between neighbours.

    Args:
        order: how many points, a power of two from 2 to 256.
        rings: the points on each ring, from the inside. By default 4 + 12 for 16, 4 + 12 + 16 for
            32, 4 + 12 + 20 + 28 for 64, and one ring below that.
        ring_ratio: the radius of the second ring over that of the first, or a list of that ratio
            for each outer ring. By default DVB-S2's for the code rate 3/4: 2.85, or 2.84 and 5.27.
            Other rings are as small as equal distances between neighbours allow.
        trainable: true trains each point. ``rings`` trains only the radii.

    The other arguments are those of `Constellation`.

    >>> points = APSK(16, ring_ratio=2.6).points
    >>> round(float(points[0].abs() / points[12].abs()), 3)
    2.6
    """

    ring_of: Tensor
    log_scales: Tensor

    def __init__(
        self,
        order: int = 16,
        *,
        rings: Sequence[int] | None = None,
        ring_ratio: float | Sequence[float] | None = None,
        max_log: bool = False,
        trainable: bool | Literal["rings"] = False,
    ) -> None:
        counts = _checked_rings(order, rings)
        require(
            trainable in (False, True, "rings"), f"trainable={trainable}: give true, false or rings"
        )
        ring_of = np.repeat(np.arange(len(counts)), counts)
        points = _radii(counts, ring_ratio)[ring_of] * np.exp(1j * _angles(counts))
        by_label = np.argsort(DVB_S2_LABELS.get(counts) or searched_labels(points))
        table = torch.from_numpy(points[by_label].round(15))
        # An optimiser's steps should be the same share of the points for any ring ratio.
        table = table * abs2(table).mean().rsqrt()
        super().__init__(table, max_log=max_log, trainable=trainable is True)
        self.store_index("ring_of", torch.from_numpy(ring_of[by_label]))
        self.store("log_scales", torch.zeros(len(counts)), trainable == "rings")

    @property
    def points(self) -> Tensor:
        points = as_complex(self.table) * lookup(self.log_scales.exp(), self.ring_of)
        return points * abs2(points).mean().rsqrt()


def _checked_rings(order: int, rings: Sequence[int] | None) -> Rings:
    bits_of(order)
    require(order <= MAX_POINTS, f"order={order} is beyond APSK's {MAX_POINTS} points: use QAM")
    if rings is None:
        require(order in DEFAULT_RINGS, f"order={order} has no default rings: give mapper.rings")
        return DEFAULT_RINGS[order]
    require(
        sum(rings) == order and min(rings) >= 2,
        f"rings={list(rings)} must add up to order={order}, with 2 points or more on each",
    )
    return tuple(rings)


def _radii(counts: Rings, ring_ratio: float | Sequence[float] | None) -> np.ndarray:
    if ring_ratio is None:
        ring_ratio = DVB_S2_RATIOS.get(counts) or _tightest_ratios(counts)
    radii = np.append(1.0, ring_ratio)
    require(
        len(radii) == len(counts),
        f"ring_ratio={ring_ratio} does not fit the rings {list(counts)}: give one ratio for each "
        "ring but the first",
    )
    require(
        bool((np.diff(radii) > 0).all() and radii[-1] <= MAX_RATIO),
        f"ring_ratio={ring_ratio} must rise from above 1 to at most {MAX_RATIO:g}",
    )
    return radii


def _tightest_ratios(counts: Rings) -> list[float]:
    """Neighbours on a ring, and neighbouring rings, keep a distance of 1 or more."""
    radii = [0.5 / math.sin(math.pi / counts[0])]
    for count in counts[1:]:
        radii.append(max(0.5 / math.sin(math.pi / count), radii[-1] + 1))
    return [radius / radii[0] for radius in radii[1:]]


def _angles(counts: Rings) -> np.ndarray:
    """Each ring starts half a step above the real axis, but for the outer one of 32APSK."""
    starts = (0.5, 0.5, 0) if counts == (4, 12, 16) else (0.5,) * len(counts)
    turns = [(np.arange(n) + start) / n for n, start in zip(counts, starts, strict=True)]
    return 2 * np.pi * np.concatenate(turns)
