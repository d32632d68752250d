"""Correlating the antennas of a channel that is known only by its draws.

Mixing independent pairs of antennas keeps their fading only if it is Gaussian, and their power only
if their mean is 0. So the mean is measured and left out of the mixing, and other fading is refused.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.constants import constant
from torchlink._core.tensors import abs2
from torchlink.channels.base import Channel, survey
from torchlink.channels.batch import array_batch
from torchlink.channels.correlation import AntennaCorrelation
from torchlink.channels.realisation import TapRealisation
from torchlink.channels.sampled import from_taps
from torchlink.waveforms import Grid

BATCH_VALUES = 2**21
SURVEY_VALUES = 2**23
MIN_RESPONSES = 2048
MAX_RESPONSES = 2**16
MIN_FRAMES = 64
# The variance of the power, over that of Gaussian taps. A K-factor of -3 dB gives 0.89.
GAUSSIAN_RANGE = (0.9, 1.3)


@dataclass(frozen=True)
class Mixer:
    """Turns a draw with independent pairs of antennas into one with correlated antennas.

    Attributes:
        correlation: the one to reach.
        antennas: (rx, tx), their numbers.
        copies: fully correlated antennas repeat the first one, which is exact for any fading.
        mean: the taps ``[samples, lags]`` that do not fade, if there are any.
    """

    correlation: AntennaCorrelation
    antennas: tuple[int, ...]
    copies: bool = False
    mean: Tensor | None = None

    def __call__(self, drawn: TapRealisation) -> TapRealisation:
        like = drawn.gains
        if self.copies:
            rx, tx = (_copier(self.correlation, self.antennas, end, like=like) for end in (0, 1))
            return drawn.mixed(rx, tx)
        if self.mean is None:
            return drawn.mixed(*self.correlation.roots(self.antennas, like))
        mean = self.mean.to(like)
        scattered = self.correlation.scattered(drawn.taps() - mean, 2)
        direct = self.correlation.array_response(self.antennas, like)[..., None, None] * mean
        mixed = from_taps(drawn.grid, scattered + direct, drawn.lags)
        mixed.nominal_power = drawn.nominal_power
        return mixed


def mixer_for(
    channel: Channel, grid: Grid, antennas: tuple[int, ...], correlation: AntennaCorrelation
) -> Mixer:
    """Measure the fading of the channel, and find what correlates it. Raises if nothing does."""
    name = type(channel).__name__
    mean, scattered = _mean_and_scattered(channel, grid, antennas)
    mean_power = float(abs2(mean).sum(-1).mean())
    scattered_power = float(abs2(scattered).sum(-1).mean())
    if scattered_power <= 1e-9 * mean_power:
        return Mixer(correlation, antennas, mean=mean)
    require(
        _are_independent(scattered),
        f"{name} fixes how its antennas are related: "
        "remove rx_correlation, tx_correlation and direct_ray",
    )
    responses = scattered.flatten(0, 1)
    has_mean = mean_power > 8 * scattered_power / len(responses)
    ratio, error = _fading_depth(responses)
    is_gaussian = GAUSSIAN_RANGE[0] - 3 * error < ratio < GAUSSIAN_RANGE[1] + 3 * error
    if is_gaussian and not has_mean:
        return Mixer(correlation, antennas)
    if _can_copy(correlation, antennas):
        return Mixer(correlation, antennas, copies=True)
    require(
        is_gaussian,
        f"the antennas of {name} cannot be correlated: about their mean, the power of its taps "
        f"has {ratio:.2f} times the variance of Rayleigh fading, and mixing them would change "
        "that. Use rx_correlation and tx_correlation of 0 or 1 with direct_ray=independent, "
        "responses with axes for the antennas, or a delay profile such as channel=tdl",
    )
    return Mixer(correlation, antennas, mean=mean)


def _mean_and_scattered(
    channel: Channel, grid: Grid, antennas: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """The mean taps ``[samples, lags]``, and the rest at one instant, ``[frames, pairs, lags]``."""
    pairs = math.prod(antennas)
    first = survey(channel, grid, array_batch((1,), antennas, None))
    values = max(first.taps().numel(), first.terms.numel())
    responses = max(MIN_RESPONSES, min(MAX_RESPONSES, SURVEY_VALUES * pairs // values))
    frames = max(MIN_FRAMES, responses // pairs)
    at_once = max(1, min(frames, BATCH_VALUES // values))
    batches = math.ceil(frames / at_once)
    mean = first.taps().new_zeros((), dtype=torch.complex128)
    snapshots = []
    for index in range(batches):
        taps = survey(channel, grid, array_batch((at_once,), antennas, None), index).taps()
        mean = mean + taps.flatten(0, 2).mean(0, dtype=mean.dtype) / batches
        snapshots.append(taps[..., -1, :].flatten(1, 2).to(mean.dtype, copy=True))
    return mean, torch.cat(snapshots) - mean[-1]


def _are_independent(scattered: Tensor) -> bool:
    """Whether the sum over the pairs of antennas has the sum of their powers."""
    coherent = abs2(scattered.sum(1)).sum(-1)
    incoherent = abs2(scattered).sum((1, 2))
    difference = coherent - incoherent
    margin = 0.05 * incoherent.mean() + 6 * difference.std() / len(difference) ** 0.5
    return bool(difference.mean().abs() <= margin)


def _fading_depth(responses: Tensor) -> tuple[float, float]:
    """The variance of ‖h‖² over that of Gaussian taps, and the standard error of this ratio.

    Gaussian taps of covariance C have the variance tr C², which is E|hᴴ·h′|² of independent draws.
    """
    powers = abs2(responses).sum(-1)
    deviations = (powers - powers.mean()).square()
    others = responses.roll(len(responses) // 2, 0)
    overlaps = abs2((responses.conj() * others).sum(-1))
    ratio = deviations.mean() / overlaps.mean()
    # A measured set is itself a sample, so a response that is drawn again adds no precision.
    distinct = len(responses.sum(-1).real.unique())
    error = (deviations - ratio * overlaps).std() / overlaps.mean() / distinct**0.5
    return float(ratio), float(error)


def _can_copy(correlation: AntennaCorrelation, antennas: tuple[int, ...]) -> bool:
    """Whether each end is either fully correlated, or left as it is."""
    for matrix in correlation.matrices(antennas):
        is_untouched = np.allclose(matrix, np.eye(len(matrix))) and not correlation.plane_wave
        if not (is_untouched or _is_full(matrix)):
            return False
    return True


def _is_full(matrix: np.ndarray) -> bool:
    return np.allclose(abs(matrix), 1, atol=1e-3)


@constant
def _copier(correlation: AntennaCorrelation, antennas: tuple[int, ...], end: int) -> np.ndarray:
    """The matrix that gives each antenna of a fully correlated end the gain of the first."""
    matrix = correlation.matrices(antennas)[end]
    identity = np.eye(len(matrix), dtype=complex)
    if _is_full(matrix):
        return np.outer(matrix[:, 0], identity[0])
    return identity
