"""The statistics of a channel behind a precoder, as a prior for estimators."""

import copy
import functools
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchlink._core.seeds import global_seed, seeded_generator
from torchlink._core.settings import fix_settings
from torchlink._core.tensors import Layer, evaluating
from torchlink._core.tracing import has_values
from torchlink.channels import Channel
from torchlink.channels.base import ChannelWrapper, has_closed_forms
from torchlink.channels.batch import ArrayBatch
from torchlink.channels.checks import tap_covariance
from torchlink.channels.realisation import lag_turns
from torchlink.operators.antennas import Antennas
from torchlink.operators.precoding import EffectiveChannel
from torchlink.precoding.base import Precoder
from torchlink.precoding.feedback import Feedback
from torchlink.waveforms import Grid, Waveform

SURVEY_FRAMES = 512
MIN_SURVEY_FRAMES = 32
SURVEY_VALUES = 2**23  # in the channels of all its frames
BATCH_VALUES = 2**20


class PrecodedChannel(ChannelWrapper):
    """H·W, from each layer to each receive antenna. Its statistics are measured, over all pairs.

    Its draws hold the operator without its taps, which is all that estimators ask of a prior.

    Args:
        channel: the model between the antennas.
        precoder, waveform: those of the link, which moves, trains and stores them.
        array: the physical antennas.
    """

    def __init__(
        self, channel: Channel, precoder: Precoder, waveform: Waveform, array: Antennas
    ) -> None:
        super().__init__(channel)
        channel.check_antennas(array.rx, array.tx)
        precoder.check(array.rx, array.tx)
        self.antennas = None
        self.feedback = Feedback(precoder, channel, waveform, array)
        self.to(channel.anchor)

    @classmethod
    def of(cls, channel: Channel, precoder: Precoder, waveform: Waveform, array: Antennas) -> Self:
        """The prior for a plain model, or for one that already stands behind some precoder."""
        if not isinstance(channel, cls):
            return cls(channel, precoder, waveform, array)
        if channel.feedback == Feedback(precoder, channel.channel, waveform, array):
            return channel
        return cls(channel.channel, precoder, waveform, array)

    @has_closed_forms
    def forward(  # type: ignore[override]
        self, grid: Grid, batch: tuple[int, ...] = (), generator: torch.Generator | None = None
    ) -> EffectiveChannel:
        ports = self.feedback.ports
        count = math.prod(batch)
        if isinstance(batch, ArrayBatch):
            drawn = _draw(self.feedback, math.ceil(count / (ports.users * ports.pairs)), generator)
            terms = drawn.terms.flatten(0, -4)[:count]
        else:  # The draws are independent, and the pairs take turns.
            drawn = _draw(self.feedback, count, generator)
            pairs = drawn.terms.reshape(count, -1, *drawn.terms.shape[-3:])
            frames = torch.arange(count, device=pairs.device)
            terms = pairs[frames, frames % pairs.shape[1]]
        return EffectiveChannel(terms.view(*batch, *terms.shape[1:]), drawn.basis, drawn.advance)

    def check_antennas(self, rx: int, tx: int) -> None:
        """The physical ones have been checked."""

    def lags(self, grid: Grid) -> range:
        if self.per_carrier:  # W is then a circular filter as long as a block.
            return range(-(grid.size // 2), (grid.size + 1) // 2)
        return self.channel.lags(grid)

    def covariance(self, grid: Grid) -> np.ndarray:
        if not self._is_measured:
            return tap_covariance(self.channel, grid)
        fix_settings(self.channel)
        return self._measured_covariance

    def nominal_power(self, grid: Grid) -> float:
        if not self._is_measured:
            return self.channel.nominal_power(grid)
        return float(self._measured_covariance.trace().real)

    @functools.cached_property
    @torch.no_grad()
    def per_carrier(self) -> bool:
        """Whether W differs between the carriers."""
        with global_seed("precoded", device=self.anchor.device), evaluating(self.feedback.precoder):
            return self.feedback.typical_precoding((1,)).per_carrier

    @property
    def _is_measured(self) -> bool:
        """A matrix that is still to be trained says nothing, so the prior is the channel's own."""
        precoder = self.feedback.precoder
        is_open = not precoder.needs_channel and bool([*precoder.parameters()])
        return not is_open or self.per_carrier

    def _advance(self, grid: Grid) -> int:
        return self.channel._advance(grid)

    def _has_closed_forms(self) -> bool:
        return True

    @functools.cached_property
    @torch.no_grad()
    def _measured_covariance(self) -> np.ndarray:
        grid = self.feedback.waveform.grid
        lags = self.lags(grid)
        if not has_values(self.anchor):
            return np.eye(len(lags)) / len(lags)
        # Lags that lie a block apart look the same in the bins.
        first = min(max(-(grid.size // 4), lags.start), max(lags.stop - grid.size, lags.start))
        window = range(first, min(first + grid.size, lags.stop))
        covariance, draws = self._survey(window)
        turns = lag_turns(window, grid)
        covariance = covariance / np.outer(turns, turns.conj())
        if self.per_carrier:  # The taps are many, and chance makes them look correlated.
            weight = min(1, len(window) / draws)
            covariance += weight * (np.diag(covariance.diagonal()) - covariance)
        return np.pad(covariance, (window.start - lags.start, lags.stop - window.stop))

    def _survey(self, window: range) -> tuple[np.ndarray, int]:
        """The covariance of the bins' inverse DFT at these lags, and the draws behind it."""
        feedback = _as_built(self.feedback)
        generator = seeded_generator("precoded")
        with global_seed("precoded"), evaluating(feedback.precoder):
            values = feedback.draw((1,), generator).terms.numel()
            frames = min(SURVEY_FRAMES, max(MIN_SURVEY_FRAMES, SURVEY_VALUES // values))
            at_once = min(frames, max(1, BATCH_VALUES // values))
            batches = frames // at_once
            parts = (_draw(feedback, at_once, generator).terms for _ in range(batches))
            total = sum(_covariance_at(terms, window) for terms in parts)
        ports = self.feedback.ports
        return np.asarray(total) / batches, batches * at_once * ports.users * ports.rx


def _draw(feedback: Feedback, frames: int, generator: torch.Generator | None) -> EffectiveChannel:
    drawn = feedback.draw((frames,), generator)
    precoding = feedback.precoding(drawn, feedback.earlier_taps(drawn, generator))
    return precoding.effective_channel(drawn, feedback.antennas)


def _as_built(feedback: Feedback) -> Feedback:
    """In float32 on the CPU, since a seed gives other draws, and so another prior, elsewhere."""
    if all(each.anchor.is_cpu and each.anchor.dtype == torch.float32 for each in _layers(feedback)):
        return feedback
    feedback = copy.deepcopy(feedback)
    for each in _layers(feedback):
        each.to("cpu", torch.float32)
    return feedback


def _layers(feedback: Feedback) -> list[Layer]:
    parts = feedback.precoder, feedback.channel, feedback.waveform
    return [each for each in parts if each is not None]


def _covariance_at(terms: Tensor, window: range) -> np.ndarray:
    """The basis is orthonormal, so the terms of a block add their covariances."""
    rank, blocks, size = terms.shape[-3:]
    places = torch.arange(window.start, window.stop, device=terms.device) % size
    taps = torch.fft.ifft(terms[..., :: math.ceil(blocks / 8), :])[..., places]
    taps = taps.flatten(0, -2).to(torch.complex128)
    return (taps.T @ taps.conj()).cpu().numpy() * (rank / len(taps))
