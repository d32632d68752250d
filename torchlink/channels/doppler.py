"""A Jakes process over one frame, as its Karhunen-Loève modes with Gaussian weights."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require_range, warn
from torchlink._core.constants import constant
from torchlink._core.tensors import as_complex, product
from torchlink.waveforms import Grid

SPEED_OF_LIGHT = 299_792_458.0
LOS_DOPPLER = 0.7  # of the maximum; TR 38.901, section 7.7.2
MAX_CYCLES = 256


def doppler_hz(speed_kmh: float, carrier_ghz: float) -> float:
    require_range("speed_kmh", speed_kmh, 0, 1e6)
    require_range("carrier_ghz", carrier_ghz, 0, 1e4)
    if carrier_ghz > 500:
        warn(f"carrier_ghz={carrier_ghz:g} is in gigahertz: write 3.5 for 3,500 MHz")
    return speed_kmh / 3.6 * carrier_ghz * 1e9 / SPEED_OF_LIGHT


@dataclass(frozen=True)
class Doppler:
    """The time variation of a channel on one grid.

    Each of the two expansions, over the frame and over a block, leaves out at most ``tolerance``
    of the process's power.
    """

    grid: Grid
    max_hz: float
    tolerance: float
    line_of_sight: bool = False

    def __post_init__(self) -> None:
        cycles = self.max_hz * self.grid.samples / self.grid.sample_rate_hz
        # Not `require`: torch.compile cannot format a number that it takes to vary.
        if not (cycles <= MAX_CYCLES and cycles * self.grid.samples <= 2**24):
            raise ValueError(
                f"the frame lasts {cycles:.0f} Doppler periods, too many for its "
                f"{self.grid.samples} samples (limits: {MAX_CYCLES}, and 2^24 for the product): "
                "lower speed_kmh or blocks"
            )

    @property
    def ray_modes(self) -> int:
        """How many of the modes belong to the direct ray."""
        return 2 if self.line_of_sight else 0

    def modes(self, like: Tensor) -> Tensor:
        """``[modes, samples]``; with a line of sight, the last two are its cosine and sine."""
        return _modes(self, like=like)

    def block_basis(self, advance: int, like: Tensor) -> Tensor:
        """``[rank, size]``, orthogonal and of unit RMS; the first is constant."""
        return _block_basis(self, advance, like=like)

    def block_modes(self, like: Tensor) -> Tensor:
        """The modes in the block basis, ``[rank * blocks, modes]``."""
        return _block_modes(self, like=like)

    def gains_before(self, gains: Tensor, fresh: Tensor, delay_s: float) -> Tensor:
        """The process ``[..., lags]`` some seconds before the frame, given its modes' weights.

        Args:
            gains: those weights, ``[..., modes, lags]``.
            fresh: an independent draw of them, for the part that the frame does not foretell.
        """
        weights = _past_weights(self, delay_s, like=gains).to(gains.dtype)
        return weights[:-1] @ gains + weights[-1] * fresh[..., 0, :]

    def tone_weights(self, angles: Tensor) -> Tensor:
        """Weights ``[..., modes]`` of the fading modes that give a tone of max_hz·cos(angles).

        The tone's phase is 0 in the middle of the frame. With uniform angles it has the Jakes
        covariance, so the modes leave out the same share of its power.
        """
        series = _tone_series(self, like=angles)
        orders = torch.arange(len(series), dtype=angles.dtype, device=angles.device)
        weights = product((angles.unsqueeze(-1) * orders).cos(), series)
        return as_complex(weights.unflatten(-1, (-1, 2)))


def principal_modes(samples: int, step: float, tolerance: float, centred: bool) -> np.ndarray:
    """Eigenvectors of the covariance J₀(step·(m − n)), scaled by the roots of their eigenvalues.

    J₀ is an average of cosines over the angle of arrival, and a few angles give it to machine
    precision. So a thin SVD replaces the eigenproblem of size ``samples``.

    Args:
        step: the largest Doppler shift, in radians a sample.
        centred: take the mean over time out of the process first.
    """
    from scipy.linalg import svd  # slow to import, and only a moving channel needs it

    count = math.ceil(step * samples / 2) + 16
    shifts = step * np.cos((np.arange(count) + 0.5) * np.pi / (2 * count))
    # All in place, since a long frame makes these the largest arrays of its link.
    waves = np.empty((2 * count, samples))
    phases = np.outer(shifts, np.arange(samples), out=waves[count:])
    np.cos(phases, out=waves[:count])
    np.sin(phases, out=phases)
    waves /= np.sqrt(count)
    if centred:
        waves -= waves.mean(1, keepdims=True)
    vectors, values, _ = svd(waves.T, full_matrices=False, overwrite_a=True)
    left_out = np.cumsum(values[::-1] ** 2)[::-1] / samples
    kept = left_out > tolerance
    modes = values[kept, None] * vectors.T[kept]
    return modes * np.sign(modes[:, :1])  # LAPACK leaves the signs open; seeds must not


def _phase_step(doppler: Doppler) -> float:
    """The largest Doppler shift, in radians a sample."""
    return 2 * np.pi * doppler.max_hz / doppler.grid.sample_rate_hz


@functools.lru_cache(maxsize=16)
def frame_modes(doppler: Doppler) -> np.ndarray:
    samples = doppler.grid.samples
    modes = principal_modes(samples, _phase_step(doppler), doppler.tolerance, centred=False)
    if not doppler.line_of_sight:
        return modes
    phase = LOS_DOPPLER * _phase_step(doppler) * np.arange(samples)
    return np.vstack([modes, np.cos(phase), np.sin(phase)])


def _basis(doppler: Doppler) -> np.ndarray:
    size = doppler.grid.size
    varying = principal_modes(size, _phase_step(doppler), doppler.tolerance, centred=True)
    return np.vstack([np.ones(size), varying / np.sqrt(np.mean(varying**2, 1, keepdims=True))])


_modes = constant(frame_modes)


@constant
def _past_weights(doppler: Doppler, delay_s: float) -> np.ndarray:
    """The covariance of an earlier instant with each mode's weight, then the RMS of the rest."""
    from scipy.special import j0  # slow to import

    modes = frame_modes(doppler)
    fading = modes[: len(modes) - doppler.ray_modes]
    turn = 2 * np.pi * doppler.max_hz * delay_s
    correlation = j0(turn + _phase_step(doppler) * np.arange(doppler.grid.samples))
    weights = fading @ correlation / np.sum(fading**2, 1)
    ray = [np.cos(LOS_DOPPLER * turn), -np.sin(LOS_DOPPLER * turn)][: doppler.ray_modes]
    return np.concatenate([weights, ray, [np.sqrt(max(0, 1 - weights @ weights))]])


