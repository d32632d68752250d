"""Interpolation over time and frequency, from least-squares estimates on any grid of pilots.

Each interpolator is linear in the estimates, so its mean squared error follows exactly from the
channel's covariance.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchlink._core.tensors import Layer, take


@dataclass(frozen=True)
class PilotGrid:
    """Where the pilots are, and how the channel varies between them.

    The channel's covariance is a product of one over time and one over frequency.

    Attributes:
        mask: the pilots of each source, booleans ``[sources, blocks, carriers]``.
        in_use: the carriers that each source sends on, booleans ``[sources, carriers]``.
        shares: what each bin counts in the mean error, like ``mask``. They add up to 1.
        frequency_factor: P ``[rank, carriers]``; a block's response is w·P for white w.
        time_correlation: E[h·hᴴ] over the blocks at unit power, from which errors are stated.
        jakes_correlation: the same for a Jakes spectrum of the channel's width, which is what a
            filter may assume.
    """

    mask: np.ndarray
    in_use: np.ndarray
    shares: np.ndarray
    frequency_factor: np.ndarray
    time_correlation: np.ndarray
    jakes_correlation: np.ndarray


class GridInterpolator(Layer, ABC):
    """From the pilots of a `PilotGrid` to all its bins.

    Attributes:
        footprint: working values for each bin of a source.
    """

    footprint: int

    @abstractmethod
    def forward(self, estimates: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The response, shaped like the estimates, and its mean squared error ``[...]``.

        Args:
            estimates: complex ``[..., rx, sources, blocks, carriers]``. Only the pilots count.
            variances: of the estimates, ``[..., sources, blocks, carriers]``; finite everywhere.
        """

    def error_at(self, grid: PilotGrid, variance: float) -> float:
        """The mean squared error if every pilot's estimate has this variance."""
        variances = self.anchor.new_full(grid.mask.shape, variance)
        return float(self(variances[None] * 0j, variances)[1])


class LocalInterpolator(GridInterpolator):
    """Each bin is a fixed weighted sum of a few pilots near it.

    Args:
        blocks, carriers: where those pilots are, ``[sources, blocks, carriers, neighbours]``.
        weights: theirs, likewise.
    """

    index: Tensor
    weights: Tensor
    noise_gains: Tensor

    def __init__(
        self, grid: PilotGrid, blocks: np.ndarray, carriers: np.ndarray, weights: np.ndarray
    ) -> None:
        super().__init__()
        shape = grid.mask.shape
        sources = np.arange(len(grid.mask)).reshape(-1, 1, 1, 1)
        index = np.ravel_multi_index((sources, blocks, carriers), shape).flatten()
        gains = weights**2 * grid.shares[..., None]
        noise_gains = np.bincount(index, gains.flatten(), grid.mask.size).reshape(shape)
        self.bias = _bias(grid, blocks, carriers, weights)
        self.footprint = 2 * weights.shape[-1]
        self.store_index("index", torch.from_numpy(index))
        self.store_index("weights", torch.from_numpy(weights).to(self.anchor))
        self.store_index("noise_gains", torch.from_numpy(noise_gains).to(self.anchor))

    @classmethod
    def nearest(cls, grid: PilotGrid) -> Self:
        """The pilot that is the fewest blocks plus carriers away; of equals, the first."""
        blocks, carriers = np.stack([_nearest(mask) for mask in grid.mask], 1)[..., None]
        return cls(grid, blocks, carriers, np.ones(blocks.shape))

    @classmethod
    def linear(cls, grid: PilotGrid) -> Self:
        """Straight lines over the carriers of each block with pilots, and then over the blocks."""
        by_source = map(_bilinear, grid.mask, grid.in_use)
        return cls(grid, *map(np.stack, zip(*by_source, strict=True)))

    def forward(self, estimates: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        neighbours = take(estimates.flatten(-3), self.index).unflatten(-1, self.weights.shape)
        noise = (variances * self.noise_gains).sum((-3, -2, -1))
        return (neighbours * self.weights).sum(-1), noise + self.bias


def _nearest(mask: np.ndarray) -> np.ndarray:
    """The block and the carrier of each bin's nearest pilot, ``[2, blocks, carriers]``."""
    rows = np.flatnonzero(mask.any(1))
    targets = np.arange(mask.shape[1])
    in_row = []
    for row in rows:
        knots = np.flatnonzero(mask[row])
        midpoints = (knots[:-1] + knots[1:]) / 2
        in_row.append(knots[np.searchsorted(midpoints, targets)])
    carriers = np.stack(in_row)
    distances = abs(carriers - targets)
    best = np.stack([(distances + abs(rows - b)[:, None]).argmin(0) for b in range(len(mask))])
    return np.stack([rows[best], carriers[best, targets]])


def _bilinear(mask: np.ndarray, in_use: np.ndarray) -> tuple[np.ndarray, ...]:
    """The blocks, carriers and weights of each bin's four pilots, ``[blocks, carriers, 4]``."""
    rows = np.flatnonzero(mask.any(1))
    # Beyond a user's own carriers a line would run away, so the edge is held.
    targets = np.arange(len(in_use)).clip(*np.flatnonzero(in_use)[[0, -1]])
    carriers = np.zeros((*mask.shape, 2), int)
    in_frequency = np.zeros(carriers.shape)
    for row in rows:
        carriers[row], in_frequency[row] = _line(np.flatnonzero(mask[row]), targets)
    blocks, in_time = _line(rows, np.arange(len(mask)))
    weights = in_time[..., None, None] * in_frequency[blocks]
    tables = np.broadcast_arrays(blocks[..., None, None], carriers[blocks], weights)
    return tuple(each.swapaxes(1, 2).reshape(*mask.shape, 4) for each in tables)


def _line(knots: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two knots of each target and their weights, ``[targets, 2]``.

    The outermost lines go on beyond the knots, and a single knot gives a constant.
    """
    if len(knots) == 1:
        return np.full((len(targets), 2), knots[0]), np.tile([1.0, 0.0], (len(targets), 1))
    after = np.searchsorted(knots, targets).clip(1, len(knots) - 1)
    left, right = knots[after - 1], knots[after]
    fraction = (targets - left) / (right - left)
    return np.stack([left, right], -1), np.stack([1 - fraction, fraction], -1)


def _bias(grid: PilotGrid, blocks: np.ndarray, carriers: np.ndarray, weights: np.ndarray) -> float:
    """E|ĥ − h|² without noise. The bin itself joins its neighbours, with a weight of −1."""
    _, own_block, own_carrier = np.indices(grid.mask.shape)[..., None]
    blocks = np.concatenate([blocks, own_block], -1)
    carriers = np.concatenate([carriers, own_carrier], -1)
    weights = np.concatenate([weights, np.full(own_block.shape, -1.0)], -1)
    in_time = grid.time_correlation[blocks[..., None], blocks[..., None, :]]
    errors = np.zeros(grid.mask.shape)
    for mode in grid.frequency_factor:
        terms = weights * mode[carriers]
        errors += np.einsum("...i,...ij,...j->...", terms, in_time, terms.conj()).real
    return max(0.0, float(np.sum(errors * grid.shares)))
