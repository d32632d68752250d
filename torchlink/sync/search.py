"""The maximum-likelihood start and frequency offset of a preamble behind a Gaussian channel."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.constants import cast
from torchlink._core.tensors import MIN_VARIANCE, Layer, abs2, lookup, phasor, take
from torchlink.channels import Channel
from torchlink.channels.checks import tap_covariance
from torchlink.channels.doppler import principal_modes
from torchlink.sync.delays import covariance_rows, delay_maps, delayed_lags, principal_rows
from torchlink.sync.residual import doppler_spread_hz
from torchlink.waveforms import Grid

REACH = 2  # samples to either side of the coarse start that the fine search covers
STEPS = 32  # of the fine search in each sample
OFFSET_STEPS = 4  # of the coarse search in one DFT bin of the window
ROUNDS = 2
COARSE_NOISE = 0.05  # the noise that the coarse search assumes, over the strongest eigenvalue
MODEL_ERROR = 1e-3  # the share of the signal that the fine search counts as noise, beside fading
MIN_SPARE = 16  # dimensions of the window that hold only noise


class Alignment(NamedTuple):
    """Where frames were found.

    Attributes:
        start: the sample at which each preamble begins, as it arrives by lag 0; real ``[...]``.
        offset_hz: how far the received carrier lies above the receiver's, ``[...]``.
    """

    start: Tensor
    offset_hz: Tensor


class PreambleSearch(Layer):
    r"""Scores a window r of the preamble by rᴴ·C·(C + σ²I)⁻¹·r, for each start and offset.

    C is the covariance of the preamble behind the channel, kept as its strongest eigenvectors.
    Offsets are in cycles a sample here.

    Args:
        sequences: what each stream sends, ``[streams, prefix + length]``.
        length: of the window.
        max_offset: the largest offset that is searched.

    Method args:
        windows: complex ``[..., rx, length]``.
        noise_var: ``[...]``, at the scale of the channel's model.

    Attributes:
        first: the sample of the preamble at which the window opens.
        coarse_weights: of the dimensions that the coarse search takes for signal, from 0 to 1.
    """

    offsets: Tensor
    coarse: Tensor
    fine: Tensor
    powers: Tensor
    noise_space: Tensor

    def __init__(
        self, sequences: np.ndarray, length: int, channel: Channel, grid: Grid, max_offset: float
    ) -> None:
        super().__init__()
        lags = delayed_lags(channel, grid, -REACH, REACH)
        self.length = length
        # The window closes before the first precursor of the frame arrives.
        self.first = sequences.shape[-1] - length + lags.start
        delays = np.arange(-REACH * STEPS, REACH * STEPS + 1) / STEPS
        shapes = covariance_rows(tap_covariance(channel, grid), 1e-6)
        echoes = _delayed_copies(sequences, self.first + np.arange(length), lags)
        taps = shapes @ delay_maps(channel, grid, delays, lags)
        responses = (taps[:, None] @ echoes).reshape(len(delays), -1, length)

        powers, vectors = principal_rows(responses, 1e-4)
        require(
            powers.shape[-1] <= length - 2 * MIN_SPARE,
            f"length={length} is too short for {len(sequences)} streams through {len(lags)} taps: "
            f"use at least {2 * len(sequences) * len(shapes) + 2 * MIN_SPARE}",
        )
        self._keep("fine", vectors.conj())
        self._keep("powers", powers)

        rounded = responses[abs(delays) <= 0.5][:: STEPS // 8].reshape(-1, length)
        self._prepare_coarse(rounded, max_offset)
        turn = 2 * np.pi * doppler_spread_hz(channel, grid) / grid.sample_rate_hz
        self.model_error = MODEL_ERROR + min((turn * length) ** 2 / 24, 1.0)
        self._prepare_noise_space(rounded, turn)

    def scan(self, stream: Tensor) -> tuple[Tensor, Tensor]:
        """For each start of a window in ``[..., rx, samples]``, its score and its best offset.

        The score is the share of the window's energy that the preamble explains, from 0 to 1.
        """
        windows = stream.unfold(-1, self.length, 1).contiguous()
        projections = torch.view_as_real(windows @ self.coarse).square_()
        explained = projections.view(*windows.shape[:-1], len(self.offsets), -1).sum((-4, -1))
        energy = abs2(stream).sum(-2).unfold(-1, self.length, 1).sum(-1)
        best, index = explained.max(-1)
        return best / (energy + MIN_VARIANCE), lookup(self.offsets, index)

    def refine(self, windows: Tensor, offset: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """The preamble's delay against the window in samples, and the offset; both ``[...]``.

        The window stays where it is, since the likelihoods of different windows do not compare.

        Args:
            offset: from `scan`.
        """
        noise_var = noise_var + self.model_error * abs2(windows).mean((-2, -1)) + MIN_VARIANCE
        noise_var = noise_var[..., None, None]
        weights = self.powers / (self.powers + noise_var)
        log_determinant = (noise_var * (self.powers / noise_var).log1p()).sum(-1)
        step = 1 / (2 * OFFSET_STEPS * self.length)
        trials = step * torch.arange(-2, 3, dtype=offset.dtype, device=offset.device)
        for _ in range(ROUNDS):
            turned = turned_back(windows, offset)
            energies = abs2(turned @ self.fine.flatten(0, 1).T).sum(-2)
            scores = (weights * energies.unflatten(-1, self.powers.shape)).sum(-1)
            position = _peak(scores - windows.shape[-2] * log_determinant)

            nearest = position.round().long()
            vectors = lookup(self.fine, nearest)
            own_weights = take(weights.mT, nearest[..., None, None]).mT
            tried = turned_back(turned.unsqueeze(-3), trials)
            energies = abs2(tried @ vectors.mT.unsqueeze(-3)).sum(-2)
            offset = offset + step * (_peak((own_weights * energies).sum(-1)) - 2)
        return position / STEPS - REACH, offset

    def offset_variance(self, windows: Tensor, noise_var: Tensor) -> Tensor:
        """The Cramér-Rao bound of the offset at the power that arrived, ``[...]``."""
        power = abs2(windows).mean((-2, -1))
        snr = (power - noise_var).clamp(min=0) / (noise_var + MIN_VARIANCE) * windows.shape[-2]
        return offset_bound(self.length) / (snr + 1 / self.length)

    def noise_power(self, windows: Tensor) -> Tensor:
        """The variance ``[...]`` of what no channel explains in aligned windows."""
        return abs2(windows @ self.noise_space).mean((-2, -1))

    def _prepare_coarse(self, responses: np.ndarray, max_offset: float) -> None:
        powers, vectors = principal_rows(responses, 1e-2)
        self.coarse_weights = powers / (powers + COARSE_NOISE * powers[0])
        step = 1 / (OFFSET_STEPS * self.length)
        count = math.ceil(max_offset / step)
        offsets = step * np.arange(-count, count + 1)
        tones = np.exp(2j * np.pi * np.outer(offsets, np.arange(self.length)))
        weighted = vectors * np.sqrt(self.coarse_weights)[:, None]
        self._keep("offsets", offsets)
        self._keep("coarse", (tones[:, None] * weighted).reshape(-1, self.length).conj().T)

    def _prepare_noise_space(self, responses: np.ndarray, turn: float) -> None:
        """What is orthogonal to the preamble, also if the channel changes while it lasts."""
        powers, vectors = principal_rows(responses, 1e-7)
        modes = principal_modes(self.length, 2 * turn, 1e-7, centred=False)
        faded = modes[:, None] * (np.sqrt(powers)[:, None] * vectors)
        _, signal_space = principal_rows(faded.reshape(-1, self.length), 1e-6)
        signal_space = signal_space[: self.length - MIN_SPARE]
        *_, whole_space = np.linalg.svd(signal_space)
        self._keep("noise_space", whole_space[len(signal_space) :].conj().T)

    def _keep(self, name: str, table: np.ndarray) -> None:
        self.store_index(name, cast(table, self.anchor.device, torch.float64))


def offset_bound(length: int) -> float:
    """The Cramér-Rao bound of a tone's frequency at 0 dB, in cycles a sample squared."""
    return 6 / (4 * math.pi**2 * length * (length**2 - 1))


