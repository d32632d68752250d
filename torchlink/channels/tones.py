"""A basis expansion of Doppler shifts within a block."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlink._core.constants import constant

MAX_SHIFT = 256  # cycles in a block


@dataclass(frozen=True)
class Tones:
    """Equally likely shifts, and the basis that a `Realisation` of them needs.

    Attributes:
        size: samples in a block.
        shifts: in cycles a block.
        tolerance: the share of their mean power that the basis may leave out.
    """

    size: int
    shifts: tuple[float, ...]
    tolerance: float

    def basis(self, advance: int, like: Tensor) -> Tensor:
        """``[rank, size]``, orthogonal and of unit RMS, the first constant; rolled by −advance."""
        return _basis(self, advance, like=like)


def jakes_shifts(largest: float) -> np.ndarray:
    """Equally weighted quadrature nodes of a Jakes spectrum, fine enough for one block."""
    count = _node_count(largest)
    return largest * np.cos((np.arange(count) + 0.5) * np.pi / count)


def uniform_shifts(largest: float) -> np.ndarray:
    """Evenly spaced nodes of a flat spectrum, with its two ends."""
    return np.linspace(-largest, largest, _node_count(largest))


def phasors(cycles: Tensor) -> Tensor:
    """exp(j2π·cycles), several times faster than ``torch.polar`` on a CPU."""
    angles = cycles * (2 * math.pi)
    return torch.complex(angles.cos(), angles.sin())


def require_resolvable(largest: float, size: int, key: str) -> None:
    """Refuse a shift of ``largest`` cycles a block whose basis would be too large.

    Args:
        key: the setting that gave the shift.
    """
    if not (largest <= MAX_SHIFT and largest * size <= 2**22):
        raise ValueError(
            f"{key} gives a shift of {largest:.0f} cycles in a block of {size} samples (limits: "
            f"{MAX_SHIFT}, and 2^22 for the product): check its unit, or use shorter blocks",
        )


def _node_count(largest: float) -> int:
    return math.ceil(2 * math.pi * largest) + 16


@constant
def _basis(tones: Tones, advance: int) -> np.ndarray:
    shifts, counts = np.unique(np.abs(tones.shifts).round(12), return_counts=True)
    phases = 2 * np.pi * np.outer(shifts, np.arange(tones.size) / tones.size)
    weights = np.sqrt(np.tile(counts / counts.sum(), 2))[:, None]
    waves = np.vstack([np.cos(phases), np.sin(phases)]) * weights
    _, values, vectors = np.linalg.svd(waves - waves.mean(1, keepdims=True), full_matrices=False)
    left_out = np.cumsum(values[::-1] ** 2)[::-1] / tones.size
    varying = vectors[left_out > tones.tolerance] * tones.size**0.5
    return np.roll(np.vstack([np.ones(tones.size), varying]), -advance, axis=1)