@constant
def _tone_series(doppler: Doppler) -> np.ndarray:
    """The cosine series of a tone's weights in its angle, ``[orders, modes * 2]`` as real pairs.

    Its terms are Bessel functions of the phase at the frame's ends. They vanish at orders a little
    above that phase.
    """
    samples = doppler.grid.samples
    modes = frame_modes(doppler)
    modes = modes[: len(modes) - doppler.ray_modes]
    edge_phase = _phase_step(doppler) * samples / 2
    digits = 1 - math.log10(doppler.tolerance) / 2
    count = math.ceil(edge_phase + digits * (edge_phase ** (1 / 3) + 0.5))
    angles = (np.arange(count) + 0.5) * np.pi / count
    phases = np.outer(_phase_step(doppler) * np.cos(angles), np.arange(samples) - (samples - 1) / 2)
    projector = modes.T / np.sum(modes**2, 1)
    weights = np.stack([np.cos(phases) @ projector, np.sin(phases) @ projector], -1).reshape(
        count, -1
    )
    return np.linalg.solve(np.cos(np.outer(angles, np.arange(count))), weights)


@constant
def _block_basis(doppler: Doppler, advance: int) -> np.ndarray:
    return np.roll(_basis(doppler), -advance, axis=1)


@constant
def _block_modes(doppler: Doppler) -> np.ndarray:
    grid = doppler.grid
    modes = frame_modes(doppler)
    windows = modes.reshape(len(modes), grid.blocks, -1)[..., grid.cp :]
    return np.einsum("rn,mbn->rbm", _basis(doppler), windows).reshape(-1, len(modes)) / grid.size
