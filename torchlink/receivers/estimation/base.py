"""The interface of channel estimators."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.settings import fix_settings
from torchlink._core.tensors import Layer, as_tensor, widened
from torchlink.channels import Channel, Realisation
from torchlink.layout import Layout
from torchlink.operators.antennas import Antennas
from torchlink.receivers.detection.base import per_frame
from torchlink.receivers.estimation.sources import link_channel, source_count
from torchlink.receivers.receiver import Arrival
from torchlink.waveforms import Grid


class ChannelEstimate(NamedTuple):
    """What a `ChannelEstimator` tells the detector. `from_response` makes one.

    Attributes:
        channel: what the detector takes for the channel.
        error_var: its mean squared error ``[...]``, which the detector treats as noise.
        index_llr: of the bits that the pilots carry, ``[..., blocks, bits]``.
    """

    channel: Realisation
    error_var: Tensor | float = 0.0
    index_llr: Tensor | None = None

    @classmethod
    def from_response(
        cls, response: Tensor, error_var: Tensor | float, layout: Layout
    ) -> "ChannelEstimate":
        """The estimate of a channel that stands still within each block.

        Args:
            response: the gain of each DFT bin, complex ``[..., rx, tx, blocks, size]``, with the
                axes of `least_squares`. ``blocks`` and ``size`` may be 1.
            error_var: its mean squared error: a number, one for each frame, or a tensor with the
                axes of ``response``, which is averaged over the bins in use.
            layout: that of the link.
        """
        _check_response(response, layout)
        channel = link_channel(Realisation(widened(response).unsqueeze(-3)), layout.antennas)
        return cls(channel, _error_of_each_frame(error_var, response, layout))


class ChannelEstimator(Layer, ABC):
    """Finds the channel from what arrived. A subclass writes `estimate`.

    Method args:
        arrival: the received bins of a batch of frames, with their noise variance.
        layout: what the transmitter and the receiver agree on.

    Attributes:
        needs_truth: ask for ``arrival.truth``, to model a receiver that is told the channel.
            It cannot run on a recording.
        needs_samples: ask for ``arrival.signal``, the samples with their prefixes.
        reads_pilots: whether it finds the bits that pilots carry.
        uses_data: whether it gains from ``layout.prior``. Each turbo pass then estimates again,
            with a prior that includes what the decoder has found.
        iterates: whether it feeds its own decisions on the data back, so that it can settle on a
            wrong channel. A run then compares the error that it states with the true one.
        widens_prior: whether it allows for more than the channel model gives, as with timing
            slack. It may then state a larger error than it makes.
        advance: how many samples early the receiver opens each block's window on a recording.
        channel_power: the mean power gain that it expects.
        footprint: working values for each received sample.
        prior: what it assumes of the channel; results show it as ``csi_prior``.
    """

    needs_truth = False
    needs_samples = False
    reads_pilots = False
    uses_data = False
    iterates = False
    widens_prior = False
    advance = 0
    channel_power = 1.0
    footprint = 1
    prior: str | None = None

    @abstractmethod
    def estimate(self, arrival: Arrival, layout: Layout) -> ChannelEstimate:
        """The channel that the detector is to assume, and its error."""

    def check(self, layout: Layout) -> None:
        """Raise ``ValueError`` if the estimator cannot work with this layout."""

    def assume(self, channel: Channel, grid: Grid) -> None:
        """Take the timing and the power from the channel model that serves as a prior.

        Args:
            channel: the model. Its settings can no longer change.
            grid: the timing of the frame.
        """
        fix_settings(channel)
        self.advance = channel._advance(grid)
        self.channel_power = channel.nominal_power(grid)


def by_receive_antenna(arrival: Arrival, antennas: Antennas) -> tuple[Tensor, Tensor]:
    """The bins ``[..., rx, blocks, size]``, and their noise variance ``[..., 1, 1]``.

    That variance is large enough to divide by.
    """
    bins = antennas.with_antenna_axis(arrival.bins)
    noise_var = antennas.with_antenna_axis(arrival.noise_var)
    return bins, per_frame(noise_var[..., 0, 0, 0], bins)


def _check_response(response: Tensor, layout: Layout) -> None:
    antennas = layout.antennas
    waveform = layout.waveform
    wanted = f"[..., {antennas.rx}, {source_count(antennas)}, {waveform.blocks}, {waveform.size}]"
    require(
        response.is_complex()
        and response.shape[-4:-2] == (antennas.rx, source_count(antennas))
        and response.shape[-2] in (1, waveform.blocks)
        and response.shape[-1] in (1, waveform.size),
        f"the response is {response.dtype} {list(response.shape)}: give complex {wanted}, "
        "for the axes rx, tx, blocks and size",
    )


def _error_of_each_frame(error_var: Tensor | float, response: Tensor, layout: Layout) -> Tensor:
    is_complex = isinstance(error_var, Tensor) and error_var.is_complex()
    require(not is_complex, "error_var is complex: give the real mean of |error|²")
    error_var = as_tensor(error_var, layout.mapper.anchor)
    batch = response.shape[:-4]
    if error_var.ndim == response.ndim:
        used = layout.data_mask | layout.pilot_mask
        by_pair = torch.where(used, error_var, 0).sum((-2, -1)) / used.sum()
        return by_pair.mean((-2, -1))
    if error_var.numel() == 1:
        return error_var.reshape(())
    require(
        error_var.shape[: len(batch)] == batch and error_var.numel() == batch.numel(),
        f"error_var has shape {list(error_var.shape)}: give a number, {list(batch)} with one for "
        f"each frame, or the {response.ndim} axes of the response",
    )
    return error_var.reshape(batch)
