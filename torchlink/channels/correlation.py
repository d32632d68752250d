"""The Kronecker model of correlated antennas, for scattered paths and for a direct ray."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlink._core.constants import constant
from torchlink.channels.realisation import mix_antennas

EndCorrelation = float | tuple[tuple[complex, ...], ...]  # ρ of the exponential model, or a matrix


@dataclass(frozen=True)
class AntennaCorrelation:
    """How the antennas at the two ends are related.

    Method args:
        antennas: (rx, tx), their numbers.

    Attributes:
        rx: the correlation of the receive antennas.
        tx: that of the transmit antennas.
        plane_wave: a direct ray has one phase for the whole array, and so rank 1.
    """

    rx: EndCorrelation = 0.0
    tx: EndCorrelation = 0.0
    plane_wave: bool = False

    def matrices(self, antennas: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """``[rx, rx]`` and ``[tx, tx]``."""
        rx, tx = antennas
        return _matrix(self.rx, rx), _matrix(self.tx, tx)

    def roots(self, antennas: tuple[int, ...], like: Tensor) -> tuple[Tensor, Tensor]:
        """The Hermitian square roots of the two `matrices`."""
        rx, tx = antennas
        return _root(self.rx, rx, like=like), _root(self.tx, tx, like=like)

    def array_response(self, antennas: tuple[int, ...], like: Tensor) -> Tensor:
        """The gains ``[rx, tx]`` of a plane wave.

        Each antenna has the phase of its correlation with the first. The wave thus comes from
        where the scattered paths do, and from broadside if the correlations are positive or 0.
        """
        return _array_response(self, antennas, like=like)

    def scattered(self, white: Tensor, axes: int) -> Tensor:
        """Correlated gains from independent Gaussian ones, ``[..., rx, tx]`` and ``axes`` more."""
        antennas = tuple(white.shape[-axes - 2 : -axes])
        return mix_antennas(white, *self.roots(antennas, white), axes)

    def direct_ray(self, white: Tensor) -> Tensor:
        """Gains of modulus 1 from independent Gaussian ones ``[..., rx, tx]``."""
        antennas = tuple(white.shape[-2:])
        if self.plane_wave:
            return white[..., :1, :1].sgn() * self.array_response(antennas, white)
        mixed = white.flatten(-2) @ _phase_root(self, antennas, like=white).T
        return torch.unflatten(mixed.sgn(), -1, antennas)


def _matrix(correlation: EndCorrelation, count: int) -> np.ndarray:
    if isinstance(correlation, tuple):
        return np.array(correlation)
    distances = abs(np.subtract.outer(np.arange(count), np.arange(count)))
    return correlation**distances


def _square_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.conj().T + 0j


@constant
def _root(correlation: EndCorrelation, count: int) -> np.ndarray:
    return _square_root(_matrix(correlation, count))


@constant
def _array_response(correlation: AntennaCorrelation, antennas: tuple[int, ...]) -> np.ndarray:
    rx, tx = (np.exp(1j * np.angle(matrix[:, 0])) for matrix in correlation.matrices(antennas))
    return np.outer(rx, tx)


@constant
def _phase_root(correlation: AntennaCorrelation, antennas: tuple[int, ...]) -> np.ndarray:
    """Mixes Gaussian gains ``[rx * tx]`` so that their phases alone have the stated correlation.

    Gaussians of correlation ρ have unit phasors of correlation (π/4)·ρ·₂F₁(½, ½; 2; |ρ|²), which
    is inverted here. Where the result is no correlation matrix, the nearest one stands in.
    """
    from scipy.special import hyp2f1  # slow to import

    wanted = np.kron(*correlation.matrices(antennas))
    of_gaussians = np.linspace(0, 1, 1001)
    of_phasors = np.pi / 4 * of_gaussians * hyp2f1(0.5, 0.5, 2, of_gaussians**2)
    modulus = np.interp(abs(wanted), of_phasors, of_gaussians)
    return _square_root(modulus * np.exp(1j * np.angle(wanted)))