def turned_back(streams: Tensor, offset: Tensor) -> Tensor:
    """``[..., rx, samples]`` without an ``offset`` ``[...]``, in cycles a sample."""
    times = torch.arange(streams.shape[-1], dtype=offset.dtype, device=offset.device)
    return streams * phasor(-2 * math.pi * offset[..., None, None] * times)


def cut(streams: Tensor, first: Tensor, length: int) -> Tensor:
    """So many samples of ``[..., rx, samples]``, from the whole numbers ``first`` ``[...]`` on."""
    return take(streams, first[..., None, None] + torch.arange(length, device=first.device))


def _delayed_copies(sequences: np.ndarray, times: np.ndarray, lags: range) -> np.ndarray:
    """What a tap at each lag makes of each sequence at these times, ``[streams, lags, times]``."""
    index = times - np.array(lags)[:, None]
    return np.where(index >= 0, sequences[:, index.clip(0)], 0)


def _peak(scores: Tensor) -> Tensor:
    """The place of the maximum on the last axis, between its entries by a parabola."""
    centre = scores[..., 1:-1].argmax(-1, keepdim=True) + 1
    left, middle, right = (take(scores, centre + side).squeeze(-1) for side in (-1, 0, 1))
    curvature = (2 * middle - left - right).clamp(min=MIN_VARIANCE)
    shift = ((right - left) / (2 * curvature)).nan_to_num().clamp(-1, 1)
    return centre.squeeze(-1) + shift
